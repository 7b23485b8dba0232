"""Numbers as doubles, however they are written or stored.

Text may have a decimal point or a decimal comma, and separators of thousands. Stored numbers may be decimals, or in
single precision.
"""

import decimal
import numbers
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from ..arrays import Floats

_MINUS_SIGN = "\u2212"
# Besides the mark that is not the decimal one, a space or an apostrophe may separate thousands.
_GAP = r"[ '\u2019]"
# For each decimal mark: a sign, the whole part in groups of three or without any, the fraction, and an exponent.
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?[0-9])([1-9][0-9]{{0,2}}((?:[{other}]|{_GAP})[0-9]{{3}})+|[0-9]*)"
        rf"([{mark}][0-9]*)?([eE][+-]?[0-9]+)?"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_GROUPING = {".": re.compile(f",|{_GAP}"), ",": re.compile(rf"\.|{_GAP}")}


def parse_number(text: str, decimal: str) -> float | None:
    """Return the number that `text` is with this decimal mark, or None if it is no number."""
    text = text.replace(_MINUS_SIGN, "-")
    if not _PATTERNS[decimal].fullmatch(text):
        return float(text) if text.lower() in ("inf", "-inf") else None
    return float(_GROUPING[decimal].sub("", text).replace(",", "."))


def decimal_marks(texts: Iterable[str]) -> tuple[set[str], str | None]:
    """Return the marks that some of `texts` plainly use, and a text that reads as a different number with each."""
    marks = set()
    ambiguous = None
    for text in texts:
        if "." in text or "," in text:
            possible = [mark for mark in ".," if _PATTERNS[mark].fullmatch(text.replace(_MINUS_SIGN, "-"))]
            if len(possible) == 1:
                marks.update(possible)
            elif possible:
                ambiguous = ambiguous or text
    return marks, ambiguous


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
