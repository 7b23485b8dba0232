"""Newton's method on the host, and the solvers that take one step of it or none."""

import contextlib
import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._errors import ConvergenceError, EqsolveError, NonFiniteError, NoRootError, SingularJacobianError, choose, listed
from .._runtime.linear import Decomposition, decompose
from .._types import Floats, HostArray
from . import diagnosis
from .system import Point, System
from .whitening import whitened

_WEAK = 1e-4  # a singular value of the scaled Jacobian
_MOST_TURNS = 3
_RUN_AWAY = 1e4
_FADING = 0.2  # each step takes 1 − 1/e off a slope that fades exponentially


class Solved(NamedTuple):
    """What a solver found. `x` may lie one negligible step beyond `point`."""

    system: System
    x: Floats
    point: Point
    inverse: Floats
    dropped: HostArray | None = None
    j_test: Any = None
    by: str = ""  # the method that finished, where it is not just the solver that was asked
    pinned: HostArray | None = None  # the parameters that lie at a jump
    balance: Floats | None = None  # for nearly dependent equations, combinations of them that are not


class _Visit(NamedTuple):
    """An accepted point, without the scores that would fill memory."""

    x: Floats
    total: Floats
    jacobian: Floats


class _Origin(NamedTuple):
    """The start's scale, against which a limit is judged: later points may lie anywhere."""

    scaling: tuple[Floats, Floats]
    allowance: float

    @classmethod
    def of(cls, point: Point, parts: Decomposition) -> "_Origin":
        size = max(np.abs(point.x / parts.columns).max(), (parts.rows * np.sqrt(point.spread)).max())
        return cls((parts.rows, parts.columns), 1e-6 * size)

    def is_limit(self, point: Point, parts: Decomposition) -> bool:
        """Whether the equations in the dropped directions are solved too."""
        unsolved = point.total - point.jacobian @ (parts.inverse @ point.total)
        return bool(np.abs(parts.rows * unsolved).max() <= self.allowance)


class Solver(Protocol):
    def search(self, system: System, start: Floats, trace: "Trace") -> Solved: ...


