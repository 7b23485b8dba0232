"""Numbers that are stored as decimals or in single precision, as the doubles that they stand for."""

import decimal
import numbers

import numpy as np
import pandas as pd
from pandas.api import types

from ..arrays import Floats

_LARGEST_EXACT = 2**53  # Up to here a double holds every whole number.


def is_number(value: object) -> bool:
    """Return whether a cell is stored as a number, and not as text, a flag or a duration."""
    return isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool | np.timedelta64)


def is_single(cells: pd.Series) -> bool:
    """Return whether cells are stored with less than double precision."""
    dtype = cells.dtype.subtype if isinstance(cells.dtype, pd.SparseDtype) else cells.dtype
    return types.is_float_dtype(dtype) and dtype.itemsize < 8


def as_doubles(cells: pd.Series) -> pd.Series:
    """Turn decimals and single precision into the doubles that they stand for. Other cells stay as they are."""
    if isinstance(cells.dtype, pd.SparseDtype):
        cells = cells.sparse.to_dense()
    if is_single(cells):
        return pd.Series(_as_written(cells), cells.index, name=cells.name)
    if cells.dtype.kind != "O" or not _holds_decimals(cells):
        return cells
    values = np.array([np.nan if pd.isna(cell) else float(cell) for cell in cells])
    if np.any(np.abs(values) >= _LARGEST_EXACT):
        # These are ids, which doubles would run together.
        return cells.astype(object)
    return pd.Series(values, cells.index, name=cells.name)


def matched_in_single(values: Floats, known: list[Floats]) -> Floats:
    """Replace each of `values` by a `known` one that is the same in single precision, if possible of its own row.

    Times that were equal stay tied in this way, although only some of their columns were stored in single precision.
    """
    if not known or not len(values):
        return values
    rounded = values.astype(np.float32)
    every = np.concatenate(known)
    singles, first = np.unique(every.astype(np.float32), return_index=True)
    nearest = np.minimum(np.searchsorted(singles, rounded), len(singles) - 1)
    matched = np.where(singles[nearest] == rounded, every[first[nearest]], values)
    # A match in the same row overrides one elsewhere, and the first column has the last word.
    for column in reversed(known):
        matched = np.where(column.astype(np.float32) == rounded, column, matched)
    return matched


def _holds_decimals(cells: pd.Series) -> bool:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return False
    return types.infer_dtype(cells.astype(object), skipna=True) == "decimal"


def _as_written(cells: pd.Series) -> Floats:
    """Take the shortest decimal for each value, so that 12.3 is not 12.30000019, and equals a 12.3 from elsewhere."""
    import pyarrow

    singles = cells.to_numpy(dtype=np.float32, na_value=np.nan)
    shortest = pyarrow.array(singles).cast("string").cast("float64").to_numpy()
    # A whole number is exact as it stands, while the shortest decimal of a large one may end in other digits.
    return np.where(singles == np.round(singles), singles, shortest)
