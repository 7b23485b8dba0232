"""Reduce follow-up that comes as (start, stop] rows to a row for each patient."""

import dataclasses

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Ints
from ...files.adam import identifiers
from ...files.column import Column
from ...files.table import Table
from ..outcomes import check_times, read_events
from ..trial_options import TrialOptions
from .study_days import note_day_one
from .ties import merge_close
from .time_reader import TimeReader
from .units import could_count_days, known_as_days

START_NAMES = ["start", "tstart"]
STOP_NAMES = ["tstop", "stop"]


def is_first_row(group: Ints) -> Flags:
    """Mark the first row of each group, such as a patient, among rows that are sorted by it."""
    return np.diff(group, prepend=-1) != 0


def is_last_row(group: Ints) -> Flags:
    """Mark the last row of each group, among rows that are sorted by it."""
    return np.diff(group, append=-1) != 0


def start_column(table: Table, id: str | None, options: TrialOptions, has_long: bool) -> str | None:
    """Return the column of starts if the table is one of (start, stop] rows, and otherwise None."""
    names = [options.long_start] if options.long_start else START_NAMES
    start = table.first_present(*names)
    if not (start and id) or table.missing(id).any():
        return None
    if options.origin and table.is_readable(start) and table.find(options.origin) == table.find(start):
        return None
    # Without a long table, the starts that the user names can only be this table's.
    if options.long_start and not has_long:
        return start
    ids = identifiers(table, id, unique=False)
    if not ids.has_duplicates:
        return None
    patient, _ = pd.factorize(ids)
    return start if _differs_within_patient(table, start, patient).any() else None


def one_row_each(rows: Table, start: str, time: str, event: str, arm: str, options: TrialOptions) -> Table:
    """Return each patient's first row, with the last one's end and event, and the times that any of them gives."""
    patient, _ = pd.factorize(identifiers(rows, str(rows.id), unique=False))
    reader = TimeReader(rows, time, [start], options.origin, options.date_order)
    stop = check_times(rows, time, reader.read(time), required=True)
    entry = check_times(rows, start, reader.read_starts(start), required=True)
    entry, stop = merge_close(entry, stop)

    order = np.lexsort((stop, entry, patient))
    rows = rows.subset(order)
    patient = patient[order]
    entry = entry[order]
    stop = stop[order]
    first = is_first_row(patient)
    last = is_last_row(patient)

    entry = _open_starts(rows, start, time, options.time_unit, first, entry, stop)
    rows.refuse(start, first & (entry != 0), "is not 0 on a patient's first row", "Give follow-up from randomisation.")
    rows.refuse(start, entry > stop, f"is after {time!r}", "Correct the row.")
    # A file may repeat the patient's own end, or own status, on every row. Then the rows cannot be held against it.
    if _differs_within_patient(rows, time, patient).any():
        remedy = "Each of a patient's rows must start where the previous one ends, without a gap or an overlap."
        rows.refuse(start, ~first & (entry != np.roll(stop, 1)), f"is not the previous row's {time!r}", remedy)
    events = read_events(rows, event, options.event_value, bool(options.censored))
    if np.any(events != events[last][patient]):
        rows.refuse(event, events & ~last, "has an event before the patient's last row", "End follow-up at the event.")

    table = _with_changes_declared(rows, patient).subset(first)
    for name in filter(None, (time, event, options.switched)):
        table = table.with_column(rows.find(name), rows.subset(last).column(name))
    for name in filter(None, (arm, options.origin, *options.other_times)):
        table = table.with_column(rows.find(name), patients_value(rows, name, patient))
    return table


def patients_value(rows: Table, name: str, patient: Ints) -> Column:
    """Return each patient's one value, from whichever of the rows has it."""
    differs = _differs_within_patient(rows, name, patient)
    rows.refuse(name, differs, "differs within a patient", "Give each patient one value.")
    filled_first = np.lexsort((rows.column(name).missing_or_na, patient))
    return rows.subset(filled_first[is_first_row(patient[filled_first])]).column(name)


def _open_starts(
    rows: Table, start: str, time: str, given_unit: object, first: Flags, entry: Floats, stop: Floats
) -> Floats:
    """Return the starts as those of (start, stop], where the file gives each row's first day in their place."""
    from_day_one = np.all(entry[first] == 1) and could_count_days(rows, time, given_unit, entry, stop)
    if from_day_one:
        note_day_one(rows, start, is_sure=known_as_days(rows, time, given_unit))
        entry = np.where(first, 0.0, entry)
    # Days 1 to 28 and then 29 to 56 leave no gap.
    each_starts_next_day = np.all(first | (entry == np.roll(stop, 1) + 1))
    if (from_day_one or rows.holds_dates(start)) and each_starts_next_day:
        entry = np.where(first, entry, entry - 1)
    return entry


def _differs_within_patient(table: Table, name: str, patient: Ints) -> Flags:
    """Mark the rows of the patients who have more than one value."""
    column = table.column(name)
    values = pd.Series(column.distinct.positions).mask(column.missing_or_na)
    return values.groupby(patient).transform("nunique").to_numpy() > 1


def _with_changes_declared(rows: Table, patient: Ints) -> Table:
    """Declare which columns change within a patient, so that none becomes a baseline covariate without a warning."""
    declared = dict(rows.declared)
    same_patient = np.diff(patient) == 0
    for name in rows.readable():
        cells, _ = rows.column(name).factorized
        if np.any(same_patient & (cells[1:] != cells[:-1])):
            declared[name] = dataclasses.replace(rows.column(name).declared, varies=True)
    return dataclasses.replace(rows, declared=declared)
