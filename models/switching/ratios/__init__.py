"""Adjustments on the hazard-ratio scale: what the methods share, the simple analyses, and the table."""
