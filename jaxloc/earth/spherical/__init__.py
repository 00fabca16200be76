"""The whole Earth, on travel-time tables."""
