"""Extrapolation: distributions fitted to each arm's adjusted follow-up, with the uncertainty of the adjustment."""
