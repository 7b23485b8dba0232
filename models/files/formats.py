"""Reading a table from a file of any supported format."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import eqsolve as eq

from ..messages import choose, option
from .limits import check_file_cells, check_file_size
from .table import Table, tidy
from .text_files import read_text

FilePath = str | os.PathLike[str]
# Every input of this process, so that no output replaces one.
files_read: set[Path] = set()
_BY_FIRST_BYTES = {
    b"PK\x03\x04": "excel",
    b"PAR1": "parquet",
    b"HEADER RECORD*******": "xport",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "a compressed file",
}
_BY_ENDING = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".parquet": "parquet"}


@dataclasses.dataclass(frozen=True)
class Format:
    """What the user says of a file's form. None leaves it to the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


def read_table(source: Any, wanted: Sequence[str], form: Format, sheet: str | int | None = None) -> Table:
    """The table in a file, or in a DataFrame. `wanted` names help to find its header, separator and sheet."""
    choose("decimal mark", form.decimal, [None, ".", ","])
    table = _read_file(Path(source), wanted, form, sheet) if isinstance(source, str | os.PathLike) else Table.of(source)
    return dataclasses.replace(table, decimal=form.decimal or table.decimal)


def _read_file(path: Path, wanted: Sequence[str], form: Format, sheet: str | int | None) -> Table:
    if not path.is_file():
        raise eq.DataError(f"{path} is not a file{'' if path.exists() else ' that exists'}. Check the path.")
    files_read.add(path.resolve())
    kind = "a table"
    try:
        check_file_size(path, path.stat().st_size)
        with path.open("rb") as file:
            head = file.read(32)
        marked = next((name for mark, name in _BY_FIRST_BYTES.items() if head.startswith(mark)), None)
        kind = marked or _BY_ENDING.get(path.suffix.lower(), "text")
        if " " in kind:
            raise eq.DataError(f"{path} is {kind}. Save it as .xlsx or CSV, without a password or compression.")
        if kind == "excel":
            from .workbooks import read_workbook

            return read_workbook(path, wanted, sheet)
        if sheet is not None:
            raise eq.DataError(f"{path} is not a workbook, so it has no sheets. Leave out {option('sheet')}.")
        if kind == "text":
            return read_text(path, wanted, form.encoding, form.delimiter)
        return _read_parquet(path) if kind == "parquet" else _read_statistical(path, kind, form.encoding)
    except eq.EqsolveError:
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise eq.DataError(
            f"{path} cannot be read as {kind}: {error}. Check that it is complete and readable, or save it as CSV. "
            f"For a code page, see {option('encoding')}."
        ) from error


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Rows numbered from 1, without those that are wholly empty."""
    frame = frame.set_axis(range(1, len(frame) + 1))
    return frame.loc[~(frame.isna() | frame.isin([""])).all(axis=1)]


def _read_parquet(path: Path) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_file_cells(path, file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    return Table(_numbered(frame.reset_index() if any(frame.index.names) else frame))


def _read_statistical(path: Path, kind: str, encoding: str | None) -> Table:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    meta = read(str(path), metadataonly=True, encoding=encoding)[1]
    check_file_cells(path, meta.number_rows or 0, meta.number_columns)
    frame, meta = read(str(path), encoding=encoding)
    frame, codes = _numbered(frame).copy(), {}
    for column, labels in meta.variable_value_labels.items():
        texts = {code: tidy(label) for code, label in sorted(labels.items(), key=lambda item: str(item[0]))}
        # Where only some values have labels, as with "99 = unknown", the column is not a factor.
        if frame[column].dropna().isin(list(texts)).all() and len(set(texts.values())) == len(texts):
            frame[column] = pd.Categorical(frame[column].map(texts), categories=list(texts.values()))
            codes[column] = {text: code for code, text in texts.items()}
    return Table(frame, codes=codes)
