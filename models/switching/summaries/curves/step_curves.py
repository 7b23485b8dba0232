"""Both arms' survival curves as step functions, which is what a summary's function is given.

A summary is written once, with `height` and `area`. The same function then gives the estimate in NumPy, its slopes in
JAX for the sandwich, and its value in each replicate of a bootstrap.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias

import numpy as np

from ....arrays import AnyArray, Floats
from ....survival.tally import Tally, curves_of

_LATE = 0.5  # the share of a replicate's follow-up after which its last hazard is taken
_LEAST_HAZARD = 1e-100  # an area past the end divides by the hazard


class StepCurves:
    """The product-limit curves of a tally.

    Each method takes times as (readings, arms), with the control arm first, and gives a figure for each of them.

    Attributes:
        xp: NumPy on the host, and jax.numpy where slopes are taken.
        heights: The curves at 0 and after each time of the tally, as (times + 1, arms).
    """

    def __init__(self, tally: Tally, xp: ModuleType) -> None:
        self.xp = xp
        self.heights = curves_of(tally, xp)
        self._times = tally.times
        self._arms = xp.arange(2)

    def height(self, at: AnyArray) -> AnyArray:
        """Return the survival at these times."""
        return self.heights[self._step(at), self._arms]

    def area(self, at: AnyArray) -> AnyArray:
        """Return the area under the curves up to these times, which is the restricted mean."""
        xp = self.xp
        edges = xp.concatenate([xp.zeros(1), self._times])
        before_edges = xp.concatenate([self.heights[:1], self.heights[:-1]])
        up_to_edges = xp.cumsum(xp.diff(edges, prepend=0.0)[:, None] * before_edges, axis=0)
        step = self._step(at)
        return up_to_edges[step, self._arms] + self.heights[step, self._arms] * (at - edges[step])

    def _step(self, at: AnyArray) -> AnyArray:
        if self.xp is np:
            return np.searchsorted(self._times, at, "right")
        # a search would put a loop in the compiled program
        return (self._times <= self.xp.asarray(at)[..., None]).sum(axis=-1)


class ContinuedCurves(StepCurves):
    """A replicate's curves, each of which goes on past its own end at its late hazard.

    A replicate may end before the trial's curve does. Held level from there, it would make the intervals too narrow.
    """

    def __init__(self, tally: Tally) -> None:
        super().__init__(tally, np)
        times = tally.times[:, None]
        self._ends = np.max(times * (tally.at_risk > 0), axis=0)
        late_from = _LATE * self._ends
        late_widths = np.diff(np.maximum(times, late_from), axis=0, prepend=late_from[None])
        deaths = np.sum(tally.deaths * (late_widths > 0), axis=0)
        time_at_risk = np.sum(tally.at_risk * late_widths, axis=0)
        self._hazards = np.maximum(deaths / np.where(time_at_risk > 0, time_at_risk, np.inf), _LEAST_HAZARD)

    def height(self, at: AnyArray) -> AnyArray:
        return super().height(np.minimum(at, self._ends)) - self._dying_past_end(at)

    def area(self, at: AnyArray) -> AnyArray:
        return super().area(np.minimum(at, self._ends)) + self._dying_past_end(at) / self._hazards

    def _dying_past_end(self, at: AnyArray) -> Floats:
        past_end = at - np.minimum(at, self._ends)
        return np.asarray(-self.heights[-1] * np.expm1(-self._hazards * past_end))


# From the curves and some times, a figure for each time and arm. An arm's figure depends on its own curve alone.
CurveFunction: TypeAlias = Callable[[StepCurves, AnyArray], AnyArray]


def height(curves: StepCurves, at: AnyArray) -> AnyArray:
    return curves.height(at)


def area(curves: StepCurves, at: AnyArray) -> AnyArray:
    return curves.area(at)
