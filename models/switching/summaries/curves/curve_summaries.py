"""Survival, restricted means and medians of both arms' curves, with their differences and intervals."""

import functools

import numpy as np
import pandas as pd

from ....arrays import Floats
from ....data.arms import ARMS, ByArm
from ....messages import warn
from ....options.level import critical_value
from ....sentences import Sentence, Time, joined
from ....survival.bands import as_probability
from ....survival.curves import open_where_nobody_is_left, warn_if_emptied_early
from ....survival.exact_limits import has_no_variance, opened_difference, opened_means, warn_of_tied_median
from ....survival.medians import correlation_of, median_interval, median_of, reach_of_difference
from ...core.adjustment import Adjustment, warn_of_no_intervals
from ...core.milestone import Contrast, Figure, Milestone
from ...core.result import Result
from .arm_curves import Read, arm_curves

_COLUMNS = list(Figure._fields)
_TIMES_IN_A_ROUND = 16  # of the search for a median's interval
_VISIBLE_RISE, _LARGE_RISE = 0.005, 0.03


class CurveSummaries:
    """Each table has a row for each time, and is NaN past the end of its arm's curve."""

    def __init__(self, adjustment: Adjustment, level: float) -> None:
        self.adjustment, self._curves, self._level = adjustment, arm_curves(adjustment), level
        self._lowest: ByArm[Floats] = ByArm(*map(np.minimum.accumulate, self._curves.steps))
        self._with_intervals: Contrast | None = None

    def at_times(self, times: Floats) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
        """Survival and the restricted mean, each by treatment. `times` must increase."""
        is_area = np.repeat([False, True], len(times))
        found = self._curves.read(np.tile(times[:, None], (2, 2)), is_area)
        heights = Read(found.estimate[~is_area], found.se[~is_area])
        areas = Read(found.estimate[is_area], found.se[is_area])
        return self._never_rising(heights, times), self._means(areas, times)

    def survival(self, times: Floats) -> dict[str, pd.DataFrame]:
        return self._never_rising(self._heights(times), times)

    def milestone(self, time: float) -> Milestone:
        survival, means = self.at_times(np.array([time]))
        return Milestone(survival=_contrast(survival), restricted_mean=_contrast(means), medians=self._medians)

    def shown(self) -> ByArm[pd.Series]:
        """Each curve's running minimum, at 0, its steps and its end."""

        def curve(steps: Floats, end: float) -> pd.Series:
            times = np.union1d(self._curves.times[self._curves.times < end], end)
            return pd.Series(steps[np.searchsorted(self._curves.times, times, "right") - 1], times)

        return ByArm(*map(curve, self._lowest, self.adjustment.ends))

    def medians(self) -> Contrast:
        """NaN for a time that is not reached. A standard error is that which the interval's width implies."""
        if self._with_intervals is None:
            self._with_intervals = self._searched_medians()
        for k, arm in enumerate(ARMS):
            warn_of_tied_median(self._with_intervals[k].lower, self._with_intervals[k].upper, f"the {arm} arm")
        return self._with_intervals

    def _searched_medians(self) -> Contrast:
        times, units, most = self._curves.times, len(self.adjustment.follow_up.time), _TIMES_IN_A_ROUND
        heights = functools.cache(lambda chosen: self._heights(np.array(chosen)))

        def of_arm(k: int) -> Figure:
            ends = median_interval(
                times, self._lowest[k], units, most, lambda chosen: self._band(heights(tuple(chosen)), k, chosen)
            )
            return self._from_ends(self._medians[k], *ends)

        control, experimental = map(of_arm, range(2))
        return Contrast(control, experimental, self._difference_of_medians(control, experimental))

    def warn_of_limits(self, end: float) -> None:
        """Those of the curves up to `end`."""
        if self.adjustment.interval == "none":
            warn_of_no_intervals()
        for k, arm in enumerate(ARMS):
            warn_if_emptied_early(self.adjustment.followed[k], f"The {arm} curve", "survival curve")
            if end > self._known_until[k]:
                cause = Sentence(
                    "Nobody in the {} arm is followed after {}, so its curve has no figure past that.",
                    arm,
                    Time(self._known_until[k]),
                )
                reason = self.adjustment.why_it_ends(arm)
                cause = joined([cause, reason]) if reason else cause
                warn(cause, subject="survival curve", severity="note" if reason else None)
            rise = (self._curves.steps[k] - self._lowest[k])[self._curves.times <= end].max()
            if rise > _VISIBLE_RISE:
                cause = Sentence(
                    "The corrected curve of the {} arm rises in places, by up to {:.2g}: the fitted effect takes away "
                    "more deaths than that arm had. A drawn curve keeps to its lowest value so far.",
                    arm,
                    rise,
                )
                remedy = Sentence("Try an earlier {option.horizon}, or an effect that can change over time.")
                warn(cause, subject="survival curve", remedy=remedy, severity=None if rise > _LARGE_RISE else "note")

    @property
    def _medians(self) -> ByArm[float]:
        return ByArm(*(median_of(self._curves.times, steps) for steps in self._lowest))

    @property
    def _known_until(self) -> ByArm[float]:
        """A curve that has reached 0 is known for ever."""
        ends = zip(self._lowest, self.adjustment.ends, strict=True)
        return ByArm(*(np.inf if steps[-1] == 0 else end for steps, end in ends))

    @property
    def _critical(self) -> float:
        return critical_value(self._level, self._curves.df)

    def _heights(self, times: Floats) -> Read:
        return self._curves.read(np.tile(times[:, None], 2), np.zeros(len(times), bool))

    def _wald(self, found: Read, k: int, times: Floats) -> pd.DataFrame:
        estimate, se = found.estimate[:, k], found.se[:, k]
        reach = self._critical * se
        return pd.DataFrame(np.column_stack([estimate, se, estimate - reach, estimate + reach]), times, _COLUMNS)

    def _band(self, heights: Read, k: int, times: Floats) -> pd.DataFrame:
        """On the log-log scale, as for Kaplan and Meier's curve."""
        rows, table = self.adjustment.followed[k], self._wald(heights, k, times)
        if self.adjustment.interval == "none":
            return table
        table = table.rename(columns={"estimate": "survival"}).assign(band_upper=table["upper"])
        table = as_probability(table, rows, self._level)
        return open_where_nobody_is_left(table, rows, self._level).rename(columns={"survival": "estimate"})[_COLUMNS]

    def _never_rising(self, heights: Read, times: Floats) -> dict[str, pd.DataFrame]:
        shown = np.minimum.accumulate(heights.estimate[:, :2].clip(max=1.0))
        control, experimental = (_moved(self._band(heights, k, times), shown[:, k]) for k in range(2))
        difference = _moved(self._wald(heights, 2, times), shown[:, 1] - shown[:, 0])
        difference = _opened(difference, control, experimental)
        return self._while_known(control, experimental, _within(difference, -1.0, 1.0))

    def _means(self, areas: Read, times: Floats) -> dict[str, pd.DataFrame]:
        def of_arm(k: int) -> pd.DataFrame:
            means = opened_means(self._wald(areas, k, times), self.adjustment.followed[k], self._level)
            return _within(means, 0.0, times)

        control, experimental = map(of_arm, range(2))
        difference = _moved(self._wald(areas, 2, times), experimental["estimate"] - control["estimate"])
        return self._while_known(control, experimental, _opened(difference, control, experimental))

    def _while_known(self, *tables: pd.DataFrame) -> dict[str, pd.DataFrame]:
        ends = [*self._known_until, min(self._known_until)]
        for table, end in zip(tables, ends, strict=True):
            table.loc[table.index > end] = np.nan
        return dict(zip(Contrast._fields, tables, strict=True))

    def _from_ends(self, estimate: float, lower: float, upper: float) -> Figure:
        return Figure(estimate=estimate, se=(upper - lower) / (2 * self._critical), lower=lower, upper=upper)

    def _difference_of_medians(self, control: Figure, experimental: Figure) -> Figure:
        """The two medians are as correlated as the curves' heights there, through the effect that both use."""
        difference = experimental.estimate - control.estimate
        if np.isnan(difference):
            return Figure(np.nan, np.nan, np.nan, np.nan)
        at = np.array([[control.estimate, experimental.estimate]])
        correlation = correlation_of(*self._curves.read(at, np.zeros(1, bool)).se[0])
        down = experimental.estimate - experimental.lower, control.upper - control.estimate
        up = experimental.upper - experimental.estimate, control.estimate - control.lower
        lower = difference - reach_of_difference(*down, correlation)
        upper = difference + reach_of_difference(*up, correlation)
        return self._from_ends(difference, lower, upper)


