"""Intervals for extrapolated figures, which are far from symmetric."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ....arrays import Floats
from ....survival.confidence_limits import correlation_of, reach_of_difference
from ....survival.parametric.fitted_curves import FittedFigures
from ..curves.arm_curves import WithErrors


def survival_rows(found: FittedFigures, critical: float) -> Floats:
    """By time and treatment: the estimate, its standard error and its interval, which is on the log-log scale."""
    return _rows(found.survival, found.log_cumulative_hazard, lambda x: np.exp(-np.exp(x.clip(max=700))), critical)


def mean_rows(found: FittedFigures, times: Floats, critical: float) -> Floats:
    """The same. The interval is for the log odds of the share of the time that is lived."""
    return _rows(found.mean, found.log_odds_of_mean, lambda x: times[:, None] * special.expit(x), critical)


def _rows(plain: WithErrors, transformed: WithErrors, back: Callable[[Floats], Floats], critical: float) -> Floats:
    """The difference's interval joins the arms' by Zou and Donner's method."""
    centre, reach = transformed.estimate[:, :2], critical * transformed.se[:, :2]
    lower, upper = np.sort([back(centre - reach), back(centre + reach)], axis=0)
    down, up = plain.estimate[:, :2] - lower, upper - plain.estimate[:, :2]
    correlation = correlation_of(*transformed.se.T)
    difference = plain.estimate[:, 2]
    lower = np.column_stack([lower, difference - reach_of_difference(down[:, 1], up[:, 0], correlation)])
    upper = np.column_stack([upper, difference + reach_of_difference(up[:, 1], down[:, 0], correlation)])
    return np.stack([plain.estimate, plain.se, np.minimum(lower, plain.estimate), np.maximum(upper, plain.estimate)], 2)
