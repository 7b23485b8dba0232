"""A jump in a parameter, which autodiff does not see.

Along a path, the total's change is the integral of its slope, kinks included. Only a jump leaves a gap that does
not close as the path is halved.
"""

import dataclasses
import heapq
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .._errors import listed
from .._solvers.evaluations import Values
from .._types import Floats
from .findings import Finding, lines_in_words
from .reading import THETA, WEIGHTS, Jump
from .subject import Subject

Path = Callable[[float], tuple[Floats, Floats]]  # the totals and their slopes, from 0 to 1
_HARMLESS = 0.04  # a gap over two standard errors, in standard deviations of the total
_MOST_HALVINGS, _SHORTEST = 80, 2.0**-30
_SMALL_SAMPLE = 400
_AS_AN_EQUATION = "Write it as an equation, join that and what it jumps in with eq.stack, and use solver=eq.Smoothed()."


def in_parameters(subject: Subject, point: Values, se: Floats, jumps: list[Jump]) -> Iterator[Finding]:
    if not se.any():
        return
    random, count = np.random.default_rng(0), len(se)
    moves = [se * random.uniform(1.5, 2.5, count) * random.choice([-1, 1], count) for _ in range(2)]
    moves[1] *= -np.sign(moves[0][0] * moves[1][0])
    # In a small sample, one path may well pass no unit's jump.
    moves = moves[: 2 if subject.sample.sampling.n < _SMALL_SAMPLE else 1]
    if not any(_jumps_along(subject, point, move) for move in moves):
        return
    alone = {name: [2 * step, -2 * step] for name, step in zip(subject.names, np.diag(se), strict=True)}
    names = [name for name, both in alone.items() if any(_jumps_along(subject, point, move) for move in both)]
    names = names or subject.names
    where = lines_in_words(jump.line for jump in jumps if THETA in jump.sources)
    yield Finding(
        f"The {_kind(subject)} jumps in {listed(names, 10)}, at {where}. "
        "Autodiff does not see a jump, so the standard errors, tests and intervals are wrong.",
        listed(names, 10),
        "Use solver=eq.Smoothed()." if subject.is_solved else _AS_AN_EQUATION,
        tuple(names),
    )


def in_nuisances(subject: Subject, point: Values, jumps: list[Jump]) -> Iterator[Finding]:
    """Other weights move every nuisance by about a standard error."""
    sample, random = subject.sample, np.random.default_rng(0)
    for _ in range(3):
        change = sample.w * 0.9 * random.choice([-1, 1], len(sample.w))

        def path(t: float, change: Floats = change) -> tuple[Floats, Floats]:
            there = subject.at(point.x, dataclasses.replace(sample, w=sample.w + t * change)) if t else point
            return there.total, change[sample.place.real] @ there.scores

        if _has_jump(path, np.sqrt(point.spread)):
            guilty = [jump for jump in jumps if WEIGHTS in jump.sources]
            names = sorted(set[str]().union(*(jump.sources for jump in guilty)) - {THETA, WEIGHTS})
            what = f"the nuisance {listed(names)}" if names else "a quantity that is estimated inside it"
            yield Finding(
                f"The {_kind(subject)} jumps in {what}, at {lines_in_words(jump.line for jump in guilty)}. "
                "Autodiff does not see a jump, so the standard errors, tests and intervals are wrong.",
                what,
                "Make that a parameter with eq.stack, and use solver=eq.Smoothed()."
                if subject.is_solved
                else _AS_AN_EQUATION,
                tuple(names),
            )
            return


def _kind(subject: Subject) -> str:
    return "equation" if subject.is_solved else "statistic"


def _jumps_along(subject: Subject, point: Values, move: Floats) -> bool:
    def path(t: float) -> tuple[Floats, Floats]:
        there = subject.at(point.x + t * move, subject.sample) if t else point
        return there.total, there.jacobian @ move

    scale = np.where(point.spread > 0, np.sqrt(point.spread), np.abs(point.jacobian) @ np.abs(move))
    return _has_jump(path, scale)


def _has_jump(path: Path, scale: Floats) -> bool:
    """Halve the stretch whose gap is densest. At a jump the density doubles, and elsewhere it falls."""
    seen, scale = {0.0: path(0.0)}, np.where(scale > 0, scale, np.inf)

    def gap(*times: float) -> float:
        seen.update({t: path(t) for t in times if t not in seen})
        integral = sum((b - a) * (seen[a][1] + seen[b][1]) / 2 for a, b in itertools.pairwise(times))
        return float(np.max(np.abs(seen[times[-1]][0] - seen[times[0]][0] - integral) / scale))

    with np.errstate(all="ignore"):
        end = next((end for end in (1.0, 0.25, 0.06) if np.isfinite(gap(0.0, end))), 0.0)  # within the domain
        if any(gap(*np.linspace(0, end, points)) <= _HARMLESS * end for points in (2, 3, 5)):
            return False
        stretches = [(-gap(0.0, end) / end, 0.0, end)]
        at_first = -stretches[0][0]
        while stretches and len(seen) < _MOST_HALVINGS:
            density, a, b = heapq.heappop(stretches)
            if b - a < _SHORTEST:  # a gap that is spread evenly comes from a stopped gradient, and is meant
                return -density > 30 * at_first
            for low, high in itertools.pairwise([a, (a + b) / 2, b]):
                if (density := gap(low, high) / (high - low)) > _HARMLESS:
                    heapq.heappush(stretches, (-density, low, high))
    return False