def _contrast(tables: dict[str, pd.DataFrame]) -> Contrast:
    return Contrast(**{name: Figure(*table.iloc[0].tolist()) for name, table in tables.items()})


def _opened(difference: pd.DataFrame, control: pd.DataFrame, experimental: pd.DataFrame) -> pd.DataFrame:
    """Count the exact limits of an arm that has no variance."""
    return opened_difference(
        difference, control, experimental, has_no_variance(control) | has_no_variance(experimental)
    )


def _moved(table: pd.DataFrame, estimate: Floats) -> pd.DataFrame:
    """With other estimates, which the intervals take in."""
    lower, upper = np.minimum(table["lower"], estimate), np.maximum(table["upper"], estimate)
    return table.assign(estimate=estimate, lower=lower, upper=upper)


def _within(table: pd.DataFrame, least: float, most: Floats | float) -> pd.DataFrame:
    return table.assign(
        **{name: np.clip(table[name].to_numpy(), least, most) for name in ("estimate", "lower", "upper")}
    )


def corrected_milestone(fit: Result, time: float) -> Milestone | None:
    """None for a method without such curves."""
    adjustment = fit.own_adjustment()
    if adjustment is None:
        return None
    summaries = CurveSummaries(adjustment, fit.level)
    milestone = summaries.milestone(time)
    summaries.warn_of_limits(time)
    return milestone
