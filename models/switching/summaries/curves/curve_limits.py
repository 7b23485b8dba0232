"""Confidence limits for what is read from the curves at given times.

Each table has a row for each time, and the columns `estimate`, `se`, `lower` and `upper`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ....arrays import Floats
from ....options.level import critical_value
from ....survival.confidence_limits import as_probability, has_no_variance, opened_difference, opened_means
from ....survival.kaplan_meier import open_where_nobody_is_left
from ...core.milestone import Contrast, Figure
from .arm_curves import CONTROL, DIFFERENCE, EXPERIMENTAL, ArmCurves, WithErrors

COLUMNS = list(Figure._fields)


class ByTreatment(NamedTuple):
    """A table for each arm, and one for the experimental arm less the control."""

    control: pd.DataFrame
    experimental: pd.DataFrame
    difference: pd.DataFrame

    def at_one_time(self) -> Contrast:
        return Contrast(*(Figure(*table.iloc[0].tolist()) for table in self))


class Limits:
    """The ways of putting limits around figures of these curves, at one confidence level."""

    def __init__(self, curves: ArmCurves, level: float) -> None:
        self._adjustment = curves.adjustment
        self._level = level
        self.critical = critical_value(level, curves.df)

    def wald(self, found: WithErrors, times: Floats) -> ByTreatment:
        """Return symmetric limits, which suit any smooth figure."""
        return ByTreatment(*(self._wald(found, column, times) for column in (CONTROL, EXPERIMENTAL, DIFFERENCE)))

    def for_survival(self, heights: WithErrors, times: Floats) -> ByTreatment:
        """Return each curve's running minimum with its band. `times` must increase."""
        shown = np.minimum.accumulate(heights.estimate[:, [CONTROL, EXPERIMENTAL]].clip(max=1.0))
        control = moved(self.band(heights, CONTROL, times), shown[:, CONTROL])
        experimental = moved(self.band(heights, EXPERIMENTAL, times), shown[:, EXPERIMENTAL])
        difference = self._difference(heights, times, control, experimental)
        return ByTreatment(control, experimental, within(difference, least=-1.0, most=1.0))

    def for_means(self, areas: WithErrors, times: Floats) -> ByTreatment:
        """Return restricted means, each of which lies between 0 and its time."""

        def of_arm(arm: int) -> pd.DataFrame:
            means = opened_means(self._wald(areas, arm, times), self._adjustment.followed[arm], self._level)
            return within(means, least=0.0, most=times)

        control = of_arm(CONTROL)
        experimental = of_arm(EXPERIMENTAL)
        return ByTreatment(control, experimental, self._difference(areas, times, control, experimental))

    def band(self, heights: WithErrors, arm: int, times: Floats) -> pd.DataFrame:
        """Return one arm's limits on the log-log scale, as for Kaplan and Meier's curve."""
        table = self._wald(heights, arm, times)
        if self._adjustment.interval == "none":
            return table
        rows = self._adjustment.followed[arm]
        table = table.rename(columns={"estimate": "survival"}).assign(band_upper=table["upper"])
        table = as_probability(table, rows, self._level)
        return open_where_nobody_is_left(table, rows, self._level).rename(columns={"survival": "estimate"})[COLUMNS]

    def _wald(self, found: WithErrors, column: int, times: Floats) -> pd.DataFrame:
        estimate = found.estimate[:, column]
        se = found.se[:, column]
        half_width = self.critical * se
        return pd.DataFrame(
            np.column_stack([estimate, se, estimate - half_width, estimate + half_width]), times, COLUMNS
        )

    def _difference(
        self, found: WithErrors, times: Floats, control: pd.DataFrame, experimental: pd.DataFrame
    ) -> pd.DataFrame:
        """Return the difference of the figures as shown. It counts the exact limits of an arm without a variance."""
        difference = moved(self._wald(found, DIFFERENCE, times), experimental["estimate"] - control["estimate"])
        is_exact = has_no_variance(control) | has_no_variance(experimental)
        return opened_difference(difference, control, experimental, is_exact)


def moved(table: pd.DataFrame, estimate: Floats | pd.Series | float) -> pd.DataFrame:
    """Return the table with other estimates, which its intervals are widened to take in."""
    lower = np.minimum(table["lower"], estimate)
    upper = np.maximum(table["upper"], estimate)
    return table.assign(estimate=estimate, lower=lower, upper=upper)


def within(table: pd.DataFrame, *, least: float, most: Floats | float) -> pd.DataFrame:
    """Return the table with its estimates and limits cut back to the range that they can have."""
    clipped = {name: np.clip(table[name].to_numpy(), least, most) for name in ("estimate", "lower", "upper")}
    return table.assign(**clipped)
