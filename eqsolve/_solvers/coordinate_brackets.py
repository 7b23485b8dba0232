"""Brackets for one parameter at a time, which find a root where an equation all but jumps across 0.

A LASSO's penalty makes such roots. Newton's step there is useless, but the change of sign is plain.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.linear import decompose
from .._types import Floats
from .evaluation_budget import EvaluationBudget
from .newton import Newton
from .solver import SEARCH_FAILURES, Solved, Trace

_MOST_SWEEPS = 50
_SETTLED_SWEEP = 1e-9  # after a smaller relative change, another sweep would find the same
_NEWTON_STEPS = 20

# A first bracket reaches this share of the parameter's size to each side, and is then widened up to so many times.
_FIRST_REACH = 0.05
_LEAST_SIZE = 1e-3  # a parameter nearer to 0 counts as this large
_WIDENING = 3
_MOST_WIDENINGS = 20

# A bracket is narrowed to this share of a standard error, as is Newton's default tolerance, if float64 allows it.
_PRECISION = 1e-8
_ROUNDING = 4e-16
# Towards a root or a jump the score does not grow. If it grows by this factor, the sign changes at a pole.
_POLE_GROWTH = 10
# A slope over the last bracket of so many times that over the first counts as a jump.
_JUMP_STEEPNESS = 1e3
# A jump is confirmed at these multiples of the precision from each of its sides.
_CONFIRMING_DISTANCES = 10.0 ** np.arange(1, 6)


class _End(NamedTuple):
    """One end of a bracket."""

    x: float
    score: float


class _SignChange(NamedTuple):
    """Two close values of one parameter, between which its own equation changes sign."""

    ends: tuple[float, float]
    is_jump: bool  # False for an ordinary root


def by_brackets(budget: EvaluationBudget, start: Floats) -> Solved | None:
    """Solve each equation in its own parameter, in turn, until it is clear which lie at jumps."""
    x = start.copy()
    for _ in range(_MOST_SWEEPS):
        before = x.copy()
        changes = []
        for k in range(len(x)):
            change = _sign_change(budget, x, k)
            if change is None:
                return None
            x[k] = min(change.ends, key=abs)
            changes.append(change)
        with contextlib.suppress(*SEARCH_FAILURES):
            if solved := _with_jumps_held(budget, x, changes):
                return solved
        if np.allclose(x, before, rtol=_SETTLED_SWEEP, atol=0):
            break
    return None


def _own_score(budget: EvaluationBudget, x: Floats, k: int, value: float) -> float:
    """Return the k-th equation's total, with the k-th parameter moved to `value`."""
    moved = np.where(np.arange(len(x)) == k, value, x)
    return float(budget.at(moved).total[k])


def _sign_change(budget: EvaluationBudget, x: Floats, k: int) -> _SignChange | None:
    """Find by bisection the nearest root or jump of the k-th equation in the k-th parameter, or return None."""

    def at(value: float) -> _End:
        return _End(x=value, score=_own_score(budget, x, k, value))

    here = budget.at(x)
    ends = _first_bracket(at, _End(x=float(here.x[k]), score=float(here.total[k])))
    if ends is None:
        return None
    a, b = ends
    first_size = max(abs(a.score), abs(b.score))
    first_slope = abs((b.score - a.score) / (b.x - a.x))
    se = np.sqrt(here.spread[k]) / first_slope
    precision = max(_PRECISION * min(se, abs(b.x - a.x)), _ROUNDING * max(abs(a.x), abs(b.x)))

    # A penalty jumps at 0, so the two sides of 0 are tried first.
    guesses = [precision / 3, -precision / 3]
    while abs(b.x - a.x) > precision:
        guesses = [value for value in guesses if min(a.x, b.x) < value < max(a.x, b.x)]
        middle = at(guesses.pop() if guesses else (a.x + b.x) / 2)
        if not np.isfinite(middle.score):
            return None
        if middle.score * a.score > 0:
            a = middle
        else:
            b = middle

    if max(abs(a.score), abs(b.score)) > _POLE_GROWTH * first_size:
        return None
    if abs(b.score - a.score) <= _JUMP_STEEPNESS * first_slope * abs(b.x - a.x):
        return _SignChange(ends=(a.x, b.x), is_jump=False)
    # Where an equation has faded away, rounding noise jumps too. Only a real jump is monotone on both sides.
    offsets = np.copysign(precision, b.x - a.x) * _CONFIRMING_DISTANCES
    before = [at(a.x - offset).score for offset in offsets[::-1]]
    after = [at(b.x + offset).score for offset in offsets]
    is_monotone = np.all(np.diff([*before, a.score, b.score, *after]) * (b.score - a.score) > 0)
    return _SignChange(ends=(a.x, b.x), is_jump=True) if is_monotone else None


def _first_bracket(at: Callable[[float], _End], centre: _End) -> tuple[_End, _End] | None:
    """Return two ends on either side of the change of sign that is nearest to `centre`, or None."""
    reach = _FIRST_REACH * max(abs(centre.x), _LEAST_SIZE)
    for _ in range(_MOST_WIDENINGS):
        below = at(centre.x - reach)
        above = at(centre.x + reach)
        if below.score * above.score < 0:
            return below, above
        for end in (below, above):
            if end.score * centre.score < 0:
                return centre, end
        reach *= _WIDENING
    return None


def _with_jumps_held(budget: EvaluationBudget, x: Floats, changes: list[_SignChange]) -> Solved | None:
    """Hold the parameters that lie at jumps, and run Newton in the others.

    Return None unless the held ones' equations then still change sign within their brackets.
    """
    system = budget.system
    pinned = np.array([change.is_jump for change in changes])
    free = np.flatnonzero(~pinned)
    x = x.copy()
    inverse = np.zeros((len(x), len(x)))
    if len(free):
        rest = system.restrict(x, free, np.eye(len(x))[free])
        solved = Newton(max_steps=_NEWTON_STEPS).search(rest, x[free], Trace(rest.names))
        x[free] = solved.x
        inverse[np.ix_(free, free)] = solved.inverse
    for k in np.flatnonzero(pinned):
        one_side, other_side = (_own_score(budget, x, int(k), end) for end in changes[k].ends)
        if not one_side * other_side <= 0:
            return None
    point = budget.at(x)
    # With no slope at all, the equation is a staircase that only smoothing gives a variance.
    if not point.finite or decompose(point.jacobian).rank < len(x):
        return None
    return Solved(system=system, x=x, point=point, inverse=inverse, pinned=pinned if pinned.any() else None)
