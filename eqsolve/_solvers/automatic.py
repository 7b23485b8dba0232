"""The default solver: Newton, and if that fails, slower methods in turn."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._errors import NoRootError, add_remedy
from .._runtime.linear import decompose
from .._types import Floats, Ints
from .coordinate_brackets import by_brackets
from .diagnosis import ANOTHER_START, describe
from .evaluation_budget import BudgetSpent, EvaluationBudget
from .minimisers import is_gradient, is_saddle, levenberg_marquardt, loss_sign, trust_region
from .newton import Newton
from .solver import SEARCH_FAILURES, Solved, Trace, rough_se
from .system import System, SystemPoint

# The fallbacks together may compute about so many numbers, within these limits on their evaluations.
_FALLBACK_CELLS = 5e9
_FEWEST_EVALUATIONS = 200
_MOST_EVALUATIONS = 4000
# That budget is cut into shares, so that a method that gets nowhere leaves some for the next.
_SHARES = 5
_SHARES_OF_A_STACK = 4  # one block may take one of so many
_RESTARTS = 12
_MINIMISERS_PER_RESTART = 2
_FINISHING_STEPS = 30  # Newton needs few steps from near a root

# Newton solves a linear equation with so many points: the start, the root, and at most one that confirms it.
_POINTS_IF_LINEAR = 3
# After more points than this, Newton may have followed a fading score into rounding noise, so its root is probed.
_LONG_SEARCH = 15
# The probes lie so many standard errors from the root. A smooth equation's slope hardly changes so near.
_PROBE_DISTANCES = (1e-4, -1e-3)
# The relative changes there beyond which a root is refused. A fallback's root has the stricter test.
_MOST_ROUGHNESS_OF_NEWTON = 0.5
_MOST_ROUGHNESS_OF_A_FALLBACK = 0.1
_VANISHED_SE = 1e-6  # as a share of the parameter

_SETTLED_BLOCKS = 1e-6  # the relative change in a round after which Newton takes over the whole stack
_SAME_JACOBIAN = 1e-10  # a smaller relative difference is put down to rounding
_NUDGE = 0.03  # as a share of each parameter
_GOLDEN_RATIO = 0.6180339887  # the fractional parts of its multiples are spread evenly

# A method's name for `Fit.solver`, and a call that runs it.
_Attempt = tuple[str, Callable[[], Solved | None]]


@dataclasses.dataclass(frozen=True)
class Automatic:
    """Newton with its fallbacks. Whatever method comes near a root, it is Newton's own test that accepts it."""

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        try:
            return _by_newton(system, start, trace)
        except SEARCH_FAILURES as error:
            failure = error
        point = system.at(start)
        nearby = system.at(nudged(start))
        # A start that lacks only a derivative, as at the square root of 0, can be left for a point nearby.
        can_start = np.isfinite(point.total).all() and (point.finite or nearby.finite)
        if not can_start or _is_singular_everywhere(point, nearby):
            raise failure
        evaluations = int(np.clip(_FALLBACK_CELLS / system.cells, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS))
        budget = EvaluationBudget(system, trace, limit=len(trace) + evaluations)
        with np.errstate(all="ignore"), contextlib.suppress(BudgetSpent):
            for name, attempt in _fallbacks(budget, start if point.finite else nearby.x):
                with contextlib.suppress(*SEARCH_FAILURES):
                    if solved := attempt():
                        return solved._replace(by=name)
        add_remedy(failure, "start", "The slower methods that were then tried found no root from this start either.")
        raise failure


def _by_newton(system: System, start: Floats, trace: Trace) -> Solved:
    solved = Newton().search(system, start, trace)
    if len(trace) > _LONG_SEARCH and _roughness(solved).slope_change > _MOST_ROUGHNESS_OF_NEWTON:
        raise NoRootError(
            f"At {describe(system.names, solved.x)} the score has only faded into rounding noise.", start=ANOTHER_START
        )
    return _past_a_saddle(solved, start, trace)


