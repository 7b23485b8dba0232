"""The guard against a jump in a parameter or a nuisance, which autodiff does not see.

Along a path, the total's change is the integral of its slope, kinks included. Only a jump leaves a gap between the two
that does not close as the path is halved.
"""

import dataclasses
import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._errors import listed
from .._solvers.evaluations import EquationValues
from .._types import Floats
from .guarded import Guarded
from .slips import Slip, lines_in_words
from .suspects import THETA, WEIGHTS, Jump

# A path moves each parameter by about two standard errors, which is the range that an interval rests on.
_SHORTEST_MOVE = 1.5
_LONGEST_MOVE = 2.5
_MOVE_ALONE = 2
# With fewer units than this, one path may well pass no unit's jump, so a second is tried.
_SMALL_SAMPLE = 400
# Moving each weight up or down by this share moves every nuisance by about a standard error, and keeps weights above 0.
_CHANGE_OF_WEIGHTS = 0.9
_PATHS_IN_WEIGHTS = 3

# A gap is measured in standard deviations of the total, which changes by about two of them along a path. So a gap of
# this size is an error of 2% in the slope, and thus in the standard error.
_HARMLESS_GAP = 0.04
# A path that leaves the function's domain is cut to the first of these lengths that stays within it.
_PATH_LENGTHS = (1.0, 0.25, 0.06)
# The trapezoid rule closes a smooth function's gap with few points, so most suspects are cleared by one of these.
_TRAPEZOID_POINTS = (2, 3, 5)
# No curvature leaves a gap on a stretch this short. Following one jump down to it takes some thirty evaluations, so
# the limit on them allows for a false trail or two.
_SHORTEST_STRETCH = 2.0**-30
_MOST_EVALUATIONS = 80
# At a jump the gap's density doubles with each halving. A stopped gradient, which is meant, spreads its gap evenly, so
# that its density stays near the first one. This factor tells the two apart.
_CONCENTRATED = 30

_AS_AN_EQUATION = "Write it as an equation, join that and what it jumps in with eq.stack, and use solver=eq.Smoothed()."


class _OnPath(NamedTuple):
    """The equations at one point of a path."""

    total: Floats
    slope: Floats  # the total's derivative along the path


# It takes a position between 0 and 1.
_Path = Callable[[float], _OnPath]


def in_parameters(guarded: Guarded, point: EquationValues, se: Floats, jumps: list[Jump]) -> Iterator[Slip]:
    """Yield a slip if the total jumps within about two standard errors of `point`."""
    if not se.any():
        return
    if not any(_jumps_along(guarded, point, move) for move in _random_moves(se, guarded.sample.sampling.n)):
        return
    # Only now is it worth moving each parameter alone, to name those at fault.
    moves_alone = dict(zip(guarded.names, _MOVE_ALONE * np.diag(se), strict=True))
    names = []
    for name, move in moves_alone.items():
        if _jumps_along(guarded, point, move) or _jumps_along(guarded, point, -move):
            names.append(name)
    names = names or guarded.names
    where = lines_in_words(jump.line for jump in jumps if THETA in jump.sources)
    yield _jump_in(guarded, listed(names, 10), where, names, "Use solver=eq.Smoothed().")


def in_nuisances(guarded: Guarded, point: EquationValues, jumps: list[Jump]) -> Iterator[Slip]:
    """Yield a slip if the total jumps as the weights change, and with them whatever is estimated inside it."""
    w = guarded.sample.w
    random = np.random.default_rng(0)
    changes = (w * _CHANGE_OF_WEIGHTS * random.choice([-1, 1], len(w)) for _ in range(_PATHS_IN_WEIGHTS))
    if not any(_jumps_with_weights(guarded, point, change) for change in changes):
        return
    in_weights = [jump for jump in jumps if WEIGHTS in jump.sources]
    sources = {source for jump in in_weights for source in jump.sources}
    names = sorted(sources - {THETA, WEIGHTS})
    what = f"the nuisance {listed(names)}" if names else "a quantity that is estimated inside it"
    where = lines_in_words(jump.line for jump in in_weights)
    yield _jump_in(guarded, what, where, names, "Make that a parameter with eq.stack, and use solver=eq.Smoothed().")


