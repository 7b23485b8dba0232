"""`solve`, the engine's main entry point: it prepares the start and the data, and runs a solver between the guards."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._declare.equation import Declaration, Equation, require_equation
from .._declare.parameters import ParameterLayout, locate
from .._declare.reweighting import ReweightedEquation
from .._errors import (
    ORDINARY_ERRORS,
    ConvergenceError,
    DataError,
    EqsolveError,
    NonFiniteError,
    SingularJacobianError,
    add_remedy,
    choose,
    error_in_users_function,
    listed,
)
from .._guards import unweighted, zero_standard_errors
from .._guards.guarded import GuardedEquation
from .._guards.guards import Guards, warn_of
from .._guards.slips import Slip
from .._runtime.sample import Sample
from .._solvers.automatic import Automatic
from .._solvers.derivatives import Problem
from .._solvers.gmm import GMM
from .._solvers.newton import AtRoot, OneStep
from .._solvers.smoothed import Smoothed
from .._solvers.solver import Solver
from .._solvers.system import System
from .._types import Devices, Floats, PyTree
from .corrections import Correction, canonical
from .estimated_weights import CaseWeights, EstimatedWeights, PerUnit
from .fit import Fit
from .identification import warn_if_barely_identified
from .parameter_names import ParameterNames, is_labelled, paths_in, row_names


def solve(
    equation: Equation,
    data: PyTree,
    start: PyTree,
    *,
    solver: Solver | None = None,
    weights: CaseWeights = None,
    counts: PerUnit = None,
    cluster: PerUnit = None,
    variance: str = "full",
    correction: Correction = None,
    fixed: Mapping[str, PyTree] | Sequence[str] | None = None,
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
    correction = canonical(correction)
    overidentified = isinstance(solver, GMM)
    equation = require_equation(equation)

    start = given_start(data, start, names)
    layout = ParameterLayout.of(start, equation.parameter)
    theta = flat_start(layout, start)
    labels = row_names(layout, names, start)
    paths = paths_in(start, layout)
    held = [] if fixed is None else _hold(theta, ParameterNames(labels, paths), fixed)

    equation, sample = equation_and_sample(equation, data, weights, counts, cluster, device, aligned=guards)
    problem = Problem(equation, layout, variance, overidentified, needs_pairing=bool(held) and not overidentified)
    system = system_past_gaps(problem, sample, theta, labels)
    if held:
        free = np.setdiff1d(np.arange(layout.size), held)
        # GMM's equations belong to no one parameter, so it keeps them all.
        kept_equations = None if overidentified else np.eye(layout.size)[free]
        system = system.restrict(theta, free, kept_equations)

    watch = Guards(GuardedEquation(system), theta[system.free], wanted=guards)
    warn_of(watch.before_search())
    try:
        fit = Fit(system, solver or Automatic(), theta[system.free], correction, paths)
    except (SingularJacobianError, ConvergenceError) as error:
        if not isinstance(solver, Smoothed) and (hint := watch.hint_of_jumps()):
            add_remedy(error, "equation", hint)
        raise
    if watch.are_on:
        warn_of(slips_at_root(watch, fit))
        if not isinstance(solver, Smoothed | OneStep | AtRoot):
            warn_if_barely_identified(fit)
    return fit


def slips_at_root(guards: Guards, fit: Fit) -> list[Slip]:
    """Return the slips that the guards confirm, or if there are none, one that the fit's own scores show."""
    system = fit.solution.source
    solved = fit.solution.solved
    x = solved.point.x
    se = fit.record.layout.flatten(fit.se)[system.free]
    return (
        guards.after_search(x, se, smoothed=isinstance(fit.solution.solver, Smoothed))
        or list(unweighted.term_without_weights(solved.point, solved.inverse))
        or list(zero_standard_errors.of_parameters(system.names, x, se))
    )


def given_start(data: PyTree, start: PyTree, names: Sequence[str] | None = None) -> PyTree:
    """Return the start: called on the data if it is a function, and in the order of `names` if it has those labels."""
    try:
        start = start(data) if callable(start) else start
    except EqsolveError:
        raise
    except ORDINARY_ERRORS as error:
        raise error_in_users_function(error) from error
    # A Series with other labels has those of its source, which `names` replace.
    if isinstance(start, pd.Series) and names is not None and set(start.index) == set(np.atleast_1d(names)):
        return start.loc[np.atleast_1d(names)]
    return start


def flat_start(layout: ParameterLayout, start: PyTree) -> Floats:
    """Return the start as one vector, which must hold no NaN."""
    theta: Floats = layout.flatten(start)
    if np.isnan(theta).any():
        raise NonFiniteError(f"The start of {listed(layout.named(np.isnan(theta)))} is NaN. Give a number.")
    return theta


def equation_and_sample(
    equation: Declaration,
    data: PyTree,
    weights: CaseWeights,
    counts: PerUnit,
    cluster: PerUnit,
    device: Devices,
    aligned: bool,
) -> tuple[Declaration, Sample]:
    """Return the equation to solve, and its sample. Estimated weights become a part of both."""
    if not isinstance(weights, EstimatedWeights):
        return equation, Sample.of(data, equation.pad, weights, counts, cluster, device, aligned=aligned)
    equation = ReweightedEquation(equation, weights.reweighting)
    return equation, Sample.of(
        data, equation.pad, None, counts, cluster, device, beside=weights.beside, aligned=aligned
    )


def system_past_gaps(problem: Problem, sample: Sample, theta: Floats, names: list[str]) -> System:
    """Return the system; or if that is not finite only for values that do not count, one that gets past them.

    Such values lie in rows with weight 0, or are NaN in a branch that the equation does not take.
    """
    plain = System(problem, sample, theta, names)
    system = plain
    if not system.at(theta).finite and sample.has_weightless:
        sample = sample.without_weightless()
        system = system.on(sample)
    if not system.at(theta).finite and sample.has_gaps:
        system = System(problem, dataclasses.replace(sample, data=sample.data.marked(gaps=True)), theta, names)
    # If nothing helped, the plain system is the one to diagnose, unless it would blame rows with weight 0.
    return system if system.at(theta).finite or sample.has_weightless else plain


def _hold(theta: Floats, parameters: ParameterNames, fixed: Mapping[str, PyTree] | Sequence[str]) -> list[int]:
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
