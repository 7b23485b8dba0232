"""Data on devices, work in blocks, and compiled programs with their cache."""
