"""The steps from a table's cells to the checked arrays of a trial."""

import dataclasses
from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ..arrays import Flags, Floats
from ..files import adam
from ..files.table import Table
from ..messages import DataWarning, warn
from ..sentences import Sentence
from . import population
from .column_suggestions import require_defaults
from .columns import Columns
from .history import History, default_start_column
from .outcomes import check_times, event_column, read_events
from .progression_records import ProgressionRecords
from .times import dated_end, start_stop_rows, switch_times
from .times.cut_off import warn_if_few_reach_it, with_common_cut_off
from .times.further_times import FurtherTimes
from .times.ties import merge_close
from .times.time_reader import TimeReader
from .times.trial_time_reader import TrialTimeReader
from .times.units import named_unit, time_unit
from .trial_options import ID_NAMES, TrialOptions


class TrialInputs(NamedTuple):
    """All that a trial is read from."""

    table: Table
    long: Table | None
    records: ProgressionRecords | None  # those that give progression, in place of a column
    options: TrialOptions
    every_endpoint: Table | None = None  # the whole file, if `table` is one endpoint of it


class TrialContents(NamedTuple):
    """What is read from a trial's tables. Each field becomes the attribute of `Trial` that has its name."""

    arms: tuple[str, str]  # the labels of the control and the experimental arm
    in_control: Flags
    time: Floats  # the end of follow-up
    event: Flags
    switches: Floats  # (patients, most switches), filled up with infinity
    progression: Floats | None  # infinity for never; None, like the next two, if the user named no column
    cut_off: Floats | None
    subsequent: Floats | None  # the start of a subsequent therapy
    columns: Columns
    history: History | None
    reserved: frozenset[str]  # the columns that cannot be covariates
    time_unit: str | None
    inputs: TrialInputs


@dataclasses.dataclass(frozen=True)
class _Tables:
    """The tables' rows in the subset, with the names of the columns that have defaults."""

    patients: Table  # a row for each patient
    long: Table | None
    long_start: str | None  # the long table's column of starts; None leaves the choice to that table
    arm: str
    time: str
    event: str
    start_stop: Table | None  # the (start, stop] rows that `patients` came from


def read_contents(inputs: TrialInputs) -> TrialContents:
    """Read and check a trial. The order of the steps is that of their warnings, and decides which error comes first."""
    whole, long, records, given, _ = inputs
    if not len(whole):
        raise eq.DataError("The table has no rows. Give one for each patient.")
    whole, options = with_common_cut_off(whole, given)
    has_common_cut_off = options is not given

    # Who is analysed, and in which arm.
    subset = options.subset or {}
    if records:
        records, subset = records.in_subset(whole, subset)
    tables = _find_tables(whole, long, subset, options)
    arm = population.randomised_arm(tables.patients, tables.arm, is_named=bool(options.arm))
    table, in_control, arms = population.two_arms(tables.patients, arm, options.control, options.experimental)
    population.warn_of_flags(table, options.subset)
    records = records.of_patients(table) if records else None
    time = _end_column(tables, table, records, options)
    named = [tables.arm, arm, tables.time, time, tables.event, *options.other_times, table.id, options.switched]
    reserved = frozenset(table.find(name) for name in named if name)

    # The outcome, and the other times.
    events = read_events(table, tables.event, options.event_value, bool(options.censored))
    reader = TrialTimeReader(table, time, options)
    end = check_times(table, time, reader.read(time), required=True)
    history = _read_history(tables, table, whole, reader, options)
    switches = _read_switches(table, history, reader, options, arms, in_control, end)
    never = np.full(len(table), np.inf)
    progression = cut_off = subsequent = never
    progression_column = options.progression_time
    if records:
        progression_column = records.time_column(table, time)
        progression = records.times(progression_column, reader, tables.event, options)
    elif options.progression_time:
        progression = switch_times.read_above_0(table, reader, options.progression_time, options.no_switch, switches)
    if options.censor_time:
        cut_off = check_times(table, options.censor_time, reader.read(options.censor_time), required=True)
    if options.subsequent_time:
        subsequent = switch_times.read_above_0(table, reader, options.subsequent_time, options.no_switch, switches)
        _note_subsequent_therapy(table.find(options.subsequent_time), subsequent, in_control)
    switch_times.warn_if_code_is_unused(table, options)
    reader.warn_of_disagreements()

    # A date has no hours, though the end of follow-up may. Where the two share a day, the date is moved so that a
    # cut-off does not come before the end, and the others do not come after it.
    cut_off = np.maximum(cut_off, reader.end_on_its_day(options.censor_time, cut_off, end))
    switches[:, 0] = np.minimum(switches[:, 0], reader.end_on_its_day(options.switch_time, switches[:, 0], end))
    progression = np.minimum(progression, reader.end_on_its_day(progression_column, progression, end))
    subsequent = np.minimum(subsequent, reader.end_on_its_day(options.subsequent_time, subsequent, end))
    every_time = merge_close(end, switches, progression, cut_off, subsequent)
    end, switches, progression, cut_off, subsequent = every_time

    # The column that was made for a common cut-off is not the user's, and so is not shown.
    as_given = table.without(str(options.censor_time)) if has_common_cut_off else table
    further_times = FurtherTimes(
        table=table,
        start_stop=tables.start_stop,
        reader=reader,
        end_column=time,
        no_switch=options.no_switch,
        known=every_time,
        kept=np.arange(len(table)),
        unit=named_unit(table, time, options.time_unit),
    )
    contents = TrialContents(
        arms=arms,
        in_control=in_control,
        time=end,
        event=events,
        switches=switches,
        progression=progression if progression_column else None,
        cut_off=cut_off if options.censor_time else None,
        subsequent=subsequent if options.subsequent_time else None,
        columns=Columns(as_given, further_times),
        history=history,
        reserved=reserved,
        time_unit=time_unit(table, time, reader.counts_days, options.time_unit),
        inputs=inputs,
    )
    _refuse_times_beyond_the_end(contents, table, time, options)
    if records:
        records.refuse_late(str(progression_column), np.isfinite(progression) & (progression > end))
    _warn_of_times_at_the_end(contents, table, options)
    if has_common_cut_off:
        warn_if_few_reach_it(cut_off, end, events)
    return contents


