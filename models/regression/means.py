"""Means and ratios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Array, Data
from ..files.table import Table
from .formulas import complete_numbers, solve_options


@eq.equation
def mean_equation(mu: Array, unit: Data) -> Array:
    return unit["y"] - mu


@eq.equation
def ratio_equation(ratio: Array, unit: Data) -> Array:
    return unit["y"] - ratio * unit["x"]


def mean(frame: pd.DataFrame, columns: str | Sequence[str], **options: Any) -> eq.Fit:
    """The mean of each column: Σ (y − μ) = 0."""
    table, names = Table.of(frame), [columns] if isinstance(columns, str) else list(columns)
    y = np.column_stack([complete_numbers(table, name) for name in names])
    return eq.solve(mean_equation, {"y": y}, y.mean(axis=0), names=names, **solve_options(frame, options))


def ratio(frame: pd.DataFrame, numerator: str, denominator: str, **options: Any) -> eq.Fit:
    """The ratio of two means: Σ (y − ρx) = 0. `confint(method="score")` gives Fieller's interval."""
    table = Table.of(frame)
    data = {"y": complete_numbers(table, numerator), "x": complete_numbers(table, denominator)}
    return eq.solve(ratio_equation, data, 0.0, names=[f"{numerator} / {denominator}"], **solve_options(frame, options))
