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
from .grid_of_cells import HEADER_WITHIN, Line, find_header, frame_from

# Of separators that do equally well, the first is taken.
_SEPARATORS = "\t;|, "
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_END_OF_FILE = "\x1a"  # as DOS wrote it
_BYTES_TRIED_AS_UTF_16 = 400
_CHARACTERS_TRIED = 2**20  # with each separator
_REGULAR_SHARE = 0.6  # of the lines, which a separator must cut into the same number of fields


def read_text(path: Path, wanted: Sequence[str], encoding: str | None, delimiter: str | None) -> Table:
    """Read a CSV, TSV or R table, and leave every cell as text."""
    text = _decode(path, encoding).rstrip(_END_OF_FILE)
    separator = _SEPARATOR_NAMES.get(delimiter, delimiter) if delimiter else _find_separator(text, wanted, path)
    if len(separator) != 1:
        raise eq.DataError(Sentence("{option.delimiter} must be one character, 'tab' or 'space', not {!r}.", delimiter))
    frame = frame_from(list(_lines(text, separator, path)), wanted, path)
    # Files with a decimal comma have other separators, and in those a point may well separate thousands.
    usual_decimal = "." if separator in ", " else None
    return Table(frame, row_word="line").declaring(origin="text", usual_decimal=usual_decimal)


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    head = raw[:_BYTES_TRIED_AS_UTF_16]
    if not encoding and head.count(0) > len(head) / 4:
        # In UTF-16 every other byte of Latin text is zero, and its place gives the byte order.
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = whole_text(raw, encoding, path)
    if is_binary(text):
        raise eq.DataError(f"{path} is not a text file. Give it the ending of its format, or save it as CSV.")
    return text


def _lines(text: str, separator: str, path: Path) -> Iterator[Line]:
    """Split text into its rows of fields, without the blank ones. A row has the number of its first line."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    # The module's limit on a field holds for the whole process, so it is put back at the end.
    usual_limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    first_line = 1  # of the row that is being read
    fields_above = 0
    try:
        for cells in reader:
            spans_lines = reader.line_num > first_line
            if spans_lines and any(_holds_rows(cell, separator, len(cells), fields_above) for cell in cells):
                raise csv.Error("a quoted field runs on into the next rows")
            if any(map(str.strip, cells)):
                fields_above = len(cells)
                yield Line(first_line, cells)
            first_line = reader.line_num + 1
    except csv.Error as error:
        remedy = "Look for an unclosed quote, or remove the line breaks within that field."
        raise eq.DataError(f"Line {first_line} of {path} cannot be read: {error}. {remedy}") from None
    finally:
        csv.field_size_limit(usual_limit)


def _holds_rows(cell: str, separator: str, fields: int, fields_above: int) -> bool:
    """Return whether a quoted field has swallowed a row, and is not just text of several lines."""
    _, *later_lines = re.split(r"[\r\n]", cell)
    separators_in_row = min(fields, fields_above) - 1
    return cell.count(separator) >= fields and any(line.count(separator) >= separators_in_row for line in later_lines)


def _find_separator(text: str, wanted: Sequence[str], path: Path) -> str:
    """Choose the separator that reveals the most wanted names, and next one that gives rows of one length."""

    def merit(separator: str) -> tuple[int, bool]:
        lines: list[Line] = []
        # The lines before one that cannot be read still tell.
        with contextlib.suppress(eq.DataError):
            lines.extend(itertools.islice(_lines(text[:_CHARACTERS_TRIED], separator, path), 2 * HEADER_WITHIN))
        if not lines:
            return 0, False
        usual_width, count = collections.Counter(len(line.cells) for line in lines).most_common(1)[0]
        if usual_width <= 1:
            return 0, False
        return find_header(lines, wanted).matches, count >= _REGULAR_SHARE * len(lines)

    return max(_SEPARATORS, key=merit)
