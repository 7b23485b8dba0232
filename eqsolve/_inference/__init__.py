"""Solving an equation and drawing inference from it: the sandwich, score tests, the delta method and the bootstrap."""
