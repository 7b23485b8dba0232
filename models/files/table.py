"""A table whose columns are found by name and read as numbers, flags or labels, with errors that name rows."""

import dataclasses
import difflib
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats, HostArray, Ints
from ..messages import Advice, DataWarning, Message, listed, warn
from ..sentences import Sentence
from .cells import fold, is_spreadsheet_error, key, tidy
from .column import Column, Declared, fault_of
from .labels import levels, slips
from .numbers import decimal_marks, parse_number
from .stored_numbers import as_doubles, is_number, is_single

_YES, _NO = {"1", "true", "yes", "y", "t"}, {"0", "false", "no", "n", "f"}


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame, and what its source says of each column. A column is typed once, when it is first used."""

    frame: pd.DataFrame
    declared: dict[str, Declared] = dataclasses.field(default_factory=dict)
    marks: dict[str, HostArray] = dataclasses.field(default_factory=dict)  # as in `Column`
    row_word: str = "row"
    id: str | None = None

    @classmethod
    def of(cls, data: Any) -> "Table":
        """A copy of a DataFrame or a dict of columns; a `Table` stays as it is."""
        if isinstance(data, Table):
            return data
        if not isinstance(data, pd.DataFrame | dict):
            raise eq.DataError(f"Expected a DataFrame, but got {type(data).__name__}. For a file, use Trial.read.")
        return cls(pd.DataFrame(data).copy())

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def is_from_file(self) -> bool:
        """Whether the index holds the numbers of lines, and not a user's labels."""
        return any(declared.origin != "frame" for declared in self.declared.values())

    def subset(self, rows: HostArray) -> "Table":
        """The rows that are marked, or those at these positions."""
        marks = {name: marks[rows] for name, marks in self.marks.items()}
        return dataclasses.replace(self, frame=self.frame.iloc[rows], marks=marks)

    def with_column(self, name: str, column: Column) -> "Table":
        """The table with a column added or replaced, row by row."""
        frame = self.frame.copy(deep=False)
        frame[name] = column.cells.set_axis(frame.index)
        marks = {other: marks for other, marks in self.marks.items() if other != name}
        if column.marks is not None:
            marks[name] = column.marks
        return dataclasses.replace(self, frame=frame, declared=self.declared | {name: column.declared}, marks=marks)

    def without(self, name: str) -> "Table":
        return dataclasses.replace(self, frame=self.frame.drop(columns=name))

    def emptied(self, name: str, rows: Flags) -> "Table":
        """The table with the marked cells of a column plainly empty."""
        column = self.column(name)
        marks = None if column.marks is None else np.where(rows, "", column.marks)
        return self.with_column(self.find(name), Column(column.cells.mask(rows), column.declared, marks))

    def declaring(self, **facts: Any) -> "Table":
        """The table with these fields of every column's `Declared` replaced."""
        declared = {name: dataclasses.replace(self.declared.get(name, Declared()), **facts) for name in self.frame}
        return dataclasses.replace(self, declared=declared)

    def identified_by(self, id: str | None) -> "Table":
        """The table, with the column whose values messages give beside the rows."""
        return dataclasses.replace(self, id=self.find(id) if id else None)

    def readable(self) -> list[str]:
        """The columns that can be looked through unasked. Any other is refused only if it is used."""
        names = self.frame.columns[~self.frame.columns.duplicated(keep=False)]
        return [name for name in names if not self._fault(name)]

    def is_readable(self, name: str) -> bool:
        """Whether there is one such column, and it can be looked through unasked."""
        try:
            self.column(name)
        except eq.DataError:
            return False
        return True

    def first_present(self, *names: str) -> str | None:
        """The first of `names` that is a column."""
        present = set(map(fold, self.frame.columns))
        return next((name for name in names if fold(name) in present), None)

    def find(self, name: str) -> str:
        """The column's own name. Case and stray spaces are ignored, unless they tell two columns apart."""
        columns = list(self.frame.columns)
        exact = [c for c in columns if (c == name) is True]  # a name may be pd.NA
        found = exact or [c for c in columns if fold(c) == fold(name)]
        if len(found) > 1:
            raise eq.DataError(f"{len(found)} columns are named {name!r}: {listed(map(repr, found))}. Rename one.")
        if found:
            return found[0]
        every = f"The columns are {listed(map(repr, columns), 30)}."
        raise eq.DataError(" ".join(filter(None, [f"There is no column {name!r}.", self.did_you_mean(name), every])))

    def did_you_mean(self, name: str, cutoff: float = 0.5) -> str:
        """A question that offers the columns with similar names; empty if there are none."""
        by_fold = {fold(column): column for column in self.frame.columns}
        near = [by_fold[one] for one in difflib.get_close_matches(fold(name), by_fold, 3, cutoff)]
        return f"Did you mean {' or '.join(map(repr, near))}?" if near else ""

    def column(self, name: str) -> Column:
        name = self.find(name)
        if name not in self._columns:
            if fault := self._fault(name):
                raise eq.DataError(Sentence("Column {!r} {}", name, fault))
            declared = self.declared.get(name, Declared())
            if is_single(self.frame[name]):
                declared = dataclasses.replace(declared, single=True)
            self._columns[name] = Column(as_doubles(self.frame[name]), declared, self.marks.get(name))
        return self._columns[name]

    def where(self, rows: HostArray) -> str:
        """The first of the marked rows, in words."""
        chosen = np.flatnonzero(rows)
        text = f"{self.row_word}{'s' * (len(chosen) > 1)} {listed(self.frame.index[chosen])}"
        return f"{text} ({self.id} {listed(map(tidy, self.frame[self.id].iloc[chosen[:5]]))})" if self.id else text

    def describe(self, name: str, rows: Flags, fault: str) -> str:
        """A sentence that names the column, the rows and their cells."""
        cells = self.column(name).shown(rows)
        shown = f": {listed(map(repr, cells), 3)}" if cells else ""
        return f"Column {self.find(name)!r} {fault} in {self.where(rows)}{shown}."

    def refuse(self, name: str, rows: HostArray, fault: str, remedy: Advice) -> None:
        """Raise if any row is marked."""
        if np.any(rows):
            self._fail(name, rows, fault, remedy)

    def require(self, name: str, remedy: Advice) -> None:
        """Raise if any cell is missing."""
        if (missing := self.missing(name)).any():
            self._fail(name, missing, "is missing", (remedy, self.if_not_missing(name)))

    def if_not_missing(self, name: str) -> str:
        """The remedy for a word such as "NA" that was taken for missing, if the column has one."""
        column = self.column(name)
        if column.declared.missing is not None or not any(map(tidy, column.cells[column.missing].dropna())):
            return ""
        if column.declared.origin == "frame":
            return "If that is a label, make the column a pandas Categorical."
        return Sentence("If that is a label, say which cells mean missing with {Trial.read.missing}.")

    def texts(self, name: str) -> list[str]:
        """The column's distinct cells, without the missing ones."""
        return self.column(name).distinct.texts

    def keys(self, name: str) -> HostArray:
        """Each row's cell in the form in which labels are compared; empty if it is missing."""
        positions, _, texts = self.column(name).distinct
        return np.array([*map(key, texts), ""])[positions]

    def convert(self, name: str, function: Callable[[str], Any]) -> Floats:
        return self.column(name).convert(function)

    def missing(self, name: str) -> Flags:
        return self.column(name).missing

    def holds_dates(self, name: str) -> bool:
        return self.column(name).kind == "date"

    def maybe_numbers(self, name: str) -> Floats:
        """The column as floats, NaN where a cell is missing or is no number."""
        column = self.column(name)
        if column.is_numeric:
            return column.cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        if pd.api.types.is_timedelta64_dtype(column.cells.dtype):
            return (column.cells / pd.Timedelta(days=1)).to_numpy(dtype=np.float64)
        if codes := column.declared.codes:
            return column.convert(lambda text: parse_number(tidy(codes[text]), "."))
        # A cell that is stored as a number has no decimal mark, whatever the text beside it uses.
        positions, values, texts = column.distinct
        mark = self._decimal_of(name)
        marks = ["." if is_number(value) else mark for value in values]
        return np.array([*map(parse_number, texts, marks), None], dtype=np.float64)[positions]

    def numbers(self, name: str) -> Floats:
        """The column as floats, NaN where a cell is missing. Any other text is an error."""
        values, column = self.maybe_numbers(name), self.column(name)
        remedy: Advice = "Correct it, or leave the cell empty if it is missing."
        if column.declared.origin != "frame":
            remedy = (remedy, Sentence("See also {Trial.read.decimal} and {Trial.read.missing}."))
        self.refuse(name, np.isnan(values) & ~column.void, "is not a number", remedy)
        return values

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        """Each row's level, -1 if it is missing; and the levels, sorted."""
        level, labels = levels(self.column(name))
        errors = [k for k, label in enumerate(labels) if is_spreadsheet_error(label)]
        self.refuse(name, np.isin(level, errors), "holds a spreadsheet's error", "Correct it, and save the file again.")
        for rare, common in [] if self.column(name).declared.codes else slips(level, labels):
            warn(
                f"Column {self.find(name)!r} has the rare label {labels[rare]!r} in {self.where(level == rare)}. It "
                f"may be a typing slip for {labels[common]!r}, but was read as a label of its own.",
                DataWarning,
                subject=self.find(name),
                remedy="If it is a slip, correct it.",
            )
        return level, labels

    def equals(self, name: str, value: object) -> Flags:
        """Which rows hold `value`, as their label or as its code."""
        codes, wanted = self.column(name).declared.codes, key(value)
        found = self.convert(name, lambda text: key(text) == wanted) == 1
        if found.any() or not codes:
            return found
        return self.convert(name, lambda text: key(codes[text]) == wanted) == 1

    def truths(self, name: str) -> Floats:
        """1 for yes and 0 for no, in any of their spellings; NaN for any other cell."""
        codes = self.column(name).declared.codes

        def truth(text: str) -> bool | None:
            word = key(text) if key(text) in _YES | _NO or text not in codes else key(codes[text])
            return True if word in _YES else False if word in _NO else None

        return self.convert(name, truth)

    def flags(self, name: str, remedy: Advice) -> Flags:
        """A column of 0/1, TRUE/FALSE, Yes/No or Y/N, as booleans."""
        self.require(name, "Fill it in.")
        values = self.truths(name)
        self.refuse(name, np.isnan(values), "has codes other than 0/1, TRUE/FALSE or Yes/No", remedy)
        return values == 1

    @functools.cached_property
    def _columns(self) -> dict[str, Column]:
        return {}

    def _fault(self, name: str) -> str:
        declared = self.declared.get(name, Declared())
        if declared.fault or name in self._columns or declared.origin in ("text", "workbook"):
            return declared.fault
        return fault_of(self.frame[name])

    def _fail(self, name: str, rows: HostArray, fault: str, remedy: Advice) -> NoReturn:
        raise eq.DataError(Message(self.describe(name, rows, fault), remedy))

    def _decimal_of(self, name: str) -> str:
        declared, (_, values, texts) = self.column(name).declared, self.column(name).distinct
        if declared.decimal:
            return declared.decimal
        texts = [text for value, text in zip(values, texts, strict=True) if not is_number(value)]
        marks, ambiguous = decimal_marks(texts)
        if len(marks) == 2:  # the rarer one is then reported as no number
            return max(".,", key=lambda mark: sum(mark in text for text in texts))
        if not marks and ambiguous:
            others = (cells.iloc[:2000] for _, cells in self.frame.items() if cells.dtype.kind in "OU")
            marks = decimal_marks(cell.strip() for column in others for cell in column if isinstance(cell, str))[0]
            if len(marks) != 1 and declared.usual_decimal and declared.usual_decimal in ambiguous:
                return declared.usual_decimal
            if len(marks) != 1:
                remedy = Sentence("Give the decimal mark, '.' or ',', with {Trial.read.decimal}.")
                self._fail(
                    name,
                    self.equals(name, ambiguous),
                    "has a mark that could be a decimal mark or a thousands separator",
                    "Turn the column into numbers." if declared.origin == "frame" else remedy,
                )
        return marks.pop() if marks else "."
