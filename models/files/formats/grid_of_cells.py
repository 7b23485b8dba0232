"""Finding the table in a grid of cells: its header, below any title, and its rows."""

import collections
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import eqsolve as eq

from ...messages import Message
from ...sentences import Sentence
from ..cells import fold, tidy

HEADER_WITHIN = 50  # lines from the top, not counting the blank ones


class Line(NamedTuple):
    """A row of a text file or a sheet: its `number` in the file, from 1, and its `cells`."""

    number: int
    cells: Sequence[object]


class Header(NamedTuple):
    """The row of column names: its `position` among the lines, and how many of the wanted names it `matches`."""

    position: int
    matches: int


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def find_header(lines: Sequence[Line], wanted: Sequence[str]) -> Header:
    """Find the line with the most wanted names or, if none has two, the first that is about as full as most lines."""
    names = set(map(fold, wanted))
    top = lines[:HEADER_WITHIN]
    matches = [len(names & {fold(cell) for cell in line.cells if cell is not None}) for line in top]
    most = max(matches)
    if most > 1:
        return Header(matches.index(most), most)
    filled = [sum(not is_blank(cell) for cell in line.cells) for line in top]
    usual, _ = collections.Counter(filled).most_common(1)[0]
    # A header may lack one cell, as above R's row names. But a lone cell above wider rows is a title.
    enough = min(usual, max(usual - 1, 2))
    return Header(next(k for k, count in enumerate(filled) if count >= enough), most)


def column_names(header: Line) -> list[str]:
    """Return the cells of a header as text, which is empty for a column without a name."""
    return ["" if cell is None else tidy(cell) for cell in header.cells]


def frame_from(lines: Sequence[Line], wanted: Sequence[str], source: str | Path, ragged: bool = False) -> pd.DataFrame:
    """Return the table in `lines`, indexed by their numbers and without the columns that have no name.

    No line is blank. `ragged` allows lines of any length, as a sheet has them.
    """
    position = find_header(lines, wanted).position if lines else 0
    body = lines[position + 1 :]
    if not body:
        raise eq.DataError(f"{source} holds no table. It needs a row of column names, and then rows of data.")
    names = column_names(lines[position])
    if not ragged and _has_row_names(len(names), body):
        names = ["", *names]
    width = max(k for k, name in enumerate(names) if name) + 1  # up to the last column with a name
    if not ragged:
        _check_lengths(body, width, len(names), source)
    rows = [_of_length(line.cells, width) for line in body]
    frame = pd.DataFrame(rows, index=[line.number for line in body], columns=names[:width], dtype=object)
    return frame.loc[:, frame.columns != ""]


def _check_lengths(body: Sequence[Line], width: int, header_fields: int, source: str | Path) -> None:
    """Refuse a line that ends before the last named column, or holds something past the header's end."""
    for number, cells in body:
        if len(cells) < width or not all(map(is_blank, cells[header_fields:])):
            raise eq.DataError(
                Message(
                    f"Line {number} of {source} has {len(cells)} fields, but the header has {header_fields}.",
                    "Remove notes below the table, quote text that holds the separator, and check that the file is "
                    "complete.",
                    Sentence("If the separator was misjudged, give it with {option.delimiter}."),
                )
            )


def _of_length(cells: Sequence[object], length: int) -> Sequence[object]:
    """Cut a row to a length, or fill it up with empty cells."""
    return cells[:length] if len(cells) >= length else [*cells, *[None] * (length - len(cells))]


def _has_row_names(width: int, body: Sequence[Line]) -> bool:
    """Return whether each row starts with a unique name for which the header has no field, as from R's write.table."""
    return (
        all(len(cells) == width + 1 for _, cells in body)
        and not all(is_blank(cells[-1]) for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
    )
