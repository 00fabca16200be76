"""Error ellipsoids, residual planes and likelihood regions."""
