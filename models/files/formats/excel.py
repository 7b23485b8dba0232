"""Excel workbooks."""

import contextlib
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import eqsolve as eq

from ...messages import Message, listed
from ...sentences import Sentence
from ..cells import NOT_CALCULATED, fold
from ..limits import check_file_cells, check_file_size
from ..table import Table
from .grid_of_cells import HEADER_WITHIN, Line, frame_from, header_position, is_blank
from .sheet_layout import read_layout, with_layout


def read_workbook(path: Path, wanted: Sequence[str], sheet: str | int | None) -> Table:
    """One sheet. Error cells stay text, so that they are never taken for empty ones."""
    from openpyxl.reader.excel import ExcelReader

    with zipfile.ZipFile(path) as archive:
        check_file_size(path, sum(entry.file_size for entry in archive.infolist()))
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which we do not read
        values, formulas = (
            ExcelReader(stack.enter_context(path.open("rb")), read_only=True, data_only=only) for only in (True, False)
        )
        values.read()
        formulas.read()
        title = _choose_sheet(values.wb, wanted, sheet, path)
        lines = _lines(values.wb[title], formulas.wb[title], path)
        part = next(link.target for one, link in values.parser.find_sheets() if one.name == title)
        layout = read_layout(stack.enter_context(values.archive.open(part)))
    table = Table(frame_from(lines, wanted, f"Sheet {title!r} of {path}", ragged=True)).declaring(origin="workbook")
    return with_layout(table, layout, lines[header_position(lines, wanted)[0]][1], f"sheet {title!r} of {path.name}")


def _choose_sheet(book: Any, wanted: Sequence[str], sheet: str | int | None, path: Path) -> str:
    titles = [one.title for one in book.worksheets]
    if sheet is not None:
        found = [title for title in titles if fold(title) == fold(sheet)]
        found = found or [title for k, title in enumerate(titles, 1) if str(k) == str(sheet)]
    else:
        tops = {title: _lines(book[title], None, path, HEADER_WITHIN) for title in titles}
        matches = {title: header_position(top, wanted)[1] for title, top in tops.items() if top}
        found = [title for title, count in matches.items() if count > 1] or list(matches) or titles[:1]
    if len(found) != 1:
        fault = f"has no sheet {sheet!r}" if sheet is not None else "has several sheets that could hold the data"
        remedy = Sentence("Choose one of {} with {option.sheet}.", listed(map(repr, found or titles), 20))
        raise eq.DataError(Message(f"{path} {fault}.", remedy))
    return str(found[0])


def _lines(values: Any, formulas: Any, path: Path, most: int | None = None) -> list[Line]:
    for one in filter(None, (values, formulas)):
        one.reset_dimensions()  # some writers state a wrong size
    sources = formulas.iter_rows() if formulas else None
    lines: list[Line] = []
    for number, row in enumerate(values.iter_rows(max_row=most), 1):
        cells = [cell.value for cell in row]
        for k, source in enumerate(next(sources) if sources else ()):
            # A formula whose result is empty text has the type "str"; one never calculated has none.
            if source.data_type == "f" and cells[k] is None and row[k].data_type == "n":
                cells[k] = NOT_CALCULATED
        check_file_cells(path, len(lines), len(cells))
        if not all(map(is_blank, cells)):
            lines.append((number, cells))
    return lines
