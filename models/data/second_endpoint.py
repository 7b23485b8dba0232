"""Progression-free survival, read from the files of a trial of overall survival, in that trial's unit and order."""

import numpy as np

import eqsolve as eq

from ..arrays import Flags, Floats
from ..files import adam
from ..messages import Message, listed, message_of
from ..sentences import Sentence
from .analysed_trial import ending_earlier
from .outcomes import event_column
from .population import select_rows
from .progression_records import ProgressionRecords
from .trial import Trial


def progression_free_trial(
    trial: Trial, paramcd: str | None, time: str | None, event: str | None, subset: dict[str, object] | None = None
) -> Trial | None:
    """Return the trial of the endpoint that an ADTTE's code or some columns name, or None if nothing names one."""
    if paramcd is not None and (time or event):
        raise eq.DataError(Sentence("{option.progression_free_paramcd} replaces the endpoint's columns. Give one."))
    if subset and paramcd is None:
        raise eq.DataError(Sentence("{option.progression_free_subset} needs {option.progression_free_paramcd} too."))
    if paramcd is not None:
        ends, events = _from_records(trial, paramcd, subset or {})
    elif time and event:
        ends, events = _from_columns(trial, time, event)
    elif time:
        ends, events = _from_progression(trial, time)
    elif event:
        raise eq.DataError(Sentence("{option.progression_free_event} needs {option.progression_free_time} too."))
    else:
        return None
    _require_within_follow_up(trial, ends)
    if np.array_equal(ends, trial.time) and np.array_equal(events, trial.event):
        raise eq.DataError("Progression-free survival is the same as overall survival. Name the other endpoint.")
    return ending_earlier(trial, ends, events)


def _from_records(trial: Trial, paramcd: str, subset: dict[str, object]) -> tuple[Floats, Flags]:
    whole = trial.inputs.every_endpoint
    if whole is None:
        cause = Sentence("{option.progression_free_paramcd} needs an ADTTE, and the trial has no column 'PARAMCD'.")
        raise eq.DataError(Message(cause, Sentence("Name a column with {option.progression_free_time}.")))
    options = trial.inputs.options
    times = trial.columns.time_reader(paramcd)
    patients = times.table
    table, _ = select_rows(adam.one_parameter(whole, paramcd, "progression_free_paramcd"), None, subset)
    records = ProgressionRecords(table, paramcd, events=None, subset_keyword="progression_free_subset")
    records, _ = records.in_subset(patients, options.subset or {})
    records = records.of_patients(patients)
    column = records.time_column(patients, times.end_column)
    try:
        times.require_own_unit(records.table, column)
    except eq.DataError:
        fault = f"The {paramcd} records have no AVAL with the unit and the start of overall survival's."
        raise eq.DataError(
            Message(fault, Sentence("To count both in days, give {option.time} the column ADT."))
        ) from None
    ends = records.times_of(np.ones(len(patients), bool), column, times.reader, f"in the {paramcd} records")
    events = records.is_event(event_column(patients, options.event, options.censored), options)
    return times.as_own(ends), events[times.kept]


def _from_columns(trial: Trial, time: str, event: str) -> tuple[Floats, Flags]:
    ends = trial.columns.times(time)
    if (missing := np.isinf(ends)).any():
        cause = f"Column {time!r} is missing in {trial.columns.where(missing)}."
        alone = Sentence("If it holds the times of progression, leave out {option.progression_free_event}.")
        raise eq.DataError(Message(cause, "Give every patient's time of progression, death or censoring.", alone))
    trial.columns.own_name(event)  # This refuses a column that is absent, with those that are near.
    try:
        return ends, trial.columns.events(event)
    except eq.DataError as error:
        remedy = "Give it 1 for an event and 0 for censoring; or the other way round, under a name that ends in CNSR."
        raise eq.DataError(Message(message_of(error).cause, remedy)) from None


def _from_progression(trial: Trial, time: str) -> tuple[Floats, Flags]:
    """Take the earlier of progression and the end of follow-up."""
    progression = trial.columns.times(time)
    progressed = np.isfinite(progression)
    if progressed.all():
        cause = f"Column {time!r} has no empty cell, so it may hold times of censoring, and not only of progression."
        remedy = Sentence(
            "Name its events with {option.progression_free_event}, or a code for never with {option.no_switch}."
        )
        raise eq.DataError(Message(cause, remedy))
    return np.where(progressed, progression, trial.time), progressed | trial.event


def _require_within_follow_up(trial: Trial, ends: Floats) -> None:
    faults = {
        "ends after death": (ends > trial.time) & trial.event,
        "ends after the last contact of overall survival": ends > trial.time,
        "ends at or before randomisation": (ends <= 0) & (trial.time > 0),
    }
    for fault, rows in faults.items():
        if rows.any():
            cause = f"Progression-free survival {fault}, for id {listed(trial.columns.patient_ids()[rows])}."
            raise eq.DataError(Message(cause, "Correct those times, and use endpoints of one data cut and one unit."))
