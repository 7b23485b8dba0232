"""A path in, a table out: a reader for each format, and ADaM."""
