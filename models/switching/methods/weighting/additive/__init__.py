"""Inverse probability of censoring weighting with an additive outcome model."""
