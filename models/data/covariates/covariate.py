"""Read one column as a covariate: numbers, or a factor."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Floats
from ...files.cells import fold
from ...files.limits import MOST_MODEL_COLUMNS
from ...files.numbers import parse_number
from ...files.table import Table
from ...messages import DataWarning, listed, warn

Covariate: TypeAlias = Floats | pd.Categorical
# A factor's levels, or None for numbers.
Levels: TypeAlias = list[str] | None

IF_MISSING = "Fill it in, or leave the covariate out."
_AS_FACTOR = "For a factor, write C"
# A column with more distinct numbers than this holds measurements, and not codes.
_MOST_CODES = 10
# However few rows a table has, a factor may have this many levels.
_LEVELS_ALWAYS_ALLOWED = 10
# Up to this share of words among numbers are taken for mistakes, and not for labels.
_STRAY_WORDS = 0.02
_CODE_NAME = re.compile(
    r"(site|cent(re|er)|inv|hospital|clinic|study|country)[ _.]?(id|no|code|gr\d*)?|.*[ _.](id|code)"
)


def levels_of(values: Covariate) -> Levels:
    return list(values.categories) if isinstance(values, pd.Categorical) else None


def read_covariate(table: Table, name: str) -> Covariate:
    """Return a column as floats or as a Categorical. No cell may be missing."""
    column = table.column(name)
    table.require(name, IF_MISSING)
    if column.kind == "date":
        raise eq.DataError(f"The covariate {name!r} holds dates. Turn them into numbers, such as an age in years.")
    if column.declared.varies:
        cause = f"The covariate {name!r} changes during follow-up, and each patient's first value was used."
        warn(cause, DataWarning, subject=name, severity="note")
    if not _holds_numbers(table, name):
        return _read_factor(table, name)
    values = table.numbers(name)
    table.refuse(name, np.isnan(values), "is missing", IF_MISSING)
    table.refuse(name, np.isinf(values), "is infinite", "Correct it.")
    return values


def read_with_gaps(table: Table, name: str) -> Covariate:
    """Return a column that is no covariate as floats or as a Categorical, with NaN for an empty cell."""
    column = table.column(name)
    if column.declared.varies:
        warn(
            f"The column {name!r} changes during follow-up, but each patient's first value was used throughout.",
            DataWarning,
            subject=name,
            remedy="Give the time of each change, and the value after it, columns of their own.",
        )
    holds_labels = column.kind == "label"
    if column.kind is None:
        is_word = np.isnan(table.maybe_numbers(name)[~column.missing_or_na])
        holds_labels = is_word.sum() > len(is_word) / 2
    if holds_labels:
        return pd.Categorical.from_codes(*table.labels(name))
    return table.numbers(name)


def read_as_fitted(table: Table, name: str, levels: Levels) -> Covariate:
    """Return a new table's column as numbers, or as a factor with the `levels` of the fit."""
    if levels is not None and not table.column(name).is_numeric:
        # A fitted level may be "NA", so no word counts as missing.
        table = table.declaring(missing=frozenset())
    table.require(name, "Fill it in.")
    if levels is None:
        return table.numbers(name)
    # The exact spellings come second, so that they win where two levels differ only in their case.
    code_of = {fold(level): code for code, level in enumerate(levels)}
    code_of |= {level: code for code, level in enumerate(levels)}
    codes = table.convert(name, lambda text: code_of.get(text, code_of.get(fold(text))))
    table.refuse(name, np.isnan(codes), "has a level that the fit has not seen", f"Use {listed(levels)}.")
    return pd.Categorical.from_codes(codes.astype(int), levels)


@contextlib.contextmanager
def without_factor_advice() -> Iterator[None]:
    """Hold back the advice to write C(), while reading a covariate that a formula already makes a factor."""
    noticed: list[eq.EqsolveWarning] = []
    with eq.collect_warnings(noticed):
        yield
    for warning in noticed:
        if not warning.remedy.startswith(_AS_FACTOR):
            eq.warn(warning)


def check_width(columns: int, covariates: Iterable[str]) -> None:
    """Refuse covariates that make too many model columns."""
    if columns > MOST_MODEL_COLUMNS:
        raise eq.DataError(
            f"The covariates {listed(covariates)} make {columns} model columns, past the limit of "
            f"{MOST_MODEL_COLUMNS}. Use fewer covariates, or group their labels."
        )


def _read_factor(table: Table, name: str) -> pd.Categorical:
    codes, levels = table.labels(name)
    most_levels = min(MOST_MODEL_COLUMNS, max(_LEVELS_ALWAYS_ALLOWED, len(table) // 2))
    if len(levels) > most_levels:
        raise eq.DataError(
            f"The covariate {name!r} has {len(levels)} different labels in {len(table)} rows, such as "
            f"{listed(map(repr, levels[:3]))}, and each would be a model column (the limit is {MOST_MODEL_COLUMNS}, or "
            "half the rows). If it is an id, leave it out; otherwise group its labels, or write it as plain numbers."
        )
    if not table.column(name).is_factor and not _looks_like_code(name, levels) and _look_measured(levels):
        warn(
            f"The covariate {name!r} is stored as text, so its {len(levels)} values are labels and not numbers.",
            DataWarning,
            subject=name,
            remedy="If it is a measurement, store it as numbers.",
        )
    return pd.Categorical.from_codes(codes, levels)


def _holds_numbers(table: Table, name: str) -> bool:
    """Return whether a column holds numbers, as its type says. Without a type, judge by its cells and its name."""
    column = table.column(name)
    if column.kind:
        return column.kind != "label"
    values = table.maybe_numbers(name)
    is_number = ~np.isnan(values)
    is_code = _looks_like_code(name, table.texts(name))
    # In a text file every cell is text. Anywhere else, somebody chose to store the code as text.
    if is_code and column.is_text and column.declared.origin != "text":
        return False
    if is_number.all():
        # With two values, one slope is the same model as a factor.
        if is_code and len(np.unique(values)) > 2:
            _advise_a_factor(name)
        return True
    # A measurement with a stray word is a mistake; a few codes such as 1, 2 and >2 are a factor.
    has_few_words = (~is_number).sum() <= max(1, _STRAY_WORDS * len(values))
    has_many_numbers = len(np.unique(values[is_number])) > _MOST_CODES
    return bool(is_number.any() and (has_many_numbers or has_few_words))


def _advise_a_factor(name: str) -> None:
    term = name if str(name).isidentifier() else f"`{name}`"
    warn(
        f"The covariate {name!r} looks like a code, but was read as a number, with one slope.",
        DataWarning,
        subject=name,
        remedy=f"{_AS_FACTOR}({term}) in a formula.",
    )


def _looks_like_code(name: str, texts: list[str]) -> bool:
    """Return whether a column has a name such as SITEID, or a number with a leading zero."""
    return bool(_CODE_NAME.fullmatch(fold(name))) or any(re.fullmatch(r"0\d+", text) for text in texts)


def _look_measured(levels: list[str]) -> bool:
    """Return whether the levels are all numbers, and are many or have decimals."""
    if any(parse_number(level, ".") is None for level in levels):
        return False
    return len(levels) > _MOST_CODES or any("." in level for level in levels)
