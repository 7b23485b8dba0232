"""The engine's main entry point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._declare.equation import Declaration, Equation, require_equation
from .._declare.parameters import Layout, locate
from .._errors import DataError, ShapeError, choose
from .._runtime.sample import Sample
from .._solvers.derivatives import Problem
from .._solvers.gmm import GMM
from .._solvers.newton import Newton, Solver
from .._solvers.system import System
from .._types import Floats, PyTree
from .corrections import canonical
from .estimates import row_names
from .fit import Fit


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
    correction: str | None = None,
    fixed: Mapping[str, Any] | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    device: Any = None,
) -> Fit:
    """Solve an estimating equation, and derive its sandwich variance.

    Args:
        equation: Declared with `equation`, `total` or `stack`.
        data: A DataFrame, or a dict of arrays with one row for each unit. Wrap other entries in `Shared`.
        start: A PyTree of parameters, or a function of the data that returns one.
        solver: `Newton()` by default; or `OneStep()`, `Optax()`, `GMM()` or `AtRoot()`.
        weights: Sampling weights: an array, or the name of a column.
        counts: Frequencies: a count of 2 is the same as a repeated row.
        cluster: Labels of any kind; units that share one may be dependent.
        variance: `"full"` accounts for fitting the nuisances, and `"plug-in"` holds them fixed.
        correction: None (HC0), `"centred"`, `"HC1"`, `"HC3"` (also `"mancl-derouen"`) or `"fay-graubard"`.
        fixed: Parameters to hold, whose own equations are left out: names, held at their start, or a dict
            of names and values. A block's name covers all of it.
        names: Names for the rows of the summary.
        device: `"cpu"`, `"gpu"`, a JAX device, or a list of devices to split the units over. If the list
            spans processes, each passes its own rows.

    Raises:
        EqsolveError: Whenever there is no converged, identified, finite answer.
    """
    choose("variance", variance, ["full", "plug-in"])
    correction, overidentified = canonical(correction), isinstance(solver, GMM)
    equation = require_equation(equation)
    layout, theta = starting_point(equation, data, start)
    labels = row_names(layout, names)
    held = _hold(theta, labels, fixed or {})
    problem = Problem(equation, layout, variance, overidentified, needs_pairing=bool(held) and not overidentified)
    system = System(problem, Sample.of(data, equation.pad, weights, counts, cluster, device), theta, labels)
    if held:
        free = np.setdiff1d(np.arange(layout.size), held)
        system = system.restrict(theta, free, None if overidentified else np.eye(layout.size)[free])
    return Fit(system, solver or Newton(), theta[system.free], correction)


def starting_point(equation: Declaration, data: PyTree, start: PyTree) -> tuple[Layout, Floats]:
    """The parameters' layout, and their flat start."""
    start = start(data) if callable(start) else start
    layout = Layout.of(start, equation.parameter)
    return layout, layout.flatten(start)


def _hold(theta: Floats, names: list[str], fixed: Mapping[str, Any] | Sequence[str]) -> list[int]:
    """Write the fixed values into `theta`, and return their positions."""
    if isinstance(fixed, Mapping):
        for name, value in fixed.items():
            positions = locate(names, name)
            if np.size(value) not in (1, len(positions)):
                raise ShapeError(f"fixed gives {np.size(value)} values for the {len(positions)} of {name!r}.")
            theta[positions] = np.ravel(value)
    held = locate(names, fixed if isinstance(fixed, str) else list(fixed))
    if len(set(held)) == len(names):
        raise DataError("Every parameter is fixed, so there is nothing to solve. Leave at least one free.")
    return held
