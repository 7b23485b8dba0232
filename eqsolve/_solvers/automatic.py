"""The default solver: Newton, and if that fails, slower methods in turn."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .._errors import ConvergenceError, NonFiniteError, NoRootError, SingularJacobianError, add_remedy
from .._runtime.linear import decompose
from .._types import Floats, Ints
from .approach import Spent, Walk, downhill, is_gradient, is_saddle, orientation, trust_region
from .diagnosis import ANOTHER_START, describe
from .jumps import by_brackets
from .newton import Newton, Solved, Trace, yardstick
from .system import Point, System

_FAILURES = (ConvergenceError, SingularJacobianError, NonFiniteError)
# The fallbacks together get about this much work, within these numbers of evaluations.
_CELLS, _FEWEST, _MOST = 5e9, 200, 4000
_RESTARTS = 12
_LONG_WAY = 15  # points, after which Newton's answer is looked at more closely
_ROUGH, _FADED = 0.1, 0.5


@dataclasses.dataclass(frozen=True)
class Automatic:
    """Whatever method comes near a root, it is Newton's own test that accepts it."""

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        try:
            return _plain(system, start, trace)
        except _FAILURES as error:
            failure = error
        point, nearby = system.at(start), system.at(nudged(start))
        if not np.isfinite(point.total).all() or not (point.finite or nearby.finite):
            raise failure
        walk = Walk(system, trace, len(trace) + int(np.clip(_CELLS / system.cells, _FEWEST, _MOST)))
        if _is_aliased(point, nearby):
            raise failure
        with np.errstate(all="ignore"), contextlib.suppress(Spent):
            for name, attempt in _attempts(walk, start if point.finite else nearby.x):
                with contextlib.suppress(*_FAILURES):
                    if solved := attempt():
                        return solved._replace(by=name)
        add_remedy(failure, "start", "The slower methods that were then tried found no root from this start either.")
        raise failure


