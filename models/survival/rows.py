"""(start, stop] rows of follow-up, checked."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import HostArray
from ..data.outcomes import check_times, event_column, read_events
from ..data.times.clock import Clock, merge_close, snap
from ..data.weights import for_engine, read_weights
from ..files import adam
from ..files.table import Table
from ..messages import DataWarning, Message, listed, warn
from ..sentences import Sentence

_MOST_TIMES = 1000
_MOST_INFLUENCE_CELLS = 20_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class RowOptions:
    """The columns of a table of follow-up and their codings, as `kaplan_meier` describes them."""

    time: str
    event: str = "event"
    start: str | None = None
    id: str | None = None
    weights: Any = None
    event_value: object = None
    censored: str | None = None
    origin: str | None = None
    date_order: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Rows of follow-up. Without `start`, each is at risk from time 0 on, that instant included."""

    start: HostArray | None
    stop: HostArray
    event: HostArray
    cluster: HostArray | None
    weights: HostArray | None
    engine_weights: Any = None

    @classmethod
    def read(cls, table: Table, options: RowOptions, allow_no_events: bool = False) -> "Rows":
        # "event" is the keyword's default, and so gives way to `censored` or to ADaM's CNSR.
        event = event_column(table, None if options.event == "event" else options.event, options.censored)
        events = read_events(table, event, options.event_value, bool(options.censored), allow_no_events)
        return cls.of(table, events, options)

    @classmethod
    def of(cls, table: Table, event: HostArray, options: RowOptions) -> "Rows":
        if not len(table):
            raise eq.DataError("The table has no rows. Give at least one.")
        start, id = options.start, options.id
        time = (table.first_present("time", "AVAL") or "time") if options.time == "time" else options.time
        clock = Clock(table, time, [start] if start else [], options.origin, options.date_order)
        stop = check_times(table, time, clock.read(time), required=True)
        entry = check_times(table, start, clock.read_starts(start), required=True) if start else np.zeros(len(table))
        entry, stop = merge_close(entry, stop)
        _warn_of_adam_rows(table)
        ids = adam.identifiers(table, id, unique=False) if id else None
        table = table.identified_by(id)
        if start:
            table.refuse(start, entry > stop, f"is after {time!r}", "Correct the row.")
            remedy = (
                "Such a row is never at risk, so its event would be lost. Move the event to the patient's previous row."
            )
            table.refuse(start, (entry == stop) & event, f"equals {time!r} on a row with an event", remedy)
        cluster = None if ids is None else pd.factorize(ids)[0]
        if ids is not None and cluster is not None:
            _refuse_overlap(table, ids, cluster, entry if start else entry - 1, stop)
        weights = read_weights(table, options.weights)
        return cls(entry if start else None, stop, event, cluster, weights, for_engine(table, options.weights, weights))

    @property
    def sampling(self) -> dict[str, Any]:
        """The engine's keywords for how these rows were sampled."""
        return {"weights": self.engine_weights, "cluster": self.cluster}

    @property
    def curve_sampling(self) -> dict[str, Any]:
        """The engine's variance needs two units. One patient, counted twice, has the same curve and a variance of 0."""
        return {"weights": self.weights, "counts": np.full(len(self.stop), 2)} if self.patients == 1 else self.sampling

    @property
    def counted(self) -> HostArray:
        """Which rows are ever at risk, with a positive weight."""
        at_risk = np.ones(len(self.stop), bool) if self.start is None else self.start < self.stop
        return at_risk if self.weights is None else at_risk & (self.weights > 0)

    @property
    def end(self) -> float:
        """The last time at which anyone is followed."""
        return float(self.stop[self.counted].max(initial=0.0))

    @property
    def patients(self) -> int:
        """How many are at risk with a positive weight."""
        patient = np.arange(len(self.stop)) if self.cluster is None else self.cluster
        return len(np.unique(patient[self.counted]))

    def at_risk(self, times: HostArray) -> HostArray:
        """Count the rows with a positive weight that are at risk at each time."""
        stop = np.sort(self.stop[self.counted])
        entered = len(stop) if self.start is None else np.searchsorted(np.sort(self.start[self.counted]), times)
        return entered - np.searchsorted(stop, times)

    def subset(self, keep: HostArray) -> "Rows":
        """For one group's curve. Estimated weights stay whole, so the other rows then get no time at risk instead."""
        if isinstance(self.engine_weights, eq.EstimatedWeights):
            return self.with_only(keep)
        entry, cluster, weights = (
            None if one is None else one[keep] for one in (self.start, self.cluster, self.weights)
        )
        return Rows(entry, self.stop[keep], self.event[keep], cluster, weights, weights)

    def with_only(self, keep: HostArray) -> "Rows":
        """The other rows stay, but get no time at risk."""
        start = np.where(keep, -1.0 if self.start is None else self.start, 0.0)
        return dataclasses.replace(self, start=start, stop=np.where(keep, self.stop, 0.0), event=self.event & keep)

    def grid(self, extra: Any = ()) -> HostArray:
        """Every time at which a risk set changes, and the `extra` ones."""
        return np.unique(np.concatenate([self.stop, () if self.start is None else self.start, extra]))

    @property
    def event_times(self) -> HostArray:
        return np.unique(self.stop[self.event])

    def report_times(self, times: Any, per_time: int = 1) -> HostArray:
        """The user's times; or the event times, and where there are none the times of censoring."""
        if times is not None:
            return checked_times(times, self.grid())
        return thin(self.event_times if self.event.any() else np.unique(self.stop), len(self.stop) * per_time)


