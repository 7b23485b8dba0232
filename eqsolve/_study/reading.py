"""What a study keeps of one analysis of one data set."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, EqsolveWarning, collect_warnings

FIGURES = ["estimate", "se", "lower", "upper"]
Figures = dict[str, float]


class Outcome(NamedTuple):
    figures: dict[str, Figures]  # by parameter, whose name may be empty
    error: str = ""
    warnings: str = ""


class Unreadable(DataError):
    """A fault in the study's own code, which every replicate would repeat."""


def attempt(name: str, analysis: Callable[[Any], Any], data: Any) -> Outcome:
    caught: list[EqsolveWarning] = []
    try:
        with collect_warnings(caught):  # a fit may find its interval only when it is read
            figures, error = _read(analysis(data), name), ""
    except Unreadable:
        raise
    except Exception as fault:
        figures, error = {}, described(fault)
    return Outcome(figures, error, " ".join(dict.fromkeys(map(str, caught))))


def described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _read(result: Any, name: str) -> dict[str, Figures]:
    """A model's `for_study()` goes before its summary, whose columns are its own."""
    if result is None:
        raise DataError("The analysis returned None.")
    table = result
    if hasattr(result, "for_study"):
        table = result.for_study()
    elif callable(getattr(result, "summary", None)):
        table = result.summary()
    if isinstance(table, pd.DataFrame) and "estimate" in table and len(table):
        kept = table[[column for column in FIGURES if column in table]]
        return {_label(parameter): _numbers(row, name) for parameter, row in kept.iterrows()}
    if isinstance(result, pd.Series) and "estimate" in result:
        return {"": _numbers(result[[column for column in FIGURES if column in result]], name)}
    if isinstance(result, Mapping):
        return {"": _numbers(result, name)}
    is_array = hasattr(result, "shape")
    if isinstance(result, numbers.Real) or (is_array and result.shape == ()):
        return {"": _numbers({"estimate": result}, name)}
    if (isinstance(result, tuple | list) and len(result) == 3) or (is_array and result.shape == (3,)):
        return {"": _numbers(dict(zip(["estimate", "lower", "upper"], result, strict=True)), name)}
    if isinstance(table, pd.DataFrame | pd.Series):
        raise Unreadable(
            f"The analysis {name!r} returned a table without `estimate`. Return one fit, or rename a column."
        )
    raise Unreadable(
        f"The analysis {name!r} returned a {type(result).__name__}, which a study cannot read. Return one fit, "
        "(estimate, lower, upper), or a dict of numbers."
    )


def _label(parameter: Any) -> str:
    parts = parameter if isinstance(parameter, tuple) else [parameter]
    return ", ".join(str(part) for part in parts if not pd.isna(part))


def _numbers(values: Any, name: str) -> Figures:
    try:
        figures = {str(key): float(np.asarray(value, dtype=float).item()) for key, value in values.items()}
    except (TypeError, ValueError):
        raise Unreadable(f"The analysis {name!r} returned {values!r}. Give one number for each figure.") from None
    if ("lower" in figures) != ("upper" in figures) or figures.get("lower", 0) > figures.get("upper", 0):
        raise Unreadable(f"The analysis {name!r} returned {figures}. Give both ends of the interval, the lower first.")
    return figures
