"""Paragraphs and tables for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

from . import rounding
from .ranking import Ranked

WIDTH = 112


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=indent, subsequent_indent=" " * len(indent), break_on_hyphens=False
    )


def aligned(rows: Sequence[Sequence[str] | str]) -> list[str]:
    """Columns as wide as their cells: the first flush left, the others right. A string is a line of its own."""
    cells = [row for row in rows if not isinstance(row, str)]
    widths = [max(len(row[k]) for row in cells if k < len(row)) for k in range(max(map(len, cells)))]

    def line(row: Sequence[str]) -> str:
        rest = [cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=False)]
        return "   ".join([row[0].ljust(widths[0]), *rest]).rstrip()

    return [row if isinstance(row, str) else line(row) for row in rows]


def titled(title: str, table: pd.DataFrame, columns: list[str] | None = None) -> list[str]:
    return ["", title, rounding.by_standard_error(table)[columns or table.columns].to_string()]


def bulleted(title: str, warnings: Iterable[Ranked], rank: str) -> list[str]:
    """Those of one rank, each after the methods that it concerns; nothing if there are none."""
    texts = [
        f"{', '.join(one.methods)}: {one.text}" if one.methods else one.text for one in warnings if one.rank == rank
    ]
    return ["", title, *(paragraph(text, "- ") for text in texts)] if texts else []
