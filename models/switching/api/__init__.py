"""The public functions that run a table of methods or summarise a fit, and the tables that they return."""