def _find_tables(whole: Table, long: Table | None, subset: dict[str, object], options: TrialOptions) -> _Tables:
    """Take the subset, find the outcome's columns, and reduce (start, stop] rows to a row for each patient."""
    table, long = population.select_rows(whole, long, subset)
    likely_id = options.id or table.first_present(*ID_NAMES)
    start = start_stop_rows.start_column(table, likely_id, options, has_long=long is not None)
    arm, time, event = _arm_time_and_event(table, options, has_starts=bool(start))
    start_stop = None
    if start:
        start_stop = table.identified_by(likely_id)
        table = start_stop_rows.one_row_each(start_stop, start, time, event, arm, options)
        if long is None:
            # The rows serve as the long table too.
            return _Tables(table, start_stop, start, arm, time, event, start_stop)
    else:
        population.require_one_endpoint(table, likely_id)
        # Only the join with a long table needs an id that the user has not named.
        id = options.id if long is None else (likely_id or "id")
        table = table.identified_by(id)
    if table.id:
        # This refuses an id that is missing or repeats.
        adam.identifiers(table.identified_by(None), table.id, unique=True)
    if long is not None:
        long = long.identified_by(table.id)
    return _Tables(table, long, options.long_start, arm, time, event, start_stop)


def _arm_time_and_event(table: Table, options: TrialOptions, has_starts: bool) -> tuple[str, str, str]:
    """Return the names of the three columns, as the user gives them or by default."""
    arm = options.arm or population.default_arm(table, options.control)
    stop_names = start_stop_rows.STOP_NAMES if has_starts else []
    time = options.time or table.first_present(*stop_names, "time", "AVAL") or "time"
    event = event_column(table, options.event, options.censored)

    given = {"arm": options.arm, "time": options.time, "event": options.event or options.censored}
    named = [*given.values(), *options.other_times, options.switched]
    taken = frozenset(table.find(name) for name in named if name)
    chosen = {"arm": arm, "time": time, "event": event}
    defaults = {role: name for role, name in chosen.items() if not given[role]}
    require_defaults(table, defaults, taken)
    return arm, time, event


def _end_column(tables: _Tables, table: Table, records: ProgressionRecords | None, options: TrialOptions) -> str:
    """Return the column of the end of follow-up. Beside dates, ADT stands in for an AVAL in months that it confirms."""
    if tables.start_stop is not None or not dated_end.is_in_longer_unit(table, tables.time):
        return tables.time
    reader = TimeReader(table, tables.time, options.other_times, options.origin, options.date_order)
    columns = [(table, name) for name in options.other_times]
    if tables.long is not None:
        columns.append((tables.long, tables.long_start or default_start_column(tables.long, reader)))
    in_days = dated_end.count_days(columns, reader, options.no_switch)
    if records and not records.shares_aval_with(table):
        in_days.append(True)
    # A column of plain numbers may be in AVAL's unit, and must not come to be read as days unasked.
    if not (in_days and all(in_days)):
        return tables.time
    ended = dated_end.confirming_date(table, options)
    if ended is None:
        return tables.time
    if records and dated_end.is_in_longer_unit(records.table, "AVAL"):
        # The records' dates are about to be used too, so they must agree with any AVAL beside them.
        lacks_one = records.table.column("AVAL").missing_or_na | records.table.column(ended).missing_or_na
        dated_end.confirming_date(records.table.subset(~lacks_one), options)
    dated_end.note_dated_end(table, ended)
    return ended


