"""Roots at which an equation all but jumps across 0, as under a LASSO's penalty, by brackets for one at a time."""

import contextlib
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError, NonFiniteError, SingularJacobianError
from .._runtime.linear import decompose
from .._types import Floats
from .approach import Walk
from .newton import Newton, Solved, Trace
from .system import Point

_SWEEPS = 50
_PRECISION = 1e-8  # as Newton's, in standard errors
_STEEP = 1e3  # a slope so many times that over a standard error counts as a jump


class Crossing(NamedTuple):
    """Two close values of one parameter, between which its own equation changes sign."""

    ends: tuple[float, float]
    is_jump: bool


def by_brackets(walk: Walk, start: Floats) -> Solved | None:
    """Solve each equation in its own parameter, in turn, until it is clear which lie at jumps."""
    x = start.copy()
    for _ in range(_SWEEPS):
        before, crossings = x.copy(), []
        for k in range(len(x)):
            if (crossing := _crossing(walk, x, k)) is None:
                return None
            x[k] = min(crossing.ends, key=abs)
            crossings.append(crossing)
        with contextlib.suppress(ConvergenceError, SingularJacobianError, NonFiniteError):
            if solved := _with_jumps_held(walk, x, crossings):
                return solved
        if np.allclose(x, before, rtol=1e-9, atol=0):
            break
    return None


def _moved(x: Floats, k: int, value: float) -> Floats:
    return np.where(np.arange(len(x)) == k, value, x)


def _crossing(walk: Walk, x: Floats, k: int) -> Crossing | None:
    def score(value: float) -> float:
        return float(walk.at(_moved(x, k, value)).total[k])

    here = walk.at(x)
    if (ends := _bracket(walk, here, k)) is None:
        return None
    (a, at_a), (b, at_b) = ends
    largest, slope = max(abs(at_a), abs(at_b)), abs((at_b - at_a) / (b - a))
    precision = max(_PRECISION * min(np.sqrt(here.spread[k]) / slope, abs(b - a)), 4e-16 * max(abs(a), abs(b)))
    likely = [precision / 3, -precision / 3]  # a penalty jumps at 0
    while abs(b - a) > precision:
        likely = [value for value in likely if min(a, b) < value < max(a, b)]
        middle = likely.pop() if likely else (a + b) / 2
        if not np.isfinite(value := score(middle)):
            return None
        (a, at_a), (b, at_b) = ((middle, value), (b, at_b)) if value * at_a > 0 else ((a, at_a), (middle, value))
    if max(abs(at_a), abs(at_b)) > 10 * largest:  # a pole
        return None
    if abs(at_b - at_a) <= _STEEP * slope * abs(b - a):
        return Crossing((a, b), False)
    # Where an equation has faded away, rounding noise jumps too. Only a real jump has steady ground on both sides.
    offsets = np.copysign(precision, b - a) * 10.0 ** np.arange(1, 6)
    line = [*(score(a - offset) for offset in offsets[::-1]), at_a, at_b, *(score(b + offset) for offset in offsets)]
    return Crossing((a, b), True) if np.all(np.diff(line) * (at_b - at_a) > 0) else None


def _bracket(walk: Walk, here: Point, k: int) -> list[tuple[float, float]] | None:
    """Two values, each with its score, on either side of the nearest change of sign."""
    centre, at_centre = float(here.x[k]), float(here.total[k])
    reach = 0.05 * max(abs(centre), 1e-3)
    for _ in range(20):
        ends = [(end, float(walk.at(_moved(here.x, k, end)).total[k])) for end in (centre - reach, centre + reach)]
        if ends[0][1] * ends[1][1] < 0:
            return ends
        if crossed := [end for end in ends if end[1] * at_centre < 0]:
            return [(centre, at_centre), crossed[0]]
        reach *= 3
    return None


def _with_jumps_held(walk: Walk, x: Floats, crossings: list[Crossing]) -> Solved | None:
    """Newton in the other parameters, if the held ones' equations then still change sign within their brackets."""
    system, pinned = walk.system, np.array([crossing.is_jump for crossing in crossings])
    free, x, inverse = np.flatnonzero(~pinned), x.copy(), np.zeros((len(x), len(x)))
    if len(free):
        rest = system.restrict(x, free, np.eye(len(x))[free])
        solved = Newton(max_steps=20).search(rest, x[free], Trace(rest.names))
        x[free], inverse[np.ix_(free, free)] = solved.x, solved.inverse
    for k in np.flatnonzero(pinned):
        low, high = (walk.at(_moved(x, int(k), end)).total[k] for end in crossings[k].ends)
        if not low * high <= 0:
            return None
    point = walk.at(x)
    # With no slope at all, the equation is a staircase that only smoothing gives a variance.
    if not point.finite or decompose(point.jacobian).rank < len(x):
        return None
    return Solved(system, x, point, inverse, pinned=pinned if pinned.any() else None)
