"""Excel workbooks, with warnings where a sheet shows something other than its cells hold."""

import contextlib
import dataclasses
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np

import eqsolve as eq

from ...arrays import HostArray
from ...messages import DataWarning, Message, listed, warn
from ...sentences import Sentence
from ..cells import NOT_CALCULATED, fold
from ..limits import check_file_cells, check_file_size
from ..table import Table
from .grid_of_cells import HEADER_WITHIN, Line, column_names, find_header, frame_from, is_blank

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


class SheetLayout(NamedTuple):
    """What a sheet hides or merges.

    Attributes:
        hidden: The numbers of the hidden rows. A filter hides rows in the same way.
        merged: The ranges of merged cells, such as "F2:F4".
    """

    hidden: list[int]
    merged: list[str]


def read_workbook(path: Path, wanted: Sequence[str], sheet: str | int | None) -> Table:
    """Read one sheet. Error cells stay text, so that they are never taken for empty ones."""
    from openpyxl.reader.excel import ExcelReader

    with zipfile.ZipFile(path) as archive:
        check_file_size(path, sum(entry.file_size for entry in archive.infolist()))
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        # These are about styles and extensions, which we do not read.
        warnings.simplefilter("ignore", UserWarning)
        # openpyxl gives a cell's saved value or its formula, but not both, so the file is opened twice.
        values = ExcelReader(stack.enter_context(path.open("rb")), read_only=True, data_only=True)
        formulas = ExcelReader(stack.enter_context(path.open("rb")), read_only=True, data_only=False)
        values.read()
        formulas.read()
        title = _choose_sheet(values.wb, wanted, sheet, path)
        lines = _lines(values.wb[title], formulas.wb[title], path)
        xml_name = next(link.target for one, link in values.parser.find_sheets() if one.name == title)
        layout = _read_layout(stack.enter_context(values.archive.open(xml_name)))
    frame = frame_from(lines, wanted, f"Sheet {title!r} of {path}", ragged=True)
    table = Table(frame).declaring(origin="workbook")
    header = lines[find_header(lines, wanted).position]
    place = f"sheet {title!r} of {path.name}"
    _warn_of_hidden_rows(table, layout.hidden, place)
    return _with_merged_cells(table, layout.merged, column_names(header), place)


def _choose_sheet(book: "Workbook", wanted: Sequence[str], sheet: str | int | None, path: Path) -> str:
    """Return the title of the sheet with this name or number, or else of the only one that could hold the data."""
    titles = [one.title for one in book.worksheets]
    if sheet is not None:
        found = [title for title in titles if fold(title) == fold(sheet)]
        found = found or [title for number, title in enumerate(titles, start=1) if str(number) == fold(sheet)]
    else:
        tops = {title: _lines(book[title], None, path, most=HEADER_WITHIN) for title in titles}
        matches = {title: find_header(top, wanted).matches for title, top in tops.items() if top}
        with_wanted_names = [title for title, count in matches.items() if count > 1]
        not_empty = list(matches)
        found = with_wanted_names or not_empty or titles[:1]
    if len(found) != 1:
        fault = f"has no sheet {sheet!r}" if sheet is not None else "has several sheets that could hold the data"
        remedy = Sentence("Choose one of {} with {option.sheet}.", listed(map(repr, found or titles), most=20))
        raise eq.DataError(Message(f"{path} {fault}.", remedy))
    return str(found[0])


def _lines(
    values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet | None", path: Path, most: int | None = None
) -> list[Line]:
    """Return a sheet's rows, without the blank ones. With its `formulas`, those without a saved value are marked."""
    # Some writers state a wrong size for a sheet.
    values.reset_dimensions()
    formula_rows = None
    if formulas:
        formulas.reset_dimensions()
        formula_rows = formulas.iter_rows()
    lines: list[Line] = []
    for number, row in enumerate(values.iter_rows(max_row=most), start=1):
        cells = [cell.value for cell in row]
        for k, source in enumerate(next(formula_rows) if formula_rows else ()):
            # A formula whose result is empty text has the type "str"; one never calculated has none.
            if source.data_type == "f" and cells[k] is None and row[k].data_type == "n":
                cells[k] = NOT_CALCULATED
        check_file_cells(path, len(lines), len(cells))
        if not all(map(is_blank, cells)):
            lines.append(Line(number, cells))
    return lines


def _read_layout(sheet: IO[bytes]) -> SheetLayout:
    """Read the layout from a sheet's XML, since openpyxl gives it only when it holds the whole workbook in memory."""
    layout = SheetLayout(hidden=[], merged=[])
    number = 0
    for _, element in ElementTree.iterparse(sheet):
        _, _, tag = element.tag.rpartition("}")  # without its namespace
        if tag == "row":
            number = int(float(element.get("r", number + 1)))
            if element.get("hidden") in ("1", "true") or float(element.get("ht", 1)) == 0:
                layout.hidden.append(number)
            element.clear()
        elif tag == "mergeCell" and (cells := element.get("ref")):
            layout.merged.append(cells)
    return layout


def _warn_of_hidden_rows(table: Table, numbers: list[int], place: str) -> None:
    hidden = table.frame.index.isin(numbers)
    if hidden.any():
        warn(
            f"In {place}, {hidden.sum()} of {len(table)} rows are hidden or filtered out, and were read all the "
            f"same: {table.where(hidden)}.",
            DataWarning,
            subject="hidden rows",
            remedy="Delete them if they do not belong in the analysis, and otherwise show them.",
        )


def _with_merged_cells(table: Table, merged: list[str], names: list[str], place: str) -> Table:
    """Warn of the merged cells that lie within the table, and record them as the reason why cells are empty."""
    from openpyxl.utils import range_boundaries

    why_empty: dict[str, HostArray] = {}
    ranges = []
    for reference in merged:
        left, top, right, bottom = range_boundaries(reference)
        rows = table.frame.index.slice_indexer(top, bottom)
        columns = [name for name in names[left - 1 : right] if name in table.frame]
        if columns and rows.start < rows.stop:
            ranges.append(reference)
            for name in columns:
                reasons = why_empty.setdefault(name, np.full(len(table), "", object))
                reasons[rows] = f"merged cells {reference}"
    if ranges:
        warn(
            f"In {place}, the merged cells {listed(ranges)} lie in the columns {listed(map(repr, why_empty))}. Only "
            "the first cell of each holds the value, and an empty switch or progression time is read as never.",
            DataWarning,
            subject="merged cells",
            remedy="Unmerge them, and give every row its own value.",
        )
    return dataclasses.replace(table, why_empty=why_empty)
