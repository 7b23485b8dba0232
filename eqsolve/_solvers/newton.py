"""Newton's method on the host, and the solvers that take one step of it or none.

Roots inside an equation have a Newton of their own, in `_declare/traced_newton.py`, because that one must run under
`jit` and `vmap`. This one calls a compiled program once for each point, and decides in Python. So it can do what a
traced loop cannot: measure steps in standard errors, change its coordinates, keep a trace, and raise an error that
says what went wrong.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from .._counts import whole_counts
from .._errors import ConvergenceError, EqsolveError, NoRootError, choose
from .._runtime.linear import Decomposition, decompose
from .._types import Flags, Floats
from . import diagnosis
from .solver import SEARCH_FAILURES, Solved, Trace, checked_point, rough_se
from .system import System, SystemPoint
from .whitening import whitened

# Convergence. A score that merely fades towards 0 also takes small steps, but its slope keeps changing. So the last
# step must have changed no entry of the scaled Jacobian, whose largest are near 1, by this much.
_STEADY_JACOBIAN = 1e-3
# If a step of so many standard errors makes no progress, rounding noise in the score is the cause, and it is accepted.
_STEP_IN_NOISE = 1e-5
# Below this singular value of the scaled Jacobian, a direction is so weak that its fading shows in no single entry.
_WEAK_DIRECTION = 1e-4
# Each step takes 1 − 1/e off a slope that fades exponentially, and next to nothing off one near a root.
_FADING_SHARE = 0.2
# A dropped equation counts as solved below this share of the problem's scaled size at the start.
_RELATIVE_RESIDUAL = 1e-6

# Damping. Were the equations linear, a step of damping d would take the share d off the next step. Only this much of
# that is asked for, as in Armijo's rule, so that nearly every step in the right direction is kept.
_SUFFICIENT_DECREASE = 1e-4
# A refused step is halved three times. If that is not enough it is far too long, and is cut by tenths.
_MILD_CUT = 0.5
_SHARP_CUT = 0.1
_SHARP_CUT_BELOW = 0.2
# Cutting ends at this length in standard errors, a tenth of the default tolerance. A step from a plateau can be too
# long by many powers of ten, so the limit on the damping itself is remote.
_SHORTEST_STEP = 1e-9
_LEAST_DAMPING = 1e-30
# Interpolation may change Newton's step by this share. A larger change shows that the cubic fits badly.
_MOST_INTERPOLATION = 0.25

# Giving up. A step is at a turning point if it keeps more than the first share of the score, and less than the second
# of the slope. So many such steps in a row end the search.
_TURN_SCORE_KEPT = 0.99
_TURN_SLOPE_KEPT = 0.9
_MOST_TURNS = 3
# A parameter has run away if it is so many times larger than its start and its first step together.
_RUN_AWAY_FACTOR = 1e4
# A parameter runs off towards infinity if, between the last 12 points, it moved one way 9 times more than the other.
_RECENT_POINTS = 12
_NET_MOVES_ONE_WAY = 9

_NO_PROGRESS = "No step reduces the score any further"


class _Visit(NamedTuple):
    """An accepted point, without the scores that would fill memory."""

    x: Floats
    total: Floats
    jacobian: Floats

    @classmethod
    def of(cls, point: SystemPoint) -> "_Visit":
        return cls(x=point.x, total=point.total, jacobian=point.jacobian)


class _StartScale(NamedTuple):
    """The start's scale, against which a limit is judged: later points may lie anywhere."""

    scaling: tuple[Floats, Floats]  # the factors of the Jacobian's rows and columns
    residual_tolerance: float  # below which a dropped equation counts as solved

    @classmethod
    def of(cls, point: SystemPoint, parts: Decomposition) -> "_StartScale":
        size = max(np.abs(point.x / parts.columns).max(), (parts.rows * np.sqrt(point.spread)).max())
        return cls(scaling=(parts.rows, parts.columns), residual_tolerance=_RELATIVE_RESIDUAL * size)

    def is_limit(self, point: SystemPoint, parts: Decomposition) -> bool:
        """Say whether the equations in the dropped directions are solved too."""
        unsolved = point.total - point.jacobian @ (parts.inverse @ point.total)
        return bool(np.abs(parts.rows * unsolved).max() <= self.residual_tolerance)


