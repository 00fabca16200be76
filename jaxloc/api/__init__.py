"""The host-level calls: they read, delegate and warn."""
