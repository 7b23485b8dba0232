"""An equation on its data, as the host's solvers see it."""

import copy
import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from .._errors import DataError
from .._runtime import jax_settings
from .._runtime.code import Code
from .._runtime.programs import CHANGED
from .._runtime.sample import Sample
from .._types import Flags, Floats, Ints, PyTree
from .derivatives import Problem, linearise, score_slopes, scores_of, slopes_along
from .evaluations import EquationValues, Evaluation, on_the_line, predicted_carry

_REMEMBERED_POINTS = 8
# How many calls to expect decides how much effort goes into compiling the program.
_EXPECTED_EVALUATIONS = 8
_EVALUATIONS_IF_LINEAR = 2
# A second evaluation at one point may differ by this share of the total's standard deviation, and of its variance. The
# floor is for an equation that has none.
_REPEAT_TOLERANCE = 1e-6
_REPEAT_FLOOR = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class SystemPoint(EquationValues):
    """A system's equations at one value of its free parameters. The system computes the scores when asked."""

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
    """An equation on its data, which is evaluated each time with the carry of the nearest points seen so far.

    Attributes:
        base: A value of all the parameters, at which those that are not free are held.
        free: The positions of the free parameters. Solvers see only these, and call them x.
        projection: The combinations of the equations that are to be solved, or None for all as they are.
        cells: Roughly how many numbers one evaluation computes.
    """

    resolution = 0.0  # in standard errors, how closely a root can be located, where that is not up to rounding

    def __init__(self, problem: Problem, sample: Sample, theta: Floats, names: list[str]) -> None:
        self.problem = problem
        self.sample = sample
        self.all_names = names
        self.base = theta
        self.free = np.arange(len(theta))
        self.projection: Floats | None = None
        self.code = Code((problem,), sample)
        self.first_carry = self.fresh_carry()
        arguments = self.arguments(theta, self.first_carry)
        calls = _EVALUATIONS_IF_LINEAR if problem.equation.linear else _EXPECTED_EVALUATIONS
        self._linearise = self.code.runner(linearise, *arguments, calls=calls)
        program = self._linearise.program
        self.key = program.key
        self.has_unreported_limit = program.has_unreported_limit
        self.uses_differences = program.uses_differences
        self.cells = program.facts.survey.cells if program.facts.survey else float(sample.place.rows)
        self._scores = self.code.runner(scores_of, *arguments) if problem.equation.direct else None
        self._seen: list[Evaluation] = []

    def fresh_carry(self) -> PyTree:
        """Compute the equation's first carry for this sample, as arrays on the host."""
        if self.problem.equation.carry is None:
            return None
        data, _ = self.sample.on_devices()
        with jax_settings.on_device(self.sample.place.local_device):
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
    def evaluated(self) -> list[SystemPoint]:
        """The points that are remembered."""
        return [self.point_of(seen.theta[self.free], seen) for seen in self._seen]

    def embed(self, x: Floats) -> Floats:
        """Return all the parameters, given the free ones."""
        theta = self.base.copy()
        theta[self.free] = x
        return theta

    def renewed(self) -> "System":
        """Return this system, or if the equation's variables have changed, one with their present values."""
        if not (self.code.reads_outside or self.code.changed()):
            return self
        system = System(self.problem, self.sample, self.base, self.all_names)
        return system.restrict(self.base, self.free, self.projection)

    def require_same_values(self, seen: Evaluation) -> None:
        """Raise if a known point now gives other values. No trace shows what a callback computes, so it is run."""
        if not self.code.reads_outside:
            return
        again = self._run_program(seen.theta, seen.carry)
        allowed = _REPEAT_TOLERANCE * np.sqrt(seen.spread) + _REPEAT_FLOOR
        has_total_changed = np.any(np.abs(again.total - seen.total) > allowed)
        if has_total_changed or not np.allclose(again.spread, seen.spread, rtol=_REPEAT_TOLERANCE, atol=0):
            raise DataError(CHANGED)

    def restrict(self, x: Floats, keep: Ints, projection: Floats | None) -> "System":
        """Return the combinations `projection` of the equations, in the parameters `keep`. The others stay at `x`."""
        part = copy.copy(self)
        part.base = self.embed(x)
        part.free = self.free[keep]
        if projection is not None:
            part.projection = projection if self.projection is None else projection @ self.projection
        return part

    def on(self, sample: Sample) -> "System":
        """Return the same equations on a sample of the same shapes, with a memory of their own."""
        other = copy.copy(self)
        vars(other).update(sample=sample, _seen=[])
        return other

    def arguments(self, theta: Floats, carry: PyTree) -> tuple[PyTree, ...]:
        """Return the arguments (theta, data, w, carry) of a program in `derivatives.py`."""
        theta, carry = self.sample.place.passed((theta, carry))
        return theta, *self.sample.on_devices(), carry

    def at(self, x: Floats) -> SystemPoint:
        """Evaluate the equations at these values of the free parameters."""
        return self.point_of(x, self._evaluate(self.embed(x)))

    def point_of(self, x: Floats, whole: Evaluation) -> SystemPoint:
        """Return this system's part of an evaluation of all the equations."""
        total = whole.total
        jacobian = whole.jacobian
        spread = whole.spread
        if self.projection is not None:
            used, mix = _used(self.projection)
            with np.errstate(invalid="ignore", over="ignore"):  # the point then says that it is not finite
                total = mix @ total[used]
                jacobian = mix @ jacobian[used]
                spread = mix**2 @ spread[used]
        return SystemPoint(x=x, total=total, jacobian=jacobian[:, self.free], spread=spread, whole=whole, system=self)

    def scores(self, whole: Evaluation) -> Floats:
        """Return each real unit's score in this system's equations, computing the scores if need be."""
        if whole.scores is None:
            assert self._scores
            whole.scores = self._scores(*self.arguments(whole.theta, whole.carry))
        assert whole.scores is not None
        scores = whole.scores[self.sample.place.real]
        if self.projection is None:
            return scores
        used, mix = _used(self.projection)
        return scores[:, used] @ mix.T

    def score_slopes(self, point: SystemPoint) -> Floats:
        """Return the derivative of each unit's score in the free parameters."""
        slopes = self.run(score_slopes, point)[self.sample.place.real][:, :, self.free]
        return slopes if self.projection is None else self.projection @ slopes

    def slopes_along(self, point: SystemPoint, directions: Floats) -> Floats:
        """Return the Jacobian times `directions`, to more digits than that product has."""
        slopes = self.run(slopes_along, point, np.eye(len(self.base))[:, self.free] @ directions)
        return slopes if self.projection is None else self.projection @ slopes

    def run(self, function: Callable[..., PyTree], point: SystemPoint, *more: Floats) -> PyTree:
        """Compile and run `function(problem, theta, data, w, carry, *more)` at a point."""
        arguments = self.arguments(self.embed(point.x), point.carry if point.finite else self.first_carry)
        return self.code.run(function, *arguments, *self.sample.place.passed(more))

    def _evaluate(self, theta: Floats) -> Evaluation:
        """Return all the equations at `theta`, from memory where that is possible."""
        for seen in self._seen:
            if np.array_equal(seen.theta, theta):
                return seen
        if self.problem.equation.linear and (found := on_the_line(self._seen, theta)):
            return found
        # Distance is measured by the change in the total, so that no parameter's scale matters.
        nearest = sorted(self._seen, key=lambda seen: np.abs(seen.jacobian @ (theta - seen.theta)).sum())
        carry = predicted_carry(nearest, theta) if nearest else self.first_carry
        found = self._run_program(theta, carry)
        if not found.finite and nearest and jax.tree.leaves(carry):
            # The predicted carry may have been a poor start for an inner root.
            found = self._run_program(theta, self.first_carry)
        if found.finite:
            # The first point stays: it is the start, often the null value too.
            del self._seen[1 : max(1, len(self._seen) - _REMEMBERED_POINTS + 1)]
            self._seen.append(found)
        return found

    def _run_program(self, theta: Floats, carry: PyTree) -> Evaluation:
        return Evaluation(theta, *self._linearise(*self.arguments(theta, carry)))


def _used(projection: Floats) -> tuple[Flags, Floats]:
    """Return the equations that take part, and their columns of the projection. The others' NaN must not spread."""
    used = np.abs(projection).sum(axis=0) > 0
    return used, projection[:, used]
