"""Equations, totals, stacks, nuisances, inner roots and the layout of parameters."""
