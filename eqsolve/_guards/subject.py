"""What the guards watch: an equation's total, or a statistic."""

import abc
from collections.abc import Callable
from typing import Any

from .._runtime.code import Code
from .._runtime.sample import Sample
from .._solvers.derivatives import total_of
from .._solvers.evaluations import Values
from .._solvers.system import System
from .._types import Array, Floats, PyTree

# Of what the code holds, the parameters, the data, the weights and a carry. It gives a flat total, and a carry.
Total = Callable[..., tuple[Array, PyTree]]


class Subject(abc.ABC):
    """A weighted total that can be evaluated on other samples."""

    code: Code
    sample: Sample
    key: str  # of its compiled program
    names: list[str]  # of the free parameters
    total: Total
    is_solved: bool  # only the total's root matters, and not its value
    sees_weights: bool  # the user's code may be handed all the rows and their weights
    may_pad: bool
    counts_nuisances = True

    @abc.abstractmethod
    def at(self, x: Floats, sample: Sample) -> Values:
        """On a sample with the shapes of its own."""

    @abc.abstractmethod
    def arguments(self, x: Floats, sample: Sample) -> tuple[Any, ...]:
        """For `total`, on a sample of any length."""


class Solving(Subject):
    is_solved = True

    def __init__(self, system: System) -> None:
        self._system, equation = system, system.problem.equation
        self.code, self.sample, self.key, self.names = system.code, system.sample, system.key, system.names
        self.total, self.sees_weights, self.may_pad = total_of, not equation.direct, equation.pad
        self.counts_nuisances = system.problem.variance == "full"

    def at(self, x: Floats, sample: Sample) -> Values:
        """What is evaluated here leaves the system's memory alone."""
        known = [point for point in self._system.evaluated if sample is self.sample and (point.x == x).all()]
        return known[0] if known else self._system.on(sample).at(x)

    def arguments(self, x: Floats, sample: Sample) -> tuple[Any, ...]:
        system = self._system.on(sample)
        carry = system.first_carry if len(sample.w) == len(self.sample.w) else system.fresh_carry()
        return system.arguments(system.embed(x), carry)
