"""An equation on its data, as the host's solvers see it."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._errors import DataError
from .._runtime import settings
from .._runtime.code import Code
from .._runtime.programs import CHANGED
from .._runtime.sample import Sample
from .._types import Flags, Floats, Ints, PyTree
from .derivatives import Problem, linearise, score_slopes, scores_of, slopes_along
from .evaluations import Evaluation, Values, on_the_line, predicted_carry

_REMEMBERED_POINTS = 8
_EXPECTED_EVALUATIONS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Point(Values):
    """Values that know their system, which computes the scores when they are asked for."""

    system: "System"

    @property
    def carry(self) -> PyTree:
        return self.whole.carry

    @property
    def scores(self) -> Floats:
        return self.system.scores(self.whole)

    @property
    def unsmoothed_total(self) -> Floats:
        """The total whose derivatives the scores are."""
        return self.system.point_of(self.x, self.whole).total


class System:
    """Evaluates the equations, each time with the carry of the nearest point seen so far."""

    resolution = 0.0  # in standard errors, how closely a root can be located, where that is not up to rounding

    def __init__(self, problem: Problem, sample: Sample, theta: Floats, names: list[str]) -> None:
        self.problem, self.sample, self.all_names = problem, sample, names
        self.base, self.free = theta, np.arange(len(theta))
        self.projection: Floats | None = None
        self.code = Code((problem,), sample)
        self.first_carry = self.fresh_carry()
        arguments = self.arguments(theta, self.first_carry)
        self._linearise = self.code.runner(
            linearise, *arguments, calls=2 if problem.equation.linear else _EXPECTED_EVALUATIONS
        )
        program = self._linearise.program
        self.has_unreported_limit, self.key = program.has_unreported_limit, program.key
        self.uses_differences = program.uses_differences
        self.cells = program.facts.survey.cells if program.facts.survey else float(sample.place.rows)
        self._scores = self.code.runner(scores_of, *arguments) if problem.equation.direct else None
        self._seen: list[Evaluation] = []

    def fresh_carry(self) -> PyTree:
        if self.problem.equation.carry is None:
            return None
        data = self.sample.on_devices()[0]
        with settings.on_device(self.sample.place.local_device):
            if self.code.has_user_functions:  # which may count on JAX's arrays
                data = jax.tree.map(lambda x: self.sample.place.put(x) if isinstance(x, np.ndarray) else x, data)
            return jax.tree.map(np.array, self.problem.equation.first_carry(data))

    @property
    def names(self) -> list[str]:
        return [self.all_names[k] for k in self.free]

    @property
    def blocks(self) -> dict[str, Ints]:
        """The positions of each of a stack's blocks among the free parameters."""
        owners = np.array(self.problem.equation.owners(self.problem.layout))[self.free]
        return {name: np.flatnonzero(owners == name) for name in dict.fromkeys(owners)}

    @property
    def evaluated(self) -> list[Point]:
        """The points that are remembered."""
        return [self.point_of(seen.theta[self.free], seen) for seen in self._seen]

    def embed(self, x: Floats) -> Floats:
        """All the parameters, given the free ones."""
        theta = self.base.copy()
        theta[self.free] = x
        return theta

    def renewed(self) -> "System":
        """This system, or if the equation's variables have changed, one with their present values."""
        if not (self.code.reads_outside or self.code.changed()):
            return self
        return System(self.problem, self.sample, self.base, self.all_names).restrict(
            self.base, self.free, self.projection
        )

    def require_same_values(self, seen: Evaluation) -> None:
        """No trace shows what a callback will compute, so code that has one is run again at a known point."""
        if self.code.reads_outside:
            again = self._run_program(seen.theta, seen.carry)
            if np.any(np.abs(again.total - seen.total) > 1e-6 * np.sqrt(seen.spread) + 1e-12) or not np.allclose(
                again.spread, seen.spread, rtol=1e-6, atol=0
            ):
                raise DataError(CHANGED)

    def restrict(self, x: Floats, keep: Ints, projection: Floats | None) -> "System":
        """The combinations `projection` of the equations, in the parameters `keep`, the others staying at `x`."""
        part = copy.copy(self)
        part.base, part.free = self.embed(x), self.free[keep]
        if projection is not None:
            part.projection = projection if self.projection is None else projection @ self.projection
        return part

    def on(self, sample: Sample) -> "System":
        """The same equations on a sample of the same shapes. What it evaluates leaves this system's memory alone."""
        other = copy.copy(self)
        vars(other).update(sample=sample, _seen=[])
        return other

    def arguments(self, theta: Floats, carry: PyTree) -> tuple[Any, ...]:
        theta, carry = self.sample.place.passed((theta, carry))
        return theta, *self.sample.on_devices(), carry

    def at(self, x: Floats) -> Point:
        return self.point_of(x, self._evaluate(self.embed(x)))

    def point_of(self, x: Floats, whole: Evaluation) -> Point:
        if self.projection is None:
            return Point(x, whole.total, whole.jacobian[:, self.free], whole.spread, whole, self)
        used, mix = _used(self.projection)
        with np.errstate(invalid="ignore", over="ignore"):  # the point then says that it is not finite
            jacobian = mix @ whole.jacobian[used]
            return Point(x, mix @ whole.total[used], jacobian[:, self.free], mix**2 @ whole.spread[used], whole, self)

    def scores(self, whole: Evaluation) -> Floats:
        if whole.scores is None:
            assert self._scores
            whole.scores = self._scores(*self.arguments(whole.theta, whole.carry))
        assert whole.scores is not None
        scores = whole.scores[self.sample.place.real]
        if self.projection is None:
            return scores
        used, mix = _used(self.projection)
        return scores[:, used] @ mix.T

    def score_slopes(self, point: Point) -> Floats:
        """The derivative of each unit's score in the free parameters."""
        slopes = self.run(score_slopes, point)[self.sample.place.real][:, :, self.free]
        return slopes if self.projection is None else self.projection @ slopes

    def slopes_along(self, point: Point, directions: Floats) -> Floats:
        """The Jacobian times `directions`, to more digits than that product has."""
        slopes = self.run(slopes_along, point, np.eye(len(self.base))[:, self.free] @ directions)
        return slopes if self.projection is None else self.projection @ slopes

    def run(self, function: Callable[..., PyTree], point: Point, *more: Floats) -> PyTree:
        arguments = self.arguments(self.embed(point.x), point.carry if point.finite else self.first_carry)
        return self.code.run(function, *arguments, *self.sample.place.passed(more))

    def _evaluate(self, theta: Floats) -> Evaluation:
        for seen in self._seen:
            if np.array_equal(seen.theta, theta):
                return seen
        if self.problem.equation.linear and (found := on_the_line(self._seen, theta)):
            return found
        nearest = sorted(self._seen, key=lambda seen: np.abs(seen.jacobian @ (theta - seen.theta)).sum())
        carry = predicted_carry(nearest, theta) if nearest else self.first_carry
        found = self._run_program(theta, carry)
        if not found.finite and nearest and jax.tree.leaves(carry):
            found = self._run_program(theta, self.first_carry)
        if found.finite:
            # The first point stays: it is the start, often the null value too.
            del self._seen[1 : max(1, len(self._seen) - _REMEMBERED_POINTS + 1)]
            self._seen.append(found)
        return found

    def _run_program(self, theta: Floats, carry: PyTree) -> Evaluation:
        return Evaluation(theta, *self._linearise(*self.arguments(theta, carry)))


def _used(projection: Floats) -> tuple[Flags, Floats]:
    """The equations that take part, and their share of the projection. The others may be NaN, which must not spread."""
    used = np.abs(projection).sum(axis=0) > 0
    return used, projection[:, used]
