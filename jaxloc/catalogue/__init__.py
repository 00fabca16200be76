"""Policy and reporting: options, starts, outliers, and the tables of a result."""
