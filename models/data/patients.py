"""From a table's cells to the checked arrays of a trial."""

import dataclasses
from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ..arrays import Flags, Floats
from ..files import adam
from ..files.table import Table
from ..messages import DataWarning, option, warn
from .clock import Clock, merge_close
from .columns import Columns
from .history import History
from .outcomes import check_times, read_arms, read_events

ID_NAMES = [
    "usubjid",
    "id",
    "patient_id",
    "subject_id",
    "patientid",
    "patient id",
    "subjid",
    "patid",
    "patient",
    "subject",
]


@dataclasses.dataclass(frozen=True)
class TrialOptions:
    """The arguments of `Trial` that say how to read its tables."""

    arm: str | None = None
    control: object = None
    time: str | None = None
    event: str | None = None
    switch_time: str | None = None
    progression_time: str | None = None
    censor_time: str | None = None
    no_switch: float | None = None
    switched: str | None = None
    event_value: object = None
    censored: str | None = None
    id: str | None = None
    origin: str | None = None
    date_order: str | None = None
    complete_cases: bool = False
    long_start: str | None = None  # None without a long table
    long_treatment: str | None = None

    def __post_init__(self) -> None:
        if self.event and self.censored:
            raise eq.DataError(f"Give {option('event')} or {option('censored')}, not both.")
        if self.long_treatment and (self.switch_time or self.long_start is None):
            raise eq.DataError(
                f"{option('long_treatment')} needs {option('long')}, and replaces {option('switch_time')}."
            )
        if not self.switch_time and (self.switched or self.no_switch is not None):
            raise eq.DataError(f"{option('switched')} and {option('no_switch')} need {option('switch_time')} too.")

    def given(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}


class Patients(NamedTuple):
    arms: tuple[str, str]
    in_control: Flags
    time: Floats
    event: Flags
    switches: Floats
    progression: Floats | None
    cut_off: Floats | None
    columns: Columns
    history: History | None
    reserved: frozenset[str]  # the columns that cannot be covariates


def read_patients(table: Table, long: Table | None, options: TrialOptions) -> Patients:
    if not len(table):
        raise eq.DataError("The table has no rows. Give one for each patient.")
    arm = options.arm or table.first_present("arm", "TRT01P") or "arm"
    time = options.time or table.first_present("time", "AVAL") or "time"
    event = options.event or options.censored or table.first_present("event", "CNSR") or "event"
    id = options.id
    if long is not None and not id:
        id = table.first_present(*ID_NAMES) or "id"
    ids = adam.identifiers(table, id, unique=True) if id else None
    table = dataclasses.replace(table, id=table.find(id) if id else None)
    later = [name for name in (options.switch_time, options.progression_time, options.censor_time) if name]
    reserved = frozenset(table.find(name) for name in (arm, time, event, *later, id, options.switched) if name)

    in_control, arms = read_arms(table, arm, options.control)
    events = read_events(table, event, options.event_value, bool(options.censored))
    clock = Clock(table, time, later, options.origin, options.date_order)
    end = check_times(table, time, clock.read(time), required=True)
    history = None if long is None else History.of(long, str(id), str(options.long_start), ids, clock)
    progression = cut_off = never = np.full(len(table), np.inf)
    if history and options.long_treatment:
        switches = history.switches(options.long_treatment, arms, in_control, end)
    elif options.switch_time:
        switches = _switch_times(table, clock, options.switch_time, options.no_switch, options.switched)[:, None]
    else:
        switches = never[:, None]
        warn(
            f"No {option('switch_time')} was given, so the analyses assume that nobody switched.",
            DataWarning,
            subject="switch_time",
        )
    if options.progression_time:
        progression = _progression_times(table, clock, options.progression_time, options.no_switch)
    if options.censor_time:
        cut_off = check_times(table, options.censor_time, clock.read(options.censor_time), required=True)

    end, switches, progression, cut_off = merge_close(end, switches, progression, cut_off)
    for name, times in ((options.switch_time, switches[:, 0]), (options.progression_time, progression)):
        if name:
            remedy = f"Correct it or {time!r}; leave it empty if it did not happen during follow-up."
            table.refuse(name, np.isfinite(times) & (times > end), "is after the end of follow-up", remedy)
    if options.censor_time:
        table.refuse(options.censor_time, cut_off < end, "is before the end of follow-up", f"Correct it or {time!r}.")
    return Patients(
        arms,
        in_control,
        end,
        events,
        switches,
        progression if options.progression_time else None,
        cut_off if options.censor_time else None,
        Columns(table),
        history,
        reserved,
    )


def _switch_times(table: Table, clock: Clock, name: str, no_switch: float | None, switched: str | None) -> Floats:
    times = clock.read(name)
    if no_switch is not None:
        times = np.where(table.maybe_numbers(name) == no_switch, np.nan, times)
    if switched:
        did = table.flags(switched, "Code it as 1 for a patient who switched, and 0 for the others.")
        table.refuse(
            name,
            did & ~np.isfinite(times),
            f"is missing, although {switched!r} marks a switch,",
            "Fill it in.",
        )
        times = np.where(did, times, np.nan)
    else:
        remedy = (
            f"If 0 means never, set {option('no_switch')} to 0. If it means at once, name a column that says who "
            f"switched with {option('switched')}."
        )
        table.refuse(name, times == 0, "is 0, which could mean never or at once,", remedy)
    return np.where(np.isnan(times), np.inf, check_times(table, name, times, required=False))


def _progression_times(table: Table, clock: Clock, name: str, never: float | None) -> Floats:
    times = clock.read(name)
    if never is not None:
        times = np.where(table.maybe_numbers(name) == never, np.nan, times)
    remedy = (
        f"If 0 means never, leave those cells empty or set {option('no_switch')} to 0; otherwise give a time above 0."
    )
    table.refuse(name, times == 0, "is 0, which could mean never,", remedy)
    return np.where(np.isnan(times), np.inf, check_times(table, name, times, required=False))