@whole_counts
@dataclasses.dataclass(frozen=True)
class Newton:
    """Damped Newton, and nothing else. Steps are measured in standard errors, so no scale matters.

    Attributes:
        tolerance: The last step, in standard errors.
        max_steps: The most accepted steps.
        singular: `"raise"`, or `"limit"` to drop aliased and diverging directions with a warning.
        interpolate: For one parameter, bend each step through the nearest other point evaluated. That often saves
            an evaluation or two of a costly equation.
    """

    tolerance: float = 1e-8
    max_steps: int = 100
    singular: str = "raise"
    interpolate: bool = False

    def __post_init__(self) -> None:
        choose("singular", self.singular, ["raise", "limit"])

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        point = system.at(start)
        if point.finite and (solved := self._search_whitened(point, trace)):
            return solved
        solved = self._iterate(system, start, trace)
        if self.singular == "limit":
            return solved
        # The Jacobian may be nearly singular at the root, though it was not at the start.
        return self._search_whitened(solved.point, trace) or solved

    def _search_whitened(self, point: SystemPoint, trace: Trace) -> Solved | None:
        """Search in better coordinates. Return None unless the Jacobian at `point` calls for them and that succeeds."""
        system = whitened(point, decompose(point.jacobian)) if len(point.x) > 1 else None
        if system is None or (system.null.any() and self.singular == "raise"):
            return None
        with contextlib.suppress(*SEARCH_FAILURES):
            solved = self._iterate(system, 0 * point.x, Trace(system.names))
            root = point.system.at(system.original(solved.point.x))
            trace.add(root, damping=1.0, accepted=True)
            inverse, dropped = system.original_inverse(solved.point, solved.inverse)
            return Solved(
                system=point.system,
                x=system.original(solved.x),
                point=root,
                inverse=inverse,
                dropped=dropped,
                by="Newton, whitened",
                balance=system.left,
            )
        return None

    def _iterate(self, system: System, start: Floats, trace: Trace) -> Solved:
        point, parts = checked_point(system, start, trace, self.singular)
        start_scale = _StartScale.of(point, parts) if self.singular == "limit" else None
        path = [_Visit.of(point)]
        is_steady = False  # whether the last step left the Jacobian as it was
        turns = 0
        while True:
            step: Floats = -parts.inverse @ point.total
            se = rough_se(point, parts)
            size = np.abs(step / se).max()
            if size < system.resolution or (size <= self.tolerance and is_steady and not _fades(point, parts, step)):
                return _finish(system, point, parts, step, start_scale)
            if len(path) > self.max_steps:
                raise _gave_up(system, path, f"Newton did not converge in {self.max_steps} steps", stalled=False)
            if self.interpolate and len(step) == 1 and system.projection is None:
                step = _interpolated(step, point, system.evaluated)

            trial, trial_parts = self._damp(system, point, parts, step, se, start_scale, trace)
            if trial_parts is None:
                if size <= _STEP_IN_NOISE and is_steady and not _fades(point, parts, step):
                    return _finish(system, point, parts, 0 * step, start_scale)
                raise _stalled(system, path, trial)

            scaled_change = parts.rows[:, None] * (trial.jacobian - point.jacobian) * parts.columns
            is_steady = np.abs(scaled_change).max() < _STEADY_JACOBIAN
            turns = turns + 1 if _is_at_a_turn(point, trial) else 0
            if turns == _MOST_TURNS:
                raise _gave_up(system, path, _NO_PROGRESS, stalled=True)
            point = trial
            parts = trial_parts
            path.append(_Visit.of(point))

    def _damp(
        self,
        system: System,
        point: SystemPoint,
        parts: Decomposition,
        step: Floats,
        se: Floats,
        start_scale: _StartScale | None,
        trace: Trace,
    ) -> tuple[SystemPoint, Decomposition | None]:
        """Shorten the step until it makes progress, and return that point with its Jacobian's decomposition.

        If no step does, return the shortest one's point and None.
        """
        size = np.linalg.norm(step / se)
        damping = 1.0
        while True:
            trial = system.at(point.x + damping * step)
            # This is Deuflhard's test, which does not depend on the equations' scale: the old Jacobian's step from
            # the new point must be shorter.
            with np.errstate(over="ignore", invalid="ignore"):
                size_left = np.linalg.norm(parts.inverse @ trial.total / se)
            is_closer = size_left <= (1 - _SUFFICIENT_DECREASE * damping) * size
            if trial.finite and (is_closer or max(size_left, size) <= self.tolerance):
                trial_parts = decompose(trial.jacobian, self.singular, start_scale.scaling if start_scale else None)
                # A point that loses a direction is an overshoot, unless that direction's equation is solved there.
                if trial_parts.rank == len(step) or (start_scale and start_scale.is_limit(trial, trial_parts)):
                    trace.add(trial, damping, accepted=True)
                    return trial, trial_parts
            trace.add(trial, damping, accepted=False)
            damping *= _MILD_CUT if damping > _SHARP_CUT_BELOW else _SHARP_CUT
            if not (damping > _LEAST_DAMPING and damping * size > _SHORTEST_STEP):
                return trial, None


