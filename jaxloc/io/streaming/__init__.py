"""Catalogues too large for memory: read in blocks, solved in pieces, and written in order."""
