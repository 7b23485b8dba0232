"""The measures of performance over a study's replicates, each with its Monte Carlo standard error."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

CRITICAL_VALUE = NormalDist().inv_cdf(0.975)
_NORMAL_QUARTILE_RANGE = 2 * NormalDist().inv_cdf(0.75)


class Measure(NamedTuple):
    """A measure of performance over the replicates."""

    value: float
    mcse: float  # its Monte Carlo standard error


def mean(values: pd.Series) -> Measure:
    with np.errstate(invalid="ignore"):  # an interval may be unbounded
        return Measure(values.mean(), values.sem())


def root_of_mean(variances: pd.Series) -> Measure:
    """Return the root of the mean variance, with its error by the delta method."""
    variance = mean(variances)
    root = np.sqrt(variance.value)
    return Measure(root, variance.mcse / (2 * root) if variance.value else 0.0)


def share(flags: pd.Series) -> Measure:
    """Return the share of ones among the flags that are not NaN, with its binomial error."""
    ones = flags.mean()
    return Measure(ones, np.sqrt(ones * (1 - ones) / max(flags.count(), 1)))


def spread(values: pd.Series) -> Measure:
    """Return the standard deviation. Its error is by the delta method, and so holds for values that are not normal."""
    sd = values.std()
    if not sd:
        return Measure(sd, mcse=0.0)
    squares = (values - values.mean()) ** 2
    return Measure(sd, squares.sem() / (2 * sd))


def median(values: pd.Series) -> Measure:
    """Return the median, with an error that assumes no distribution."""
    values = values.dropna()
    if len(values) < 2:
        return Measure(values.mean(), np.nan)
    return Measure(values.median(), _quantile_error(values, 0.5))


def robust_spread(values: pd.Series) -> Measure:
    """Return the interquartile range over 1.349, which for normal values is their standard deviation."""
    values = values.dropna()
    if len(values) < 2:
        return Measure(np.nan, np.nan)
    lower, upper = np.quantile(values, [0.25, 0.75])
    lower_error = _quantile_error(values, 0.25)
    upper_error = _quantile_error(values, 0.75)
    # In large samples of any distribution, the two quartiles have the correlation 1/3.
    error = np.sqrt(lower_error**2 + upper_error**2 - 2 * lower_error * upper_error / 3)
    return Measure((upper - lower) / _NORMAL_QUARTILE_RANGE, error / _NORMAL_QUARTILE_RANGE)


def _quantile_error(values: pd.Series, below: float) -> float:
    """Return a quantile's error: that of the share `below` it, times the slope of the quantiles around it."""
    share_error = np.sqrt(below * (1 - below) / len(values))
    shares = np.clip([below - CRITICAL_VALUE * share_error, below + CRITICAL_VALUE * share_error], 0, 1)
    with np.errstate(invalid="ignore"):  # an interval may be unbounded
        lower, upper = np.quantile(values, shares)
        return float(share_error * (upper - lower) / (shares[1] - shares[0]))
