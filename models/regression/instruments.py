"""Instrumental variables."""

from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, record
from ..data.weights import past_weightless
from ..files.table import Table
from .fitting import solve_regression
from .formulas import Terms, conditioner, outcome_and_terms, solve_options


@record
class Instrumented:
    y: AnyArray
    x: AnyArray
    z: AnyArray


@eq.equation
def first_stage(pi: Array, unit: Instrumented) -> AnyArray:
    return unit.z[:, None] * (unit.x - unit.z @ pi)


@eq.equation(nuisances={"pi": eq.Nuisance(first_stage, lambda d: np.zeros((d.z.shape[1], d.x.shape[1])))})
def second_stage(beta: Array, unit: Instrumented, pi: Array) -> AnyArray:
    return unit.z @ pi * (unit.y - unit.x @ beta)


@past_weightless
def two_stage_least_squares(frame: pd.DataFrame, formula: str, instruments: str, **options: Any) -> eq.Fit:
    """Σ x̂ (y − x'β) = 0, where x̂ is the least-squares fit of x on the instruments.

    `instruments` lists every exogenous term, as in `"y ~ a + w"` with `"z + w"`. The default variance accounts
    for the first stage; `variance="plug-in"` gives the textbook robust one. They agree unless there are more
    instruments than terms.
    """
    table = Table.of(frame)
    (y, terms), exogenous = outcome_and_terms(table, formula), Terms.of(table, instruments)
    if len(exogenous.names) < len(terms.names):
        raise eq.DataError(
            f"{len(exogenous.names)} instruments cannot identify {len(terms.names)} coefficients. List the exogenous "
            "covariates among the instruments too."
        )
    z = exogenous.matrix()
    data = Instrumented(y, terms.matrix(), z @ conditioner(z))
    return solve_regression(second_stage, data, np.zeros(len(terms.names)), table, terms, solve_options(frame, options))
