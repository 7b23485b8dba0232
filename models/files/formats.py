"""Reading a table from a file of any supported format."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import eqsolve as eq

from ..messages import choose, option
from .code_pages import check_encoding
from .limits import check_file_size
from .parquet import read_parquet
from .statistical import read_statistical
from .table import Table
from .text_files import read_text
from .transport import read_transport
from .workbooks import read_workbook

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
    b"\xd0\xcf\x11\xe0": "xls",
    b"\x1f\x8b": "gzip",
    b"**COMPRESSED**": "cport",
    b"LIB CONTROL": "cport",
}
_BY_ENDING = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".parquet": "parquet"}
_NOT_READ = {
    "xls": "an old or password-protected Excel file. Save it as .xlsx or CSV, without a password.",
    "gzip": "a compressed file. Unpack it first.",
    "cport": "a PROC CPORT file, which only SAS reads. Restore it with PROC CIMPORT, and use the sas7bdat file.",
    # The library that could read it drops the codes of user-missing values.
    "por": "an SPSS portable file. Open it in SPSS or PSPP, and save it as .sav.",
}


@dataclasses.dataclass(frozen=True)
class Format:
    """What the user says of a file's form. None leaves it to the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


def read_table(source: Any, wanted: Sequence[str], form: Format, sheet: str | int | None = None) -> Table:
    """The table in a file, or in a DataFrame. `wanted` names help to find its header, separator and sheet."""
    choose("decimal mark", form.decimal, [None, ".", ","])
    check_encoding(form.encoding)
    table = _read_file(Path(source), wanted, form, sheet) if isinstance(source, str | os.PathLike) else Table.of(source)
    return table.declaring(decimal=form.decimal) if form.decimal else table


def _read_file(path: Path, wanted: Sequence[str], form: Format, sheet: str | int | None) -> Table:
    if not path.is_file():
        raise eq.DataError(f"{path} is not a file{'' if path.exists() else ' that exists'}. Check the path.")
    files_read.add(path.resolve())
    kind = "a table"
    try:
        check_file_size(path, path.stat().st_size)
        kind = _kind_of(path)
        if kind in _NOT_READ:
            raise eq.DataError(f"{path} is {_NOT_READ[kind]}")
        if kind == "excel":
            return read_workbook(path, wanted, sheet)
        if kind == "xport":
            return read_transport(path, wanted, form.encoding, sheet)
        if sheet is not None:
            raise eq.DataError(f"{path} is not a workbook, so it has no sheets. Leave out {option('sheet')}.")
        if kind == "text":
            return read_text(path, wanted, form.encoding, form.delimiter)
        return read_parquet(path) if kind == "parquet" else read_statistical(path, kind, form.encoding)
    except eq.EqsolveError:
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise eq.DataError(
            f"{path} cannot be read as {kind}: {error}. Check that it is complete and readable, or save it as CSV."
        ) from error


def _kind_of(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(500)
    if b"SPSS PORT FILE" in head[:200] or head.translate(None, b"\r\n")[456:464] == b"SPSSPORT":
        return "por"
    marked = next((name for mark, name in _BY_FIRST_BYTES.items() if head.startswith(mark)), None)
    return marked or _BY_ENDING.get(path.suffix.lower(), "text")
