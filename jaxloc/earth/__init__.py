"""Geometry, phases and forward models."""
