"""Checking an equation before it is solved: what would stop a solve, and what the guards find."""

import contextlib
import dataclasses
from collections.abc import Hashable

import numpy as np

from .._code_pages import printed
from .._declare.equation import Equation, require_equation
from .._declare.parameters import ParameterLayout
from .._errors import DataError, EqsolveError, EqsolveWarning, collect_warnings, listed
from .._guards.guarded import GuardedEquation
from .._guards.guards import Guards
from .._guards.slips import Slip
from .._runtime.linear import decompose
from .._solvers import diagnosis
from .._solvers.automatic import Automatic, nudged
from .._solvers.derivatives import Problem
from .._solvers.gmm import GMM
from .._solvers.system import System, SystemPoint
from .._types import Floats, PyTree
from .estimated_weights import CaseWeights, PerUnit
from .fit import Fit
from .solve import equation_and_sample, flat_start, given_start, slips_at_root, system_past_gaps

# Without a root there are no standard errors, so the guards take this share of each parameter's size for one.
_STAND_IN_ERROR = 0.1
# A step can lie at any distance from the start, so a parameter is moved both ways, by these multiples of its size.
_STEP_DISTANCES = (1e-3, -0.037, 0.61, -1.7, 23.0, -1e3, 1e6)
# A total has moved if it changes by this many of its standard deviations, which is more than rounding does.
_MOVED = 1e-9


@dataclasses.dataclass
class CheckReport:
    """What `check` found. Print it to read the problems.

    Attributes:
        parameters: The parameters' names.
        problems: Each problem in words, with its remedy.
        equations: How many equations there are; None if the output could not be used.
        non_finite_units: The units whose score or its derivative is not finite.
        rank: The rank of the Jacobian at the start; None if it is not finite.
        unidentified: The parameters in its null directions.
        step_functions: The parameters in which the score jumps.
    """

    parameters: list[str]
    problems: list[str] = dataclasses.field(default_factory=list)
    equations: int | None = None
    non_finite_units: list[Hashable] = dataclasses.field(default_factory=list)
    rank: int | None = None
    unidentified: list[str] = dataclasses.field(default_factory=list)
    step_functions: list[str] = dataclasses.field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __str__(self) -> str:
        counted = "1 equation" if self.equations == 1 else f"{self.equations} equations"
        return printed("\n".join(self.problems) or f"No problem found: {counted} of full rank, all finite.")


def check(
    equation: Equation,
    data: PyTree,
    start: PyTree,
    *,
    weights: CaseWeights = None,
    cluster: PerUnit = None,
    overidentified: bool = False,
) -> CheckReport:
    """Look for what would stop `solve` (shapes, non-finite scores, lack of rank), and run its guards.

    `weights` and `cluster` are as for `solve`. Pass `overidentified=True` for an equation meant for `GMM`.

    Examples:
        >>> mean = eq.equation(lambda mu, y: y - mu)
        >>> print(eq.check(mean, np.array([1.0, np.nan, 4.0]), start=0.0).non_finite_units)
        [1]
    """
    equation = require_equation(equation)
    start = given_start(data, start)
    layout = ParameterLayout.of(start, equation.parameter)
    report = CheckReport(layout.names)
    noticed: list[EqsolveWarning] = []
    try:
        theta = flat_start(layout, start)
        with collect_warnings(noticed):
            equation, sample = equation_and_sample(
                equation, data, weights, counts=None, cluster=cluster, device=None, aligned=True
            )
        problem = Problem(equation, layout, overidentified=overidentified)
        system = system_past_gaps(problem, sample, theta, layout.names)
    except EqsolveError as error:
        report.problems.append(f"The equation cannot be evaluated. {error}")
        return report
    report.problems += map(str, noticed)
    point = system.at(theta)
    report.equations = len(point.total)
    if not point.finite:
        report.non_finite_units = diagnosis.bad_units(system, point)
        report.problems.append(str(diagnosis.not_finite(system, point)))
        return report
    parts = decompose(point.jacobian)
    report.rank = parts.rank
    report.unidentified = layout.named(parts.unidentified)
    if report.unidentified:
        report.problems.append(str(diagnosis.singular(system, point, parts.unidentified)))
    slips = _slips(system, theta)
    report.problems += [f"{slip.cause} {slip.remedy}".strip() for slip in slips]
    jumping = [name for slip in slips for name in slip.jumping]
    steps = [name for k, name in enumerate(layout.names) if name not in jumping and _is_step_function(system, point, k)]
    report.step_functions = jumping + steps
    if steps:
        report.problems.append(
            f"The score is a step function of {listed(steps)}: it changes, but its derivative is zero, so neither "
            "Newton nor the sandwich applies. Use solver=eq.Smoothed()."
        )
    return report


def _slips(system: System, start: Floats) -> list[Slip]:
    """Run the guards: at the root if there is one to be found, and otherwise at the start."""
    guards = Guards(GuardedEquation(system), start)
    try:
        at_start = guards.before_search()
    except DataError as error:  # different grids are combined
        return [Slip(cause=str(error), subject="grid", remedy="")]
    if guards.are_on:
        solver = GMM() if system.problem.overidentified else Automatic()
        with contextlib.suppress(EqsolveError), collect_warnings([]):
            fit = Fit(system, solver, start, correction=None)
            return at_start + slips_at_root(guards, fit)
    return at_start + guards.after_search(start, _STAND_IN_ERROR * np.abs(nudged(start)))


def _is_step_function(system: System, point: SystemPoint, k: int) -> bool:
    """Say whether some equation moves with parameter k while its derivative in it stays exactly zero."""
    is_flat = point.jacobian[:, k] == 0
    if not is_flat.any():
        return False
    has_moved = np.zeros(len(point.total), bool)
    for distance in _STEP_DISTANCES:
        x = point.x.copy()
        x[k] += distance * (abs(x[k]) or 1.0)
        other = system.at(x)
        if other.finite:
            # At the start, a product of parameters may have a zero derivative by chance.
            is_flat &= other.jacobian[:, k] == 0
            has_moved |= np.abs(other.total - point.total) > _MOVED * np.sqrt(point.spread)
    return bool((is_flat & has_moved).any())
