"""One column: what its source says of it, its type, and its missing cells."""

import dataclasses
import datetime
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ..arrays import Flags, Floats, HostArray, Ints
from .cells import key, tidy
from .dates import day_number, looks_like_date

Kind = Literal["number", "date", "label", "flag"]
# In a typed file every column has a type. In the others, text may stand for anything.
Origin = Literal["typed", "text", "workbook", "frame"]
_USUAL_MISSING = frozenset({".", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "\\n"})


@dataclasses.dataclass(frozen=True)
class Declared:
    """What the source, or the user, says of a column."""

    origin: Origin = "frame"
    missing: frozenset[str] | None = None  # the keys of the cells that mean missing, in place of the usual words
    decimal: str | None = None
    # The mark to assume where no number shows it; None where "1.234" could well be a thousand.
    usual_decimal: str | None = "."
    codes: dict[str, Any] = dataclasses.field(default_factory=dict)  # for value labels, each label's code
    kind: Kind | None = None  # where the cells do not show it
    period: str = ""  # such as "months", for dates that are not exact to the day
    single: bool = False  # whether the numbers were stored in single precision
    fault: str = ""  # why it cannot be read, and the remedy
    varies: bool = False  # whether these are the first of several values for each patient


class Distinct(NamedTuple):
    positions: Ints  # each row's place among the values; -1 if it is missing
    values: list[Any]
    texts: list[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """Cells with their declaration. `marks` tells of empty cells that are not plainly so, such as Stata's `.a`."""

    cells: pd.Series
    declared: Declared
    marks: HostArray | None = None

    @functools.cached_property
    def kind(self) -> Kind | None:
        """The type, or None for text that could be numbers or labels."""
        dtype = self.cells.dtype
        if self.declared.kind:
            return self.declared.kind
        if types.is_bool_dtype(dtype):
            return "flag"
        if self.is_numeric or types.is_timedelta64_dtype(dtype):
            return "number"
        if types.is_datetime64_any_dtype(dtype):
            return "date"
        dated = [looks_like_date(text) for text in self.distinct.texts[:50]]
        labels = self.is_factor or (self.declared.origin == "typed" and self.is_text)
        if sum(dated) > (len(dated) / 2 if labels else 0):
            return "date"
        return "label" if labels else None

    @property
    def is_numeric(self) -> bool:
        return types.is_numeric_dtype(self.cells.dtype)

    @property
    def is_factor(self) -> bool:
        return isinstance(self.cells.dtype, pd.CategoricalDtype)

    @property
    def is_text(self) -> bool:
        return all(isinstance(value, str | bytes) for value in self.distinct.values)

    @functools.cached_property
    def factorized(self) -> tuple[Ints, pd.Index]:
        """Each row's place among the cells as they stand, -1 if it has none; and those cells."""
        if self.cells.dtype != object:
            return pd.factorize(self.cells)
        # Where all cells are text, pandas compares them as C strings, which a NUL or a lone surrogate defeats.
        positions, values = pd.factorize(np.append(self.cells.to_numpy(), np.nan))
        return positions[:-1], pd.Index(values, dtype=object, tupleize_cols=False)

    @functools.cached_property
    def distinct(self) -> Distinct:
        positions, values = self.factorized
        texts = [tidy(value) for value in values]
        present = np.array([*map(self._is_present, texts), False])
        kept = np.flatnonzero(present)
        renumbered = np.where(present, np.cumsum(present) - 1, -1)[positions]
        return Distinct(renumbered, list(values[kept]), [texts[k] for k in kept])

    @property
    def missing(self) -> Flags:
        return self.cells.isna().to_numpy() if self.is_numeric else self.distinct.positions < 0

    @property
    def void(self) -> Flags:
        """The missing cells where a number or a date is wanted, and so "NA" cannot be a label."""
        if self.is_numeric:
            return self.missing
        return self.missing | (self.convert(lambda text: text.casefold() in _USUAL_MISSING) == 1)

    def convert(self, function: Callable[[str], Any]) -> Floats:
        """`function` of each row's text, as floats. NaN where the cell is missing or the result is None."""
        return np.array([*map(function, self.distinct.texts), None], dtype=np.float64)[self.distinct.positions]

    def days(self, order: str | None) -> Floats:
        """Dates as counts of days; NaN for any other cell. `order` is as for `day_number`."""
        days = [
            datetime.date.toordinal(value) if _is_date(value) else day_number(text, order)
            for value, text in zip(self.distinct.values, self.distinct.texts, strict=True)
        ]
        return np.array([*days, None], dtype=np.float64)[self.distinct.positions]

    def shown(self, rows: Flags) -> list[str]:
        """What the first of the marked rows hold, for a message."""
        chosen = np.flatnonzero(rows)[:1000]
        cells = [tidy(cell) for cell in self.cells.iloc[chosen].dropna()]
        marks = [] if self.marks is None else list(self.marks[chosen])
        return [text for text in dict.fromkeys(cells + marks) if text]

    def _is_present(self, text: str) -> bool:
        if not text:
            return False
        if self.declared.missing is not None:
            return key(text) not in self.declared.missing
        return self.declared.origin == "typed" or self.is_factor or text.casefold() not in _USUAL_MISSING


def _is_date(value: object) -> bool:
    return isinstance(value, datetime.date) and 1 <= value.year <= datetime.MAXYEAR


def fault_of(cells: pd.Series) -> str:
    """Why a column of this type cannot be read, as in `Declared`; empty if it can."""
    if cells.dtype.kind == "c":
        return "holds complex numbers. Give real ones."
    try:
        if cells.dtype == object or (isinstance(cells.dtype, pd.ArrowDtype) and cells.dtype.kind in "OMm"):
            set(cells)
    except TypeError:
        return "holds lists, and not single values. Correct it."
    except OverflowError:
        return "holds a date past the calendar. Correct it."
    return ""
