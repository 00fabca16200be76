"""A differentiable seismic event locator."""
