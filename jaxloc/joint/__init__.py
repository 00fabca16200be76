"""Many events with shared corrections, and the calibration of models."""
