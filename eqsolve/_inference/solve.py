"""The engine's main entry point."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._declare.equation import Declaration, Equation, require_equation
from .._declare.parameters import Layout, locate
from .._declare.reweighting import Reweighted
from .._errors import (
    ORDINARY,
    ConvergenceError,
    DataError,
    EqsolveError,
    NonFiniteError,
    SingularJacobianError,
    add_remedy,
    choose,
    from_function,
    listed,
)
from .._guards import certainty, counting
from .._guards.findings import Finding
from .._guards.guards import Guards, report
from .._guards.subject import Solving
from .._runtime.sample import Sample
from .._solvers.automatic import Automatic
from .._solvers.derivatives import Problem
from .._solvers.gmm import GMM
from .._solvers.newton import AtRoot, OneStep, Solver
from .._solvers.smoothed import Smoothed
from .._solvers.system import System
from .._types import Devices, Floats, PyTree
from .by_name import Parameters, is_labelled, paths_in
from .corrections import Correction, canonical
from .fit import Fit
from .identification import warn_if_barely_identified
from .names import row_names
from .weights import EstimatedWeights


def solve(
    equation: Equation,
    data: PyTree,
    start: PyTree,
    *,
    solver: Solver | None = None,
    weights: Any = None,
    counts: Any = None,
    cluster: Any = None,
    variance: str = "full",
    correction: Correction = None,
    fixed: Mapping[str, Any] | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    device: Devices = None,
    guards: bool = True,
) -> Fit:
    """Solve an estimating equation, and derive its sandwich variance.

    Args:
        equation: Declared with `equation`, `total` or `stack`.
        data: A DataFrame, or a dict of arrays with one row for each unit. Wrap other entries in `Shared`.
        start: A PyTree of parameters, or a function of the data that returns one.
        solver: By default Newton, and slower methods if that fails. Or `Newton()` alone, `Smoothed()`,
            `OneStep()`, `Optax()`, `GMM()` or `AtRoot()`.
        weights: Sampling weights: an array, the name of a column, or `EstimatedWeights`.
        counts: Frequencies: a count of 2 is the same as a repeated row.
        cluster: Labels of any kind; units that share one may be dependent.
        variance: `"full"` accounts for fitting the nuisances, and `"plug-in"` holds them fixed.
        correction: None (HC0), `"centred"`, `"HC1"`, `"HC3"` (also `"mancl-derouen"`), `"fay-graubard"`
            or a `FayGraubard`.
        fixed: Parameters to hold, whose own equations are left out: names, held at their start, or a dict
            of names and values. A block's name covers all of it.
        names: Names for the rows of the summary, in the order in which the start is written.
        device: `"cpu"`, `"gpu"`, a JAX device, or a list of devices to split the units over. If the list
            spans processes, each passes its own rows.
        guards: Look for slips that give a plausible wrong number, and give an `EquationWarning` for each.

    Raises:
        EqsolveError: Whenever there is no converged, identified, finite answer.

    Examples:
        >>> mean = eq.equation(lambda mu, y: y - mu)
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> print(eq.solve(mean, y, start=0.0, names=["mean"]).summary().round(2))
              estimate    se  lower  upper  statistic     p
        mean       4.0  1.54   0.98   7.02        2.6  0.01
    """
    choose("variance", variance, ["full", "plug-in"])
    correction, overidentified = canonical(correction), isinstance(solver, GMM)
    equation = require_equation(equation)
    start = given_start(data, start, names)
    layout = Layout.of(start, equation.parameter)
    theta, labels, paths = flat_start(layout, start), row_names(layout, names, start), paths_in(start, layout)
    held = [] if fixed is None else _hold(theta, Parameters(labels, paths), fixed)
    equation, sample = weighted(equation, data, weights, counts, cluster, device, guards)
    problem = Problem(equation, layout, variance, overidentified, needs_pairing=bool(held) and not overidentified)
    system = system_past_gaps(problem, sample, theta, labels)
    if held:
        free = np.setdiff1d(np.arange(layout.size), held)
        system = system.restrict(theta, free, None if overidentified else np.eye(layout.size)[free])
    watch = Guards(Solving(system), theta[system.free], guards)
    report(watch.before())
    try:
        fit = Fit(system, solver or Automatic(), theta[system.free], correction, paths)
    except (SingularJacobianError, ConvergenceError) as error:
        if not isinstance(solver, Smoothed) and (hint := watch.hint()):
            add_remedy(error, "equation", hint)
        raise
    if watch.are_on:
        report(findings_at_root(watch, fit))
        if not isinstance(solver, Smoothed | OneStep | AtRoot):
            warn_if_barely_identified(fit)
    return fit


def findings_at_root(guards: Guards, fit: Fit) -> list[Finding]:
    system, solved = fit.solution.source, fit.solution.solved
    x = solved.point.x
    se = fit.record.layout.flatten(fit.se)[system.free]
    findings = guards.after(x, se, isinstance(fit.solution.solver, Smoothed))
    findings = findings or list(counting.term_without_weights(solved.point, solved.inverse))
    return findings or list(certainty.of_parameters(system.names, certainty.is_certain(x, se)))


def given_start(data: PyTree, start: PyTree, names: Sequence[str] | None = None) -> PyTree:
    try:
        start = start(data) if callable(start) else start
    except EqsolveError:
        raise
    except ORDINARY as error:
        raise from_function(error) from error
    # A Series with other labels has those of its source, which `names` replace.
    if isinstance(start, pd.Series) and names is not None and set(start.index) == set(np.atleast_1d(names)):
        return start.loc[np.atleast_1d(names)]
    return start


def flat_start(layout: Layout, start: PyTree) -> Floats:
    theta: Floats = layout.flatten(start)
    if np.isnan(theta).any():
        raise NonFiniteError(f"The start of {listed(layout.named(np.isnan(theta)))} is NaN. Give a number.")
    return theta


def weighted(
    equation: Declaration, data: PyTree, weights: Any, counts: Any, cluster: Any, device: Devices, aligned: bool
) -> tuple[Declaration, Sample]:
    """The equation and its sample. Estimated weights become a part of both."""
    beside = None
    if isinstance(weights, EstimatedWeights):
        equation, beside, weights = Reweighted(equation, weights.reweighting), weights.beside, None
    return equation, Sample.of(data, equation.pad, weights, counts, cluster, device, beside=beside, aligned=aligned)


def system_past_gaps(problem: Problem, sample: Sample, theta: Floats, names: list[str]) -> System:
    """The system; or if that is not finite only for values that do not count, one that gets past them."""
    plain = system = System(problem, sample, theta, names)
    if not system.at(theta).finite and sample.has_weightless:
        system = system.on(sample := sample.without_weightless())
    if not system.at(theta).finite and sample.has_gaps:
        system = System(problem, dataclasses.replace(sample, data=sample.data.marked(gaps=True)), theta, names)
    return system if system.at(theta).finite or sample.has_weightless else plain


def _hold(theta: Floats, parameters: Parameters, fixed: Any) -> list[int]:
    """Write the fixed values into `theta`, and return their positions."""
    if is_labelled(fixed):
        given = parameters.labelled("fixed", fixed)
        held = list(given)
        theta[held] = list(given.values())
    else:
        held = locate(parameters.names, fixed)
    if len(set(held)) == len(theta):
        raise DataError("Every parameter is fixed, so there is nothing to solve. Leave at least one free.")
    return held
