"""Delimited text: its encoding, its separator and its fields."""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import eqsolve as eq

from ...sentences import Sentence
from ..code_pages import is_binary, whole_text
from ..table import Table
from .grid_of_cells import HEADER_WITHIN, Line, frame_from, header_position

_SEPARATORS = "\t;|, "
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def read_text(path: Path, wanted: Sequence[str], encoding: str | None, delimiter: str | None) -> Table:
    """A CSV, TSV or R table, with every cell still text."""
    text = _decode(path, encoding).rstrip("\x1a")
    separator = _SEPARATOR_NAMES.get(delimiter, delimiter) if delimiter else _find_separator(text, wanted, path)
    if len(separator) != 1:
        raise eq.DataError(Sentence("{option.delimiter} must be one character, 'tab' or 'space', not {!r}.", delimiter))
    frame = frame_from(list(_lines(text, separator, path)), wanted, path)
    return Table(frame, row_word="line").declaring(origin="text", usual_decimal="." if separator in ", " else None)


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    if not encoding and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    text = whole_text(raw, encoding, path)
    if is_binary(text):
        raise eq.DataError(f"{path} is not a text file. Give it the ending of its format, or save it as CSV.")
    return text


def _lines(text: str, separator: str, path: Path) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    usual_limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    last = width = 0
    try:
        for cells in reader:
            first, last = last + 1, reader.line_num
            if last > first and any(_holds_rows(cell, separator, len(cells), width) for cell in cells):
                raise csv.Error("a quoted field runs on into the next rows")
            if any(map(str.strip, cells)):
                width = len(cells)
                yield first, cells
            first = last + 1
    except csv.Error as error:
        line = first if last else 1
        remedy = "Look for an unclosed quote, or remove the line breaks within that field."
        raise eq.DataError(f"Line {line} of {path} cannot be read: {error}. {remedy}") from None
    finally:
        csv.field_size_limit(usual_limit)


def _holds_rows(cell: str, separator: str, fields: int, fields_above: int) -> bool:
    """Whether a field has swallowed a row, and is not just text of several lines."""
    _, *later_lines = re.split(r"[\r\n]", cell)
    in_a_row = min(fields, fields_above) - 1
    return cell.count(separator) >= fields and any(line.count(separator) >= in_a_row for line in later_lines)


def _find_separator(text: str, wanted: Sequence[str], path: Path) -> str:
    def merit(separator: str) -> tuple[int, bool]:
        lines: list[Line] = []
        with contextlib.suppress(eq.DataError):  # the lines so far still tell
            lines.extend(itertools.islice(_lines(text[: 2**20], separator, path), 2 * HEADER_WITHIN))
        if not lines:
            return 0, False
        width, count = collections.Counter(len(cells) for _, cells in lines).most_common(1)[0]
        matches = header_position(lines, wanted)[1]
        return matches if width > 1 else 0, width > 1 and count >= 0.6 * len(lines)

    return max(_SEPARATORS, key=merit)
