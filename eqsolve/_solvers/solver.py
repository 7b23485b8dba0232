"""What every solver shares: its protocol, its result, its trace and the unit of its steps."""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._errors import ConvergenceError, NonFiniteError, SingularJacobianError
from .._runtime.linear import Decomposition, decompose
from .._types import Flags, Floats, TestResult
from . import diagnosis
from .system import System, SystemPoint

# The ways in which a search fails, after which another method may still succeed.
SEARCH_FAILURES = (ConvergenceError, SingularJacobianError, NonFiniteError)
# A standard error is 0 where the data fit exactly, and no step could be small beside that. So it counts as at least
# these shares of the largest scaled parameter and of the largest scaled standard error, or if both are 0, as the third.
_LEAST_SE_BY_SIZE = 1e-6
_LEAST_SE_BY_LARGEST = 1e-10
_LEAST_SE = 1e-100


class Solved(NamedTuple):
    """What a solver found."""

    system: System  # the equations that it solved, which may be a smoothed or reduced form of those it was given
    x: Floats  # the root, which may lie one negligible step beyond `point`
    point: SystemPoint  # the last evaluation
    inverse: Floats  # the inverse Jacobian there, a generalised one if directions were dropped
    dropped: Flags | None = None  # the parameters that are left unidentified
    j_test: TestResult | None = None  # under GMM, Hansen's test
    by: str = ""  # the method that finished, where it is not just the solver that was asked
    pinned: Flags | None = None  # the parameters that lie at a jump
    balance: Floats | None = None  # for nearly dependent equations, combinations of them that are not


class Trace:
    """The points that a solver tried."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._rows: list[list[float]] = []

    def add(self, point: SystemPoint, damping: float, accepted: bool) -> None:
        """Record a point. Its damping is NaN if no step of Newton's led to it."""
        self._rows.append([float(np.abs(point.total).max()), damping, accepted, *point.x])

    def __len__(self) -> int:
        return len(self._rows)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=["largest_residual", "damping", "accepted", *self._names])


class Solver(Protocol):
    """What `solve` needs of its `solver=`."""

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        """Find a root from `start`, or raise. Add the points that are tried to `trace`."""


def checked_point(
    system: System, x: Floats, trace: Trace, singular: str = "raise", is_start: bool = True
) -> tuple[SystemPoint, Decomposition]:
    """Evaluate the equations at `x`. Raise unless they are finite and, if the limit is not asked for, identified."""
    point = system.at(x)
    trace.add(point, damping=1.0, accepted=point.finite)
    if not point.finite:
        raise diagnosis.not_finite(system, point, is_start)
    parts = decompose(point.jacobian, singular)
    if parts.rank < len(x) and singular == "raise":
        raise diagnosis.singular(system, point, parts.unidentified)
    return point, parts


def rough_se(point: SystemPoint, parts: Decomposition) -> Floats:
    """Return roughly each parameter's standard error, kept clear of rounding noise.

    It is the unit in which steps are measured, since it scales as the parameter does. It ignores clusters, and the
    correlation between equations.
    """
    with np.errstate(over="ignore"):
        se = np.sqrt(parts.inverse**2 @ np.nan_to_num(point.spread, posinf=0.0))
    largest_parameter = np.abs(point.x / parts.columns).max()
    largest_se = (se / parts.columns).max()
    noise = _LEAST_SE_BY_SIZE * largest_parameter + _LEAST_SE_BY_LARGEST * largest_se
    return np.maximum(se, parts.columns * (noise or _LEAST_SE))
