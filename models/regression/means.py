"""Means of columns, and the ratio of two means."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, record
from ..data.sampling_weights import allows_gaps_at_zero_weight
from ..files.table import Table
from ..survival.solve_model import solve_model
from .model_frame import complete_numbers
from .solve_regression import solve_options


@record
class MeanData:
    """The values `y`, with a column for each mean."""

    y: AnyArray


@record
class RatioOfMeansData:
    """The numerator `y` and the denominator `x`."""

    y: AnyArray
    x: AnyArray


@eq.equation
def mean_equation(mu: Array, unit: MeanData) -> AnyArray:
    return unit.y - mu


@eq.equation
def ratio_equation(ratio: Array, unit: RatioOfMeansData) -> AnyArray:
    return unit.y - ratio * unit.x


@allows_gaps_at_zero_weight
def mean(frame: pd.DataFrame, columns: str | Sequence[str], **options: Any) -> eq.Fit:
    """Estimate the mean of each column: Σ (y − μ) = 0."""
    table = Table.of(frame)
    names = [columns] if isinstance(columns, str) else list(columns)
    y = np.column_stack([complete_numbers(table, name) for name in names])
    return solve_model(mean_equation, MeanData(y), y.mean(axis=0), names=names, **solve_options(frame, options))


@allows_gaps_at_zero_weight
def ratio(frame: pd.DataFrame, numerator: str, denominator: str, **options: Any) -> eq.Fit:
    """Estimate the ratio of two means: Σ (y − ρx) = 0. `confint(method="score")` gives Fieller's interval."""
    table = Table.of(frame)
    data = RatioOfMeansData(y=complete_numbers(table, numerator), x=complete_numbers(table, denominator))
    names = [f"{numerator} / {denominator}"]
    return solve_model(ratio_equation, data, start=0.0, names=names, **solve_options(frame, options))
