"""One event as pure JAX: observations, losses, misfit, starts, solution and ellipsoid."""
