"""Decoding, cells, columns and atomic writing: what every text format shares."""
