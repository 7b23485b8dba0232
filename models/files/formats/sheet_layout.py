"""Where a sheet shows something else than its cells hold: hidden rows and merged cells."""

import dataclasses
from collections.abc import Sequence
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ...arrays import HostArray
from ...messages import DataWarning, listed, warn
from ..cells import tidy
from ..table import Table


class Layout(NamedTuple):
    hidden: list[int]  # the rows' numbers; a filter hides rows in the same way
    merged: list[str]  # ranges such as F2:F4


def read_layout(sheet: IO[bytes]) -> Layout:
    """From the sheet's XML, since openpyxl gives these only when it holds the whole workbook in memory."""
    layout, number = Layout([], []), 0
    for _, element in ElementTree.iterparse(sheet):
        tag = element.tag.rpartition("}")[2]
        if tag == "row":
            number = int(float(element.get("r", number + 1)))
            if element.get("hidden") in ("1", "true") or float(element.get("ht", 1)) == 0:
                layout.hidden.append(number)
            element.clear()
        elif tag == "mergeCell" and (cells := element.get("ref")):
            layout.merged.append(cells)
    return layout


def with_layout(table: Table, layout: Layout, header: Sequence[Any], place: str) -> Table:
    """Warn of what lies within the table, and mark the cells that a merge leaves empty."""
    if (hidden := table.frame.index.isin(layout.hidden)).any():
        warn(
            f"In {place}, {hidden.sum()} of {len(table)} rows are hidden or filtered out, and were read all the "
            f"same: {table.where(hidden)}.",
            DataWarning,
            subject="hidden rows",
            remedy="Delete them if they do not belong in the analysis, and otherwise show them.",
        )
    marks, ranges = _merged_cells(table, layout.merged, ["" if cell is None else tidy(cell) for cell in header])
    if ranges:
        warn(
            f"In {place}, the merged cells {listed(ranges)} lie in the columns {listed(map(repr, marks))}. Only the "
            "first cell of each holds the value, and an empty switch or progression time is read as never.",
            DataWarning,
            subject="merged cells",
            remedy="Unmerge them, and give every row its own value.",
        )
    return dataclasses.replace(table, marks=marks)


def _merged_cells(table: Table, merged: list[str], names: list[str]) -> tuple[dict[str, HostArray], list[str]]:
    from openpyxl.utils import range_boundaries

    marks: dict[str, HostArray] = {}
    ranges = []
    for reference in merged:
        left, top, right, bottom = range_boundaries(reference)
        rows = table.frame.index.slice_indexer(top, bottom)
        columns = [name for name in names[left - 1 : right] if name in table.frame]
        if columns and rows.start < rows.stop:
            ranges.append(reference)
            for name in columns:
                marks.setdefault(name, np.full(len(table), "", object))[rows] = f"merged cells {reference}"
    return marks, ranges
