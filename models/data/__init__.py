"""Trials, their checks, file readers and the simulator."""