def _past_a_saddle(solved: Solved, start: Floats, trace: Trace) -> Solved:
    """Prefer a minimum to a saddle, if there is one. A saddle of a sum of squares is a root, but not the one meant."""
    system = solved.system
    is_linear = len(trace) <= _POINTS_IF_LINEAR
    if is_linear or not is_saddle(solved.point) or len(system.blocks) > 1:
        return solved
    first = system.at(start)
    if not np.diag(first.jacobian).all():  # a Lagrangian, whose roots are all saddles
        return solved
    budget = EvaluationBudget(system, trace, limit=len(trace) + _FEWEST_EVALUATIONS)
    sign = loss_sign(first)
    with np.errstate(all="ignore"), contextlib.suppress(BudgetSpent):
        for origin in (start, nudged(solved.point.x)):
            with contextlib.suppress(*SEARCH_FAILURES):
                other = _finish(budget, levenberg_marquardt(budget.at_most(_FEWEST_EVALUATIONS // 2), origin, sign))
                if other and not is_saddle(other.point):
                    return other._replace(by="Levenberg-Marquardt")
    return solved


def _fallbacks(budget: EvaluationBudget, start: Floats) -> Iterator[_Attempt]:
    """Yield the slower methods in the order in which they are tried."""
    share = budget.remaining // _SHARES
    blocks = list(budget.system.blocks.values())
    if len(blocks) > 1:
        yield "block by block", lambda: _finish(budget, _by_blocks(budget.at_most(share), start, blocks))
    yield from _minimisers(budget, start, share)
    yield "brackets", functools.partial(_bracketed, budget, start, 2 * share)
    random = np.random.default_rng(seed=0)  # so that a fit is repeatable
    for number in range(_RESTARTS):
        other = _another_start(start, number, random)
        if budget.at(other).finite:
            for name, attempt in itertools.islice(_minimisers(budget, other, share // 2), _MINIMISERS_PER_RESTART):
                yield f"{name}, from another start", attempt


def _another_start(start: Floats, number: int, random: np.random.Generator) -> Floats:
    """Return a random start with the same signs. Later ones vary more widely, and tend to lie nearer to 0."""
    sd = 0.5 * (1 + number // 3)
    factors = np.exp(random.normal(loc=-number / 6, scale=sd, size=len(start)))
    in_place_of_zero = random.normal(loc=0, scale=sd)
    return np.where(start == 0, in_place_of_zero, start * factors)


def _minimisers(budget: EvaluationBudget, start: Floats, share: int) -> Iterator[_Attempt]:
    """Yield the minimisers that suit the equations, each followed by Newton."""

    def downhill(evaluations: int, sign: float) -> Solved | None:
        return _finish(budget, levenberg_marquardt(budget.at_most(evaluations), start, sign))

    def least_squares(scaled: bool) -> Solved | None:
        return _finish(budget, trust_region(budget.at_most(share // 2), start, scaled))

    point = budget.at(start)
    nearby = budget.at(nudged(start))
    # A Jacobian can be symmetric by accident at a start such as 0, so a second point must agree.
    has_a_loss = is_gradient(point) and nearby.finite and is_gradient(nearby)
    if has_a_loss:
        yield "Levenberg-Marquardt", lambda: downhill(share, loss_sign(point))
    yield "trust region", lambda: least_squares(scaled=True)
    yield "trust region", lambda: least_squares(scaled=False)
    if has_a_loss:
        # The sign was only a guess.
        yield "Levenberg-Marquardt", lambda: downhill(share // 2, -loss_sign(point))


def _bracketed(budget: EvaluationBudget, start: Floats, evaluations: int) -> Solved | None:
    """Solve by brackets. Newton finishes too, unless the root lies at a jump, where its test cannot pass."""
    with contextlib.suppress(BudgetSpent):
        solved = by_brackets(budget.at_most(evaluations), start)
        return _finish(budget, solved.x) if solved and solved.pinned is None else solved
    return None


def _by_blocks(budget: EvaluationBudget, start: Floats, blocks: list[Ints]) -> Floats:
    """Solve each block with the others held. In a triangular stack, each round settles at least one more."""
    system = budget.system
    x = start.copy()
    for _ in range(len(blocks) + 1):
        before = x.copy()
        for block in blocks:
            part = system.restrict(x, block, np.eye(len(x))[block])
            part_budget = EvaluationBudget(part, Trace(part.names), limit=budget.remaining // _SHARES_OF_A_STACK)
            x[block] = _root_or_start(part_budget, x[block])
            budget.trace.add(system.at(x), damping=np.nan, accepted=True)
        if np.allclose(x, before, rtol=_SETTLED_BLOCKS, atol=0):
            break
    return x


def _root_or_start(budget: EvaluationBudget, start: Floats) -> Floats:
    """Return one block's root, by Newton or a minimiser; or its start, since a later round may do better."""
    with contextlib.suppress(BudgetSpent):
        newton: _Attempt = ("Newton", lambda: _finish(budget, start))
        minimisers = _minimisers(budget, start, budget.limit // 2) if budget.at(start).finite else iter(())
        for _, attempt in itertools.chain([newton], minimisers):
            with contextlib.suppress(*SEARCH_FAILURES):
                if solved := attempt():
                    return solved.x
    return start


def _finish(budget: EvaluationBudget, x: Floats) -> Solved | None:
    """Run Newton from near a root. Return None if it ends in rounding noise, where the slope predicts nothing."""
    solved = Newton(max_steps=_FINISHING_STEPS).search(budget.system, x, budget.trace)
    return solved if max(_roughness(solved)) < _MOST_ROUGHNESS_OF_A_FALLBACK else None


class _Roughness(NamedTuple):
    """How far the equations are from linear over tiny moves from a root. Each is infinite where they are NaN."""

    slope_change: float  # the largest change of the scaled Jacobian
    prediction_error: float  # the error of the total that the slope predicts, relative to the move


def _roughness(solved: Solved) -> _Roughness:
    point = solved.point
    parts = decompose(point.jacobian)
    se = _standard_errors(solved)
    found = []
    for distance in _PROBE_DISTANCES:
        move = distance * _irregular(len(se)) * se
        # A copy of the system evaluates the probe, so that the fit's own points stay remembered.
        probe = solved.system.on(solved.system.sample).at(point.x + move)
        slope_change = parts.rows[:, None] * (probe.jacobian - point.jacobian) * parts.columns
        error = solved.inverse @ (probe.total - point.total - (probe.jacobian + point.jacobian) @ move / 2)
        found.append([np.abs(slope_change).max(), np.abs(error / distance / se).max()])
    return _Roughness(*np.nan_to_num(found, nan=np.inf).max(axis=0))


def _standard_errors(solved: Solved) -> Floats:
    """Return the sandwich's standard errors, or the rough ones where those vanish."""
    sampling = solved.system.sample.sampling
    se = np.linalg.norm(sampling.expand(sampling.rows(solved.point.scores)) @ solved.inverse.T, axis=0)
    rough = rough_se(solved.point, decompose(solved.point.jacobian))
    return np.where(se > _VANISHED_SE * np.abs(solved.x), se, rough)


def _is_singular_everywhere(point: SystemPoint, nearby: SystemPoint) -> bool:
    """Say whether the Jacobian is singular and constant, so that no other point would do better."""
    if not (point.finite and nearby.finite):
        return False
    if not (point.jacobian.any() or nearby.jacobian.any()):
        # A total that moves without a slope is a staircase. One that does not may be on a plateau, which can be left.
        return bool(np.any(point.total != nearby.total))
    both = np.vstack([point.jacobian, nearby.jacobian])
    is_unchanged = np.allclose(point.jacobian, nearby.jacobian, rtol=_SAME_JACOBIAN, atol=0)
    return is_unchanged and decompose(both).rank < len(point.x)


def nudged(x: Floats) -> Floats:
    """Return a point near `x` at which no parameter is 0, and no two are alike."""
    return x + _NUDGE * _irregular(len(x)) * np.where(x == 0, 1.0, np.abs(x))


def _irregular(size: int) -> Floats:
    """Return numbers between 0.5 and 1, no two in a simple ratio."""
    return 0.5 + np.arange(1, size + 1) * _GOLDEN_RATIO % 1 / 2
