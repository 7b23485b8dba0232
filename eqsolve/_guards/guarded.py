"""The function that the guards watch: an equation's total, or a statistic."""

import abc
from collections.abc import Callable

from .._runtime.code import Code
from .._runtime.sample import Sample
from .._solvers.derivatives import total_of
from .._solvers.evaluations import EquationValues
from .._solvers.system import System
from .._types import Array, Floats, PyTree

# It takes what the code holds, the parameters, the data, the weights and any carry. It gives a flat total and a carry.
TotalFunction = Callable[..., tuple[Array, PyTree]]


class Guarded(abc.ABC):
    """A weighted total that the guards can trace, and can evaluate at other parameters and on other samples."""

    code: Code  # the user's function, which compiles and runs programs
    sample: Sample  # the data and weights of the fit
    key: str  # the key of its compiled program
    names: list[str]  # the names of the free parameters
    total: TotalFunction
    is_solved: bool  # whether only the total's root matters, and not its value
    sees_weights: bool  # whether the user's code may be handed all the rows and their weights
    may_pad: bool  # whether the user allowed rows of padding
    counts_nuisances = True  # whether the variance accounts for what is estimated inside the total

    @abc.abstractmethod
    def at(self, x: Floats, sample: Sample) -> EquationValues:
        """Evaluate the total at the free parameters `x`, on a sample with the shapes of its own."""

    @abc.abstractmethod
    def arguments(self, x: Floats, sample: Sample) -> tuple[PyTree, ...]:
        """Return the arguments of `total`, with the parameters first, for a sample of any length."""


class GuardedEquation(Guarded):
    """An equation that is being solved."""

    is_solved = True

    def __init__(self, system: System) -> None:
        equation = system.problem.equation
        self._system = system
        self.code = system.code
        self.sample = system.sample
        self.key = system.key
        self.names = system.names
        self.total = total_of
        self.sees_weights = not equation.direct
        self.may_pad = equation.pad
        self.counts_nuisances = system.problem.variance == "full"

    def at(self, x: Floats, sample: Sample) -> EquationValues:
        if sample is self.sample:
            for point in self._system.evaluated:
                if (point.x == x).all():
                    return point
        # A copy evaluates it, so that the guards do not change which points the solver remembers.
        return self._system.on(sample).at(x)

    def arguments(self, x: Floats, sample: Sample) -> tuple[PyTree, ...]:
        system = self._system.on(sample)
        # A carry may have a row for each unit, so a sample of another length needs its own.
        carry = system.first_carry if len(sample.w) == len(self.sample.w) else system.fresh_carry()
        return system.arguments(system.embed(x), carry)
