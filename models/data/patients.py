"""From a table's cells to the checked arrays of a trial."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats
from ..files import adam
from ..files.table import Table
from ..messages import DataWarning, warn
from ..sentences import Sentence
from . import intervals, periods, population
from .columns import Columns
from .history import History
from .likely import require_defaults
from .outcomes import check_times, event_column, read_events
from .subsequent import note_subsequent_therapy
from .times import switch_times
from .times.clock import merge_close
from .times.cut_off import warn_if_few_reach_it, with_common_cut_off
from .times.further_times import FurtherTimes
from .times.trial_clock import TrialClock
from .times.units import named_unit, time_unit
from .trial_options import ID_NAMES, TrialOptions


class Patients(NamedTuple):
    arms: tuple[str, str]
    in_control: Flags
    time: Floats
    event: Flags
    switches: Floats
    progression: Floats | None
    cut_off: Floats | None
    subsequent: Floats | None
    columns: Columns
    history: History | None
    reserved: frozenset[str]  # the columns that cannot be covariates
    time_unit: str | None


@dataclasses.dataclass(frozen=True)
class _Tables:
    """A row for each patient in the subset, with the names of the columns that have defaults."""

    table: Table
    long: Table | None
    long_start: str | None
    arm: str
    time: str
    event: str
    rows: Table | None = None  # the (start, stop] rows that `table` came from


def read_patients(whole: Table, long: Table | None, options: TrialOptions) -> Patients:
    if not len(whole):
        raise eq.DataError("The table has no rows. Give one for each patient.")
    given = options
    whole, options = with_common_cut_off(whole, given)
    found = _tables(whole, long, options)
    arm = periods.randomised_arm(found.table, found.arm, named=bool(options.arm))
    table, in_control, arms = population.two_arms(found.table, arm, options.control, options.experimental)
    population.warn_of_flags(table, options.subset)
    named = [found.arm, arm, found.time, found.event, *options.later_times, table.id, options.switched]
    reserved = frozenset(table.find(name) for name in named if name)

    events = read_events(table, found.event, options.event_value, bool(options.censored))
    clock = TrialClock(table, found.time, options)
    end = check_times(table, found.time, clock.read(found.time), required=True)
    history = _history(found, table, whole, clock, options)
    switches = _switches(table, history, clock, options, arms, in_control, end)
    progression = cut_off = subsequent = np.full(len(table), np.inf)
    if options.progression_time:
        progression = switch_times.read_times_above_0(
            table, clock, options.progression_time, options.no_switch, switches
        )
    if options.censor_time:
        cut_off = check_times(table, options.censor_time, clock.read(options.censor_time), required=True)
    if options.subsequent_time:
        subsequent = switch_times.read_times_above_0(table, clock, options.subsequent_time, options.no_switch, switches)
        note_subsequent_therapy(table.find(options.subsequent_time), subsequent, in_control)
    switch_times.warn_if_unused(table, options)
    clock.warn_of_disagreements()

    cut_off = np.maximum(cut_off, clock.end_on_its_day(options.censor_time, cut_off, end))
    switches[:, 0] = np.minimum(switches[:, 0], clock.end_on_its_day(options.switch_time, switches[:, 0], end))
    progression = np.minimum(progression, clock.end_on_its_day(options.progression_time, progression, end))
    subsequent = np.minimum(subsequent, clock.end_on_its_day(options.subsequent_time, subsequent, end))
    known = merge_close(end, switches, progression, cut_off, subsequent)
    end, switches, progression, cut_off, subsequent = known
    is_common = options is not given
    as_given = table.without(str(options.censor_time)) if is_common else table
    unit = named_unit(table, found.time, options.time_unit)
    further = FurtherTimes(table, found.rows, clock, options.no_switch, known, np.arange(len(table)), unit)
    patients = Patients(
        arms=arms,
        in_control=in_control,
        time=end,
        event=events,
        switches=switches,
        progression=progression if options.progression_time else None,
        cut_off=cut_off if options.censor_time else None,
        subsequent=subsequent if options.subsequent_time else None,
        columns=Columns(as_given, further),
        history=history,
        reserved=reserved,
        time_unit=time_unit(table, found.time, clock.counts_days, options.time_unit),
    )
    _check_against_the_end(patients, table, found.time, options)
    if is_common:
        warn_if_few_reach_it(cut_off, end, events)
    return patients


def _tables(whole: Table, long: Table | None, options: TrialOptions) -> _Tables:
    table, long = population.select_rows(whole, long, options.subset or {})
    likely_id = options.id or table.first_present(*ID_NAMES)
    start = intervals.start_column(table, likely_id, options, has_long=long is not None)
    arm = options.arm or population.default_arm(table, options.control)
    ends = [*intervals.STOP_NAMES, "time", "AVAL"] if start else ["time", "AVAL"]
    time = options.time or table.first_present(*ends) or "time"
    event = event_column(table, options.event, options.censored)
    parts = {"arm": arm, "time": time, "event": event}
    given = {"arm": options.arm, "time": options.time, "event": options.event or options.censored}
    named = filter(None, [*given.values(), *options.later_times, options.switched])
    taken = frozenset(map(table.find, named))
    require_defaults(table, {part: name for part, name in parts.items() if not given[part]}, taken)
    rows = None
    if start:
        rows = table.identified_by(likely_id)
        table = intervals.one_row_each(rows, start, time, event, arm, options)
        if long is None:
            return _Tables(table, rows, start, arm, time, event, rows)
    else:
        population.require_one_endpoint(table, likely_id)
        table = table.identified_by(options.id if long is None else likely_id or "id")
    if table.id:
        adam.identifiers(table.identified_by(None), table.id, unique=True)
    long = None if long is None else long.identified_by(table.id)
    return _Tables(table, long, options.long_start, arm, time, event, rows)


def _history(found: _Tables, table: Table, whole: Table, clock: TrialClock, options: TrialOptions) -> History | None:
    if found.long is None:
        return None
    id = str(table.id)
    known: pd.Index = adam.identifiers(whole.subset(~whole.missing(id)), id, unique=False)
    ids = adam.identifiers(table, id, unique=False)
    history = History.of(found.long, found.long_start, ids, known, clock, options.same_day)
    if found.long.first_present("PARAMCD"):
        measured = history.table.subset(~adam.baseline_rows(history.table))
        population.warn_of_flags(measured, options.subset, "rows of the long table")
    return history


def _switches(
    table: Table,
    history: History | None,
    clock: TrialClock,
    options: TrialOptions,
    arms: tuple[str, str],
    in_control: Flags,
    end: Floats,
) -> Floats:
    counted = in_control | (not options.switch_control_only)
    if options.long_treatment:
        if history is None:
            raise eq.DataError(
                Sentence("{option.long_treatment} needs {option.long}, or a trial in (start, stop] rows.")
            )
        switches = history.switches(options.long_treatment, arms, in_control, end)
        switched = np.isfinite(switches[:, 0])
        switches[~counted] = np.inf
    elif options.switch_time:
        if not options.switched:
            table = periods.without_stayers(table, options.switch_time, arms, in_control, counted)
        switches = switch_times.read_switch_times(table, clock, options.switch_time, options, counted)[:, None]
        switched = switch_times.has_switch(table, options.switch_time, options)
    else:
        warn(
            Sentence("No {option.switch_time} was given, so the analyses assume that nobody switched."),
            DataWarning,
            subject="switch_time",
            remedy=periods.suggested_switch(table),
        )
        return np.full((len(table), 1), np.inf)
    if options.switch_control_only:
        switch_times.warn_of_ignored(switched & ~counted)
    return switches


def _check_against_the_end(patients: Patients, table: Table, time: str, options: TrialOptions) -> None:
    end, first_switch = patients.time, patients.switches[:, 0]
    names = (options.switch_time, options.progression_time, options.subsequent_time)
    for name, times in zip(names, (first_switch, patients.progression, patients.subsequent), strict=True):
        if name and times is not None:
            is_flagged = options.switched and name == options.switch_time
            undo = f"set {options.switched!r} to no" if is_flagged else "leave it empty"
            remedy = f"Correct it or {time!r}; {undo} if it did not happen during follow-up."
            table.refuse(name, np.isfinite(times) & (times > end), "is after the end of follow-up", remedy)
    if options.censor_time and patients.cut_off is not None:
        remedy = f"Correct it or {time!r}."
        table.refuse(options.censor_time, patients.cut_off < end, "is before the end of follow-up", remedy)
    for arm in (patients.in_control, ~patients.in_control):
        if options.switch_time and not options.switched:
            remedy = Sentence("If it means never, empty those cells, or name who switched with {option.switched}.")
            switch_times.warn_if_never_is_the_end(table, options.switch_time, first_switch, end, arm, remedy)
        if options.subsequent_time and patients.subsequent is not None:
            remedy = "If it means never, empty those cells."
            switch_times.warn_if_never_is_the_end(table, options.subsequent_time, patients.subsequent, end, arm, remedy)
        if options.progression_time and patients.progression is not None:
            # Where progression is part of the endpoint, it rightly ends the follow-up of those with an event.
            times = np.where(patients.event, np.inf, patients.progression)
            remedy = "If it means never, empty those cells."
            switch_times.warn_if_never_is_the_end(table, options.progression_time, times, end, arm, remedy)
