"""Survival, restricted means and medians of both arms' adjusted curves, with their differences and intervals.

A further summary is one entry of `SUMMARIES`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....arrays import Floats
from ....data.arms import ARMS, ByArm
from ....messages import warn
from ....sentences import Sentence, Time, joined
from ....survival.confidence_limits import warn_of_tied_median
from ....survival.kaplan_meier import warn_if_emptied_early
from ....survival.medians import median_of
from ...core.adjustment import Adjustment, warn_of_no_intervals
from ...core.milestone import TREATMENTS, Contrast, Milestone
from ...core.result import Result
from .arm_curves import WithErrors, arm_curves
from .curve_limits import COLUMNS, ByTreatment, Limits
from .median_intervals import quantiles_with_intervals
from .step_curves import CurveFunction, area, height

# A corrected curve that rises by the first gets a note, and by the second a warning.
_VISIBLE_RISE = 0.005
_LARGE_RISE = 0.03
_NO_TIME = -1  # pandas's code for a missing label


class AtEachTime(NamedTuple):
    """A summary that is a smooth function of a curve, and has a value at each requested time."""

    function: CurveFunction
    limits: Callable[[Limits, WithErrors, Floats], ByTreatment] = Limits.wald


class Quantile(NamedTuple):
    """A summary that is the time at which a curve falls to the share `surviving`."""

    surviving: float


_SURVIVAL = AtEachTime(height, Limits.for_survival)
_RESTRICTED_MEAN = AtEachTime(area, Limits.for_means)
_MEDIAN = Quantile(surviving=0.5)

# The quantities of `adjusted_survival`, and so of every output that shows a method's adjusted survival.
SUMMARIES: dict[str, AtEachTime | Quantile] = {
    "survival": _SURVIVAL,
    "restricted_mean": _RESTRICTED_MEAN,
    "median": _MEDIAN,
}


class CurveSummaries:
    """The summaries of one adjustment, at one confidence level. A figure is NaN past the end of its arm's curve."""

    def __init__(self, adjustment: Adjustment, level: float) -> None:
        self.adjustment = adjustment
        self._curves = arm_curves(adjustment)
        self._limits = Limits(self._curves, level)
        self._lowest: ByArm[Floats] = ByArm(*map(np.minimum.accumulate, self._curves.steps))
        self._quantiles: dict[Quantile, Contrast] = {}

    def table(self, times: Floats) -> pd.DataFrame:
        """Return every summary as `adjusted_survival` does, with the warnings that they call for. `times` increase."""
        smooth = {name: summary for name, summary in SUMMARIES.items() if isinstance(summary, AtEachTime)}
        at_times = dict(zip(smooth, self._at_times(list(smooth.values()), times), strict=True))
        quantiles = {name: self._quantile(one) for name, one in SUMMARIES.items() if isinstance(one, Quantile)}

        reached = [figure.estimate for one in quantiles.values() for figure in (one.control, one.experimental)]
        end = np.nanmax([times[-1], *reached])
        self.warn_of_limits(end)
        self.adjustment.warn_past_support(end)
        self.adjustment.warn_of_weights(end)
        return _as_one_table(at_times, quantiles, times)

    def survival(self, times: Floats) -> ByArm[pd.DataFrame]:
        """Return each curve with its band, at times that increase."""
        (tables,) = self._at_times([_SURVIVAL], times)
        return ByArm(tables.control, tables.experimental)

    def milestone(self, time: float) -> Milestone:
        """Return the figures of the first page. Its medians have no intervals, which would take a search."""
        survival, means = self._at_times([_SURVIVAL, _RESTRICTED_MEAN], np.array([time]))
        medians = ByArm(*(median_of(self._curves.times, steps) for steps in self._lowest))
        return Milestone(survival=survival.at_one_time(), restricted_mean=means.at_one_time(), medians=medians)

    def shown(self) -> ByArm[pd.Series]:
        """Return each curve's running minimum, at 0, at its steps and at its end."""
        step_times = self._curves.times

        def curve(steps: Floats, end: float) -> pd.Series:
            times = np.union1d(step_times[step_times < end], end)
            return pd.Series(steps[np.searchsorted(step_times, times, "right") - 1], times)

        return ByArm(*map(curve, self._lowest, self.adjustment.ends))

    def warn_of_limits(self, end: float) -> None:
        """Warn of whatever limits the curves up to `end`."""
        if self.adjustment.interval == "none":
            warn_of_no_intervals(self.adjustment)
        for number, arm in enumerate(ARMS):
            warn_if_emptied_early(self.adjustment.followed[number], f"The {arm} curve", "survival curve")
            if end > self._known_until[number]:
                self._warn_of_early_end(arm, self._known_until[number])
            rises = self._curves.steps[number] - self._lowest[number]
            _warn_of_rise(arm, rises[self._curves.times <= end].max())

    def _at_times(self, summaries: list[AtEachTime], times: Floats) -> list[ByTreatment]:
        found = self._curves.read([summary.function for summary in summaries], np.column_stack([times, times]))
        known_until = [*self._known_until, min(self._known_until)]
        results = []
        for summary, figures in zip(summaries, found, strict=True):
            tables = summary.limits(self._limits, figures, times)
            for table, end in zip(tables, known_until, strict=True):
                table.loc[table.index > end] = np.nan
            results.append(tables)
        return results

    def _quantile(self, quantile: Quantile) -> Contrast:
        if quantile not in self._quantiles:
            found = quantiles_with_intervals(self._curves, self._lowest, self._limits, quantile.surviving)
            self._quantiles[quantile] = found
        found = self._quantiles[quantile]
        if quantile == _MEDIAN:
            warn_of_tied_median(found.control.lower, found.control.upper, "the control arm")
            warn_of_tied_median(found.experimental.lower, found.experimental.upper, "the experimental arm")
        return found

    @property
    def _known_until(self) -> ByArm[float]:
        """The end of each curve. One that has reached 0 is known for ever."""
        ends = zip(self._lowest, self.adjustment.ends, strict=True)
        return ByArm(*(np.inf if steps[-1] == 0 else end for steps, end in ends))

    def _warn_of_early_end(self, arm: str, end: float) -> None:
        cause = Sentence(
            "Nobody in the {} arm is followed after {}, so its curve has no figure past that.", arm, Time(end)
        )
        if reason := self.adjustment.why_it_ends(arm):
            warn(joined([cause, reason]), subject="survival curve", severity="note")
        else:
            warn(cause, subject="survival curve")


