"""Everyday estimating equations, with formulas and DataFrames.

Each model returns an `eq.Fit`, and passes further keywords (`weights`, `cluster`, `correction` and so on)
to `eq.solve`. A fit's `equation`, `data` and `start` let it be stacked or nested.
"""

from .causal import aipw, g_estimation, g_formula, ipw
from .clustered import gee
from .dose_response import emax, logistic_curve
from .instruments import two_stage_least_squares
from .likelihoods import beta, multinomial, negative_binomial, tobit
from .linear_models import glm, huber, linear, quantile, ridge
from .means import mean, ratio
from .propensity import inverse_probability

__all__ = [
    "aipw",
    "beta",
    "emax",
    "g_estimation",
    "g_formula",
    "gee",
    "glm",
    "huber",
    "inverse_probability",
    "ipw",
    "linear",
    "logistic_curve",
    "mean",
    "multinomial",
    "negative_binomial",
    "quantile",
    "ratio",
    "ridge",
    "tobit",
    "two_stage_least_squares",
]
