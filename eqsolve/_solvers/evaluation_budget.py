"""A limit on the evaluations of the default solver's fallbacks, so that an equation without a root fails in time."""

import numpy as np

from .._types import Floats
from .solver import Trace
from .system import System, SystemPoint


class BudgetSpent(Exception):
    """The evaluations that a method was allowed are used up."""


class EvaluationBudget:
    """Evaluates equations for a search, until the trace that all searches share has `limit` points."""

    def __init__(self, system: System, trace: Trace, limit: int) -> None:
        self.system = system
        self.trace = trace
        self.limit = limit

    @property
    def remaining(self) -> int:
        return self.limit - len(self.trace)

    def at(self, x: Floats) -> SystemPoint:
        """Evaluate the equations and add the point to the trace, or raise `BudgetSpent`."""
        if self.remaining <= 0:
            raise BudgetSpent
        point = self.system.at(x)
        self.trace.add(point, damping=np.nan, accepted=point.finite)
        return point

    def at_most(self, evaluations: int) -> "EvaluationBudget":
        """Return a part of this budget. What that spends counts here too."""
        return EvaluationBudget(self.system, self.trace, limit=min(self.limit, len(self.trace) + evaluations))
