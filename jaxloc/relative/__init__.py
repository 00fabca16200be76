"""Relative relocation: picks and differential times in one likelihood."""
