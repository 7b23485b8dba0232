"""Axes of time in the unit that the user chose. What is drawn stays in the data's unit, and only the ticks change."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ...arrays import Floats
from ..words.trial_terms import Times

# The steps between ticks that follow the calendar. Outside their range, and in other units, steps are decimal.
_CALENDAR_STEPS = {"months": (1, 2, 3, 6, 12, 24, 60, 120, 240), "weeks": (1, 2, 4, 8, 12, 26, 52, 104, 260, 520)}
_DECIMAL_STEPS = (1, 2, 5, 10)
# The ticks of a logarithmic axis, with the roundest first.
_LOG_MONTHS = (12, 1, 60, 0.1, 0.01, 0.001, 3, 360, 120, 24, 6, 0.3, 0.03)
_LOG_DECIMALS = tuple(first * 10.0**power for first in (1, 3) for power in range(-3, 6))
_LEAST_LOG_GAP = 0.125  # between two ticks, as a share of the axis
_MOST_STEPS = 6
_ROUNDING = 1e-9  # in a number of steps
_NEARLY = 1.002  # an axis grows by at most this factor to reach a tick, as from 3,652 days to 120 months


def mark_times(ax: Axes, times: Times) -> None:
    """Give the horizontal axis round ticks in the chosen unit, if there is one. Its scale must have been set."""
    if times.is_chosen:
        ax.xaxis.set_major_locator(_RoundTimes(times, is_logarithmic=ax.get_xscale() == "log"))
        ax.xaxis.set_major_formatter(lambda time, _: f"{time / times.length:,g}")


def round_times(times: Times, start: float, end: float, most_steps: int = _MOST_STEPS) -> Floats:
    """Return evenly spaced times from `start` to `end` that are round in the shown unit. All are in the data's."""
    step = times.length * _step((end - start) / times.length, times.unit, most_steps)
    first = math.ceil(start / step - _ROUNDING)
    last = math.floor(end / step + _ROUNDING)
    return step * np.arange(first, last + 1.0)


def up_to_a_tick(times: Times, end: float) -> float:
    """Return where an axis from 0 should end: at `end`, or at a tick that lies just past it."""
    return max(end, round_times(times, 0, _NEARLY * end)[-1]) if times.is_chosen else end


def _step(span: float, unit: str | None, most_steps: int) -> float:
    """Return the shortest round step of which at most so many fit into the span."""
    too_short = (1 + _ROUNDING) * span / (most_steps + 1)
    calendar = _CALENDAR_STEPS.get(unit or "")
    if calendar and calendar[0] / 2 <= too_short < calendar[-1]:
        return next(step for step in calendar if step > too_short)
    power = 10.0 ** math.floor(math.log10(too_short))
    return next(step * power for step in _DECIMAL_STEPS if step * power > too_short)


def _round_log_times(times: Times, start: float, end: float) -> Floats:
    """Return the roundest times that keep clear of each other on a logarithmic axis."""
    least_gap = _LEAST_LOG_GAP * math.log(end / start)
    taken: list[float] = []
    for shown in _LOG_MONTHS if times.unit == "months" else _LOG_DECIMALS:
        time = shown * times.length
        if start <= time <= end and all(abs(math.log(time / other)) >= least_gap for other in taken):
            taken.append(time)
    return np.sort(taken) if len(taken) > 1 else round_times(times, start, end)


class _RoundTimes(ticker.Locator):
    """Ticks that stay round when the axis is given other limits."""

    def __init__(self, times: Times, is_logarithmic: bool) -> None:
        self._times = times
        self._ticks = _round_log_times if is_logarithmic else round_times

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        return list(self._ticks(self._times, min(vmin, vmax), max(vmin, vmax)))