def _finish(
    system: System, point: SystemPoint, parts: Decomposition, step: Floats, start_scale: _StartScale | None
) -> Solved:
    """Take the last step, unless a dropped direction's equation is left unsolved."""
    if start_scale and parts.rank < len(step) and not start_scale.is_limit(point, parts):
        raise diagnosis.singular(system, point, parts.unidentified)
    return Solved(system=system, x=point.x + step, point=point, inverse=parts.inverse, dropped=parts.unidentified)


def _is_at_a_turn(point: SystemPoint, following: SystemPoint) -> bool:
    """Say whether a step in a single parameter gained next to nothing, while the slope fell or changed its sign.

    Newton would otherwise creep towards a least score above 0, by ever longer steps that must be cut ever further.
    """
    if len(point.x) > 1:
        return False
    with np.errstate(all="ignore"):
        score_kept = following.total[0] / point.total[0]
        slope_kept = following.jacobian[0, 0] / point.jacobian[0, 0]
    return bool(score_kept > _TURN_SCORE_KEPT and slope_kept < _TURN_SLOPE_KEPT)


def _fades(point: SystemPoint, parts: Decomposition, step: Floats) -> bool:
    """Say whether the step changes the slope in a weak direction, as when several parameters run off together.

    No single entry of the Jacobian shows that, and the step looks small beside their inflated standard errors.
    """
    if parts.weakest > _WEAK_DIRECTION:
        return False
    change = parts.inverse @ (point.system.at(point.x + step).jacobian - point.jacobian)
    return bool(np.isfinite(change).all() and np.abs(np.linalg.eigvals(change)).max() > _FADING_SHARE)


def _interpolated(step: Floats, point: SystemPoint, evaluated: list[SystemPoint]) -> Floats:
    """Return the step to the root of the inverse cubic through two points, if that is near Newton's `step`."""
    others = [other for other in evaluated if other.x[0] != point.x[0]]
    if not others:
        return step
    other = min(others, key=lambda other: abs(other.x[0] - point.x[0] - step[0]))
    rise = other.total - point.total
    with np.errstate(all="ignore"):
        # These are the divided differences of x as a function of the total.
        chord = (other.x - point.x) / rise
        slope_here = 1 / point.jacobian[0]
        slope_there = 1 / other.jacobian[0]
        second = (chord - slope_here) / rise
        third = (slope_there - 2 * chord + slope_here) / rise**2
        correction = point.total**2 * (second - third * other.total)
    return step + correction if abs(correction[0]) < _MOST_INTERPOLATION * abs(step[0]) else step


