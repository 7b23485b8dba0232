"""The score test of some parameters, with the others profiled out.

At the tested value, the other parameters are solved for by their own equations. What is left of the tested equations
is the efficient score, and the test is the one-sample test of whether the units' efficient scores have mean 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._errors import ConvergenceError, DataError, EqsolveError, NonFiniteError
from .._solvers import diagnosis
from .._solvers.newton import Newton
from .._solvers.solver import Solved, Trace
from .._solvers.system import System, SystemPoint
from .._types import Floats, Ints, TestResult
from .estimates import quadratic_form, two_sided_p

# The statistic is at most about the square root of the number of units that carry the scores. So with fewer units
# than this it stays near or below the usual critical value, and the test accepts whatever they say.
FEWEST_UNITS = 5

# A confidence set profiles at many values, so each search for the other parameters is cut short after this many
# evaluations. Those that are not finite have a lower limit, since each may have cost an inner search all of its steps.
_MOST_EVALUATIONS = 40
_MOST_NOT_FINITE = 5


class Profile(NamedTuple):
    """The tested parameters' equations, with the other parameters solved for."""

    total: Floats  # the efficient score, of shape (tested,)
    slope: Floats  # its derivative in the tested parameters, of shape (tested, tested)
    variance: Floats  # its variance, from the units' centred scores, of shape (tested, tested)
    x: Floats = np.zeros(0)  # all the free parameters
    effective_units: float = np.inf  # how many units carry the first equation's variance
    sum_of_scores: float = np.nan  # the sum of the units' scores in the first equation


class _NotFiniteAt(EqsolveError):
    """The score is not finite. Its arguments are the system and the point, from which the cause can be looked for."""


class _ShortTrace(Trace):
    """A trace that ends a search which goes on for too long."""

    _not_finite = 0

    def add(self, point: SystemPoint, damping: float, accepted: bool) -> None:
        super().add(point, damping, accepted)
        if not point.finite:
            self._not_finite += 1
        if len(self) > _MOST_EVALUATIONS or self._not_finite > _MOST_NOT_FINITE:
            raise ConvergenceError(f"The other parameters were not found in {len(self)} evaluations.")


def score_test(system: System, x: Floats, tested: list[int], singular: str, diagnose: bool) -> TestResult:
    """Return Student's one-sample test of the scores at `x[tested]`, or Hotelling's for several parameters."""
    try:
        at = profile(system, x, tested, singular)
    except _NotFiniteAt as error:
        if diagnose:
            raise diagnosis.not_finite(*error.args) from None
        where = diagnosis.describe(system.names, x)
        raise NonFiniteError(
            f"The score is not finite at {where}.", diagnose="For the cause, pass diagnose=True."
        ) from None
    n = system.sample.sampling.n
    q = len(tested)
    if n <= q:
        raise DataError(f"{n} units or clusters are too few to test {q} parameters. Test fewer.")
    squared = quadratic_form(at.total, at.variance, [system.names[k] for k in tested])
    if q == 1:
        statistic = float(np.sign(at.total[0]) * np.sqrt(squared))
        return TestResult(statistic, n - 1, float(two_sided_p(statistic, n - 1)))
    statistic = squared * (n - q) / (q * (n - 1))
    return TestResult(statistic, (q, n - q), float(special.fdtrc(q, n - q, statistic)))


def profile(system: System, x: Floats, tested: list[int], singular: str, briefly: bool = False) -> Profile:
    """Return the efficient score at `x[tested]`. The rest of `x` starts the search for the other parameters.

    Each of the system's equations must belong to the parameter in its position. With `briefly`, the search gives up
    early, and does not look for the cause of a failure.
    """
    x = x.copy()
    others = np.array([k for k in range(len(x)) if k not in tested], int)
    if len(others):
        solved = _solve_for_others(system, x, others, singular, briefly)
        x[others] = solved.point.x
    point = system.at(x)
    if not (point.finite and np.isfinite(point.spread).all()):
        raise _NotFiniteAt(system, point)
    # The efficient score is this mix of the equations: the tested ones, less what reaches them through the others.
    mix = np.eye(len(x))[tested]
    if len(others):
        mix[:, others] = -point.jacobian[tested][:, others] @ solved.inverse
    sampling = system.sample.sampling
    scores = sampling.rows(point.scores @ mix.T)
    centred = sampling.centre(scores)
    with np.errstate(all="ignore"):
        return Profile(
            total=mix @ point.total,
            slope=mix @ point.jacobian[:, tested],
            variance=centred.T @ centred,
            x=x,
            effective_units=effective_units(centred[:, 0]),
            sum_of_scores=float(sampling.copies @ scores[:, 0]),
        )


def _solve_for_others(system: System, x: Floats, others: Ints, singular: str, briefly: bool) -> Solved:
    """Solve the equations of the `others` for those parameters, with the rest held at `x`."""
    rest = system.restrict(x, others, np.eye(len(x))[others])
    if not briefly:
        return Newton(singular=singular).search(rest, x[others], Trace(rest.names))
    first = rest.at(x[others])
    if not first.finite:  # Newton would look for the cause, which is slow
        raise _NotFiniteAt(rest, first)
    return Newton(singular=singular, max_steps=_MOST_EVALUATIONS).search(rest, x[others], _ShortTrace(rest.names))


def effective_units(scores: Floats) -> float:
    """Return how many equal units would share the variance as these do."""
    shares = (scores / np.abs(scores).max()) ** 2  # scaled first, so that their squares cannot overflow
    return float(shares.sum() ** 2 / (shares**2).sum())
