"""Reading a table from a file of any supported format."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import eqsolve as eq

from ...messages import Message, message_of, require_choice
from ...sentences import Keyword, Sentence
from ..code_pages import check_encoding
from ..limits import check_file_size
from ..table import Table
from .dataset_json import read_dataset_json
from .delimited_text import read_text
from .detection import NOT_READ, kind_of
from .excel import read_workbook
from .parquet import read_parquet
from .r_frames import read_r_frame
from .sas_stata_spss import read_statistical
from .sas_transport import read_transport

FilePath = str | os.PathLike[str]
# Every input of this process is remembered, so that no output replaces one.
files_read: set[Path] = set()


@dataclasses.dataclass(frozen=True)
class StatedFormat:
    """What the user says of how a file is written. None leaves it to the file.

    Attributes:
        encoding: The code page.
        delimiter: What separates the fields of a text file.
        decimal: The decimal mark.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


def read_table(source: object, wanted: Sequence[str], form: StatedFormat, sheet: str | int | None = None) -> Table:
    """Read the table in a file, or in a DataFrame. The `wanted` names help to find its header, separator and sheet."""
    require_choice("decimal mark", form.decimal, [None, ".", ","])
    check_encoding(form.encoding)
    table = _read_file(Path(source), wanted, form, sheet) if isinstance(source, str | os.PathLike) else Table.of(source)
    return table.declaring(decimal=form.decimal) if form.decimal else table


def read_further_table(source: object, wanted: Sequence[str], form: StatedFormat) -> Table:
    """Read an ADSL or a long table, for which no option chooses a sheet."""
    try:
        return read_table(source, wanted, form)
    except eq.DataError as error:
        message = message_of(error)
        if Keyword("sheet") not in message.keywords:
            raise
        raise eq.DataError(Message(message.cause, "An ADSL or a long table needs a file of its own.")) from None


def _read_file(path: Path, wanted: Sequence[str], form: StatedFormat, sheet: str | int | None) -> Table:
    if not path.is_file():
        raise eq.DataError(f"{path} is not a file{'' if path.exists() else ' that exists'}. Check the path.")
    files_read.add(path.resolve())
    kind = "a table"
    try:
        check_file_size(path, path.stat().st_size)
        kind = kind_of(path)
        return _read_as(kind, path, wanted, form, sheet)
    except eq.EqsolveError:
        raise
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise eq.DataError(
            f"{path} cannot be read as {kind}: {error}. Check that it is complete and readable, or save it as CSV."
        ) from error


def _read_as(kind: str, path: Path, wanted: Sequence[str], form: StatedFormat, sheet: str | int | None) -> Table:
    """Call the reader for a kind of file. Only workbooks, transport files and R's can hold several tables."""
    if kind in NOT_READ:
        raise eq.DataError(f"{path} is {NOT_READ[kind]}")
    if kind == "excel":
        return read_workbook(path, wanted, sheet)
    if kind == "xport":
        return read_transport(path, wanted, form.encoding, sheet)
    if kind == "R data":
        return read_r_frame(path, wanted, form.encoding, sheet)
    if sheet is not None:
        remedy = Sentence("Leave out {option.sheet}.")
        raise eq.DataError(Message(f"{path} is not a workbook, so it has no sheets.", remedy))
    if kind == "text":
        return read_text(path, wanted, form.encoding, form.delimiter)
    if kind == "Dataset-JSON":
        return read_dataset_json(path, form.encoding)
    if kind == "parquet":
        return read_parquet(path)
    return read_statistical(path, kind, form.encoding)
