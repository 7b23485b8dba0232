"""Parametric distributions of a lifetime: their likelihood, and the curves that a fit gives."""
