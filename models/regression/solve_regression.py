"""How a regression calls the engine: with the user's keywords, and with care for levels that hold little data.

A level with one kind of outcome, such as no events, sends its coefficient to infinity. The model is then taken to its
limit. Such a level gets a warning, and so does a level of one row.
"""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats
from ..data.sampling_weights import read_weights, weights_for_engine, without_index
from ..files.table import Table
from ..survival.solve_model import solve_model, solve_to_limit
from ..survival.thin_levels import set_apart, warn_of_thin_levels
from .model_frame import ModelTerms

# Keywords for `eq.solve`.
SolveOptions: TypeAlias = dict[str, Any]
# The rows of each kind that every level needs. The key describes a level without any, as in "no events".
NeededOutcomes: TypeAlias = dict[str, Flags]


def solve_options(frame: pd.DataFrame, options: SolveOptions) -> SolveOptions:
    """Return the user's keywords for `eq.solve`, with the columns that they name looked up."""
    table = Table.of(frame)
    columns = {}
    for key, given in options.items():
        if key in ("counts", "cluster"):
            is_name = isinstance(given, str)
            columns[key] = table.frame[table.find(given)].to_numpy() if is_name else without_index(table, given, key)
    weights = options.get("weights")
    columns["weights"] = weights_for_engine(table, weights, read_weights(table, weights))
    return options | columns


def sampling_options(options: SolveOptions) -> SolveOptions:
    """Return those of the keywords that also apply to an auxiliary fit on the same rows."""
    return {key: options.get(key) for key in ("weights", "counts", "device")}


def needed_outcomes(y: Floats, family: str) -> NeededOutcomes:
    """Return what every level needs: counts need events, and a binary outcome needs both of its values."""
    if family == "poisson":
        return {"no events": y > 0}
    is_binary = family == "logistic" or bool(np.all((y == 0) | (y == 1)))
    return {"no events": y > 0, "only events": y < 1} if is_binary else {}


def solve_regression(
    equation: eq.Equation,
    data: object,
    start: Floats,
    table: Table,
    terms: ModelTerms,
    options: SolveOptions,
    outcomes: NeededOutcomes | None = None,
    *,
    bounded: bool = False,
) -> eq.Fit:
    """Solve a model, and warn of its thin levels.

    A model with needed `outcomes` is taken to the limit where its coefficients diverge. `bounded` says that they
    cannot, as in a linear or a penalised model.
    """
    x = terms.matrix()
    options = {"names": terms.names, **options}
    if outcomes and not bounded:
        fit = solve_to_limit(equation, data, start, _may_diverge(x, outcomes), **options)
    else:
        fit = solve_model(equation, data, start, **options)
    warn_of_levels(table, x, terms.names, options, outcomes)
    return fit


def first_fit(
    equation: eq.Equation,
    data: object,
    start: Floats,
    terms: ModelTerms,
    outcomes: NeededOutcomes,
    options: SolveOptions,
) -> tuple[Floats, Floats]:
    """Fit a simpler model in silence, and return its estimates and a start for the full model.

    The start is those estimates, except that a coefficient which diverges keeps its value in `start`.
    """
    with eq.collect_warnings([]):
        diverges = _may_diverge(terms.matrix(), outcomes)
        fit = solve_to_limit(equation, data, start, diverges, names=terms.names, **options)
    return fit.params, np.where(np.isin(fit.names, fit.dropped), start, fit.params)


def warn_of_levels(
    table: Table, x: Floats, names: list[str], options: SolveOptions, outcomes: NeededOutcomes | None = None
) -> None:
    """Warn of the levels that lack a needed outcome, or that have only one row or cluster with a positive weight.

    The `options` are not checked here, so they must be those of a solve that has accepted them.
    """
    counted = np.ones(len(x), bool)
    for key in ("weights", "counts"):
        values = read_weights(table, options.get(key))
        if values is not None:
            counted &= values > 0
    cluster = None
    if options.get("cluster") is not None:
        cluster, _ = pd.factorize(pd.Series(options["cluster"]))
    warn_of_thin_levels(table, x, names, counted, outcomes or {}, cluster, "row" if cluster is None else "cluster")


def _may_diverge(x: Floats, outcomes: NeededOutcomes) -> bool:
    """Return whether the coefficients can move some rows while all those with a needed outcome stay."""
    return any(set_apart(x, marked)[0].any() for marked in outcomes.values())