def _past_a_saddle(solved: Solved, start: Floats, trace: Trace) -> Solved:
    """A saddle of a sum of squares is a root too, but not the one that was meant. Prefer a minimum, if there is one."""
    system, point = solved.system, solved.point
    is_linear = len(trace) <= 3
    if is_linear or not is_saddle(point) or len(system.blocks) > 1:
        return solved
    first = system.at(start)
    if not np.diag(first.jacobian).all():  # a Lagrangian, whose roots are all saddles
        return solved
    walk, sign = Walk(system, trace, len(trace) + _FEWEST), orientation(first)
    with np.errstate(all="ignore"), contextlib.suppress(Spent):
        for origin in (start, nudged(point.x)):
            with contextlib.suppress(*_FAILURES):
                other = _finish(walk, downhill(walk.within(_FEWEST // 2), origin, sign))
                if other and not is_saddle(other.point):
                    return other._replace(by="Levenberg-Marquardt")
    return solved


def _attempts(walk: Walk, start: Floats) -> Iterator[tuple[str, Callable[[], Solved | None]]]:
    share = (walk.limit - len(walk.trace)) // 5
    if len(blocks := list(walk.system.blocks.values())) > 1:
        yield "block by block", lambda: _finish(walk, _by_blocks(walk.within(share), start, blocks))
    for name, approach in _approaches(walk, start, share):
        yield name, lambda approach=approach: _finish(walk, approach())  # type: ignore[misc]
    yield "brackets", functools.partial(_bracketed, walk, start, 2 * share)
    random = np.random.default_rng(0)
    for k in range(_RESTARTS):
        spread = 0.5 * (1 + k // 3)
        other = start * np.exp(random.normal(-k / 6, spread, len(start))) + (start == 0) * random.normal(0, spread)
        if walk.at(other).finite:
            for name, approach in itertools.islice(_approaches(walk, other, share // 2), 2):
                yield f"{name}, from another start", lambda approach=approach: _finish(walk, approach())  # type: ignore[misc]


def _approaches(walk: Walk, start: Floats, share: int) -> Iterator[tuple[str, Callable[[], Floats]]]:
    point, nearby = walk.at(start), walk.at(nudged(start))
    gradient = is_gradient(point) and nearby.finite and is_gradient(nearby)
    if gradient:
        yield "Levenberg-Marquardt", lambda: downhill(walk.within(share), start, orientation(point))
    yield "trust region", lambda: trust_region(walk.within(share // 2), start, scaled=True)
    yield "trust region", lambda: trust_region(walk.within(share // 2), start, scaled=False)
    if gradient:
        yield "Levenberg-Marquardt", lambda: downhill(walk.within(share // 2), start, -orientation(point))


def _bracketed(walk: Walk, start: Floats, share: int) -> Solved | None:
    with contextlib.suppress(Spent):
        solved = by_brackets(walk.within(share), start)
        return _finish(walk, solved.x) if solved and solved.pinned is None else solved
    return None


def _finish(walk: Walk, x: Floats) -> Solved | None:
    """Newton from near a root. A long search can also end in rounding noise, where the slope predicts nothing."""
    solved = Newton(max_steps=30).search(walk.system, x, walk.trace)
    return solved if max(_roughness(solved)) < _ROUGH else None


def _roughness(solved: Solved) -> Floats:
    """Over tiny moves from a root: the slope's relative change, and the relative error of what the slope predicts."""
    point, parts, spacing = solved.point, decompose(solved.point.jacobian), _spacing(solved)
    found = []
    for distance in (1e-4, -1e-3):
        move = distance * _irregular(len(spacing)) * spacing
        beside = solved.system.on(solved.system.sample).at(point.x + move)
        bend = parts.rows[:, None] * (beside.jacobian - point.jacobian) * parts.columns
        surprise = solved.inverse @ (beside.total - point.total - (beside.jacobian + point.jacobian) @ move / 2)
        found.append([np.abs(bend).max(), np.abs(surprise / distance / spacing).max()])
    return np.nan_to_num(found, nan=np.inf).max(axis=0)


def _plain(system: System, start: Floats, trace: Trace) -> Solved:
    solved = Newton().search(system, start, trace)
    if len(trace) > _LONG_WAY and _roughness(solved)[0] > _FADED:
        raise NoRootError(
            f"At {describe(system.names, solved.x)} the score has only faded into rounding noise.", start=ANOTHER_START
        )
    return _past_a_saddle(solved, start, trace)


def _spacing(solved: Solved) -> Floats:
    """The standard errors, unless they vanish."""
    sampling = solved.system.sample.sampling
    se = np.linalg.norm(sampling.expand(sampling.rows(solved.point.scores)) @ solved.inverse.T, axis=0)
    rough = yardstick(solved.point, decompose(solved.point.jacobian))
    return np.where(se > 1e-6 * np.abs(solved.x), se, rough)


def _by_blocks(walk: Walk, start: Floats, blocks: list[Ints]) -> Floats:
    """Solve each block with the others held. In a triangular stack, each round settles at least one more."""
    x, system = start.copy(), walk.system
    for _ in range(len(blocks) + 1):
        before = x.copy()
        for block in blocks:
            part = system.restrict(x, block, np.eye(len(x))[block])
            x[block] = _root_or_start(Walk(part, Trace(part.names), (walk.limit - len(walk.trace)) // 4), x[block])
            walk.trace.add(system.at(x), np.nan, True)
        if np.allclose(x, before, rtol=1e-6, atol=0):
            break
    return x


def _root_or_start(walk: Walk, start: Floats) -> Floats:
    with contextlib.suppress(Spent):
        approaches = _approaches(walk, start, walk.limit // 2) if walk.at(start).finite else iter(())
        for _, approach in itertools.chain([("Newton", lambda: start)], approaches):
            with contextlib.suppress(*_FAILURES):
                if solved := _finish(walk, approach()):
                    return solved.x
    return start


def _is_aliased(point: Point, nearby: Point) -> bool:
    """Whether the Jacobian is singular and constant, so that no other point would do better."""
    if not (point.finite and nearby.finite):
        return False
    if not (point.jacobian.any() or nearby.jacobian.any()):
        return bool(np.any(point.total != nearby.total))  # a staircase, and no plateau
    both = np.vstack([point.jacobian, nearby.jacobian])
    unchanged = np.allclose(point.jacobian, nearby.jacobian, rtol=1e-10, atol=0)
    return unchanged and decompose(both).rank < len(point.x)


def nudged(x: Floats) -> Floats:
    """A point near `x` at which no parameter is 0, and no two are alike."""
    return x + 0.03 * _irregular(len(x)) * np.where(x == 0, 1.0, np.abs(x))


def _irregular(size: int) -> Floats:
    """Numbers between 0.5 and 1, no two in a simple ratio."""
    return 0.5 + np.arange(1, size + 1) * 0.6180339887 % 1 / 2
