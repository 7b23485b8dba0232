"""Checking an equation before it is solved."""

import dataclasses
from typing import Any

import numpy as np

from .._declare.equation import Equation, require_equation
from .._errors import EqsolveError, listed
from .._linear import decompose
from .._runtime.sample import Sample
from .._solvers import diagnosis
from .._solvers.derivatives import Problem
from .._solvers.system import Point, System
from .._types import PyTree
from .solve import starting_point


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
        step_functions: The parameters that move the score although its derivative in them is zero.
    """

    parameters: list[str]
    problems: list[str] = dataclasses.field(default_factory=list)
    equations: int | None = None
    non_finite_units: list[Any] = dataclasses.field(default_factory=list)
    rank: int | None = None
    unidentified: list[str] = dataclasses.field(default_factory=list)
    step_functions: list[str] = dataclasses.field(default_factory=list)

    @property
    def ok(self) -> bool:
        """True when no problem was found."""
        return not self.problems

    def __str__(self) -> str:
        return "\n".join(self.problems) or f"No problem found: {self.equations} equations of full rank, all finite."


def check(
    equation: Equation, data: PyTree, start: PyTree, *, weights: Any = None, overidentified: bool = False
) -> CheckReport:
    """Look for what would stop `solve`: shapes, non-finite scores, lack of rank and step functions.

    Pass `overidentified=True` for an equation meant for `GMM`.
    """
    equation = require_equation(equation)
    layout, theta = starting_point(equation, data, start)
    report = CheckReport(layout.names)
    try:
        problem = Problem(equation, layout, overidentified=overidentified)
        system = System(problem, Sample.of(data, equation.pad, weights), theta, layout.names)
    except (EqsolveError, TypeError, ValueError, IndexError) as error:
        report.problems.append(f"The equation cannot be evaluated. {error}")
        return report
    point = system.at(theta)
    report.equations = len(point.total)
    if not point.finite:
        report.non_finite_units = diagnosis.bad_units(system, point)
        report.problems.append(str(diagnosis.not_finite(system, point)))
        return report
    parts = decompose(point.jacobian)
    report.rank, report.unidentified = parts.rank, layout.named(parts.unidentified)
    if report.unidentified:
        report.problems.append(str(diagnosis.singular(system, point, parts.unidentified)))
    report.step_functions = [name for k, name in enumerate(layout.names) if _jumps(system, point, k)]
    if report.step_functions:
        report.problems.append(
            f"The score is a step function of {listed(report.step_functions)}: it changes, but its derivative is "
            "zero, so neither Newton nor the sandwich applies. Smooth the step, or use eq.bracket."
        )
    if not point.scores.any() and point.total.any():
        report.problems.append(
            "The total does not depend on the weights, so it has no variance. Weight every sum by w."
        )
    return report


def _jumps(system: System, point: Point, k: int) -> bool:
    """Whether some equation moves with parameter k while its derivative in it stays exactly zero."""
    flat, moved = point.jacobian[:, k] == 0, np.zeros(len(point.total), bool)
    if not flat.any():
        return False
    # Moved off the start, where a product of parameters may have a zero derivative by chance.
    for distance in (1e-3, -0.037, 0.61, -1.7, 23.0, -1e3, 1e6):
        x = point.x.copy()
        x[k] += distance * (abs(x[k]) or 1.0)
        other = system.at(x)
        if other.finite:
            flat &= other.jacobian[:, k] == 0
            moved |= np.abs(other.total - point.total) > 1e-9 * np.sqrt(point.spread)
    return bool((flat & moved).any())
