"""SAS transport files (XPT), versions 5 and 8, by SAS's published record layout.

pyreadstat is not used here: it drops special missing values such as .A, reads a cut-off file as a shorter one, and
runs on from one data set into the next.
"""

import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import HostArray
from ..code_pages import Decoder
from ..column import TYPED, Column
from ..limits import check_file_cells
from ..table import Table
from .data_sets import choose_data_set
from .stored_dates import as_formatted

_RECORD = 80  # bytes; the whole file is made of such records
_HEADER = re.compile(rb"HEADER RECORD\*{7}(.{8})HEADER RECORD!{7}")
_PADDING = b" \0"
# A missing number has one of these as its first byte, and zeros after it.
_MISSING_CODES = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)

# A data set has three headers: of the member, of its variables and of its observations. These are their fields.
_MEMBER_KIND = slice(20, 26)
_DESCRIPTION_SIZE = slice(75, 78)
_VARIABLE_COUNT = slice(53, 58)
_ROW_COUNT = slice(48, 63)  # only in version 8
# The data set's name is in the second record after the member's header, and has 8 bytes, or in version 8 has 32.
_MEMBER_NAME_START = 2 * _RECORD + 8
# These are the fields in the description of a variable.
_SHORT_NAME = slice(8, 16)
_LABEL = slice(16, 56)
_FORMAT_NAME = slice(56, 64)
_LONG_NAME = slice(88, 120)  # only in version 8
_TEXT_TYPE = 2
# Version 8 lists the labels of over 40 bytes after the variables, under one of these headers. Each entry has the
# variable's number, the lengths of so many texts, and those texts, of which the first two are its name and its label.
_TEXTS_IN_ENTRY = {b"LABELV8 ": 2, b"LABELV9 ": 4}


class Variable(NamedTuple):
    """A column of a data set.

    Attributes:
        name: Its name.
        is_text: Whether it holds text, and not numbers.
        width: The bytes that it takes in each row.
        format: The name of its SAS format, such as "DATE".
        label: Its label, or an empty text.
    """

    name: str
    is_text: bool
    width: int
    format: str
    label: str


class Member(NamedTuple):
    """One of the data sets in a file.

    Attributes:
        name: Its name.
        variables: Its columns, in order.
        body: Its rows, one after another.
        stated_rows: The number of rows that the file states, or 0 if it does not say.
    """

    name: str
    variables: list[Variable]
    body: bytes
    stated_rows: int


def read_transport(path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | int | None) -> Table:
    """Read one data set. `sheet` is its name or number, if the file holds several."""
    raw = path.read_bytes()
    if not raw.startswith(b"HEADER RECORD*******LIB"):
        raise eq.DataError(f"{path} does not start as a SAS transport file does. Give it the ending of its format.")
    end_of_records = len(raw) - len(raw) % _RECORD
    if raw[end_of_records:].strip(b"\r\n\x1a"):
        raise _incomplete(path, f"its {len(raw):,} bytes are not whole records of {_RECORD}")
    decoder = Decoder(encoding)
    members = _members(raw[:end_of_records], decoder, path)
    headers = [[variable.name for variable in one.variables] for one in members]
    member = members[choose_data_set([one.name for one in members], headers, wanted, sheet, path)]
    rows = _rows(member, path)
    ends = np.cumsum([variable.width for variable in member.variables])
    blocks = np.split(rows, ends[:-1], axis=1)
    columns = [
        _text(block, variable, decoder) if variable.is_text else _numbers(block, variable)
        for variable, block in zip(member.variables, blocks, strict=True)
    ]
    columns = [column.labelled(variable.label) for column, variable in zip(columns, member.variables, strict=True)]
    return Table.of_typed_columns(columns, decoder.faults(path))


def _incomplete(path: Path, evidence: str) -> eq.DataError:
    return eq.DataError(f"{path} is incomplete: {evidence}. It was cut off; export or copy it again.")


def _members(raw: bytes, decoder: Decoder, path: Path) -> list[Member]:
    """Split a file into its data sets."""
    headers = [(found[1], found.start()) for found in _HEADER.finditer(raw) if found.start() % _RECORD == 0]

    def places_of(prefix: bytes) -> list[int]:
        return [place for kind, place in headers if kind.startswith(prefix)]

    starts = places_of(b"MEMB")
    variable_headers = places_of(b"NAM")
    row_headers = places_of(b"OBS")
    if not starts or not len(starts) == len(variable_headers) == len(row_headers):
        raise _incomplete(path, "it ends within a header")
    ends = [*starts[1:], len(raw)]
    return [_member(raw, decoder, *places) for places in zip(starts, variable_headers, row_headers, ends, strict=True)]


