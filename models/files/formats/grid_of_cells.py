"""Finding the table in a grid of cells: its header, below any title, and its rows."""

import collections
from collections.abc import Sequence
from typing import Any

import pandas as pd

import eqsolve as eq

from ...messages import Message
from ...sentences import Sentence
from ..cells import fold, tidy

# A row's number in the file, and its cells.
Line = tuple[int, Sequence[Any]]
HEADER_WITHIN = 50


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def header_position(lines: Sequence[Line], wanted: Sequence[str]) -> tuple[int, int]:
    """Which line is the header, and how many of the wanted names it has."""
    names, top = set(map(fold, wanted)), lines[:HEADER_WITHIN]
    filled = [sum(not is_blank(cell) for cell in cells) for _, cells in top]
    matches = [len(names & {fold(cell) for cell in cells if cell is not None}) for _, cells in top]
    if max(matches) > 1:
        return matches.index(max(matches)), max(matches)
    usual = collections.Counter(filled).most_common(1)[0][0]
    return next(k for k, count in enumerate(filled) if count >= min(usual, max(usual - 1, 2))), max(matches)


def frame_from(lines: Sequence[Line], wanted: Sequence[str], source: object, ragged: bool = False) -> pd.DataFrame:
    """The table in `lines`, which hold no blank ones, indexed by their numbers. `ragged` allows any lengths."""
    position = header_position(lines, wanted)[0] if lines else 0
    if len(lines) < position + 2:
        raise eq.DataError(f"{source} holds no table. It needs a row of column names, and then rows of data.")
    header, body = ["" if cell is None else tidy(cell) for cell in lines[position][1]], lines[position + 1 :]
    if not ragged and _has_row_names(len(header), body):
        header = ["", *header]
    named = max(k for k, name in enumerate(header) if name) + 1
    for number, cells in () if ragged else body:
        if len(cells) < named or not all(map(is_blank, cells[len(header) :])):
            raise eq.DataError(
                Message(
                    f"Line {number} of {source} has {len(cells)} fields, but the header has {len(header)}.",
                    "Remove notes below the table, quote text that holds the separator, and check that the file is "
                    "complete.",
                    Sentence("If the separator was misjudged, give it with {option.delimiter}."),
                )
            )
    rows = [cells[:named] if len(cells) >= named else [*cells, *[None] * (named - len(cells))] for _, cells in body]
    frame = pd.DataFrame(rows, index=[number for number, _ in body], columns=header[:named], dtype=object)
    return frame.loc[:, frame.columns != ""]


def _has_row_names(width: int, body: Sequence[Line]) -> bool:
    """R's write.table gives each row a unique name, and the header no field for it."""
    return (
        all(len(cells) == width + 1 for _, cells in body)
        and not all(is_blank(cells[-1]) for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
    )
