"""A path in, typed columns out: a reader for each format, and ADaM."""
