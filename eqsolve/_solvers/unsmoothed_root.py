"""What `Smoothed` does where few units lie near the root: it finds the unsmoothed root, and then its sandwich.

There the smoothed root and its width chase each other, as each unit that changes sides moves the sandwich. With the
root held, the scores stay as they are and the width settles.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.linear import decompose
from .._types import Flags, Floats
from .smoothed_system import SmoothedSystem, sandwich_stretch, stretched, widened
from .solver import Solved, Trace
from .system import System, SystemPoint

# Updates of the width: a few to find its order of size at the start, and many for the sandwich at the root.
_ROUGH_UPDATES = 8
_FINAL_UPDATES = 200
_MOST_WIDENINGS = 20  # rounds that only widen a flat direction are allowed on top of those
# A width has settled if so many updates change it by less than this factor.
_WINDOW = 10
_MOST_DRIFT = 1.05
_RUN_AWAY_FACTOR = 1e3  # a width that has changed by this factor will not settle
_LATE_PACE = 0.5  # after two windows, each update goes only so far, to damp a width that goes to and fro

# The width shrinks by this factor so many times, to about 1/6,500 of itself. Each stage has so many steps.
_NARROWING = 3.0
_STAGES = 8
_STEPS_PER_STAGE = 60
_ROOT_TOLERANCE = 5e-3  # for the total, in its own standard deviations
# A line search ends when the total's part along the step has fallen to this share, as in Wolfe's curvature condition.
_SUFFICIENT_FALL = 0.7
_LINE_SEARCH_TRIALS = 30

# So many points, at so many times a draw's distance, show a jump from each of its sides.
_SURROUNDING_POINTS = 32
_SURROUNDING_DISTANCE = 3


class _Sandwich(NamedTuple):
    """A width that has been updated at a fixed x, and the smoothed equations under it."""

    width: Floats
    point: SystemPoint
    inverse: Floats  # of the smoothed Jacobian
    drift: Floats  # the factor by which each parameter's width was still changing


def at_unsmoothed_root(system: System, start: Floats, width: Floats, draws: Floats, trace: Trace) -> Solved | None:
    """Return the fit there; or None if there is no such root, or if so many units jump there that its variance is 0."""
    rough = _sandwich(system, start, width, draws, updates=_ROUGH_UPDATES)
    if rough is None:
        return None
    found = _narrowed_root(system, rough, draws, trace)
    if found is None:
        return None
    x, narrow_width = found
    # A unit at its jump may count on either side. The side with the larger score keeps the variance from vanishing.
    side = max(_surrounding(x, narrow_width, draws), key=lambda near: _sd_of_total(system.at(near)).prod())
    final = _sandwich(system, side, rough.width, draws, updates=_FINAL_UPDATES)
    if final is None or (final.drift < 1 / _MOST_DRIFT).any():
        return None
    unbounded: Flags = final.drift > _MOST_DRIFT
    return Solved(
        system=final.point.system,
        x=x,
        point=final.point,
        inverse=final.inverse,
        dropped=unbounded,
        by="Smoothed, at the exact root",
    )


def _surrounding(x: Floats, width: Floats, draws: Floats) -> Floats:
    return x + _SURROUNDING_DISTANCE * draws[:_SURROUNDING_POINTS] @ width.T


def _sd_of_total(point: SystemPoint) -> Floats:
    sampling = point.system.sample.sampling
    return np.linalg.norm(sampling.expand(sampling.rows(point.scores)), axis=0)


def _sandwich(system: System, x: Floats, width: Floats, draws: Floats, updates: int) -> _Sandwich | None:
    """Update the width alone, until it is the sandwich's or so many updates are made."""
    found = None
    history = []  # each parameter's width, at each update
    for _ in range(updates + _MOST_WIDENINGS):
        point = SmoothedSystem(system, width, draws).at(x)
        if not point.finite:
            return None
        parts = decompose(point.jacobian @ width)
        if parts.rank < len(x):
            width = widened(width, parts.unidentified)
            continue
        history.append(np.linalg.norm(width, axis=1))
        recent = history[-_WINDOW:]
        found = _Sandwich(width=width, point=point, inverse=width @ parts.inverse, drift=recent[-1] / recent[0])
        has_settled = np.abs(np.log(found.drift)) < np.log(_MOST_DRIFT)
        has_run_away = np.abs(np.log(history[-1] / history[0])) > np.log(_RUN_AWAY_FACTOR)
        if len(history) == updates or (len(history) > _WINDOW and np.all(has_settled | has_run_away)):
            break
        pace = 1.0 if len(history) < 2 * _WINDOW else _LATE_PACE
        width = _triangular(stretched(width, sandwich_stretch(point, parts.inverse), pace))
    return found


