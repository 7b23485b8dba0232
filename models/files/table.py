"""A table whose columns are found by name and read as numbers, flags or labels, with errors that name rows."""

import dataclasses
import difflib
import functools
import unicodedata
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import HostArray
from ..messages import DataWarning, listed, option, warn
from .dates import looks_like_date
from .numbers import decimal_marks, parse_number

_MISSING = {"", ".", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "\\n"}
_YES, _NO = {"1", "true", "yes", "y", "t"}, {"0", "false", "no", "n", "f"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def tidy(value: object) -> str:
    """A cell as text, without stray spaces; a whole number has no decimals."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)).split())


def fold(value: object) -> str:
    """What is compared when names or labels are matched."""
    return unicodedata.normalize("NFKC", tidy(value)).casefold()


def _key(value: object) -> str:
    """`fold`, with "1.0" the same as "1"."""
    whole, mark, rest = fold(value).replace(",", ".").partition(".")
    return whole if whole.lstrip("-").isdigit() and mark and rest in ("0", "00") else fold(value)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame, and what its source says of how to read it."""

    frame: pd.DataFrame
    row_word: str = "row"
    decimal: str | None = None
    # The mark to assume where no number shows it; None where "1.234" could well be a thousand.
    usual_decimal: str | None = "."
    # For columns of value labels, as in SPSS and Stata: each label's code.
    codes: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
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

    def subset(self, keep: HostArray) -> "Table":
        return dataclasses.replace(self, frame=self.frame.loc[np.asarray(keep)])

    def first_present(self, *names: str) -> str | None:
        """The first of `names` that is a column."""
        present = set(map(fold, self.frame.columns))
        return next((name for name in names if fold(name) in present), None)

    def find(self, name: str) -> str:
        """The column's own name. Case and stray spaces are ignored, unless they tell two columns apart."""
        columns = list(self.frame.columns)
        found = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
        if len(found) > 1:
            raise eq.DataError(f"{len(found)} columns are named {name!r}: {listed(map(repr, found))}. Rename one.")
        if found:
            return found[0]
        by_fold = {fold(column): column for column in columns}
        near = [by_fold[one] for one in difflib.get_close_matches(fold(name), by_fold, 3, 0.5)]
        hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
        raise eq.DataError(f"There is no column {name!r}.{hint} The columns are {listed(map(repr, columns), 30)}.")

    def where(self, rows: HostArray) -> str:
        """The first of the marked rows, in words."""
        chosen = np.flatnonzero(rows)
        text = f"{self.row_word}{'s' * (len(chosen) > 1)} {listed(self.frame.index[chosen])}"
        return f"{text} ({self.id} {listed(map(tidy, self.frame[self.id].iloc[chosen[:5]]))})" if self.id else text

    def refuse(self, name: str, rows: HostArray, fault: str, remedy: str) -> None:
        """Raise if any row is marked."""
        if np.any(rows):
            self._fail(name, rows, fault, remedy)

    def _fail(self, name: str, rows: HostArray, fault: str, remedy: str) -> NoReturn:
        column = self.find(name)
        cells = self.frame[column][np.asarray(rows) & ~self.missing(name)].head(100)
        shown = f": {listed(dict.fromkeys(repr(tidy(cell)) for cell in cells), 3)}" if len(cells) else ""
        raise eq.DataError(f"Column {column!r} {fault} in {self.where(rows)}{shown}. {remedy}")

    def distinct(self, name: str) -> tuple[HostArray, list[str]]:
        """Each row's position among the column's distinct texts, -1 if it is missing; and those texts."""
        column = self.find(name)
        if column not in self._distinct:
            positions, values = pd.factorize(self.frame[column])
            texts = [tidy(value) for value in values]
            kept = np.array([text.casefold() not in _MISSING for text in texts] + [False])
            renumbered = np.where(kept, np.cumsum(kept) - 1, -1)[positions]
            self._distinct[column] = (
                renumbered,
                [text for text, keep in zip(texts, kept, strict=False) if keep],
            )
        return self._distinct[column]

    def convert(self, name: str, function: Callable[[str], Any]) -> HostArray:
        """`function` of each row's text, as floats. NaN where the cell is missing or the result is None."""
        positions, texts = self.distinct(name)
        return np.array([*map(function, texts), None], dtype=np.float64)[positions]

    def is_typed_number(self, name: str) -> bool:
        return pd.api.types.is_numeric_dtype(self.frame[self.find(name)].dtype)

    def missing(self, name: str) -> HostArray:
        return (
            self.frame[self.find(name)].isna().to_numpy() if self.is_typed_number(name) else self.distinct(name)[0] < 0
        )

    def holds_dates(self, name: str) -> bool:
        return not self.is_typed_number(name) and any(map(looks_like_date, self.distinct(name)[1][:50]))

    def maybe_numbers(self, name: str) -> HostArray:
        """The column as floats, NaN where a cell is missing or is no number."""
        column = self.frame[self.find(name)]
        if self.is_typed_number(name):
            return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        if pd.api.types.is_timedelta64_dtype(column.dtype):
            return (column / pd.Timedelta(days=1)).to_numpy(dtype=np.float64)
        if codes := self.codes.get(self.find(name)):
            return self.convert(name, lambda text: parse_number(tidy(codes[text]), "."))
        return self.convert(name, functools.partial(parse_number, decimal=self._decimal_of(name)))

    def numbers(self, name: str) -> HostArray:
        """The column as floats, NaN where a cell is missing. Any other text is an error."""
        values = self.maybe_numbers(name)
        remedy = f"Correct it, or leave the cell empty if it is missing. For the decimal mark, see {option('decimal')}."
        self.refuse(name, np.isnan(values) & ~self.missing(name), "is not a number", remedy)
        return values

    def labels(self, name: str) -> tuple[HostArray, list[str]]:
        """Each row's level, -1 if it is missing; and the levels, sorted. Spellings that differ in case are one."""
        positions, texts = self.distinct(name)
        kind = self.frame[self.find(name)].dtype
        declared = list(map(tidy, kind.categories)) if isinstance(kind, pd.CategoricalDtype) else []
        key = tidy if declared else _key
        spellings: dict[str, list[str]] = {}
        for text in texts:
            spellings.setdefault(key(text), []).append(text)
        if merged := [" = ".join(sorted(set(one))) for one in spellings.values() if len(set(one)) > 1]:
            warn(
                f"In column {self.find(name)!r}, spellings were read as one label: {listed(merged)}.",
                DataWarning,
                subject=self.find(name),
                remedy="If they differ in meaning, rename them.",
            )
        order = [text for text in dict.fromkeys(declared) if text in spellings] or sorted(spellings)
        level = {one: k for k, one in enumerate(order)}
        return np.array([*(level[key(text)] for text in texts), -1])[positions], [spellings[one][0] for one in order]

    def equals(self, name: str, value: object) -> HostArray:
        """Which rows hold `value`, as their label or as its code."""
        codes = self.codes.get(self.find(name), {})
        found = self.convert(name, lambda text: _key(text) == _key(value)) == 1
        return found if found.any() else self.convert(name, lambda text: _key(codes.get(text)) == _key(value)) == 1

    def flags(self, name: str, remedy: str) -> HostArray:
        """A column of 0/1, TRUE/FALSE, Yes/No or Y/N, as booleans."""
        self.refuse(name, self.missing(name), "is missing", "Fill it in.")
        codes = self.codes.get(self.find(name), {})

        def truth(text: str) -> bool | None:
            word = _key(text) if _key(text) in _YES | _NO or text not in codes else _key(codes[text])
            return True if word in _YES else False if word in _NO else None

        values = self.convert(name, truth)
        self.refuse(name, np.isnan(values), "has codes other than 0/1, TRUE/FALSE or Yes/No", remedy)
        return values == 1

    @functools.cached_property
    def _distinct(self) -> dict[str, tuple[HostArray, list[str]]]:
        return {}

    def _decimal_of(self, name: str) -> str:
        if self.decimal:
            return self.decimal
        texts = self.distinct(name)[1]
        marks, ambiguous = decimal_marks(texts)
        if len(marks) == 2:  # the rarer one is then reported as no number
            return max(".,", key=lambda mark: sum(mark in text for text in texts))
        if not marks and ambiguous:
            others = (self.frame.iloc[:2000, k].dropna() for k in range(self.frame.shape[1]))
            marks = decimal_marks(cell.strip() for column in others for cell in column if isinstance(cell, str))[0]
            if len(marks) != 1 and self.usual_decimal and self.usual_decimal in ambiguous:
                return self.usual_decimal
            if len(marks) != 1:
                self._fail(
                    name,
                    self.equals(name, ambiguous),
                    "has a mark that could be a decimal mark or a thousands separator",
                    f"Give the decimal mark, '.' or ',', with {option('decimal')}.",
                )
        return marks.pop() if marks else "."
