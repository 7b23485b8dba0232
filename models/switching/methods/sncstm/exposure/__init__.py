"""Exposures in the place of the treatment taken: the ready-made ones, what they read, and their table."""
