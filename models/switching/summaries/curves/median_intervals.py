"""The interval of each arm's adjusted median, or of any other quantile, and that of their difference.

An arm's interval is Brookmeyer and Crowley's: the times at which the curve's band holds one half. The difference's
joins the two by Zou and Donner's method. The search for those times is in `survival/medians.py`, since unadjusted
curves use it too.
"""

import functools

import numpy as np
import pandas as pd

from ....arrays import Floats
from ....data.arms import ByArm
from ....survival.confidence_limits import correlation_of, reach_of_difference
from ....survival.medians import median_interval, median_of
from ...core.milestone import Contrast, Figure
from .arm_curves import CONTROL, EXPERIMENTAL, ArmCurves, WithErrors
from .curve_limits import Limits
from .step_curves import height

_TIMES_IN_A_ROUND = 16  # of the search for an interval's ends: one batch of the sandwich's readings


def quantiles_with_intervals(curves: ArmCurves, lowest: ByArm[Floats], limits: Limits, surviving: float) -> Contrast:
    """Return when the curves `lowest` fall to the share `surviving`, or NaN if they do not.

    A standard error is that which the interval's width implies.
    """

    @functools.cache  # both arms' searches start from many of the same times
    def heights_at(times: tuple[float, ...]) -> WithErrors:
        (heights,) = curves.read([height], np.column_stack([times, times]))
        return heights

    def of_arm(arm: int) -> Figure:
        def band_at(times: Floats) -> pd.DataFrame:
            return limits.band(heights_at(tuple(times)), arm, times)

        patients = len(curves.adjustment.follow_up.time)
        lower, upper = median_interval(curves.times, lowest[arm], patients, _TIMES_IN_A_ROUND, band_at, surviving)
        return _from_ends(median_of(curves.times, lowest[arm], surviving), lower, upper, limits)

    control = of_arm(CONTROL)
    experimental = of_arm(EXPERIMENTAL)
    return Contrast(control, experimental, _difference(control, experimental, curves, limits))


def _difference(control: Figure, experimental: Figure, curves: ArmCurves, limits: Limits) -> Figure:
    difference = experimental.estimate - control.estimate
    if np.isnan(difference):
        return Figure(np.nan, np.nan, np.nan, np.nan)
    # The two times are as correlated as the curves' heights there, through the effect that both use.
    (heights,) = curves.read([height], np.array([[control.estimate, experimental.estimate]]))
    correlation = correlation_of(*heights.se[0])
    down = reach_of_difference(
        experimental.estimate - experimental.lower, control.upper - control.estimate, correlation
    )
    up = reach_of_difference(experimental.upper - experimental.estimate, control.estimate - control.lower, correlation)
    return _from_ends(difference, difference - down, difference + up, limits)


def _from_ends(estimate: float, lower: float, upper: float, limits: Limits) -> Figure:
    return Figure(estimate=estimate, se=(upper - lower) / (2 * limits.critical), lower=lower, upper=upper)
