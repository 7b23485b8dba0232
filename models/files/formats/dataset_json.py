"""CDISC Dataset-JSON: versions 1.0 and 1.1, the latter also with a row to a line (NDJSON) and compressed (DSJC)."""

import dataclasses
import json
import re
import sys
import zlib
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

import eqsolve as eq

from ...messages import Message, listed
from ...sentences import Sentence
from .. import limits
from ..cells import encodable, tidy
from ..code_pages import whole_text
from ..column import TYPED, Column
from ..numbers import parse_number
from ..table import Table
from .stored_dates import as_formatted

# Whatever the parser gives: a value, a list or an object.
Json: TypeAlias = Any
_NUMBERS = ("integer", "float", "double", "decimal")
_DATES = ("date", "datetime")
_SPACE = re.compile(r"\s*")
_EXPORT_AGAIN = "Export it again, or save it as CSV."


class DataSet(NamedTuple):
    """The parts of a file that are read, in any of its versions.

    Attributes:
        columns: What the file says of each column, such as its name and its type.
        rows: Each row, as a list or as an object. They have not yet been checked.
        records: The number of rows that the file states, if it does.
    """

    columns: list[dict[str, Json]]
    rows: list[Json]
    records: int | None


def read_dataset_json(path: Path, encoding: str | None) -> Table:
    """Read the one data set in a file."""
    raw = _unpacked(path) if path.suffix.lower() == ".dsjc" else path.read_bytes()
    # Parsing takes many times the file's size in memory, so the values are counted first, by their commas.
    limits.check_file_values(path, raw.count(b","))
    text = whole_text(raw, encoding or json.detect_encoding(raw), path)
    data = _data_set(_documents(text, path), path)
    names = [str(about["name"]) for about in data.columns]
    rows = _checked_rows(data, names, path)
    columns = [_column(about, [row[k] for row in rows]) for k, about in enumerate(data.columns)]
    columns = [column.labelled(about.get("label")) for column, about in zip(columns, data.columns, strict=True)]
    return Table.of_typed_columns(columns, _faults_of_keys(data.rows, names))


def _unpacked(path: Path) -> bytes:
    """Unpack a compressed file, and stop at the limit on the size of a file."""
    unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # with zlib's header or gzip's
    raw = unpacker.decompress(path.read_bytes(), limits.MOST_FILE_BYTES + 1)
    limits.check_file_size(path, len(raw), whole=unpacker.eof)
    if not unpacker.eof:
        raise eq.DataError(f"{path} is incomplete: its compressed data stop early. Copy or export it again.")
    return raw


def _documents(text: str, path: Path) -> list[Json]:
    """Parse the file's one JSON value, or NDJSON's many."""
    decoder = json.JSONDecoder(parse_int=_integer, object_pairs_hook=_object, strict=False)
    documents = []
    position = 0
    while (space := _SPACE.match(text, position)) and space.end() < len(text):
        try:
            document, position = decoder.raw_decode(text, space.end())
        except json.JSONDecodeError as error:
            cause = f"{path} is incomplete or damaged: its JSON breaks at line {error.lineno}, column {error.colno}."
            recode = Sentence("If it is not valid utf-8, give its code page with {option.encoding}.")
            raise eq.DataError(Message(cause, "Copy or export it again.", "" if text.isascii() else recode)) from None
        documents.append(document)
    return documents


def _integer(digits: str) -> int | str:
    """Parse a whole number. One that no double can hold stays text."""
    return int(digits) if len(digits) <= sys.float_info.max_10_exp else digits