class Trace:
    """The points that a solver tried."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._rows: list[list[Any]] = []

    def add(self, point: Point, damping: float, accepted: bool) -> None:
        self._rows.append([float(np.abs(point.total).max()), damping, accepted, *point.x])

    def __len__(self) -> int:
        return len(self._rows)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=["largest_residual", "damping", "accepted", *self._names])


def checked(
    system: System, x: Floats, trace: Trace, singular: str = "raise", is_start: bool = True
) -> tuple[Point, Decomposition]:
    """The equations at `x`, which must be finite and, unless the limit is asked for, identified."""
    point = system.at(x)
    trace.add(point, 1.0, point.finite)
    if not point.finite:
        raise diagnosis.not_finite(system, point, is_start)
    parts = decompose(point.jacobian, singular)
    if parts.rank < len(x) and singular == "raise":
        raise diagnosis.singular(system, point, parts.unidentified)
    return point, parts


def yardstick(point: Point, parts: Decomposition) -> Floats:
    """Roughly each parameter's standard error, kept clear of rounding noise. It scales as the parameter does."""
    with np.errstate(over="ignore"):
        se = np.sqrt(parts.inverse**2 @ np.nan_to_num(point.spread, posinf=0.0))
    noise = 1e-6 * np.abs(point.x / parts.columns).max() + 1e-10 * (se / parts.columns).max()
    return np.maximum(se, parts.columns * (noise or 1e-100))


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
        if point.finite and (solved := self._whitened(point, trace)):
            return solved
        solved = self._iterate(system, start, trace)
        return (self.singular == "raise" and self._whitened(solved.point, trace)) or solved

    def _whitened(self, point: Point, trace: Trace) -> Solved | None:
        """The search in better coordinates, if the Jacobian at `point` calls for them and it succeeds there."""
        system = whitened(point, decompose(point.jacobian)) if len(point.x) > 1 else None
        if system is None or (system.null.any() and self.singular == "raise"):
            return None
        with contextlib.suppress(ConvergenceError, SingularJacobianError, NonFiniteError):
            solved = self._iterate(system, 0 * point.x, Trace(system.names))
            root = point.system.at(system.original(solved.point.x))
            trace.add(root, 1.0, True)
            inverse, dropped = system.undo(solved.point, solved.inverse)
            x = system.original(solved.x)
            return Solved(point.system, x, root, inverse, dropped, by="Newton, whitened", balance=system.left)
        return None

    def _iterate(self, system: System, start: Floats, trace: Trace) -> Solved:
        point, parts = checked(system, start, trace, self.singular)
        origin = _Origin.of(point, parts) if self.singular == "limit" else None
        path, bend = [_Visit(point.x, point.total, point.jacobian)], np.inf
        turns = 0
        while True:
            step: Floats = -parts.inverse @ point.total
            unit = yardstick(point, parts)
            size = np.abs(step / unit).max()
            # A score that merely fades towards 0 also takes small steps, but its slope keeps changing.
            steady = bend < 1e-3
            if size < system.resolution or (size <= self.tolerance and steady and not _fades(point, parts, step)):
                return self._finish(system, point, parts, step, origin)
            if len(path) > self.max_steps:
                raise _gave_up(system, path, f"Newton did not converge in {self.max_steps} steps", stalled=False)
            if self.interpolate and len(step) == 1 and system.projection is None:
                step = _bent(step, point, system.evaluated)
            found = self._damp(system, point, parts, step, unit, origin, trace)
            if isinstance(found, Point):
                # Rounding noise in the score allows no better.
                if size <= 1e-5 and steady and not _fades(point, parts, step):
                    return self._finish(system, point, parts, 0 * step, origin)
                raise _stalled(system, path, found)
            bend = np.abs(parts.rows[:, None] * (found[0].jacobian - point.jacobian) * parts.columns).max()
            turns = turns + 1 if _is_at_a_turn(point, found[0]) else 0
            if turns == _MOST_TURNS:
                raise _gave_up(system, path, "No step reduces the score any further", stalled=True)
            point, parts = found
            path.append(_Visit(point.x, point.total, point.jacobian))

    def _damp(
        self,
        system: System,
        point: Point,
        parts: Decomposition,
        step: Floats,
        unit: Floats,
        origin: _Origin | None,
        trace: Trace,
    ) -> tuple[Point, Decomposition] | Point:
        """The first shortened step that makes progress, or else the full step's point."""
        size, damping, tried = np.linalg.norm(step / unit), 1.0, []
        while damping > 1e-30 and (damping == 1 or damping * size > 1e-9):
            trial = system.at(point.x + damping * step)
            tried.append(trial)
            with np.errstate(over="ignore", invalid="ignore"):
                left = np.linalg.norm(parts.inverse @ trial.total / unit)
            if trial.finite and (left <= (1 - 1e-4 * damping) * size or max(left, size) <= self.tolerance):
                new = decompose(trial.jacobian, self.singular, origin.scaling if origin else None)
                if new.rank == len(step) or (origin and origin.is_limit(trial, new)):
                    trace.add(trial, damping, True)
                    return trial, new
            trace.add(trial, damping, False)
            damping *= 0.5 if damping > 0.2 else 0.1
        return tried[-1]

    def _finish(
        self, system: System, point: Point, parts: Decomposition, step: Floats, origin: _Origin | None
    ) -> Solved:
        if origin and parts.rank < len(step) and not origin.is_limit(point, parts):
            raise diagnosis.singular(system, point, parts.unidentified)
        return Solved(system, point.x + step, point, parts.inverse, parts.unidentified)


def _is_at_a_turn(point: Point, following: Point) -> bool:
    """In one parameter: whether a step gained next to nothing, while the slope fell or changed its sign.

    Newton would otherwise creep towards a least score above 0, by ever longer steps that must be cut ever further.
    """
    if len(point.x) > 1:
        return False
    with np.errstate(all="ignore"):
        kept, slope = following.total[0] / point.total[0], following.jacobian[0, 0] / point.jacobian[0, 0]
    return bool(kept > 0.99 and slope < 0.9)


