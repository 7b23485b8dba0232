"""Weights, and other values for each row that come beside a table."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats
from ..files.table import Table
from ..messages import DataWarning, listed, warn

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def read_weights(table: Table, weights: Any) -> Floats | None:
    """Sampling weights, from a column's name, an array or estimated weights."""
    if weights is None:
        return None
    values = weights.values if isinstance(weights, eq.EstimatedWeights) else weights
    if isinstance(values, str):
        values = table.numbers(values)
    elif np.shape(values) == (len(table),):
        values = pd.to_numeric(pd.Series(aligned(table, values, "weights")), errors="coerce")
        values = values.to_numpy(np.float64, na_value=np.nan, copy=True)
    else:
        raise eq.DataError(
            f"There are {len(table)} rows but {np.size(values)} weights. Give one for each, or name a column."
        )
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise eq.DataError(f"The weights are negative or missing in {table.where(bad)}. Give numbers of 0 or more.")
    return values


def for_engine(table: Table, given: Any, values: Floats | None) -> Any:
    """The weights with a DataFrame's index, by which the engine tells whether two fits are on the same rows."""
    if isinstance(given, eq.EstimatedWeights):
        return given
    return values if table.is_from_file else pd.Series(1.0 if values is None else values, table.frame.index)


def aligned(table: Table, values: Any, name: str) -> Any:
    """`values` without an index. It must not contradict the table's, since rows are matched by position."""
    if not isinstance(values, pd.Series):
        return values
    own, other, counting = table.frame.index, values.index, pd.RangeIndex(len(table))
    if len(own) == len(other) and not own.equals(other) and not (table.is_from_file and other.equals(counting)):
        cause = f"The indexes of the table and of {name} disagree: {listed(own, 3)} against {listed(other, 3)}."
        remedy = "Put them in one order with .loc or .reindex. If they are matched by position, pass .to_numpy()."
        if set(own) == set(other) or not (own.equals(counting) or other.equals(counting)):
            raise eq.DataError(f"{cause} {remedy}")
        warn(f"{cause} They were matched by position.", DataWarning, subject=name, remedy=remedy)
    return values.to_numpy()


def past_weightless(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a model of a DataFrame, its first argument, have missing cells in rows whose weight is 0."""

    @functools.wraps(function)
    def called(*arguments: Any, **keywords: Any) -> Result:
        frame, weights = arguments[0] if arguments else keywords.get("frame"), keywords.get("weights")
        try:
            return function(*arguments, **keywords)
        except eq.DataError:  # one that has another cause comes again below
            if weights is None or not isinstance(frame, pd.DataFrame):
                raise
        weightless = np.asarray(read_weights(Table.of(frame), weights) == 0)
        filled = _filled(frame, weightless, [keywords.get("cluster"), keywords.get("id")])
        if arguments:
            return function(filled, *arguments[1:], **keywords)
        return function(**keywords | {"frame": filled})  # type: ignore[call-arg]

    return called


def _filled(frame: pd.DataFrame, weightless: Flags, kept: list[Any]) -> pd.DataFrame:
    """With values from the other rows, in turn, so that a factor's levels and a column's mean hardly change."""
    filled = frame.copy()
    for k, (name, column) in enumerate(frame.items()):
        gaps, donors = column.isna().to_numpy() & weightless, np.flatnonzero(column.notna().to_numpy() & ~weightless)
        if gaps.any() and len(donors) and name not in [one for one in kept if isinstance(one, str)]:
            source = np.arange(len(frame))
            source[gaps] = np.resize(donors, gaps.sum())
            filled.isetitem(k, column.iloc[source].set_axis(frame.index))
    return filled