def _object(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    """Build a JSON object. A key with two values gets the list of them, so that neither is taken in silence."""
    found: dict[str, Json] = {}
    for name, value in pairs:
        clashes = name in found and found[name] != value
        found[name] = [found[name], value] if clashes else value
    return found


def _data_set(documents: list[Json], path: Path) -> DataSet:
    """Find the columns and rows: in an item group for version 1.0, and at the top for version 1.1."""
    top = documents[0] if documents and isinstance(documents[0], dict) else {}
    groups = (top.get("clinicalData") or top.get("referenceData") or {}).get("itemGroupData", {})
    if len(groups) > 1:
        raise eq.DataError(f"{path} holds several data sets: {listed(map(repr, groups))}. Save each in its own file.")
    if groups:
        (group,) = groups.values()
        data = DataSet(columns=group.get("items"), rows=group.get("itemData", []), records=group.get("records"))
    else:
        # In NDJSON each document after the first is a row.
        rows = [*top.get("rows", []), *documents[1:]]
        data = DataSet(columns=top.get("columns", []), rows=rows, records=top.get("records"))
    if not data.columns or not all(isinstance(about, dict) and "name" in about for about in data.columns):
        raise eq.DataError(
            f"{path} is JSON, but not CDISC Dataset-JSON, which describes its columns. Save the table as CSV."
        )
    return data


def _checked_rows(data: DataSet, names: list[str], path: Path) -> list[list[Json]]:
    if data.records is not None and tidy(data.records) != str(len(data.rows)):
        raise eq.DataError(
            f"{path} states {data.records} records but holds {len(data.rows)}, so it is incomplete or was edited. "
            f"{_EXPORT_AGAIN}"
        )
    if not data.rows:
        raise eq.DataError(f"{path} describes its columns, but has no rows. Export it with its data.")
    limits.check_file_cells(path, len(data.rows), len(data.columns))
    return [_as_list(row, names, number, path) for number, row in enumerate(data.rows, start=1)]


def _as_list(row: object, names: list[str], number: int, path: Path) -> list[Json]:
    """Return a row's values in the order of the columns. An object may leave out its empty values."""
    if isinstance(row, dict) and not row.keys().isdisjoint(names):
        return [row.get(name) for name in names]
    if isinstance(row, list) and len(row) == len(names):
        return row
    raise eq.DataError(
        f"Row {number} of {path} is not a list of {len(names)} values, one for each column, nor an object with the "
        f"columns' names. {_EXPORT_AGAIN}"
    )


def _faults_of_keys(rows: list[Json], names: list[str]) -> dict[str, str]:
    """Return a fault for each column that is absent from a row with an unknown key.

    That key may be the column's name misspelt, so its cell cannot be taken as empty.
    """
    known = set(names)
    faults: dict[str, str] = {}
    for number, row in enumerate(rows, start=1):
        if isinstance(row, dict) and (unknown := row.keys() - known):
            fault = (
                f"is absent from row {number}, which has the unknown key {listed(map(repr, sorted(unknown)))}. "
                "Correct that key, or give the column a null."
            )
            faults = dict.fromkeys(map(encodable, known - row.keys()), fault) | faults
    return faults


def _column(about: dict[str, Json], values: list[Json]) -> Column:
    """Return a column with the type that the file states for it."""
    stated = about.get("dataType") or about.get("type")
    if stated in _NUMBERS:
        values = [_number(value) if isinstance(value, str) else value for value in values]
    # Left to itself, pandas 3 keeps text in a form that cannot hold half of a surrogate pair.
    dtype = object if any(isinstance(value, str) for value in values) else None
    column = Column(pd.Series(values, name=encodable(str(about["name"])), dtype=dtype), TYPED)
    if column.is_numeric:
        return as_formatted(column, "sas", str(about.get("displayFormat") or ""))
    if stated in _NUMBERS:
        # A cell that is no number is then refused by its row, and not taken for a label.
        return Column(column.cells, dataclasses.replace(TYPED, kind="number", decimal="."))
    if stated in _DATES:
        return Column(column.cells, dataclasses.replace(TYPED, kind="date"))
    return column


def _number(text: str) -> float | str | None:
    """Parse a number that was sent as text, as decimals are. Other text stays, and empty text becomes None."""
    number = parse_number(text.strip(), ".")
    return (text.strip() or None) if number is None else number
