"""Analyses of randomised trials whose patients switch treatment."""