def _fades(point: Point, parts: Decomposition, step: Floats) -> bool:
    """Whether the step changes the slope in a weak direction, as when several parameters run off together.

    No single entry of the Jacobian shows that, and the step looks small beside their inflated yardsticks.
    """
    if parts.weakest > _WEAK:
        return False
    change = parts.inverse @ (point.system.at(point.x + step).jacobian - point.jacobian)
    return bool(np.isfinite(change).all() and np.abs(np.linalg.eigvals(change)).max() > _FADING)


def _bent(step: Floats, point: Point, evaluated: list[Point]) -> Floats:
    """The step to the root of the inverse cubic through two points, if that is near Newton's `step`."""
    others = [other for other in evaluated if other.x[0] != point.x[0]]
    if not others:
        return step
    other = min(others, key=lambda other: abs(other.x[0] - point.x[0] - step[0]))
    rise = other.total - point.total
    with np.errstate(all="ignore"):
        # Divided differences of x as a function of the total.
        chord, here, there = (other.x - point.x) / rise, 1 / point.jacobian[0], 1 / other.jacobian[0]
        second, third = (chord - here) / rise, (there - 2 * chord + here) / rise**2
        bend = point.total**2 * (second - third * other.total)
    return step + bend if abs(bend[0]) < 0.25 * abs(step[0]) else step


def _stalled(system: System, path: list[_Visit], nearest: Point) -> EqsolveError:
    if not nearest.finite:
        return _ran_away(system, path[0], nearest.x) or diagnosis.not_finite(system, nearest, is_start=False)
    return _gave_up(system, path, "No step reduces the score any further", stalled=True)


def _ran_away(system: System, first: _Visit, x: Floats) -> NoRootError | None:
    """The error, if `x` lies far beyond both the start and the first step that it called for."""
    reach = np.abs(first.x) + np.abs(decompose(first.jacobian).inverse) @ np.abs(first.total)
    gone = np.abs(x) > _RUN_AWAY * np.where(reach > 0, reach, 1.0)
    if not gone.any():
        return None
    return NoRootError(
        f"The search ran away, to {diagnosis.describe(system.names, x)}. The equation may have no root, or say little "
        f"about {listed(np.array(system.names)[gone], 10)}.",
        start=diagnosis.ANOTHER_START,
    )


def _gave_up(system: System, path: list[_Visit], what: str, stalled: bool) -> ConvergenceError:
    last, first = path[-1], decompose(path[0].jacobian)
    where = f"{what}, at {diagnosis.describe(system.names, last.x)}."
    fading = decompose(last.jacobian, "limit", (first.rows, first.columns)).unidentified
    moves = np.diff([point.x for point in path[-12:]], axis=0)
    running = fading & (np.abs(np.sign(moves).sum(axis=0)) >= 9)
    if running.any() and np.abs(last.x)[running].max() > np.abs(path[0].x)[running].max():
        return NoRootError(
            f"{where} There {listed(np.array(system.names)[running], 10)} run off towards infinity. If the cause is "
            "separation, drop that term.",
            start=diagnosis.ANOTHER_START,
            solver='Or take the limit with solver=eq.Newton(singular="limit").',
        )
    if error := _ran_away(system, path[0], last.x):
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
        point, parts = checked(system, start, trace)
        point, parts = checked(system, start - parts.inverse @ point.total, trace, is_start=False)
        return Solved(system, point.x, point, parts.inverse)


@dataclasses.dataclass(frozen=True)
class AtRoot:
    """No search: the sandwich at the start, which you have found to be a root.

    Attributes:
        tolerance: How far the start may lie from the root, in standard errors.
    """

    tolerance: float = 0.01

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        point, parts = checked(system, start, trace)
        distance = np.abs(parts.inverse @ point.total) / yardstick(point, parts)
        if distance.max() > self.tolerance:
            raise ConvergenceError(
                f"The values given are not a root: {system.names[int(distance.argmax())]} is about "
                f"{distance.max():.3g} standard errors from one. Solve from them with eq.Newton(), or raise "
                "AtRoot's tolerance."
            )
        return Solved(system, start, point, parts.inverse)
