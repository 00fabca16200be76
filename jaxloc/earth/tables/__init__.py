"""Global travel-time tables: how they are built, stored, interpolated and checked."""
