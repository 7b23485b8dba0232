"""Delimited text: its encoding, its separator and its fields."""

import codecs
import collections
import contextlib
import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import eqsolve as eq

from ..messages import Message
from ..sentences import Sentence
from .code_pages import by_default, warn_of_default
from .grid_of_cells import HEADER_WITHIN, Line, frame_from, header_position
from .table import Table

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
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
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not (encoding or marked) and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        if encoding or marked:
            remedy = Sentence("Give the right one with {option.encoding}.")
            raise eq.DataError(Message(f"Line {line} of {path} is not valid {marked or encoding}.", remedy)) from None
        text = by_default(raw)
        if "\0" not in text:
            warn_of_default(path, f"line {line}")
    if "\0" in text:
        raise eq.DataError(f"{path} is not a text file. Give it the ending of its format, or save it as CSV.")
    return text


def _lines(text: str, separator: str, path: Path) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            first, last = last + 1, reader.line_num
            if last > first and any("\n" in c.replace("\r", "\n") and c.count(separator) >= len(cells) for c in cells):
                raise csv.Error("a quoted field runs on into the next rows")
            if any(map(str.strip, cells)):
                yield first, cells
            first = last + 1
    except csv.Error as error:
        line = first if last else 1
        raise eq.DataError(f"Line {line} of {path} cannot be read: {error}. Look for an unclosed quote.") from None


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
