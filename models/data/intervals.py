"""A trial that comes as (start, stop] rows, reduced to a row for each patient."""

import dataclasses

import numpy as np
import pandas as pd

from ..arrays import Flags, Ints
from ..files.adam import identifiers
from ..files.column import Column
from ..files.table import Table
from .outcomes import check_times, read_events
from .times.clock import Clock, merge_close
from .times.day_one import could_count_days, known_as_days, note_day_one
from .trial_options import TrialOptions

START_NAMES, STOP_NAMES = ["start", "tstart"], ["tstop", "stop"]


def start_column(table: Table, id: str | None, options: TrialOptions, has_long: bool) -> str | None:
    """The column of starts, if the table is one of (start, stop] rows."""
    start = table.first_present(*([options.long_start] if options.long_start else START_NAMES))
    if not (start and id) or table.missing(id).any():
        return None
    if options.origin and table.is_readable(start) and table.find(options.origin) == table.find(start):
        return None
    if options.long_start and not has_long:
        return start
    ids = identifiers(table, id, unique=False)
    return start if ids.has_duplicates and _differs(table, start, pd.factorize(ids)[0]).any() else None


def one_row_each(rows: Table, start: str, time: str, event: str, arm: str, options: TrialOptions) -> Table:
    """Each patient's first row, with the last one's end and event, and the times that any of them gives."""
    patient = pd.factorize(identifiers(rows, str(rows.id), unique=False))[0]
    clock = Clock(rows, time, [start], options.origin, options.date_order)
    stop = check_times(rows, time, clock.read(time), required=True)
    entry, stop = merge_close(check_times(rows, start, clock.read_starts(start), required=True), stop)
    order = np.lexsort((stop, entry, patient))
    rows, patient, entry, stop = rows.subset(order), patient[order], entry[order], stop[order]
    first, last = np.diff(patient, prepend=-1) != 0, np.diff(patient, append=-1) != 0

    from_day_one = np.all(entry[first] == 1) and could_count_days(rows, time, options.time_unit, entry, stop)
    if from_day_one:
        note_day_one(rows, start, is_sure=known_as_days(rows, time, options.time_unit))
        entry = np.where(first, 0.0, entry)
    # Days 1 to 28 and then 29 to 56 leave no gap.
    if (from_day_one or rows.holds_dates(start)) and np.all(first | (entry == np.roll(stop, 1) + 1)):
        entry = np.where(first, entry, entry - 1)
    rows.refuse(start, first & (entry != 0), "is not 0 on a patient's first row", "Give follow-up from randomisation.")
    rows.refuse(start, entry > stop, f"is after {time!r}", "Correct the row.")
    if _differs(rows, time, patient).any():  # otherwise it is the patient's own end, repeated
        remedy = "Each of a patient's rows must start where the previous one ends, without a gap or an overlap."
        rows.refuse(start, ~first & (entry != np.roll(stop, 1)), f"is not the previous row's {time!r}", remedy)
    events = read_events(rows, event, options.event_value, bool(options.censored))
    if np.any(events != events[last][patient]):  # otherwise it is the patient's own status, repeated
        rows.refuse(event, events & ~last, "has an event before the patient's last row", "End follow-up at the event.")

    table = _marking_changes(rows, patient).subset(first)
    for name in filter(None, (time, event, options.switched)):
        table = table.with_column(rows.find(name), rows.subset(last).column(name))
    for name in filter(None, (arm, options.origin, *options.later_times)):
        table = table.with_column(rows.find(name), patients_value(rows, name, patient))
    return table


def patients_value(rows: Table, name: str, patient: Ints) -> Column:
    """Each patient's one value, from whichever of the rows has it."""
    rows.refuse(name, _differs(rows, name, patient), "differs within a patient", "Give each patient one value.")
    filled_first = np.lexsort((rows.column(name).void, patient))
    first = np.diff(patient[filled_first], prepend=-1) != 0
    return rows.subset(filled_first[first]).column(name)


def _differs(table: Table, name: str, patient: Ints) -> Flags:
    """The rows of the patients who have more than one value."""
    column = table.column(name)
    values = pd.Series(column.distinct.positions).mask(column.void)
    return values.groupby(patient).transform("nunique").to_numpy() > 1


def _marking_changes(rows: Table, patient: Ints) -> Table:
    """So that a column which changes is not taken for a baseline covariate without a word."""
    declared, continues = dict(rows.declared), np.diff(patient) == 0
    for name in rows.readable():
        cells = rows.column(name).factorized[0]
        if np.any(continues & (cells[1:] != cells[:-1])):
            declared[name] = dataclasses.replace(rows.column(name).declared, varies=True)
    return dataclasses.replace(rows, declared=declared)
