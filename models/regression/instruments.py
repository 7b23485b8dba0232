"""Instrumental variables by two-stage least squares, with the first stage as a nuisance of the second."""

from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, record
from ..data.sampling_weights import allows_gaps_at_zero_weight
from ..files.table import Table
from .model_frame import ModelTerms, conditioner, outcome_and_terms
from .solve_regression import solve_options, solve_regression


@record
class InstrumentData:
    """The outcome `y`, its model's terms `x`, and the instruments `z`."""

    y: AnyArray
    x: AnyArray
    z: AnyArray


@eq.equation
def first_stage(pi: Array, unit: InstrumentData) -> AnyArray:
    """Regress each term on the instruments. π has a row for each instrument, and a column for each term."""
    return unit.z[:, None] * (unit.x - unit.z @ pi)


def _first_stage_start(data: InstrumentData) -> Floats:
    return np.zeros((data.z.shape[1], data.x.shape[1]))


@eq.equation(nuisances={"pi": eq.Nuisance(first_stage, _first_stage_start)})
def second_stage(beta: Array, unit: InstrumentData, pi: Array) -> AnyArray:
    return unit.z @ pi * (unit.y - unit.x @ beta)


@allows_gaps_at_zero_weight
def two_stage_least_squares(frame: pd.DataFrame, formula: str, instruments: str, **options: Any) -> eq.Fit:
    """Solve Σ x̂ (y − x'β) = 0, where x̂ is the least-squares fit of x on the instruments.

    `instruments` lists every exogenous term, as in `"y ~ a + w"` with `"z + w"`. The default variance accounts
    for the first stage; `variance="plug-in"` gives the textbook robust one. They agree unless there are more
    instruments than terms.
    """
    table = Table.of(frame)
    y, terms = outcome_and_terms(table, formula)
    exogenous = ModelTerms.of(table, instruments)
    if len(exogenous.names) < len(terms.names):
        raise eq.DataError(
            f"{len(exogenous.names)} instruments cannot identify {len(terms.names)} coefficients. List the exogenous "
            "covariates among the instruments too."
        )
    z = exogenous.matrix()
    data = InstrumentData(y, terms.matrix(), z @ conditioner(z))
    start = np.zeros(len(terms.names))
    return solve_regression(second_stage, data, start, table, terms, solve_options(frame, options))
