"""Simulated trials with a known truth, one file for each model that generates them."""
