"""The times at which the outputs read a curve: the user's, or else round ones in the unit that is shown."""

import math

import numpy as np

from ..arrays import Floats
from ..data.times.units import shown_unit_length
from ..data.trial import Trial
from ..switching.core.result_table import ResultTable

# Unless the user names times, the curves are given at this many, or at round ones that are no more.
_USUAL_TIMES = 6
_MOST_ON_THE_FIRST_PAGE = 2
# Steps that a clinician would choose in each unit. Any other unit goes by ones, twos and fives.
_ROUND_STEPS = {"weeks": (1, 2, 4, 8, 12, 26, 52, 104, 260), "months": (1, 2, 3, 6, 12, 24, 60, 120)}
_ROUNDING = 1e-9


def asked_times(table: ResultTable) -> list[float]:
    """Return the times that the user gave for the curves. Any past the follow-up are left to an extrapolation."""
    end = np.inf if table.options["extrapolate"] is None else table.follow_up.time.max()
    return [time for time in table.options["times"] or () if not time > end]


def curve_times(table: ResultTable) -> Floats:
    """Return the times at which --curves gives the curves."""
    if asked := asked_times(table):
        return np.array(asked, dtype=float)
    end = min(table.horizon, table.follow_up.time.max())
    if table.trial.show_unit:
        return round_times(table.trial, end, most=_USUAL_TIMES)
    return end * np.arange(1, _USUAL_TIMES + 1) / _USUAL_TIMES


def landmarks(table: ResultTable, supported: float) -> Floats:
    """Return the last few of the user's times up to `supported`, or without any a few round ones."""
    asked = sorted({time for time in asked_times(table) if 0 < time <= supported})
    if asked:
        return np.array(asked[-_MOST_ON_THE_FIRST_PAGE:], dtype=float)
    return round_times(table.trial, supported, most=_MOST_ON_THE_FIRST_PAGE)


def last_round_time(trial: Trial, end: float) -> float:
    """Return a round time shortly before `end`, if the user chose a unit to show; and otherwise `end` itself."""
    return float(round_times(trial, end, most=_USUAL_TIMES)[-1]) if trial.show_unit else end


def round_times(trial: Trial, end: float, most: int) -> Floats:
    """Return the multiples, up to `end`, of the shortest round step that gives at most so many."""
    length = shown_unit_length(trial.time_unit, trial.show_unit)
    span = end / length * (1 + _ROUNDING)
    power = 10.0 ** math.floor(math.log10(span / (most + 1)))
    steps = [*_ROUND_STEPS.get(trial.show_unit or trial.time_unit or "", ()), *(power * np.array([1, 2, 5, 10, 20]))]
    step = next(step for step in steps if 1 <= span // step <= most)
    return np.minimum(length * step * np.arange(1, span // step + 1), end)
