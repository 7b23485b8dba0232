"""An equation on its data, as the host's solvers see it."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._runtime.code import Code
from .._runtime.sample import Sample
from .._types import Array, Floats, PyTree
from .derivatives import Problem, linearise, score_slopes, scores_of

_REMEMBERED_POINTS = 8
_EXPECTED_EVALUATIONS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """The equations at one value of the free parameters."""

    x: Floats
    total: Floats
    jacobian: Floats
    spread: Floats
    fetch_scores: Callable[[], Floats]
    carry: PyTree

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.total).all() and np.isfinite(self.jacobian).all())

    @functools.cached_property
    def scores(self) -> Floats:
        """The derivative of the total in each unit's weight. It leaves the device only when asked for."""
        return self.fetch_scores()


class System:
    """Evaluates the equations, each time with the carry of the nearest point seen so far."""

    def __init__(self, problem: Problem, sample: Sample, theta: Floats, names: list[str]) -> None:
        self.problem, self.sample, self.all_names = problem, sample, names
        self.base, self.free = theta, np.arange(len(theta))
        self.projection: Floats | None = None
        with jax.enable_x64():
            self.first_carry = sample.place.put(problem.equation._first_carry(sample.data))
        self.code = Code((problem,), sample)
        arguments = self.arguments(theta, self.first_carry)
        self._linearise = self.code.runner(linearise, *arguments, calls=_EXPECTED_EVALUATIONS)
        self.has_unreported_limit = self._linearise.program.has_unreported_limit
        self._scores = self.code.runner(scores_of, *arguments) if problem.equation._direct else None
        self._seen: list[Point] = []

    @property
    def names(self) -> list[str]:
        return [self.all_names[k] for k in self.free]

    @property
    def visited(self) -> list[Floats]:
        """Values of the free parameters whose evaluation is remembered."""
        return [point.x[self.free] for point in self._seen]

    def embed(self, x: Floats) -> Floats:
        """All the parameters, given the free ones."""
        theta = self.base.copy()
        theta[self.free] = x
        return theta

    def renewed(self) -> "System":
        """This system, or if the equation's variables have changed, one with their present values."""
        if not self.code.changed():
            return self
        return System(self.problem, self.sample, self.base, self.all_names).restrict(
            self.base, self.free, self.projection
        )

    def restrict(self, x: Floats, keep: Array, projection: Floats | None) -> "System":
        """The combinations `projection` of the equations, in the parameters `keep`, the others staying at `x`."""
        part = copy.copy(self)
        part.base, part.free = self.embed(x), self.free[keep]
        if projection is not None:
            part.projection = projection if self.projection is None else projection @ self.projection
        return part

    def arguments(self, theta: Floats, carry: PyTree) -> tuple[Any, ...]:
        return self.sample.place.put(theta), self.sample.data, self.sample.w, carry

    def at(self, x: Floats) -> Point:
        whole, mix = self._evaluate(self.embed(x)), self.projection
        if mix is None:
            return Point(x, whole.total, whole.jacobian[:, self.free], whole.spread, lambda: whole.scores, whole.carry)
        # Equations that are left out may be NaN, and must not spread it.
        used = np.abs(mix).sum(axis=0) > 0
        mix = mix[:, used]
        total, jacobian, spread = (
            mix @ whole.total[used],
            mix @ whole.jacobian[used],
            mix**2 @ whole.spread[used],
        )
        return Point(x, total, jacobian[:, self.free], spread, lambda: whole.scores[:, used] @ mix.T, whole.carry)

    def score_slopes(self, point: Point) -> Floats:
        """The derivative of each unit's score in the free parameters."""
        slopes = self.run(score_slopes, point)[self.sample.place.real][:, :, self.free]
        return slopes if self.projection is None else self.projection @ slopes

    def run(self, function: Callable[..., PyTree], point: Point) -> PyTree:
        arguments = self.arguments(self.embed(point.x), point.carry if point.finite else self.first_carry)
        return self.code.run(function, *arguments)

    def _evaluate(self, theta: Floats) -> Point:
        carry = self.first_carry
        if self._seen:
            nearest = min(self._seen, key=lambda point: np.abs(point.jacobian @ (theta - point.x)).sum())
            for point in self._seen:
                if np.array_equal(point.x, theta):
                    return point
            carry = nearest.carry
        point = self._run_program(theta, carry)
        if not point.finite and jax.tree.leaves(carry) and carry is not self.first_carry:
            point = self._run_program(theta, self.first_carry)
        if point.finite:
            # The first point stays: it is the start, often the null value too.
            del self._seen[1 : max(1, len(self._seen) - _REMEMBERED_POINTS + 1)]
            self._seen.append(point)
        return point

    def _run_program(self, theta: Floats, carry: PyTree) -> Point:
        arguments = self.arguments(theta, carry)
        result = self._linearise(*arguments)

        def fetch_scores() -> Floats:
            scores = self._scores(*arguments) if self._scores else result.scores
            return jax.device_get(scores)[self.sample.place.real]

        total, jacobian, spread = jax.device_get(result[:3])
        return Point(theta, total, jacobian, spread, fetch_scores, result.carry)
