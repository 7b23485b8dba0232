"""A table whose columns are found by name and read as numbers, flags or labels, with errors that name rows."""

import dataclasses
import difflib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats, HostArray, Ints
from ..messages import Advice, DataWarning, Message, listed, warn
from ..sentences import Sentence
from .cells import fold, is_spreadsheet_error, label_key, tidy
from .column import TYPED, Column, Declared, fault_of
from .labels import levels, typing_slips
from .missing_integers import with_gaps
from .numbers import as_doubles, decimal_marks, is_number, is_single, parse_number

_YES = {"1", "true", "yes", "y", "t"}
_NO = {"0", "false", "no", "n", "f"}
_ROWS_SEARCHED_FOR_MARKS = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame, and what its source says of each column. A column is typed once, when it is first used.

    Attributes:
        frame: The cells. For a file, the index holds the number of each line or row.
        declared: What is declared of each column, by its name.
        why_empty: The reasons for empty cells, as in `Column`, for the columns that have any.
        row_word: What a message calls a row: "row", or for a text file "line".
        id: The column of patient ids, which a message gives with the rows' numbers.
    """

    frame: pd.DataFrame
    declared: dict[str, Declared] = dataclasses.field(default_factory=dict)
    why_empty: dict[str, HostArray] = dataclasses.field(default_factory=dict)
    row_word: str = "row"
    id: str | None = None

    @classmethod
    def of(cls, data: object) -> "Table":
        """Return a table with a copy of a DataFrame or a dict of columns. A `Table` stays as it is."""
        if isinstance(data, Table):
            return data
        if not isinstance(data, pd.DataFrame | dict):
            raise eq.DataError(f"Expected a DataFrame, but got {type(data).__name__}. For a file, use Trial.read.")
        if isinstance(data, dict) and data and all(map(pd.api.types.is_scalar, data.values())):
            data = {name: [cell] for name, cell in data.items()}  # R hands a vector of one over as a scalar.
        return cls(with_gaps(pd.DataFrame(data)))

    @classmethod
    def of_typed_columns(cls, columns: Sequence[Column], faults: dict[str, str]) -> "Table":
        """Return the table of a typed file, with its rows numbered from 1 and without those that are wholly empty.

        `faults` says of some columns why they cannot be read, as in `Declared`.
        """
        frame = pd.concat([column.cells for column in columns], axis=1)
        declared = {column.cells.name: column.declared for column in columns}
        declared |= {name: dataclasses.replace(TYPED, fault=fault) for name, fault in faults.items()}
        why_empty = {column.cells.name: column.why_empty for column in columns if column.why_empty is not None}
        empty = np.ones(len(frame), bool)
        for column in columns:
            # Only the rows that are empty so far are looked at, and after the first column those are few.
            empty[empty] = _is_empty(column.cells[empty])
        return cls(frame.set_axis(range(1, len(frame) + 1)), declared, why_empty).subset(~empty)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def is_from_file(self) -> bool:
        """Whether the index holds the numbers of lines, and not a user's labels."""
        return any(declared.origin != "frame" for declared in self.declared.values())

    def subset(self, rows: HostArray) -> "Table":
        """Return the rows that are marked, or those at these positions."""
        why_empty = {name: reasons[rows] for name, reasons in self.why_empty.items()}
        return dataclasses.replace(self, frame=self.frame.iloc[rows], why_empty=why_empty)

    def with_column(self, name: str, column: Column) -> "Table":
        """Return the table with a column added or replaced. Rows are matched by position."""
        frame = self.frame.copy(deep=False)
        frame[name] = column.cells.set_axis(frame.index)
        why_empty = {other: reasons for other, reasons in self.why_empty.items() if other != name}
        if column.why_empty is not None:
            why_empty[name] = column.why_empty
        declared = self.declared | {name: column.declared}
        return dataclasses.replace(self, frame=frame, declared=declared, why_empty=why_empty)

    def without(self, name: str) -> "Table":
        return dataclasses.replace(self, frame=self.frame.drop(columns=name))

    def emptied(self, name: str, rows: Flags) -> "Table":
        """Return the table with the marked cells of a column plainly empty."""
        column = self.column(name)
        why_empty = None if column.why_empty is None else np.where(rows, "", column.why_empty)
        return self.with_column(self.find(name), Column(column.cells.mask(rows), column.declared, why_empty))

    def declaring(self, **facts: Any) -> "Table":
        """Return the table with these fields of every column's `Declared` replaced."""
        declared = {name: dataclasses.replace(self.declared.get(name, Declared()), **facts) for name in self.frame}
        return dataclasses.replace(self, declared=declared)

    def identified_by(self, id: str | None) -> "Table":
        """Return the table with `id` as its column of patient ids."""
        return dataclasses.replace(self, id=self.find(id) if id else None)

    def with_ids(self, name: str, ids: HostArray) -> "Table":
        """Return the table with these patient ids in the column `name`. Rows that repeat are numbered anew."""
        table = self
        if self.frame.index.has_duplicates:
            table = dataclasses.replace(self, frame=self.frame.reset_index(drop=True))
        return table.with_column(name, Column(pd.Series(ids), Declared())).identified_by(name)

    def readable(self) -> list[str]:
        """Name the columns that can be looked through unasked. Any other is refused only if it is used."""
        names = self.frame.columns[~self.frame.columns.duplicated(keep=False)]
        return [name for name in names if not self._fault(name)]

    def is_readable(self, name: str) -> bool:
        """Return whether there is one such column, and it can be looked through unasked."""
        try:
            self.column(name)
        except eq.DataError:
            return False
        return True

    def variable_labels(self) -> dict[str, str]:
        """Return each column's label by its name. It is empty where the file gives none."""
        return {str(name): self.declared.get(name, Declared()).label for name in self.frame.columns}

    def first_present(self, *names: str) -> str | None:
        """Return the first of `names` that is a column, or None."""
        present = set(map(fold, self.frame.columns))
        return next((name for name in names if fold(name) in present), None)

    def find(self, name: str) -> str:
        """Return a column's own name. Case and stray spaces are ignored, unless they tell two columns apart."""
        columns = list(self.frame.columns)
        # A column's name may be pd.NA, whose comparisons are neither true nor false.
        exact = [column for column in columns if (column == name) is True]
        found = exact or [column for column in columns if fold(column) == fold(name)]
        if len(found) > 1:
            raise eq.DataError(f"{len(found)} columns are named {name!r}: {listed(map(repr, found))}. Rename one.")
        if found:
            return found[0]
        every = f"The columns are {listed(map(repr, columns), most=30)}."
        raise eq.DataError(" ".join(filter(None, [f"There is no column {name!r}.", self.did_you_mean(name), every])))

    def did_you_mean(self, name: str, cutoff: float = 0.5) -> str:
        """Return a question that offers the columns with similar names. It is empty if there are none."""
        by_fold = {fold(column): column for column in self.frame.columns}
        near = [by_fold[one] for one in difflib.get_close_matches(fold(name), by_fold, n=3, cutoff=cutoff)]
        return f"Did you mean {' or '.join(map(repr, near))}?" if near else ""

    def column(self, name: str) -> Column:
        """Return the column of this name, or refuse it if it cannot be read."""
        name = self.find(name)
        if name not in self._columns:
            if fault := self._fault(name):
                raise eq.DataError(Sentence("Column {!r} {}", name, fault))
            declared = self.declared.get(name, Declared())
            if is_single(self.frame[name]):
                declared = dataclasses.replace(declared, single=True)
            self._columns[name] = Column(as_doubles(self.frame[name]), declared, self.why_empty.get(name))
        return self._columns[name]

    def where(self, rows: HostArray) -> str:
        """Name the first of the marked rows, as in "lines 4, 9 (id P03, P08)"."""
        chosen = np.flatnonzero(rows)
        word = f"{self.row_word}s" if len(chosen) > 1 else self.row_word
        text = f"{word} {listed(self.frame.index[chosen])}"
        if not self.id:
            return text
        ids = self.frame[self.id].iloc[chosen[:5]]  # as many as `listed` shows of the rows
        return f"{text} ({self.id} {listed(map(tidy, ids))})"

    def describe(self, name: str, rows: Flags, fault: str) -> str:
        """Return a sentence that names the column, the marked rows and their cells."""
        cells = self.column(name).shown(rows)
        shown = f": {listed(map(repr, cells), most=3)}" if cells else ""
        return f"Column {self.find(name)!r} {fault} in {self.where(rows)}{shown}."

    def refuse(self, name: str, rows: HostArray, fault: str, remedy: Advice) -> None:
        """Raise a `DataError` if any row is marked. `fault` continues "Column 'name' "."""
        if np.any(rows):
            self._fail(name, rows, fault, remedy)

    def require(self, name: str, remedy: Advice) -> None:
        """Raise a `DataError` if any cell of a column is missing."""
        if (missing := self.missing(name)).any():
            self._fail(name, missing, "is missing", (remedy, self.if_not_missing(name)))

    def if_not_missing(self, name: str) -> str:
        """Return the remedy for a word such as "NA" that was taken for missing, if the column has one."""
        column = self.column(name)
        if column.declared.missing is not None or not any(map(tidy, column.cells[column.missing].dropna())):
            return ""
        if column.declared.origin == "frame":
            return "If that is a label, make the column a pandas Categorical."
        return Sentence("If that is a label, say which cells mean missing with {Trial.read.missing}.")

    def texts(self, name: str) -> list[str]:
        """Return a column's distinct cells, without the missing ones."""
        return self.column(name).distinct.texts

    def keys(self, name: str) -> HostArray:
        """Return each row's cell in the form in which labels are compared. It is empty if the cell is missing."""
        positions, _, texts = self.column(name).distinct
        return np.array([*map(label_key, texts), ""])[positions]

    def convert(self, name: str, function: Callable[[str], float | None]) -> Floats:
        return self.column(name).convert(function)

    def missing(self, name: str) -> Flags:
        return self.column(name).missing

    def holds_dates(self, name: str) -> bool:
        return self.column(name).kind == "date"

    def maybe_numbers(self, name: str) -> Floats:
        """Return a column as floats, with NaN where a cell is missing or is no number."""
        column = self.column(name)
        if column.is_numeric:
            return column.cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        if pd.api.types.is_timedelta64_dtype(column.cells.dtype):
            return (column.cells / pd.Timedelta(days=1)).to_numpy(dtype=np.float64)
        if codes := column.declared.codes:
            return column.convert(lambda text: parse_number(tidy(codes[text]), "."))
        # A cell that is stored as a number has no decimal mark, whatever the text in other rows uses.
        distinct = column.distinct
        mark = self._decimal_of(name)
        marks = ["." if is_number(value) else mark for value in distinct.values]
        return distinct.by_row(map(parse_number, distinct.texts, marks))

    def numbers(self, name: str) -> Floats:
        """Return a column as floats, with NaN where a cell is missing. Any other text is an error."""
        values = self.maybe_numbers(name)
        column = self.column(name)
        remedy: Advice = "Correct it, or leave the cell empty if it is missing."
        if column.declared.origin != "frame":
            remedy = (remedy, Sentence("See also {Trial.read.decimal} and {Trial.read.missing}."))
        self.refuse(name, np.isnan(values) & ~column.missing_or_na, "is not a number", remedy)
        return values

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        """Return each row's level, or −1 if it is missing; and the levels' labels. Warn of likely typing slips."""
        level, labels = levels(self.column(name))
        errors = [k for k, label in enumerate(labels) if is_spreadsheet_error(label)]
        self.refuse(name, np.isin(level, errors), "holds a spreadsheet's error", "Correct it, and save the file again.")
        if self.column(name).declared.codes:
            return level, labels  # Value labels are not typed row by row, so they hold no slips.
        for rare, common in typing_slips(level, labels):
            warn(
                f"Column {self.find(name)!r} has the rare label {labels[rare]!r} in {self.where(level == rare)}. It "
                f"may be a typing slip for {labels[common]!r}, but was read as a label of its own.",
                DataWarning,
                subject=self.find(name),
                remedy="If it is a slip, correct it.",
            )
        return level, labels

    def equals(self, name: str, value: object) -> Flags:
        """Mark the rows that hold `value`, as their label or as its code."""
        codes = self.column(name).declared.codes
        wanted = label_key(value)
        found = self.convert(name, lambda text: label_key(text) == wanted) == 1
        if found.any() or not codes:
            return found
        return self.convert(name, lambda text: label_key(codes[text]) == wanted) == 1

    def truths(self, name: str) -> Floats:
        """Return 1 for yes and 0 for no, in any of their spellings, and NaN for any other cell."""
        codes = self.column(name).declared.codes

        def truth(text: str) -> bool | None:
            word = label_key(text)
            if word not in _YES | _NO and text in codes:
                word = label_key(codes[text])
            return word in _YES if word in _YES | _NO else None

        return self.convert(name, truth)

    def flags(self, name: str, remedy: Advice) -> Flags:
        """Return a column of 0/1, TRUE/FALSE, Yes/No or Y/N as booleans. Any other cell is an error."""
        self.require(name, "Fill it in.")
        values = self.truths(name)
        self.refuse(name, np.isnan(values), "has codes other than 0/1, TRUE/FALSE or Yes/No", remedy)
        return values == 1

    @functools.cached_property
    def _columns(self) -> dict[str, Column]:
        """The columns that have been used so far, by name."""
        return {}

    def _fault(self, name: str) -> str:
        """Say why a column cannot be read. The text is empty if it can."""
        declared = self.declared.get(name, Declared())
        if declared.fault or name in self._columns or declared.origin in ("text", "workbook"):
            return declared.fault
        return fault_of(self.frame[name])

    def _fail(self, name: str, rows: HostArray, fault: str, remedy: Advice) -> NoReturn:
        raise eq.DataError(Message(self.describe(name, rows, fault), remedy))

    def _decimal_of(self, name: str) -> str:
        """Return a column's decimal mark: as stated, or else as its own cells show it, or else as the table does."""
        column = self.column(name)
        if column.declared.decimal:
            return column.declared.decimal
        _, values, texts = column.distinct
        texts = [text for value, text in zip(values, texts, strict=True) if not is_number(value)]
        marks, ambiguous = decimal_marks(texts)
        if len(marks) == 2:
            # A cell with the rarer mark is then reported as no number.
            return max(".,", key=lambda mark: sum(mark in text for text in texts))
        if marks:
            return marks.pop()
        return self._decimal_of_ambiguous(name, ambiguous) if ambiguous else "."

    def _decimal_of_ambiguous(self, name: str, ambiguous: str) -> str:
        """Return the decimal mark of a column whose cells, such as "1,234", could be read with either."""
        textual = (cells for _, cells in self.frame.items() if cells.dtype.kind in "OU")
        sample = (cell for cells in textual for cell in cells.iloc[:_ROWS_SEARCHED_FOR_MARKS])
        marks, _ = decimal_marks(cell.strip() for cell in sample if isinstance(cell, str))
        if len(marks) == 1:
            return marks.pop()
        declared = self.column(name).declared
        if declared.usual_decimal and declared.usual_decimal in ambiguous:
            return declared.usual_decimal
        remedy = Sentence("Give the decimal mark, '.' or ',', with {Trial.read.decimal}.")
        self._fail(
            name,
            self.equals(name, ambiguous),
            "has a mark that could be a decimal mark or a thousands separator",
            "Turn the column into numbers." if declared.origin == "frame" else remedy,
        )


def _is_empty(cells: pd.Series) -> Flags:
    if pd.api.types.is_numeric_dtype(cells.dtype):
        return cells.isna().to_numpy()
    return cells.isna().to_numpy() | np.array([isinstance(cell, str) and not cell for cell in cells], bool)
