"""R's data frames in .rds and .RData files, with their factors, dates, durations and labels."""

import dataclasses
import zoneinfo
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import HostArray
from ...messages import DataWarning, warn
from ..cells import tidy
from ..column import TYPED, Column
from ..limits import check_file_cells
from ..table import Table
from .data_sets import choose_data_set
from .r_objects import Node, SavedObjects, Unreadable
from .stored_dates import as_formatted
from .value_labels import ValueLabels, with_value_labels, written_code

# The package bit64 keeps its integers in the bytes of doubles, with the least one for NA.
_MISSING_INTEGER_64 = np.iinfo(np.int64).min


def read_r_frame(path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | int | None) -> Table:
    """Read one data frame. `sheet` is its name or number, in a workspace or a list that holds several."""
    saved = SavedObjects(path, encoding)
    # An object with a class, such as a fitted model, is not searched for frames.
    objects = [(path.stem, saved.root)] if saved.words(saved.root, "class") else saved.members(saved.root)
    frames = [(name, node) for name, node in objects if _is_frame(saved, node) and saved.members(node)]
    if not frames:
        raise eq.DataError(
            f'{path} holds no data frame with columns. In R, save one with saveRDS(as.data.frame(table), "trial.rds").'
        )
    headers = [saved.words(node, "names") for _, node in frames]
    _, frame = frames[choose_data_set([name for name, _ in frames], headers, wanted, sheet, path)]
    members = saved.members(frame)
    rows = _row_count(saved, frame)
    check_file_cells(path, rows, len(members))
    columns = []
    faults = {}
    for name, node in members:
        try:
            columns.append(_column(saved, node, name, rows))
        except Unreadable as fault:
            columns.append(Column(pd.Series(np.nan, range(rows), name=name), TYPED))
            faults[name] = str(fault)
    return Table.of_typed_columns(columns, faults | saved.decoder.faults(path))


def _is_frame(saved: SavedObjects, node: Node) -> bool:
    return "data.frame" in saved.words(node, "class")


def _row_count(saved: SavedObjects, frame: Node) -> int:
    """Count the rows by their names. Where those are 1 to n, R keeps just an NA and ±n."""
    names = saved.vector(saved.attribute(frame, "row.names"))
    return abs(int(names[1])) if np.ma.is_masked(names) else len(names)


def _column(saved: SavedObjects, node: Node, name: str, rows: int) -> Column:
    """Return a column as what its class says that it is, with its variable label."""
    values = saved.vector(node, name)
    if len(values) != rows:
        raise Unreadable(f"holds {len(values)} values in {rows} rows. Give each row one.")
    classes = saved.words(node, "class")
    column = Column(_cells(values, classes).rename(name), TYPED)
    if "factor" in classes:
        column = _as_factor(column, saved.words(node, "levels", name))
    elif "Date" in classes:
        column = as_formatted(column, "r", "Date")
    elif "POSIXct" in classes:
        column = _as_local_times(column, saved.words(node, "tzone"))
    elif "difftime" in classes:
        column = _as_durations(column, saved.words(node, "units")[0], is_time_of_day="hms" in classes)
    else:
        column = _as_from_haven(saved, node, column)
    label = saved.words(node, "label", name)
    return column.labelled(label[0]) if label else column


def _cells(values: HostArray, classes: list[str]) -> pd.Series:
    if "integer64" in classes:
        values = np.ma.masked_equal(values.view(np.int64), _MISSING_INTEGER_64)
    if np.ma.is_masked(values):
        nullable = "boolean" if values.dtype == bool else "Int64"
        return pd.Series(np.ma.getdata(values), dtype=nullable).mask(np.ma.getmaskarray(values))
    if values.dtype.kind == "f":
        # R's NA is a NaN that signals, at which NumPy's arithmetic would warn.
        values = np.where(np.isnan(values), np.nan, values)
    return pd.Series(np.asarray(values))


def _as_factor(column: Column, levels: list[str]) -> Column:
    codes = column.cells.fillna(0).to_numpy(np.int64) - 1
    # A level may repeat, as where NA and "NA" are both levels.
    merged, distinct = pd.factorize(np.array(levels, object))
    factor = pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct)
    return Column(pd.Series(factor, name=column.cells.name), TYPED)


def _as_local_times(column: Column, zones: list[str]) -> Column:
    """Return moments as the clock of their own time zone shows them, since that decides their day."""
    if column.cells.isna().all():
        return column
    try:
        zone = zoneinfo.ZoneInfo(zones[0])
    except (IndexError, ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
        raise Unreadable(
            "holds times without a known time zone, so their days are in doubt. In R, name the zone, as in "
            'attr(x, "tzone") <- "Europe/Paris".'
        ) from None
    try:
        moments = pd.to_datetime(column.cells.astype(np.float64), unit="s", utc=True)
    except (OverflowError, ValueError):
        raise Unreadable("holds a date past the calendar. Correct it.") from None
    return Column(moments.dt.tz_convert(zone).dt.tz_localize(None), TYPED)


def _as_durations(column: Column, unit: str, is_time_of_day: bool) -> Column:
    if unit != "days" and not is_time_of_day:
        warn(
            f"Column {column.cells.name!r} holds durations in {unit}, which were turned into days.",
            DataWarning,
            subject=str(column.cells.name),
            remedy="Any time that is a plain number must then be in days too.",
        )
    return as_formatted(column, "r", unit)


def _as_from_haven(saved: SavedObjects, node: Node, column: Column) -> Column:
    """Apply the value labels and the codes of missing values that the package haven keeps from SPSS, Stata and SAS."""
    cells = column.cells
    labels: ValueLabels = {}
    if (labelled := saved.attribute(node, "labels")) is not None and "haven_labelled" in saved.words(node, "class"):
        pairs = zip(saved.vector(labelled).tolist(), saved.words(labelled, "names", str(cells.name)), strict=False)
        labels = {code: tidy(label) for code, label in pairs if not pd.isna(code)}
    coded = np.zeros(len(cells), bool)
    if (listed := saved.attribute(node, "na_values")) is not None:
        coded |= cells.isin(saved.vector(listed)).to_numpy(bool)
    if (span := saved.attribute(node, "na_range")) is not None:
        coded |= cells.between(*saved.vector(span)).to_numpy(bool, na_value=False)
    why_empty = _tags(saved.vector(node)) if cells.dtype.kind == "f" else np.full(len(cells), "", object)
    why_empty[coded] = [written_code(code, labels, is_text=True) for code in cells[coded]]
    if why_empty.any():
        column = dataclasses.replace(column, cells=cells.mask(coded), why_empty=why_empty)
    return with_value_labels(column, labels)


def _tags(values: HostArray) -> HostArray:
    """Return each cell's code, such as ".a", or "". haven keeps the letter in the fifth byte of the NA."""
    letters = (values.view(np.uint64) >> 32) & 0xFF
    is_tagged = np.isnan(values) & (letters > 0)
    tags = np.full(len(values), "", object)
    tags[is_tagged] = [f".{chr(letter)}" for letter in letters[is_tagged]]
    return tags
