"""Covariates: from a list of a table's columns, or a formula, to a design matrix."""
