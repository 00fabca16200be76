"""Three-dimensional models: velocities at nodes, the eikonal solver, and grids of times."""