def _triangular(width: Floats) -> Floats:
    """Return the same covariance's Cholesky factor. Any other would turn the draws, whose noise keeps it from rest."""
    _, upper = np.linalg.qr(width.T)
    return upper.T * np.sign(np.diag(upper))


def _narrowed_root(system: System, rough: _Sandwich, draws: Floats, trace: Trace) -> tuple[Floats, Floats] | None:
    """Follow the smoothed root while the width shrinks to almost nothing. Return that root and the last width.

    The steps are BFGS's, since the draws' noise hides the slope in a direction in which no unit is near its jump.
    """
    x = rough.point.x
    width = rough.width
    # The mean over the draws moves in steps of one unit's jump over their number, so it can come no nearer to 0.
    largest_sd = np.max([_sd_of_total(system.at(near)) for near in _surrounding(x, width, draws)], axis=0)
    resolution = 2 * largest_sd / len(draws)
    # The first inverse Jacobian has the width's shape, and the smoothed slope's mean size.
    inverse = width @ width.T * len(x) / np.trace(width.T @ rough.point.jacobian @ width)
    for _ in range(_STAGES):
        width = width / _NARROWING
        inverse = inverse / _NARROWING  # a jump's smoothed slope grows as the width shrinks
        point = SmoothedSystem(system, width, draws).at(x)
        for _ in range(_STEPS_PER_STAGE):
            if not point.finite or _is_root(point, resolution):
                break
            moved = _line_search(point, -inverse @ point.total)
            if moved is None:
                return None
            inverse = _bfgs_update(inverse, moved.x - point.x, moved.total - point.total)
            point = moved
        trace.add(point, damping=1.0, accepted=point.finite)
        x = point.x
    return (x, width) if _is_root(point, resolution) else None


def _is_root(point: SystemPoint, resolution: Floats) -> bool:
    return bool(np.all(np.abs(point.total) <= np.maximum(_ROOT_TOLERANCE * _sd_of_total(point), resolution)))


def _bfgs_update(inverse: Floats, move: Floats, change: Floats) -> Floats:
    """Return the inverse Jacobian that takes `change` to `move`; or the old one, if that would not stay definite."""
    curvature = move @ change
    if not curvature * np.trace(inverse) > 0:
        return inverse
    projector = np.eye(len(move)) - np.outer(move, change) / curvature
    return projector @ inverse @ projector.T + np.outer(move, move) / curvature


def _line_search(point: SystemPoint, step: Floats) -> SystemPoint | None:
    """Find a point on the step's line at which the total's part along it has fallen, by doubling and bisection.

    Return None if that part never changes its sign, however long the step.
    """
    too_short = 0.0
    too_long = np.inf
    length = 1.0
    for _ in range(_LINE_SEARCH_TRIALS):
        trial = point.system.at(point.x + length * step)
        with np.errstate(all="ignore"):
            share_left = (trial.total @ step) / (point.total @ step)
        if abs(share_left) < _SUFFICIENT_FALL:
            return trial
        if share_left > 0:
            too_short = length
        else:
            too_long = length
        length = min(2 * length, (too_short + too_long) / 2)
    return trial if too_long < np.inf else None
