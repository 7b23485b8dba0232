"""The root of a scalar function on the host, by Chandrupatla's method (1997).

SciPy has such solvers, but importing them takes a tenth of a short command's time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class _Tried(NamedTuple):
    """A point, and the value of f there."""

    x: float
    value: float


def root_between(f: Callable[[float], float], a: float, b: float, tolerance: float) -> float:
    """Return a point within `tolerance` of a change of sign. The signs of f at `a` and `b` must differ."""
    newest = _Tried(a, f(a))
    opposite = _Tried(b, f(b))
    # No bracket can close to less than a few floats, so a smaller tolerance would never be met.
    tolerance += 4 * float(np.spacing(max(abs(a), abs(b))))
    # The next point lies this share of the way from the newest to the opposite one. The first is the secant's.
    share = newest.value / (newest.value - opposite.value) if newest.value else 0.0
    while newest.value and opposite.value and (width := abs(opposite.x - newest.x)) > tolerance:
        # A step that keeps clear of both ends lets the bracket close from both sides.
        margin = tolerance / 2 / width
        x = newest.x + min(max(share, margin), 1 - margin) * (opposite.x - newest.x)
        tried = _Tried(x, f(x))
        if (tried.value > 0) == (newest.value > 0):
            dropped = newest
        else:
            dropped = opposite
            opposite = newest
        newest = tried
        share = _next_share(newest, opposite, dropped)
    return float(min(newest, opposite, key=lambda point: abs(point.value)).x)


def _next_share(newest: _Tried, opposite: _Tried, dropped: _Tried) -> float:
    """Interpolate x as a parabola in f, if that is monotone through the three points. Otherwise halve."""
    along_x = (newest.x - opposite.x) / (dropped.x - opposite.x)
    along_f = (newest.value - opposite.value) / (dropped.value - opposite.value)
    if not 1 - np.sqrt(1 - along_x) < along_f < np.sqrt(along_x):
        return 0.5
    of_opposite = newest.value / (opposite.value - newest.value) * dropped.value / (opposite.value - dropped.value)
    of_dropped = newest.value / (dropped.value - newest.value) * opposite.value / (dropped.value - opposite.value)
    return of_opposite + of_dropped * (dropped.x - newest.x) / (opposite.x - newest.x)
