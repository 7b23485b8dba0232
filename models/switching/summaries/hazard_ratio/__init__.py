"""The hazard ratio of adjusted follow-up: Cox's outcome model, its interval, and the result."""
