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
from ...messages import DataWarning, Message, listed, warn
from ...sentences import Sentence
from ..cells import fold
from ..code_pages import Decoder
from ..column import Column
from ..limits import check_file_cells
from ..table import Table
from .stored_dates import as_formatted
from .typed import TYPED, typed_table

_RECORD = 80
_HEADER = re.compile(rb"HEADER RECORD\*{7}(.{8})HEADER RECORD!{7}")
_PADDING = b" \0"
_MISSING_CODES = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)


class Variable(NamedTuple):
    name: str
    is_text: bool
    width: int
    format: str


class Member(NamedTuple):
    """One data set."""

    name: str
    variables: list[Variable]
    body: bytes
    stated_rows: int  # 0 where the file does not say


def read_transport(path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | int | None) -> Table:
    raw, decoder = path.read_bytes(), Decoder(encoding)
    if not raw.startswith(b"HEADER RECORD*******LIB"):
        raise eq.DataError(f"{path} does not start as a SAS transport file does. Give it the ending of its format.")
    if raw[len(raw) - len(raw) % _RECORD :].strip(b"\r\n\x1a"):
        raise _incomplete(path, f"its {len(raw):,} bytes are not whole records of {_RECORD}")
    member = _choose(_members(raw[: len(raw) - len(raw) % _RECORD], decoder, path), wanted, sheet, path)
    rows = _rows(member, path)
    blocks = np.split(rows, np.cumsum([variable.width for variable in member.variables])[:-1], axis=1)
    columns = [
        _text(block, variable, decoder) if variable.is_text else _numbers(block, variable)
        for variable, block in zip(member.variables, blocks, strict=True)
    ]
    return typed_table(columns, decoder.faults(path))


def _incomplete(path: Path, evidence: str) -> eq.DataError:
    return eq.DataError(f"{path} is incomplete: {evidence}. It was cut off; export or copy it again.")


def _members(raw: bytes, decoder: Decoder, path: Path) -> list[Member]:
    headers = [(found[1], found.start()) for found in _HEADER.finditer(raw) if found.start() % _RECORD == 0]
    starts, described, observed = (
        [place for kind, place in headers if kind.startswith(prefix)] for prefix in (b"MEMB", b"NAM", b"OBS")
    )
    if not starts or not len(starts) == len(described) == len(observed):
        raise _incomplete(path, "it ends within a header")
    members = []
    for start, names, rows, end in zip(starts, described, observed, [*starts[1:], len(raw)], strict=True):
        long_names = raw[start + 20 : start + 26] == b"MEMBV8"
        size, count = int(raw[start + 75 : start + 78]), int(raw[names + 53 : names + 58])
        places = [names + _RECORD + k * size for k in range(count)]
        variables = [_variable(raw[place : place + size], long_names, decoder) for place in places]
        name = raw[start + 2 * _RECORD + 8 :][: 32 if long_names else 8]
        stated = raw[rows + 48 : rows + 63].strip() if long_names else b""
        body = raw[rows + _RECORD : end]
        members.append(Member(decoder.text(name.rstrip(_PADDING)), variables, body, int(stated or 0)))
    return members


def _variable(record: bytes, long_names: bool, decoder: Decoder) -> Variable:
    kind, _, width = struct.unpack_from(">hhH", record)
    name = record[88:120].rstrip(_PADDING) if long_names else b""
    name = name or record[8:16].rstrip(_PADDING)
    return Variable(decoder.text(name), kind == 2, width, record[56:64].rstrip(_PADDING).decode("latin-1"))


def _choose(members: list[Member], wanted: Sequence[str], sheet: str | int | None, path: Path) -> Member:
    if sheet is None and len(members) == 1:
        return members[0]
    if sheet is None:
        names = set(map(fold, wanted))
        found = [one for one in members if len(names & {fold(variable.name) for variable in one.variables}) > 1]
    else:
        found = [one for k, one in enumerate(members, 1) if fold(sheet) in (fold(one.name), str(k))]
    choices = listed((repr(one.name) for one in members), 20)
    if len(found) != 1:
        fault = "holds several data sets" if sheet is None else f"has no data set {sheet!r}"
        remedy = Sentence("Choose one of {} with {option.sheet}.", choices)
        raise eq.DataError(Message(f"{path} {fault}.", remedy))
    if sheet is None:
        cause = f"{path.name} holds several data sets, {choices}, and only {found[0].name!r} was read."
        warn(cause, DataWarning, subject="sheet", severity="note")
    return found[0]


def _rows(member: Member, path: Path) -> HostArray:
    """The observations' bytes, one row each. The last record is filled up with blanks."""
    width = sum(variable.width for variable in member.variables)
    count = len(member.body) // width
    if member.body[count * width :].strip(_PADDING) or count < member.stated_rows:
        raise _incomplete(path, f"it ends within or before row {count + 1:,}")
    check_file_cells(path, count, len(member.variables))
    rows = np.frombuffer(member.body, np.uint8, count * width).reshape(count, width)
    while count and (rows[count - 1] == ord(" ")).all():
        count -= 1
    return rows[:count]


def _text(block: HostArray, variable: Variable, decoder: Decoder) -> Column:
    distinct, positions = np.unique(np.ascontiguousarray(block).view(f"S{variable.width}"), return_inverse=True)
    texts = [decoder.text(cell.partition(b"\0")[0].rstrip(b" "), variable.name) for cell in distinct]
    return Column(pd.Series(np.array(texts, object)[positions.ravel()], name=variable.name, dtype=object), TYPED)


def _numbers(block: HostArray, variable: Variable) -> Column:
    """IBM's floating point: a sign, a power of 16 in excess of 64, and a fraction of 56 bits."""
    whole = np.zeros((len(block), 8), np.uint8)
    whole[:, : variable.width] = block
    first, fraction = whole[:, 0].astype(np.int32), whole.view(">u8")[:, 0] & np.uint64(2**56 - 1)
    values = np.ldexp(fraction.astype(np.float64), 4 * (first % 128 - 64) - 56) * np.where(first < 128, 1, -1)
    missing = (fraction == 0) & np.isin(first, _MISSING_CODES)
    coded, marks = missing & (first != ord(".")), None
    if coded.any():
        marks = np.full(len(values), "", object)
        marks[coded] = [f".{chr(code)}" for code in first[coded]]
    cells = pd.Series(np.where(missing, np.nan, values), name=variable.name)
    return as_formatted(Column(cells, TYPED, marks), "sas", variable.format)
