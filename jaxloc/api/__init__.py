"""The host-level calls that join reading, solving and labelling."""