def _read_history(
    tables: _Tables, table: Table, whole: Table, reader: TrialTimeReader, options: TrialOptions
) -> History | None:
    """Read the long table for the patients of `table`. `whole` also has the patients who were left out."""
    if tables.long is None:
        return None
    id = str(table.id)
    known_ids = adam.identifiers(whole.subset(~whole.missing(id)), id, unique=False)
    ids = adam.identifiers(table, id, unique=False)
    history = History.of(tables.long, tables.long_start, ids, known_ids, reader, options.same_day)
    if tables.long.first_present("PARAMCD"):
        # An analysis flag often leaves the baseline rows blank, so those are no cause for a warning.
        after_baseline = history.table.subset(~adam.baseline_rows(history.table))
        population.warn_of_flags(after_baseline, options.subset, "rows of the long table")
    return history


def _read_switches(
    table: Table,
    history: History | None,
    reader: TrialTimeReader,
    options: TrialOptions,
    arms: tuple[str, str],
    in_control: Flags,
    end: Floats,
) -> Floats:
    """Return each patient's times of switching, in a row that is filled up with infinity."""
    adjusted = in_control if options.switch_control_only else np.ones(len(table), bool)
    if options.long_treatment:
        if history is None:
            raise eq.DataError(
                Sentence("{option.long_treatment} needs {option.long}, or a trial in (start, stop] rows.")
            )
        switches = history.switches(options.long_treatment, arms, in_control, end)
        switched = np.isfinite(switches[:, 0])
        switches[~adjusted] = np.inf
    elif options.switch_time:
        if not options.switched:
            table = switch_times.without_stayers(table, options.switch_time, arms, in_control, adjusted)
        switches = switch_times.read_switch_times(table, reader, options.switch_time, options, adjusted)[:, None]
        switched = switch_times.has_switch(table, options.switch_time, options)
    else:
        warn(
            Sentence("No {option.switch_time} was given, so the analyses assume that nobody switched."),
            DataWarning,
            subject="switch_time",
            remedy=switch_times.suggest_second_period(table),
        )
        return np.full((len(table), 1), np.inf)
    if options.switch_control_only:
        _note_ignored_switches(switched & ~adjusted)
    return switches


def _note_ignored_switches(ignored: Flags) -> None:
    if not ignored.any():
        return
    warn(
        f"Only the control arm's switches are adjusted for. The {ignored.sum()} in the experimental arm count as "
        "part of its treatment.",
        DataWarning,
        subject="switch_control_only",
        severity="note",
    )


def _note_subsequent_therapy(name: str, subsequent: Floats, in_control: Flags) -> None:
    started = np.isfinite(subsequent)
    if not started.any():
        return
    warn(
        f"{np.sum(started & in_control)} control and {np.sum(started & ~in_control)} experimental patients started a "
        f"subsequent therapy ({name!r}). The weighting and two-stage methods, per-protocol and censoring treat it as "
        "a switch. The SNCSTM, RPSFTM and the others cannot adjust for it, and take it as part of the treatment.",
        DataWarning,
        subject="subsequent_time",
        severity="note",
    )


def _refuse_times_beyond_the_end(contents: TrialContents, table: Table, time: str, options: TrialOptions) -> None:
    """Refuse a switch, progression or therapy after the end of follow-up, and a cut-off before it."""
    end = contents.time
    for name, times in [
        (options.switch_time, contents.switches[:, 0]),
        (options.progression_time, contents.progression),
        (options.subsequent_time, contents.subsequent),
    ]:
        if name and times is not None:
            is_flagged = options.switched and name == options.switch_time
            undo = f"set {options.switched!r} to no" if is_flagged else "leave it empty"
            remedy = f"Correct it or {time!r}; {undo} if it did not happen during follow-up."
            table.refuse(name, np.isfinite(times) & (times > end), "is after the end of follow-up", remedy)
    if options.censor_time and contents.cut_off is not None:
        remedy = f"Correct it or {time!r}."
        table.refuse(options.censor_time, contents.cut_off < end, "is before the end of follow-up", remedy)


def _warn_of_times_at_the_end(contents: TrialContents, table: Table, options: TrialOptions) -> None:
    """Warn, arm by arm, of each column that seems to write never as the end of follow-up."""
    empty_them = "If it means never, empty those cells."
    suspects: list[tuple[str, Floats, str]] = []
    if options.switch_time and not options.switched:
        or_flag = Sentence("If it means never, empty those cells, or name who switched with {option.switched}.")
        suspects.append((options.switch_time, contents.switches[:, 0], or_flag))
    if options.subsequent_time and contents.subsequent is not None:
        suspects.append((options.subsequent_time, contents.subsequent, empty_them))
    if options.progression_time and contents.progression is not None:
        # Where progression is part of the endpoint, it rightly ends the follow-up of those with an event.
        among_censored = np.where(contents.event, np.inf, contents.progression)
        suspects.append((options.progression_time, among_censored, empty_them))
    for arm in (contents.in_control, ~contents.in_control):
        for name, times, remedy in suspects:
            switch_times.warn_if_never_is_the_end(table, name, times, contents.time, arm, remedy)
