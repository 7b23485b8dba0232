"""Solving a regression, whose levels may have one row or one kind of outcome."""

from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats
from ..data.weights import read_weights
from ..files.table import Table
from ..survival.solving import solve_model, solve_to_limit
from ..survival.thin_levels import set_apart, warn_of_thin_levels
from .formulas import Terms

Outcomes = dict[str, Flags]  # the rows of each kind that every level needs, by the words for a level without any


def needed_outcomes(y: Floats, family: str) -> Outcomes:
    """Counts need events, and a binary outcome both of its values."""
    if family == "poisson":
        return {"no events": y > 0}
    is_binary = family == "logistic" or bool(np.all((y == 0) | (y == 1)))
    return {"no events": y > 0, "only events": y < 1} if is_binary else {}


def solve_regression(
    equation: eq.Equation,
    data: Any,
    start: Floats,
    table: Table,
    terms: Terms,
    options: dict[str, Any],
    outcomes: Outcomes | None = None,
    bounded: bool = False,
) -> eq.Fit:
    """Unless its coefficients are `bounded`, a model with `outcomes` is taken to the limit where they diverge."""
    x, options = terms.matrix(), {"names": terms.names, **options}
    if outcomes and not bounded:
        fit = solve_to_limit(equation, data, start, _may_diverge(x, outcomes), **options)
    else:
        fit = solve_model(equation, data, start, **options)
    warn_of_levels(table, x, terms.names, options, outcomes)
    return fit


def first_fit(
    equation: eq.Equation, data: Any, start: Floats, terms: Terms, outcomes: Outcomes, options: dict[str, Any]
) -> tuple[Floats, Floats]:
    """A simpler model's estimates, and from them a start, in which coefficients that diverge have not yet set out."""
    with eq.collect_warnings([]):
        diverges = _may_diverge(terms.matrix(), outcomes)
        fit = solve_to_limit(equation, data, start, diverges, names=terms.names, **options)
    return fit.params, np.where(np.isin(fit.names, fit.dropped), start, fit.params)


def warn_of_levels(
    table: Table, x: Floats, names: list[str], options: dict[str, Any], outcomes: Outcomes | None = None
) -> None:
    """`options` are those of a solve that has accepted them."""
    counted = np.ones(len(x), bool)
    for key in ("weights", "counts"):
        if (values := read_weights(table, options.get(key))) is not None:
            counted &= values > 0
    cluster = None if options.get("cluster") is None else pd.factorize(pd.Series(options["cluster"]))[0]
    warn_of_thin_levels(table, x, names, counted, outcomes or {}, cluster, "row" if cluster is None else "cluster")


def _may_diverge(x: Floats, outcomes: Outcomes) -> bool:
    return any(set_apart(x, marked)[0].any() for marked in outcomes.values())