def _stalled(system: System, path: list[_Visit], nearest: SystemPoint) -> EqsolveError:
    """Return the error for a search in which even the shortest step, to `nearest`, made no progress."""
    if not nearest.finite:
        return _ran_away(system, path[0], nearest.x) or diagnosis.not_finite(system, nearest, is_start=False)
    return _gave_up(system, path, _NO_PROGRESS, stalled=True)


def _ran_away(system: System, first: _Visit, x: Floats) -> NoRootError | None:
    """Return an error if `x` lies far beyond both the start and the first step that it called for."""
    reach = np.abs(first.x) + np.abs(decompose(first.jacobian).inverse) @ np.abs(first.total)
    gone = np.abs(x) > _RUN_AWAY_FACTOR * np.where(reach > 0, reach, 1.0)
    if not gone.any():
        return None
    return NoRootError(
        f"The search ran away, to {diagnosis.describe(system.names, x)}. The equation may have no root, or say little "
        f"about {diagnosis.marked_names(system, gone)}.",
        start=diagnosis.ANOTHER_START,
    )


def _running_off(path: list[_Visit]) -> Flags:
    """Mark the parameters whose slope has faded on the start's scale, and which keep moving one way."""
    at_start = decompose(path[0].jacobian)
    has_faded = decompose(path[-1].jacobian, "limit", (at_start.rows, at_start.columns)).unidentified
    moves = np.diff([visit.x for visit in path[-_RECENT_POINTS:]], axis=0)
    running: Flags = has_faded & (np.abs(np.sign(moves).sum(axis=0)) >= _NET_MOVES_ONE_WAY)
    return running


def _gave_up(system: System, path: list[_Visit], what: str, stalled: bool) -> ConvergenceError:
    """Return the error for a search that found no root, with the likeliest cause that its path shows."""
    first = path[0]
    last = path[-1]
    where = f"{what}, at {diagnosis.describe(system.names, last.x)}."
    running = _running_off(path)
    if running.any() and np.abs(last.x)[running].max() > np.abs(first.x)[running].max():
        return NoRootError(
            f"{where} There {diagnosis.marked_names(system, running)} run off towards infinity. If the cause is "
            "separation, drop that term.",
            start=diagnosis.ANOTHER_START,
            solver='Or take the limit with solver=eq.Newton(singular="limit").',
        )
    if error := _ran_away(system, first, last.x):
        return error
    if stalled:
        return NoRootError(
            f"{where} The largest score is still {np.abs(last.total).max():.3g}.",
            start=diagnosis.ANOTHER_START,
            equation="Or check the equation.",
        )
    return ConvergenceError(
        where,
        start=diagnosis.ANOTHER_START,
        solver="Or look at the error's .trace, and allow more steps with solver=eq.Newton(max_steps=...).",
    )


@dataclasses.dataclass(frozen=True)
class OneStep:
    """One undamped Newton step from the start, which must itself be a consistent estimate."""

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        point, parts = checked_point(system, start, trace)
        point, parts = checked_point(system, start - parts.inverse @ point.total, trace, is_start=False)
        return Solved(system=system, x=point.x, point=point, inverse=parts.inverse)


@dataclasses.dataclass(frozen=True)
class AtRoot:
    """A solver that does not search. It gives the sandwich at the start, which you have found to be a root.

    Attributes:
        tolerance: How far the start may lie from the root, in standard errors.
    """

    tolerance: float = 0.01

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        point, parts = checked_point(system, start, trace)
        distance = np.abs(parts.inverse @ point.total) / rough_se(point, parts)
        if distance.max() > self.tolerance:
            raise ConvergenceError(
                f"The values given are not a root: {system.names[int(distance.argmax())]} is about "
                f"{distance.max():.3g} standard errors from one. Solve from them with eq.Newton(), or raise "
                "AtRoot's tolerance."
            )
        return Solved(system=system, x=start, point=point, inverse=parts.inverse)
