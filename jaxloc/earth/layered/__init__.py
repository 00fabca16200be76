"""Flat layers of constant velocity."""
