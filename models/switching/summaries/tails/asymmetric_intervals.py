"""Confidence intervals for extrapolated figures, which are far from symmetric.

Each arm's interval is symmetric on a transformed scale. That of the difference joins the two by Zou and Donner's
method. The rows are (times, treatments, columns), whose columns are the fields of a `Figure`.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from ....arrays import Floats
from ....survival.confidence_limits import correlation_of, reach_of_difference
from ....survival.parametric.fitted_curves import FittedFigures
from ..curves.arm_curves import CONTROL, DIFFERENCE, EXPERIMENTAL, WithErrors

_BOTH_ARMS = slice(CONTROL, EXPERIMENTAL + 1)
_LARGEST_EXPONENT = 700  # The exponential of a little more overflows.


def survival_rows(figures: FittedFigures, critical: float) -> Floats:
    """Return the rows for survival, whose interval is symmetric on the log-log scale."""

    def survival(log_cumulative_hazard: Floats) -> Floats:
        return np.exp(-np.exp(log_cumulative_hazard.clip(max=_LARGEST_EXPONENT)))

    return _rows(figures.survival, figures.log_cumulative_hazard, survival, critical)


def mean_rows(figures: FittedFigures, times: Floats, critical: float) -> Floats:
    """Return the rows for the restricted mean, whose interval is for the log odds of the share of the time lived."""

    def mean(log_odds: Floats) -> Floats:
        return np.asarray(times[:, None] * special.expit(log_odds))

    return _rows(figures.mean, figures.log_odds_of_mean, mean, critical)


def _rows(plain: WithErrors, transformed: WithErrors, to_plain: Callable[[Floats], Floats], critical: float) -> Floats:
    centre = transformed.estimate[:, _BOTH_ARMS]
    half_width = critical * transformed.se[:, _BOTH_ARMS]
    # Survival falls as its transform rises, which turns the ends round.
    arms_lower, arms_upper = np.sort([to_plain(centre - half_width), to_plain(centre + half_width)], axis=0)

    down = plain.estimate[:, _BOTH_ARMS] - arms_lower
    up = arms_upper - plain.estimate[:, _BOTH_ARMS]
    correlation = correlation_of(*transformed.se.T)
    difference = plain.estimate[:, DIFFERENCE]
    difference_lower = difference - reach_of_difference(down[:, EXPERIMENTAL], up[:, CONTROL], correlation)
    difference_upper = difference + reach_of_difference(up[:, EXPERIMENTAL], down[:, CONTROL], correlation)

    lower = np.minimum(np.column_stack([arms_lower, difference_lower]), plain.estimate)
    upper = np.maximum(np.column_stack([arms_upper, difference_upper]), plain.estimate)
    return np.stack([plain.estimate, plain.se, lower, upper], axis=2)
