"""Picks, stations and station terms on the host, and their matching. Nothing here solves."""