def corrected_milestone(fit: Result, time: float) -> Milestone | None:
    """Return a fit's figures from its adjusted curves, with their warnings; or None if it has no such curves."""
    adjustment = fit.own_adjustment()
    if adjustment is None:
        return None
    summaries = CurveSummaries(adjustment, fit.level)
    milestone = summaries.milestone(time)
    summaries.warn_of_limits(time)
    return milestone


def _warn_of_rise(arm: str, rise: float) -> None:
    if rise > _VISIBLE_RISE:
        cause = Sentence(
            "The corrected curve of the {} arm rises in places, by up to {:.2g}: the fitted effect takes away "
            "more deaths than that arm had. A drawn curve keeps to its lowest value so far.",
            arm,
            rise,
        )
        remedy = Sentence("Try an earlier {option.horizon}, or an effect that can change over time.")
        warn(cause, subject="survival curve", remedy=remedy, severity=None if rise > _LARGE_RISE else "note")


def _as_one_table(at_times: dict[str, ByTreatment], quantiles: dict[str, Contrast], times: Floats) -> pd.DataFrame:
    """Stack the summaries. The index is built from codes in order, or pandas would warn when part is looked up."""
    rows = []
    codes = []
    for quantity, name in enumerate(SUMMARIES):
        for place, treatment in enumerate(TREATMENTS):
            if name in quantiles:
                rows.append(np.array([getattr(quantiles[name], treatment)]))
                codes.append((quantity, place, _NO_TIME))
            else:
                rows.append(getattr(at_times[name], treatment).to_numpy())
                codes += [(quantity, place, time) for time in range(len(times))]
    levels = [list(SUMMARIES), TREATMENTS, times]
    index = pd.MultiIndex(levels=levels, codes=np.transpose(codes), names=["quantity", "treatment", "time"])
    return pd.DataFrame(np.vstack(rows), index, COLUMNS)
