"""Many events located together, with shared station terms."""
