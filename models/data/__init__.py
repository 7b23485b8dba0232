"""Trials, design matrices and the simulator."""