def thin(times: HostArray, units: int, most: int = _MOST_TIMES) -> HostArray:
    """At most so many of `times` that their influence functions fit in memory, evenly in rank."""
    count = min(most, max(20, _MOST_INFLUENCE_CELLS // units))
    return times if len(times) <= count else times[np.linspace(0, len(times) - 1, count).round().astype(int)]


def checked_times(times: Any, known: HostArray) -> HostArray:
    """Times that a user asks for, as an array."""
    try:
        times = np.atleast_1d(np.asarray(times, dtype=np.float64))
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.all(np.isfinite(times) & (times >= 0)):
        raise eq.DataError("Times must be one or more finite numbers of 0 or more.")
    return snap(times, known)


def warn_of_split_rows(table: Table, rows: Rows) -> None:
    """Such as those of an adjusted data set, if they were read without their starts or their patients."""
    id = table.first_present("id")
    if rows.cluster is not None or not id or not table.frame[table.find(id)].duplicated().any():
        return
    if rows.start is None and table.first_present("start"):
        cause = (
            "The table has a column 'start' and repeats its ids, but each row was taken for a patient at risk from 0."
        )
        remedy = Sentence("For (start, stop] rows, name {option.start} and {option.id}.")
        warn(cause, DataWarning, subject="start", remedy=remedy, severity="serious")
    elif rows.start is not None and rows.weights is not None and np.ptp(rows.weights) > 0:
        cause = "The table repeats its ids, but the variance under weights takes each row for a patient of its own."
        warn(cause, eq.InferenceWarning, subject="id", remedy=Sentence("Name the patients with {option.id}."))


def _warn_of_adam_rows(table: Table) -> None:
    remedy = "Pass only the rows that belong in the analysis."
    adam.warn_of_flags(table, (), lambda _: remedy)
    if table.first_present("USUBJID") and table.first_present("PARAMCD") and not table.missing("USUBJID").any():
        differing = adam.qualifiers(table, adam.identifiers(table, "USUBJID", unique=False))
        if differing:
            cause = f"Patients have several rows, which differ in {differing}, and all were analysed."
            warn(cause, DataWarning, subject="USUBJID", remedy=remedy, severity="serious")


def _refuse_overlap(table: Table, ids: pd.Index, patient: HostArray, start: HostArray, stop: HostArray) -> None:
    order = np.lexsort((stop, start, patient))
    order = order[start[order] < stop[order]]
    clash = (np.diff(patient[order]) == 0) & (start[order][1:] < stop[order][:-1])
    if clash.any():
        rows = np.isin(np.arange(len(stop)), [*order[1:][clash], *order[:-1][clash]])
        raise eq.DataError(
            Message(
                f"The rows of patient {listed(ids[rows].unique())} overlap in time, in {table.where(rows)}.",
                "Each row must start at or after the end of the patient's previous one.",
                Sentence("Name the column of starts with {option.start}."),
                Sentence(
                    "For rows that are at risk together, such as two eyes, give the column as {option.cluster} in "
                    "place of {option.id}."
                ),
            )
        )
