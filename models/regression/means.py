"""Means and ratios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, record
from ..data.weights import past_weightless
from ..files.table import Table
from ..survival.solving import solve_model
from .formulas import complete_numbers, solve_options


@record
class Values:
    y: AnyArray


@record
class Pair:
    y: AnyArray
    x: AnyArray


@eq.equation
def mean_equation(mu: Array, unit: Values) -> AnyArray:
    return unit.y - mu


@eq.equation
def ratio_equation(ratio: Array, unit: Pair) -> AnyArray:
    return unit.y - ratio * unit.x


@past_weightless
def mean(frame: pd.DataFrame, columns: str | Sequence[str], **options: Any) -> eq.Fit:
    """The mean of each column: Σ (y − μ) = 0."""
    table, names = Table.of(frame), [columns] if isinstance(columns, str) else list(columns)
    y = np.column_stack([complete_numbers(table, name) for name in names])
    return solve_model(mean_equation, Values(y), y.mean(axis=0), names=names, **solve_options(frame, options))


@past_weightless
def ratio(frame: pd.DataFrame, numerator: str, denominator: str, **options: Any) -> eq.Fit:
    """The ratio of two means: Σ (y − ρx) = 0. `confint(method="score")` gives Fieller's interval."""
    table = Table.of(frame)
    data = Pair(complete_numbers(table, numerator), complete_numbers(table, denominator))
    return solve_model(
        ratio_equation, data, 0.0, names=[f"{numerator} / {denominator}"], **solve_options(frame, options)
    )
