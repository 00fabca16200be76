"""Small matrices, pytrees and compiler hints."""
