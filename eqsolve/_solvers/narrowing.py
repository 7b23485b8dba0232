"""Where few units lie near the root of an equation with jumps: the unsmoothed root, and then its sandwich.

There the smoothed root and its width chase each other, as each unit that changes sides moves the sandwich. With the
root held, the scores stay as they are and the width settles.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.linear import decompose
from .._types import Flags, Floats
from .averaging import SmoothedSystem, sandwich_stretch
from .newton import Solved, Trace
from .system import Point, System

_STAGES, _NARROWING, _STEPS = 8, 3.0, 60
_CLOSE = 5e-3  # the total, in its own standard deviations
_WINDOW, _DRIFT = 10, 1.05  # a width has settled if so many updates change it by less than this factor
_GONE = 1e3  # a width that has changed by this factor will not settle
_SIDES = 32


class _Sandwich(NamedTuple):
    width: Floats
    point: Point
    inverse: Floats
    drift: Floats  # the factor by which each parameter's width was still changing


def at_exact_root(system: System, start: Floats, width: Floats, draws: Floats, trace: Trace) -> Solved | None:
    """None if there is no such root, or if so many units jump there that its variance is 0."""
    wide = _sandwich(system, start, width, draws, 8)
    found = wide and _narrowed_root(system, wide, draws, trace)
    if not (wide and found):
        return None
    x, narrow = found
    # A unit at its jump may count on either side. The side with the larger score keeps the variance from vanishing.
    beside = max(x + 3 * draws[:_SIDES] @ narrow.T, key=lambda near: _spread(system.at(near)).prod())
    final = _sandwich(system, beside, wide.width, draws, 200)
    if final is None or (final.drift < 1 / _DRIFT).any():
        return None
    unbounded: Flags = final.drift > _DRIFT
    return Solved(final.point.system, x, final.point, final.inverse, unbounded, by="Smoothed, at the exact root")


def _spread(point: Point) -> Floats:
    sampling = point.system.sample.sampling
    return np.linalg.norm(sampling.expand(sampling.rows(point.scores)), axis=0)


def _sandwich(system: System, x: Floats, width: Floats, draws: Floats, updates: int) -> _Sandwich | None:
    """Update the width alone, until it is the sandwich's or so many updates are made."""
    found, lengths = None, []
    for _ in range(updates + 20):
        point = SmoothedSystem(system, width, draws).at(x)
        if not point.finite:
            return None
        parts = decompose(point.jacobian @ width)
        if parts.rank < len(x):
            width = width * np.where(parts.unidentified, 4.0, 1.0)
            continue
        lengths.append(np.linalg.norm(width, axis=1))
        found = _Sandwich(width, point, width @ parts.inverse, lengths[-1] / lengths[-_WINDOW:][0])
        settled = np.abs(np.log(found.drift)) < np.log(_DRIFT)
        gone = np.abs(np.log(lengths[-1] / lengths[0])) > np.log(_GONE)
        if len(lengths) == updates or (len(lengths) > _WINDOW and np.all(settled | gone)):
            break
        pace = 1.0 if len(lengths) < 2 * _WINDOW else 0.5
        width = _triangular(width @ (pace * sandwich_stretch(point, parts.inverse) + (1 - pace) * np.eye(len(x))))
    return found


def _triangular(width: Floats) -> Floats:
    """The same covariance's Cholesky factor. Any other would turn the draws, whose noise then keeps it from rest."""
    upper = np.linalg.qr(width.T)[1]
    return upper.T * np.sign(np.diag(upper))


def _narrowed_root(system: System, wide: _Sandwich, draws: Floats, trace: Trace) -> tuple[Floats, Floats] | None:
    """Follow the smoothed root while the width shrinks to almost nothing. Gives that root and the last width.

    The steps are BFGS's, since the draws' noise hides the slope in a direction in which no unit is near its jump.
    """
    x, width = wide.point.x, wide.width
    # The mean over the draws moves in steps of one unit's jump over their number.
    grain = 2 * np.max([_spread(system.at(near)) for near in x + 3 * draws[:_SIDES] @ width.T], axis=0) / len(draws)
    inverse = width @ width.T * len(x) / np.trace(width.T @ wide.point.jacobian @ width)
    for _ in range(_STAGES):
        width, inverse = width / _NARROWING, inverse / _NARROWING
        point = SmoothedSystem(system, width, draws).at(x)
        for _ in range(_STEPS):
            if not point.finite or _is_root(point, grain):
                break
            if (moved := _along(point, -inverse @ point.total)) is None:
                return None
            point, inverse = moved, _with_secant(inverse, moved.x - point.x, moved.total - point.total)
        trace.add(point, 1.0, point.finite)
        x = point.x
    return (x, width) if _is_root(point, grain) else None


def _is_root(point: Point, grain: Floats) -> bool:
    return bool(np.all(np.abs(point.total) <= np.maximum(_CLOSE * _spread(point), grain)))


def _with_secant(inverse: Floats, move: Floats, change: Floats) -> Floats:
    if not (curvature := move @ change) * np.trace(inverse) > 0:
        return inverse
    across = np.eye(len(move)) - np.outer(move, change) / curvature
    return across @ inverse @ across.T + np.outer(move, move) / curvature


def _along(point: Point, step: Floats) -> Point | None:
    """A point on the step's line at which the total's part along it has fallen, by doubling and bisection, or None."""
    short, long, length = 0.0, np.inf, 1.0
    for _ in range(30):
        trial = point.system.at(point.x + length * step)
        with np.errstate(all="ignore"):
            left = (trial.total @ step) / (point.total @ step)
        if abs(left) < 0.7:
            return trial
        short, long = (length, long) if left > 0 else (short, length)
        length = min(2 * length, (short + long) / 2)
    return trial if long < np.inf else None
