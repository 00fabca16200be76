"""One event as pure JAX: misfit, constraints, first guess and search."""
