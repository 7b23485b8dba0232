"""A table of the report as a Word table, whose columns are as wide as their text needs."""

import itertools
import unicodedata
from typing import NamedTuple

import numpy as np
from docx.document import Document
from docx.shared import Pt
from docx.table import Table
from lxml.html import HtmlElement

from ...arrays import Floats
from .text import Bookmarks, Piece, pieces_of, trimmed, write, xml

# Widths are in points, for the tables' type of 9 points.
_LETTER = 4.7
_PADDING = 10.0
_WIDER_FONT = 1.25  # where there is room, a word may be so much wider in a company's font
_LONGEST_WORD = 20  # in letters. A longer one, such as a checksum, is broken
_LEAST_SHARE = 0.5  # of the page's width that a table takes
_WHOLE_WIDTH = 5000  # Word's 100%


class _Cell(NamedTuple):
    """A cell, with its place in the grid."""

    row: int
    column: int
    rows: int  # how many it spans
    columns: int
    pieces: list[Piece]
    style: str


def add_table(document: Document, source: HtmlElement, page_width: float, bookmarks: Bookmarks) -> None:
    """Add a table at the document's end. Its header repeats on each page, and a short one stays on one page."""
    rows = source.findall(".//tr")
    cells = _cells(rows, is_of_words="words" in source.classes)
    widths = _widths(cells, page_width)
    table = document.add_table(len(rows), len(widths), style="Report Table")
    _set_widths(table, widths)
    element = document.element.body.tbl_lst[-1]
    # As a share of the page, it fits the margins of any document into which it is pasted.
    share = xml("tblW", type="pct", w=round(_WHOLE_WIDTH * widths.sum() / page_width))
    element.tblPr.replace(element.tblPr.find(share.tag), share)
    for row, in_source in zip(element.tr_lst, rows, strict=True):
        row.get_or_add_trPr().append(xml("cantSplit"))
        if in_source.getparent().tag == "thead":
            row.trPr.append(xml("tblHeader"))
    grid = [row.cells for row in table.rows]
    for cell in cells:
        target = grid[cell.row][cell.column]
        if cell.rows > 1 or cell.columns > 1:
            target = target.merge(grid[cell.row + cell.rows - 1][cell.column + cell.columns - 1])
        paragraph = target.paragraphs[0]
        paragraph.style = cell.style
        write(paragraph, cell.pieces, bookmarks)
        if cell.row == len(rows) - 1:
            paragraph.paragraph_format.keep_with_next = False


def _cells(rows: list[HtmlElement], is_of_words: bool) -> list[_Cell]:
    """Place each cell in the first column of its row that no earlier cell spans."""
    cells = []
    taken: set[tuple[int, int]] = set()
    for number, row in enumerate(rows):
        for source in row:
            column = next(free for free in itertools.count() if (number, free) not in taken)
            cell = _Cell(
                row=number,
                column=column,
                rows=int(source.get("rowspan", 1)),
                columns=int(source.get("colspan", 1)),
                pieces=trimmed(pieces_of(source)),
                style=_style(source, is_of_words, is_first=column == 0),
            )
            taken |= set(itertools.product(range(number, number + cell.rows), range(column, column + cell.columns)))
            cells.append(cell)
    return cells


def _style(cell: HtmlElement, is_of_words: bool, is_first: bool) -> str:
    row = cell.getparent()
    if row.getparent().tag == "thead":
        return "Table Heading" if is_first or is_of_words else "Table Number Heading"
    if "group" in row.classes or (is_of_words and cell.tag == "th"):
        return "Table Heading"
    is_text = is_of_words or cell.tag == "th" or "reason" in cell.classes
    return "Table Text" if is_text else "Table Number"


def _widths(cells: list[_Cell], page_width: float) -> Floats:
    """Give each column its longest word, and share what is left among those whose text would be wrapped.

    A figure with its interval counts as one word for as long as the page allows.
    """
    count = max(cell.column + cell.columns for cell in cells)
    of_words = np.full(count, _PADDING)
    of_figures = np.full(count, _PADDING)
    of_lines = np.full(count, _PADDING)
    for cell in sorted(cells, key=lambda cell: cell.columns):
        text = "".join(piece.text for piece in cell.pieces)
        word = max((_width(word[:_LONGEST_WORD]) for word in text.split()), default=0.0)
        line = max(map(_width, text.split("\n")))
        span = slice(cell.column, cell.column + cell.columns)
        figure = line if cell.style == "Table Number" else word
        for widths, needed in ((of_words, word), (of_figures, figure), (of_lines, line)):
            widths[span] += max(needed - widths[span].sum(), 0) / cell.columns
    of_figures = np.maximum(of_figures, of_words)
    with_room = np.maximum(of_figures, _WIDER_FONT * of_words)
    of_lines = np.maximum(of_lines, with_room)
    for narrow, wide in itertools.pairwise([np.zeros(count), of_words, of_figures, with_room, of_lines]):
        if wide.sum() > page_width:
            return narrow + (wide - narrow) * (page_width - narrow.sum()) / (wide - narrow).sum()
    return of_lines * max(_LEAST_SHARE * page_width / of_lines.sum(), 1)


def _width(text: str) -> float:
    """Estimate the width of a cell with this line. East Asian letters are twice as wide."""
    wide_letters = sum(unicodedata.east_asian_width(letter) == "W" for letter in text)
    return _PADDING + _LETTER * (len(text) + wide_letters)


def _set_widths(table: Table, widths: Floats) -> None:
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
        for cell in column.cells:
            cell.width = Pt(width)
