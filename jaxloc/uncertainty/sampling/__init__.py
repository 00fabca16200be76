"""Importance sampling of the posteriors of many events at once."""
