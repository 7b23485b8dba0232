"""SAS data sets, and Stata and SPSS files, with their formats, value labels and coded missing values."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags
from ..cells import tidy
from ..code_pages import Decoder
from ..column import Column
from ..limits import check_file_cells
from ..table import Table
from .stored_dates import as_formatted
from .typed import TYPED, typed_table

_PROGRAMS = {"sas7bdat": "sas", "dta": "stata", "sav": "spss"}
_BYTE_FOR_BYTE = "ISO-8859-1"


def read_statistical(path: Path, kind: str, encoding: str | None) -> Table:
    """Text follows `encoding`, or else the code page that the file states, or if that fails the usual default."""
    import pyreadstat

    def read(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        reader = functools.partial(getattr(pyreadstat, f"read_{kind}"), str(path), encoding=encoding)
        meta = reader(metadataonly=True)[1]
        check_file_cells(path, meta.number_rows or 0, meta.number_columns)
        frame, meta = reader(user_missing=True, disable_datetime_conversion=True)
        if kind == "dta" and meta.missing_user_values:
            _restore_gaps(frame, reader(disable_datetime_conversion=True)[0], meta)
        return frame, meta

    decoder, as_stated = Decoder(encoding), encoding is None
    try:
        frame, meta = read(None if as_stated else _BYTE_FOR_BYTE)
    except (pyreadstat.ReadstatError, UnicodeDecodeError):
        (frame, meta), as_stated = read(_BYTE_FOR_BYTE), False

    def decode(value: Any, column: str | None = None) -> Any:
        return value if as_stated or not isinstance(value, str) else decoder.text(value.encode(_BYTE_FOR_BYTE), column)

    columns = [_column(frame[name], meta, _PROGRAMS[kind], decode) for name in frame]
    return typed_table(columns, decoder.faults(path))


def _restore_gaps(frame: pd.DataFrame, without_codes: pd.DataFrame, meta: Any) -> None:
    """In Stata's integer columns, pyreadstat 1.3 gives an arbitrary number for each empty cell below a `.a`."""
    for name, codes in meta.missing_user_values.items():
        is_empty = without_codes[name].isna() & ~frame[name].isin(codes)
        frame[name] = frame[name].mask(is_empty)


def _column(stored: pd.Series, meta: Any, program: str, decode: Callable[..., Any]) -> Column:
    name, is_text = decode(stored.name), meta.readstat_variable_types[stored.name] == "string"
    in_column = functools.partial(decode, column=name)
    labels = meta.variable_value_labels.get(stored.name, {})
    labels = {in_column(code): tidy(in_column(label)) for code, label in labels.items()}
    cells, coded = stored.rename(name), _coded_missing(stored, meta)
    if is_text:
        cells = cells.map(in_column)
    marks = None
    if coded.any():
        marks = np.full(len(cells), "", object)
        marks[coded] = [_mark(code, labels, is_text) for code in cells[coded]]
        cells = cells.mask(coded)
    if is_text:
        return _with_labels(Column(cells, TYPED, marks), labels)
    cells = pd.to_numeric(cells)
    if meta.readstat_variable_types[stored.name] == "float":  # Stata's default type, which the library widens
        cells = cells.astype(np.float32)
    column = Column(cells, TYPED, marks)
    column = as_formatted(column, program, meta.original_variable_types.get(stored.name) or "")
    return _with_labels(column, labels) if column.is_numeric else column


def _coded_missing(stored: pd.Series, meta: Any) -> Flags:
    """SAS's and Stata's come as letters among the numbers, and SPSS's as ranges of values."""
    coded = stored.isin(meta.missing_user_values.get(stored.name, []))
    for span in meta.missing_ranges.get(stored.name, []):
        coded |= stored.eq(span["lo"]) if span["lo"] == span["hi"] else stored.between(span["lo"], span["hi"])
    return coded.to_numpy()


def _mark(code: Any, labels: dict[Any, str], is_text: bool) -> str:
    written = f".{code}" if isinstance(code, str) and not is_text else tidy(code)
    return f"{written} = {labels[code]}" if code in labels else written


def _with_labels(column: Column, labels: dict[Any, str]) -> Column:
    """A factor, unless only some values have labels, as with "99 = unknown"."""
    labels = dict(sorted(labels.items(), key=lambda item: str(item[0])))
    if not labels or not column.cells.dropna().isin(list(labels)).all() or len(set(labels.values())) < len(labels):
        return column
    cells = column.cells.map(labels).astype(pd.CategoricalDtype(list(labels.values())))
    declared = dataclasses.replace(column.declared, codes={text: code for code, text in labels.items()})
    return Column(cells, declared, column.marks)