def _member(raw: bytes, decoder: Decoder, start: int, variables_at: int, rows_at: int, end: int) -> Member:
    """Read a data set from the places of its three headers and of its end."""

    def field(header: int, part: slice) -> bytes:
        return raw[header : header + _RECORD][part]

    long_names = field(start, _MEMBER_KIND) == b"MEMBV8"
    size = int(field(start, _DESCRIPTION_SIZE))
    count = int(field(variables_at, _VARIABLE_COUNT))
    places = [variables_at + _RECORD + k * size for k in range(count)]
    variables = [_variable(raw[place : place + size], long_names, decoder) for place in places]
    long_labels = _long_labels(raw[variables_at + _RECORD + count * size : rows_at], decoder)
    variables = [one._replace(label=long_labels.get(one.name, one.label)) for one in variables]
    name_at = start + _MEMBER_NAME_START
    name = raw[name_at : name_at + (32 if long_names else 8)]
    stated_rows = field(rows_at, _ROW_COUNT).strip() if long_names else b""
    return Member(
        name=decoder.text(name.rstrip(_PADDING)),
        variables=variables,
        body=raw[rows_at + _RECORD : end],
        stated_rows=int(stated_rows or 0),
    )


def _variable(description: bytes, long_names: bool, decoder: Decoder) -> Variable:
    kind, _, width = struct.unpack_from(">hhH", description)
    long_name = description[_LONG_NAME].rstrip(_PADDING) if long_names else b""
    return Variable(
        name=decoder.text(long_name or description[_SHORT_NAME].rstrip(_PADDING)),
        is_text=kind == _TEXT_TYPE,
        width=width,
        format=description[_FORMAT_NAME].rstrip(_PADDING).decode("latin-1"),
        label=decoder.label(description[_LABEL].rstrip(_PADDING)),
    )


def _long_labels(records: bytes, decoder: Decoder) -> dict[str, str]:
    """Return the labels, by name, in the records that lie between the variables and the observations."""
    header = _HEADER.search(records)
    if not header or header[1] not in _TEXTS_IN_ENTRY:
        return {}
    numbers = struct.Struct(f">{1 + _TEXTS_IN_ENTRY[header[1]]}H")
    labels = {}
    place = header.start() + _RECORD
    while place + numbers.size < len(records):
        _, name_length, label_length, *other_lengths = numbers.unpack_from(records, place)
        name_at = place + numbers.size
        label_at = name_at + name_length
        label_end = label_at + label_length
        # The blanks that fill the last record read as an entry too, but not with any variable's name.
        labels[decoder.label(records[name_at:label_at])] = decoder.label(records[label_at:label_end])
        place = label_end + sum(other_lengths)
    return labels


def _rows(member: Member, path: Path) -> HostArray:
    """Return the observations' bytes, with one row for each. The file fills up its last record with blanks."""
    width = sum(variable.width for variable in member.variables)
    count = len(member.body) // width
    if member.body[count * width :].strip(_PADDING) or count < member.stated_rows:
        raise _incomplete(path, f"it ends within or before row {count + 1:,}")
    check_file_cells(path, count, len(member.variables))
    rows = np.frombuffer(member.body, np.uint8, count * width).reshape(count, width)
    # Narrow rows may fit into that filling, which then looks like rows of blanks.
    while count and (rows[count - 1] == ord(" ")).all():
        count -= 1
    return rows[:count]


def _text(block: HostArray, variable: Variable, decoder: Decoder) -> Column:
    """Decode a column of text, each distinct cell once."""
    distinct, positions = np.unique(np.ascontiguousarray(block).view(f"S{variable.width}"), return_inverse=True)
    texts = [decoder.text(cell.partition(b"\0")[0].rstrip(b" "), variable.name) for cell in distinct]
    cells = np.array(texts, object)[positions.ravel()]
    return Column(pd.Series(cells, name=variable.name, dtype=object), TYPED)


def _numbers(block: HostArray, variable: Variable) -> Column:
    """Read a column in IBM's floating point: a sign, a power of 16 in excess of 64, and a fraction of 56 bits."""
    # A number may be stored in fewer than eight bytes, without the end of its fraction.
    whole = np.zeros((len(block), 8), np.uint8)
    whole[:, : variable.width] = block
    first = whole[:, 0].astype(np.int32)
    fraction = whole.view(">u8")[:, 0] & np.uint64(2**56 - 1)
    sign = np.where(first < 128, 1, -1)
    power_of_16 = first % 128 - 64
    values = np.ldexp(fraction.astype(np.float64), 4 * power_of_16 - 56) * sign
    missing = (fraction == 0) & np.isin(first, _MISSING_CODES)
    coded = missing & (first != ord("."))
    why_empty = None
    if coded.any():
        why_empty = np.full(len(values), "", object)
        why_empty[coded] = [f".{chr(code)}" for code in first[coded]]
    cells = pd.Series(np.where(missing, np.nan, values), name=variable.name)
    return as_formatted(Column(cells, TYPED, why_empty), "sas", variable.format)
