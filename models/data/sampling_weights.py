"""Read sampling weights, and other values for each row that are given apart from a table."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ..arrays import Flags, Floats, HostArray
from ..files.table import Table
from ..messages import DataWarning, listed, warn

# A column's name, or a value for each row.
RowValues: TypeAlias = str | ArrayLike | pd.Series
GivenWeights: TypeAlias = RowValues | eq.EstimatedWeights | None
EngineWeights: TypeAlias = Floats | pd.Series | eq.EstimatedWeights | None

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Values = TypeVar("Values")


def read_weights(table: Table, weights: GivenWeights) -> Floats | None:
    """Return checked sampling weights, from a column's name, an array or estimated weights."""
    if weights is None:
        return None
    given = weights.values if isinstance(weights, eq.EstimatedWeights) else weights
    if isinstance(given, str):
        values = table.numbers(given)
    elif np.shape(given) == (len(table),):
        numbers = pd.to_numeric(pd.Series(without_index(table, given, "weights")), errors="coerce")
        values = numbers.to_numpy(np.float64, na_value=np.nan, copy=True)
    else:
        raise eq.DataError(
            f"There are {len(table)} rows but {np.size(given)} weights. Give one for each, or name a column."
        )
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        raise eq.DataError(f"The weights are negative or missing in {table.where(bad)}. Give numbers of 0 or more.")
    return values


def weights_for_engine(table: Table, given: GivenWeights, values: Floats | None) -> EngineWeights:
    """Return the weights with a DataFrame's index, by which the engine tells whether two fits are on the same rows."""
    if isinstance(given, eq.EstimatedWeights):
        return given
    if table.is_from_file:
        return values
    return pd.Series(1.0 if values is None else values, table.frame.index)


def without_index(table: Table, values: Values, name: str) -> Values | HostArray:
    """Return `values` without an index. It must not contradict the table's, since rows are matched by position."""
    if not isinstance(values, pd.Series):
        return values
    _check_index(table, values.index, name)
    return values.to_numpy()


def _check_index(table: Table, index: pd.Index, name: str) -> None:
    own = table.frame.index
    default = pd.RangeIndex(len(table))
    if len(own) != len(index) or own.equals(index):
        return
    # A file's rows are numbered by their lines, which no index of the user's would follow.
    if table.is_from_file and index.equals(default):
        return
    cause = f"The indexes of the table and of {name} disagree: {listed(own, 3)} against {listed(index, 3)}."
    remedy = "Put them in one order with .loc or .reindex. If they are matched by position, pass .to_numpy()."
    is_reordered = set(own) == set(index)
    one_is_unlabelled = own.equals(default) or index.equals(default)
    if is_reordered or not one_is_unlabelled:
        raise eq.DataError(f"{cause} {remedy}")
    warn(f"{cause} They were matched by position.", DataWarning, subject=name, remedy=remedy)


def allows_gaps_at_zero_weight(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a model of a DataFrame, its first argument, have missing cells in rows whose weight is 0.

    The model is first tried as it is. If it refuses the data, it is tried again with those cells filled in.
    """

    @functools.wraps(function)
    def called(*arguments: Any, **keywords: Any) -> Result:
        frame = arguments[0] if arguments else keywords.get("frame")
        weights = keywords.get("weights")
        try:
            return function(*arguments, **keywords)
        except eq.DataError:  # An error that has another cause comes again below.
            if weights is None or not isinstance(frame, pd.DataFrame):
                raise
        table = Table.of(frame)
        weightless = np.asarray(read_weights(table, weights) == 0)
        labels = [keywords[key] for key in ("cluster", "id") if isinstance(keywords.get(key), str)]
        filled = _filled(table.frame, weightless, untouched=labels)
        if arguments:
            return function(filled, *arguments[1:], **keywords)
        return function(**keywords | {"frame": filled})  # type: ignore[call-arg]

    return called


def _filled(frame: pd.DataFrame, weightless: Flags, untouched: list[str]) -> pd.DataFrame:
    """Fill the gaps of weightless rows from the other rows, in turn, so that levels and means hardly change."""
    filled = frame.copy()
    for position, (name, column) in enumerate(frame.items()):
        gaps = column.isna().to_numpy() & weightless
        donors = np.flatnonzero(column.notna().to_numpy() & ~weightless)
        if gaps.any() and len(donors) and name not in untouched:
            source = np.arange(len(frame))
            source[gaps] = np.resize(donors, gaps.sum())
            filled.isetitem(position, column.iloc[source].set_axis(frame.index))
    return filled
