"""SAS data sets, and Stata and SPSS files, with their formats, value labels and coded missing values."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...arrays import Flags
from ..cells import tidy
from ..code_pages import Decoder
from ..column import TYPED, Column
from ..limits import check_file_cells
from ..table import Table
from .stored_dates import Program, as_formatted
from .value_labels import with_value_labels, written_code

# What pyreadstat says of a file. Its own annotations are too loose to check this code against.
Metadata: TypeAlias = Any
_PROGRAMS: dict[str, Program] = {"sas7bdat": "sas", "dta": "stata", "sav": "spss"}
# This code page gives each byte a character of its own, so that the bytes can be had back and decoded by us.
_BYTE_FOR_BYTE = "ISO-8859-1"


def read_statistical(path: Path, kind: str, encoding: str | None) -> Table:
    """Read a sas7bdat, dta or sav file.

    Text follows `encoding`, or else the code page that the file states, or if that fails the usual default.
    """
    import pyreadstat

    as_stated = encoding is None
    try:
        frame, meta = _read(path, kind, None if as_stated else _BYTE_FOR_BYTE)
    except (pyreadstat.ReadstatError, UnicodeDecodeError):
        frame, meta = _read(path, kind, _BYTE_FOR_BYTE)
        as_stated = False
    decoder = Decoder(encoding)

    def decode(value: Any, column: str | None = None) -> Any:
        if as_stated or not isinstance(value, str):
            return value
        return decoder.text(value.encode(_BYTE_FOR_BYTE), column)

    def label_of(name: str) -> str:
        label = meta.column_names_to_labels.get(name) or ""
        return label if as_stated else decoder.label(label.encode(_BYTE_FOR_BYTE))

    columns = [_column(frame[name], meta, _PROGRAMS[kind], decode).labelled(label_of(name)) for name in frame]
    return Table.of_typed_columns(columns, decoder.faults(path))


def _read(path: Path, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Metadata]:
    """Return the cells as they are stored, with dates as numbers and with the codes of missing values."""
    import pyreadstat

    reader = functools.partial(getattr(pyreadstat, f"read_{kind}"), str(path), encoding=encoding)
    _, meta = reader(metadataonly=True)
    check_file_cells(path, meta.number_rows or 0, meta.number_columns)
    frame, meta = reader(user_missing=True, disable_datetime_conversion=True)
    if kind == "dta" and meta.missing_user_values:
        without_codes, _ = reader(disable_datetime_conversion=True)
        _restore_gaps(frame, without_codes, meta)
    return frame, meta


def _restore_gaps(frame: pd.DataFrame, without_codes: pd.DataFrame, meta: Metadata) -> None:
    """Empty again the cells for which pyreadstat 1.3 gives an arbitrary number.

    It does so in Stata's integer columns, for each empty cell below a `.a`.
    """
    for name, codes in meta.missing_user_values.items():
        is_empty = without_codes[name].isna() & ~frame[name].isin(codes)
        frame[name] = frame[name].mask(is_empty)


def _column(stored: pd.Series, meta: Metadata, program: Program, decode: Callable[..., Any]) -> Column:
    """Return a column with its text decoded, its coded missing values emptied, and its format and labels applied."""
    name = decode(stored.name)
    stored_type = meta.readstat_variable_types[stored.name]
    is_text = stored_type == "string"
    decode_cell = functools.partial(decode, column=name)
    labels = meta.variable_value_labels.get(stored.name, {})
    labels = {decode_cell(code): tidy(decode_cell(label)) for code, label in labels.items()}
    cells = stored.rename(name)
    coded = _coded_missing(stored, meta)
    if is_text:
        cells = cells.map(decode_cell)
    why_empty = None
    if coded.any():
        why_empty = np.full(len(cells), "", object)
        why_empty[coded] = [written_code(code, labels, is_text) for code in cells[coded]]
        cells = cells.mask(coded)
    if is_text:
        return with_value_labels(Column(cells, TYPED, why_empty), labels)
    cells = pd.to_numeric(cells)
    if stored_type == "float":
        # This is Stata's default type, which the library widens to a double.
        cells = cells.astype(np.float32)
    column = Column(cells, TYPED, why_empty)
    column = as_formatted(column, program, meta.original_variable_types.get(stored.name) or "")
    return with_value_labels(column, labels) if column.is_numeric else column


def _coded_missing(stored: pd.Series, meta: Metadata) -> Flags:
    """Mark the coded missing values. SAS's and Stata's come as letters among numbers, and SPSS's as ranges."""
    coded = stored.isin(meta.missing_user_values.get(stored.name, []))
    for span in meta.missing_ranges.get(stored.name, []):
        coded |= stored.eq(span["lo"]) if span["lo"] == span["hi"] else stored.between(span["lo"], span["hi"])
    return coded.to_numpy()
