"""Making a table from a TauP model or from sampled times, and checking it."""
