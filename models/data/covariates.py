"""One column as a covariate: numbers, or a factor."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats
from ..files.cells import fold
from ..files.limits import MOST_MODEL_COLUMNS
from ..files.numbers import parse_number
from ..files.table import Table
from ..messages import DataWarning, listed, warn

Covariate: TypeAlias = Floats | pd.Categorical
Levels: TypeAlias = list[str] | None  # None for numbers
_AS_FACTOR = "For a factor, write C"
_MOST_CODES = 10
_CODE_NAME = re.compile(
    r"(site|cent(re|er)|inv|hospital|clinic|study|country)[ _.]?(id|no|code|gr\d*)?|.*[ _.](id|code)"
)
_IF_MISSING = "Fill it in, or leave the covariate out."


def levels_of(values: Covariate) -> Levels:
    return list(values.categories) if isinstance(values, pd.Categorical) else None


def read_covariate(table: Table, name: str) -> Covariate:
    """A column as floats, or as a Categorical."""
    column = table.column(name)
    table.require(name, _IF_MISSING)
    if column.kind == "date":
        raise eq.DataError(f"The covariate {name!r} holds dates. Turn them into numbers, such as an age in years.")
    if column.declared.varies:
        cause = f"The covariate {name!r} changes during follow-up, and each patient's first value was used."
        warn(cause, DataWarning, subject=name, severity="note")
    if _holds_numbers(table, name):
        values = table.numbers(name)
        table.refuse(name, np.isnan(values), "is missing", _IF_MISSING)
        table.refuse(name, np.isinf(values), "is infinite", "Correct it.")
        return values
    codes, levels = table.labels(name)
    if len(levels) > min(MOST_MODEL_COLUMNS, max(10, len(table) // 2)):
        raise eq.DataError(
            f"The covariate {name!r} has {len(levels)} different labels in {len(table)} rows, such as "
            f"{listed(map(repr, levels[:3]))}, and each would be a model column (the limit is {MOST_MODEL_COLUMNS}, or "
            "half the rows). If it is an id, leave it out; otherwise group its labels, or write it as plain numbers."
        )
    if not column.is_factor and not _is_code(name, levels) and _look_measured(levels):
        warn(
            f"The covariate {name!r} is stored as text, so its {len(levels)} values are labels and not numbers.",
            DataWarning,
            subject=name,
            remedy="If it is a measurement, store it as numbers.",
        )
    return pd.Categorical.from_codes(codes, levels)


def read_with_gaps(table: Table, name: str) -> Covariate:
    """The same for a column that is no covariate. An empty cell is NaN."""
    column = table.column(name)
    if column.declared.varies:
        warn(
            f"The column {name!r} changes during follow-up, but each patient's first value was used throughout.",
            DataWarning,
            subject=name,
            remedy="Give the time of each change, and the value after it, columns of their own.",
        )
    given = table.maybe_numbers(name)[~column.void] if column.kind is None else np.zeros(0)
    if column.kind == "label" or np.isnan(given).sum() > len(given) / 2:
        return pd.Categorical.from_codes(*table.labels(name))
    return table.numbers(name)


@contextlib.contextmanager
def as_factor() -> Iterator[None]:
    """Read a covariate that a formula makes a factor, without the advice to do so."""
    with eq.collect_warnings(noticed := list[eq.EqsolveWarning]()):
        yield
    for warning in noticed:
        if not warning.remedy.startswith(_AS_FACTOR):
            eq.warn(warning)


def _holds_numbers(table: Table, name: str) -> bool:
    """As the column's type says. Without a type, its cells and its name are all that there is to go by."""
    column = table.column(name)
    if column.kind:
        return column.kind != "label"
    values = table.maybe_numbers(name)
    numeric = ~np.isnan(values)
    if _is_code(name, table.texts(name)) and column.is_text and column.declared.origin != "text":
        return False
    if numeric.all():
        if _is_code(name, table.texts(name)) and len(np.unique(values)) > 2:
            term = name if str(name).isidentifier() else f"`{name}`"
            warn(
                f"The covariate {name!r} looks like a code, but was read as a number, with one slope.",
                DataWarning,
                subject=name,
                remedy=f"{_AS_FACTOR}({term}) in a formula.",
            )
        return True
    # A measurement with a stray word is a mistake; a few codes such as 1, 2 and >2 are a factor.
    few_words = (~numeric).sum() <= max(1, 0.02 * len(values))
    return bool(numeric.any() and (len(np.unique(values[numeric])) > _MOST_CODES or few_words))


def _is_code(name: str, texts: list[str]) -> bool:
    return bool(_CODE_NAME.fullmatch(fold(name))) or any(re.fullmatch(r"0\d+", text) for text in texts)


def _look_measured(levels: list[str]) -> bool:
    numbers = [parse_number(level, ".") for level in levels]
    if None in numbers:
        return False
    return len(levels) > _MOST_CODES or any("." in level for level in levels)


def read_like(table: Table, name: str, levels: Levels) -> Covariate:
    """A new table's column, read as the fitted one was."""
    if levels is not None and not table.column(name).is_numeric:
        table = table.declaring(missing=frozenset())  # a fitted level may be "NA"
    table.require(name, "Fill it in.")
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