def _jump_in(guarded: Guarded, what: str, where: str, names: list[str], remedy_of_equation: str) -> Slip:
    kind = "equation" if guarded.is_solved else "statistic"
    return Slip(
        f"The {kind} jumps in {what}, at {where}. "
        "Autodiff does not see a jump, so the standard errors, tests and intervals are wrong.",
        what,
        remedy_of_equation if guarded.is_solved else _AS_AN_EQUATION,
        tuple(names),
    )


def _random_moves(se: Floats, units: int) -> list[Floats]:
    """Return one move of all the parameters, or two in a small sample."""
    random = np.random.default_rng(0)

    def move() -> Floats:
        return se * random.uniform(_SHORTEST_MOVE, _LONGEST_MOVE, len(se)) * random.choice([-1, 1], len(se))

    first = move()
    if units >= _SMALL_SAMPLE:
        return [first]
    second = move()
    # The second takes the first parameter the other way, so that a lone parameter is tried on both sides.
    second *= -np.sign(first[0] * second[0])
    return [first, second]


def _jumps_along(guarded: Guarded, point: EquationValues, move: Floats) -> bool:
    """Say whether the total jumps on the way from `point` to `point.x + move`."""

    def path(t: float) -> _OnPath:
        there = guarded.at(point.x + t * move, guarded.sample) if t else point
        return _OnPath(there.total, there.jacobian @ move)

    # An equation without scores has no standard deviation, so its change along the path stands in.
    scale = np.where(point.spread > 0, np.sqrt(point.spread), np.abs(point.jacobian) @ np.abs(move))
    return _has_jump(path, scale)


def _jumps_with_weights(guarded: Guarded, point: EquationValues, change: Floats) -> bool:
    """Say whether the total jumps on the way from the sample's weights w to `w + change`."""
    sample = guarded.sample

    def path(t: float) -> _OnPath:
        there = guarded.at(point.x, dataclasses.replace(sample, w=sample.w + t * change)) if t else point
        return _OnPath(there.total, change[sample.place.real] @ there.scores)

    return _has_jump(path, np.sqrt(point.spread))


def _has_jump(path: _Path, scale: Floats) -> bool:
    """Say whether the path has a jump, by halving again and again the stretch whose gap is densest."""
    seen = {0.0: path(0.0)}
    scale = np.where(scale > 0, scale, np.inf)

    def gap(*positions: float) -> float:
        """Return the largest difference between a total's change and the trapezoid rule for its slope."""
        for t in positions:
            if t not in seen:
                seen[t] = path(t)
        change = seen[positions[-1]].total - seen[positions[0]].total
        integral = sum((b - a) * (seen[a].slope + seen[b].slope) / 2 for a, b in itertools.pairwise(positions))
        return float(np.max(np.abs(change - integral) / scale))

    with np.errstate(all="ignore"):
        end = next((length for length in _PATH_LENGTHS if np.isfinite(gap(0.0, length))), 0.0)
        if any(gap(*np.linspace(0, end, points)) <= _HARMLESS_GAP * end for points in _TRAPEZOID_POINTS):
            return False
        first_density = gap(0.0, end) / end
        stretches = [(-first_density, 0.0, end)]  # a heap, which gives the densest first
        while stretches and len(seen) < _MOST_EVALUATIONS:
            minus_density, a, b = heapq.heappop(stretches)
            if b - a < _SHORTEST_STRETCH:
                return -minus_density > _CONCENTRATED * first_density
            for low, high in itertools.pairwise([a, (a + b) / 2, b]):
                density = gap(low, high) / (high - low)
                if density > _HARMLESS_GAP:
                    heapq.heappush(stretches, (-density, low, high))
    return False
