"""One column as a covariate: numbers, or a factor."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats
from ..files.limits import MOST_MODEL_COLUMNS
from ..files.table import Table, fold
from ..messages import listed, option

Covariate: TypeAlias = Floats | pd.Categorical
Levels: TypeAlias = list[str] | None  # None for numbers


def levels_of(values: Covariate) -> Levels:
    return list(values.categories) if isinstance(values, pd.Categorical) else None


def read_covariate(table: Table, name: str) -> Covariate:
    """A column as floats, or as a Categorical."""
    remedy = f"Fill it in, leave the covariate out, or for a trial ask for {option('complete_cases')}."
    table.refuse(name, table.missing(name), "is missing", remedy)
    if table.holds_dates(name):
        raise eq.DataError(f"The covariate {name!r} holds dates. Turn them into numbers, such as an age in years.")
    if not isinstance(table.frame[name].dtype, pd.CategoricalDtype):
        values = table.maybe_numbers(name)
        numeric = ~np.isnan(values)
        # A measurement with a stray word is a mistake; a few codes such as 1, 2 and >2 are a factor.
        stray = (
            numeric.any()
            and not numeric.all()
            and (len(np.unique(values[numeric])) > 10 or (~numeric).sum() <= max(1, 0.02 * len(values)))
        )
        if numeric.all() or stray:
            table.refuse(name, np.isinf(values), "is infinite", "Correct it.")
            return table.numbers(name)
    codes, levels = table.labels(name)
    if len(levels) > min(MOST_MODEL_COLUMNS, max(10, len(table) // 2)):
        raise eq.DataError(
            f"The covariate {name!r} has {len(levels)} different labels in {len(table)} rows, such as "
            f"{listed(map(repr, levels[:3]))}, and each would be a model column (the limit is {MOST_MODEL_COLUMNS}, or "
            "half the rows). If it is an id, leave it out; otherwise group its labels, or write it as plain numbers."
        )
    return pd.Categorical.from_codes(codes, levels)


def read_like(table: Table, name: str, levels: Levels) -> Covariate:
    """A new table's column, read as the fitted one was."""
    table.refuse(name, table.missing(name), "is missing", "Fill it in.")
    if levels is None:
        return table.numbers(name)
    known = {fold(level): k for k, level in enumerate(levels)}
    known |= {level: k for k, level in enumerate(levels)}
    codes = table.convert(name, lambda text: known.get(text, known.get(fold(text))))
    table.refuse(name, np.isnan(codes), "has a level that the fit has not seen", f"Use {listed(levels)}.")
    return pd.Categorical.from_codes(codes.astype(int), levels)


def check_width(columns: int, sources: Any) -> None:
    if columns > MOST_MODEL_COLUMNS:
        raise eq.DataError(
            f"The covariates {listed(sources)} make {columns} model columns, past the limit of {MOST_MODEL_COLUMNS}. "
            "Use fewer covariates, or group their labels."
        )
