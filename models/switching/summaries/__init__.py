"""What is computed from any method's adjusted follow-up: a hazard ratio, curves, and tails past the data."""
