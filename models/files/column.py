"""One column: what its source says of it, its type, and its missing cells."""

import dataclasses
import datetime
import functools
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ..arrays import Flags, Floats, HostArray, Ints
from .cells import label_key, tidy
from .dates import day_number, looks_like_date

ColumnKind = Literal["number", "date", "label", "flag"]
# In a typed file every column has a type. In the others, text may stand for anything.
Origin = Literal["typed", "text", "workbook", "frame"]
_USUAL_MISSING = frozenset({".", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "\\n"})
_TEXTS_TRIED_AS_DATES = 50
_ROWS_SEARCHED_TO_SHOW = 1000


@dataclasses.dataclass(frozen=True)
class Declared:
    """What the source, or the user, says of a column.

    Attributes:
        origin: The kind of source.
        missing: The cells that mean missing, as from `label_key`, in place of the usual words such as "NA".
        decimal: The decimal mark, if it was stated.
        usual_decimal: The mark to assume where no number shows it. It is None where "1.234" could well be a thousand.
        codes: For a column with value labels, each label's code.
        kind: The type, where the cells do not show it.
        period: The unit, such as "months", of dates that are not exact to the day.
        single: Whether the numbers were stored in single precision.
        fault: Why the column cannot be read, and the remedy. It continues "Column 'name' ".
        varies: Whether these are the first of several values for each patient.
        label: The words in which the file describes the variable, such as "Age (years)", if it does.
    """

    origin: Origin = "frame"
    missing: frozenset[str] | None = None
    decimal: str | None = None
    usual_decimal: str | None = "."
    codes: dict[str, object] = dataclasses.field(default_factory=dict)
    kind: ColumnKind | None = None
    period: str = ""
    single: bool = False
    fault: str = ""
    varies: bool = False
    label: str = ""


# What is known at the outset of any column of a typed file.
TYPED = Declared(origin="typed")


class Distinct(NamedTuple):
    """The distinct cells of a column, without the missing ones.

    Attributes:
        positions: Each row's place among the values, or −1 if it is missing.
        values: The cells as they are stored.
        texts: The same cells as tidy text.
    """

    positions: Ints
    values: list[Any]
    texts: list[str]

    def by_row(self, numbers: Iterable[float | None]) -> Floats:
        """Give each row the number of its value. None, and a missing cell, become NaN."""
        # The position −1 of a missing cell picks the entry that is added at the end.
        return np.array([*numbers, None], dtype=np.float64)[self.positions]


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """The cells of a column, with what is declared of them.

    Attributes:
        cells: One for each row.
        declared: What the source or the user says of the column.
        why_empty: For each row, the reason if its cell is not plainly empty, such as Stata's ".a" or "merged cells
            F2:F4", and otherwise "". It is None if there is no such cell.
    """

    cells: pd.Series
    declared: Declared
    why_empty: HostArray | None = None

    @functools.cached_property
    def kind(self) -> ColumnKind | None:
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
        dated = [looks_like_date(text) for text in self.distinct.texts[:_TEXTS_TRIED_AS_DATES]]
        holds_labels = self.is_factor or (self.declared.origin == "typed" and self.is_text)
        if holds_labels:
            return "date" if sum(dated) > len(dated) / 2 else "label"
        return "date" if any(dated) else None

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
        """Each row's place among the distinct cells as they stand, or −1 if it has none; and those cells."""
        if self.cells.dtype != object:
            return pd.factorize(self.cells)
        # Where all cells are text, pandas compares them as C strings, which a NUL or a lone surrogate defeats. One
        # further cell that is no text prevents that.
        positions, values = pd.factorize(np.append(self.cells.to_numpy(), np.nan))
        return positions[:-1], pd.Index(values, dtype=object, tupleize_cols=False)

    @functools.cached_property
    def distinct(self) -> Distinct:
        positions, values = self.factorized
        texts = [tidy(value) for value in values]
        # The last entry is for the rows without a cell, whose position is −1.
        present = np.array([*map(self._is_present, texts), False])
        kept = np.flatnonzero(present)
        renumbered = np.where(present, np.cumsum(present) - 1, -1)[positions]
        return Distinct(renumbered, list(values[kept]), [texts[k] for k in kept])

    @property
    def missing(self) -> Flags:
        """Which cells are missing. In a typed file and in a factor, a word such as "NA" is a label."""
        return self.cells.isna().to_numpy() if self.is_numeric else self.distinct.positions < 0

    @property
    def missing_or_na(self) -> Flags:
        """Which cells are missing where a number or a date is wanted, and so "NA" cannot be a label."""
        if self.is_numeric:
            return self.missing
        return self.missing | (self.convert(lambda text: text.casefold() in _USUAL_MISSING) == 1)

    def labelled(self, label: object) -> "Column":
        """Return the column with this variable label. What is no text is no label."""
        if not isinstance(label, str | bytes):
            return self
        return dataclasses.replace(self, declared=dataclasses.replace(self.declared, label=tidy(label)))

    def convert(self, function: Callable[[str], float | None]) -> Floats:
        """Apply `function` to each row's text. The result is NaN where the cell is missing or it returns None."""
        return self.distinct.by_row(map(function, self.distinct.texts))

    def days(self, order: str | None) -> Floats:
        """Return the dates as counts of days, and NaN for any other cell. `order` is as for `day_number`."""
        days = [
            datetime.date.toordinal(value) if _is_date(value) else day_number(text, order)
            for value, text in zip(self.distinct.values, self.distinct.texts, strict=True)
        ]
        return self.distinct.by_row(days)

    def shown(self, rows: Flags) -> list[str]:
        """Return what the first of the marked rows hold, for a message."""
        chosen = np.flatnonzero(rows)[:_ROWS_SEARCHED_TO_SHOW]
        cells = [tidy(cell) for cell in self.cells.iloc[chosen].dropna()]
        reasons = [] if self.why_empty is None else list(self.why_empty[chosen])
        return [text for text in dict.fromkeys(cells + reasons) if text]

    def _is_present(self, text: str) -> bool:
        if not text:
            return False
        if self.declared.missing is not None:
            return label_key(text) not in self.declared.missing
        return self.declared.origin == "typed" or self.is_factor or text.casefold() not in _USUAL_MISSING


def _is_date(value: object) -> bool:
    return isinstance(value, datetime.date) and 1 <= value.year <= datetime.MAXYEAR


def fault_of(cells: pd.Series) -> str:
    """Say why a column of this type cannot be read, as in `Declared`. The text is empty if it can."""
    if cells.dtype.kind == "c":
        return "holds complex numbers. Give real ones."
    try:
        if cells.dtype == object or (isinstance(cells.dtype, pd.ArrowDtype) and cells.dtype.kind in "OMm"):
            set(cells)  # This converts and hashes every cell, as reading the column would.
    except TypeError:
        return "holds lists, and not single values. Correct it."
    except OverflowError:
        return "holds a date past the calendar. Correct it."
    return ""
