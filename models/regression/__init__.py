"""Everyday estimating equations, with formulas and DataFrames.

Each function returns an `eq.Fit`, and passes further keywords (`weights`, `cluster`, `correction` and so on)
to `eq.solve`.
"""

from .causal import aipw, g_estimation, g_formula, ipw
from .instruments import two_stage_least_squares
from .means import mean, ratio
from .regressions import glm, huber, linear

__all__ = [
    "aipw",
    "g_estimation",
    "g_formula",
    "glm",
    "huber",
    "ipw",
    "linear",
    "mean",
    "ratio",
    "two_stage_least_squares",
]
