"""Read a table of follow-up into checked (start, stop] rows, with their groups, strata and times to report."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ..arrays import Floats, HostArray, Ints
from ..data.outcomes import check_times, event_column, read_events
from ..data.sampling_weights import read_weights, weights_for_engine
from ..data.times.ties import merge_close, snap
from ..data.times.time_reader import TimeReader
from ..files import adam
from ..files.table import Table
from ..messages import DataWarning, Message, listed, warn
from ..sentences import Sentence

# What `weights=` takes: a column's name, a number for each row, or weights that were themselves estimated.
SamplingWeights: TypeAlias = str | ArrayLike | eq.EstimatedWeights | None

# The start of a row that is at risk at time 0 itself, which (0, stop] would leave out.
BEFORE_ZERO = -1.0
# A curve keeps an influence for each unit at each reported time, so many units are given fewer times.
_MOST_INFLUENCE_CELLS = 20_000_000
_MOST_TIMES = 1000
_FEWEST_TIMES = 20


@dataclasses.dataclass(frozen=True, eq=False)
class RowOptions:
    """The columns of a table of follow-up and their codings, as `kaplan_meier` describes them."""

    time: str
    event: str = "event"
    start: str | None = None
    id: str | None = None
    weights: SamplingWeights = None
    event_value: object = None
    censored: str | None = None
    origin: str | None = None
    date_order: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Rows of follow-up, each at risk over (start, stop].

    Attributes:
        start: When each row begins. If it is None, each is at risk from time 0 on, that instant included.
        stop: When each row ends.
        event: Whether it ends in the event.
        cluster: The number of each row's patient or cluster; None if the rows are independent.
        weights: Each row's sampling weight, or None.
        engine_weights: The same weights as the engine takes them: with the table's index, or with their own model.
    """

    start: HostArray | None
    stop: HostArray
    event: HostArray
    cluster: HostArray | None
    weights: HostArray | None
    engine_weights: pd.Series | HostArray | eq.EstimatedWeights | None = None

    @classmethod
    def read(cls, table: Table, options: RowOptions, allow_no_events: bool = False) -> "Rows":
        """Read and check the rows of a table, with their events."""
        # "event" is the keyword's default, and so gives way to `censored` or to ADaM's CNSR.
        event = event_column(table, None if options.event == "event" else options.event, options.censored)
        events = read_events(table, event, options.event_value, bool(options.censored), allow_no_events)
        return cls.of(table, events, options)

    @classmethod
    def of(cls, table: Table, event: HostArray, options: RowOptions) -> "Rows":
        """Read and check the rows of a table whose events have already been read."""
        if not len(table):
            raise eq.DataError("The table has no rows. Give at least one.")
        time = options.time
        if time == "time":
            time = table.first_present("time", "AVAL") or "time"
        start, stop = _read_times(table, time, options)
        _warn_of_adam_rows(table)
        ids = adam.identifiers(table, options.id, unique=False) if options.id else None
        table = table.identified_by(options.id)
        if options.start:
            table.refuse(options.start, start > stop, f"is after {time!r}", "Correct the row.")
            remedy = (
                "Such a row is never at risk, so its event would be lost. Move the event to the patient's previous row."
            )
            table.refuse(options.start, (start == stop) & event, f"equals {time!r} on a row with an event", remedy)
        cluster = None
        if ids is not None:
            cluster = pd.factorize(ids)[0]
            _refuse_overlap(table, ids, cluster, start if options.start else start + BEFORE_ZERO, stop)
        weights = read_weights(table, options.weights)
        return cls(
            start=start if options.start else None,
            stop=stop,
            event=event,
            cluster=cluster,
            weights=weights,
            engine_weights=weights_for_engine(table, options.weights, weights),
        )

    @property
    def sampling(self) -> dict[str, Any]:
        """The engine's keywords for how these rows were sampled."""
        return {"weights": self.engine_weights, "cluster": self.cluster}

    @property
    def curve_sampling(self) -> dict[str, Any]:
        """The engine's keywords for the sampling of a curve, which may be that of a single patient."""
        if self.patients != 1:
            return self.sampling
        # The engine's variance needs two units. One patient, counted twice, has the same curve and a variance of 0.
        return {"weights": self.weights, "counts": np.full(len(self.stop), 2)}

    @property
    def weights_or_ones(self) -> HostArray:
        """Each row's weight, which is 1 if none were given."""
        return np.ones(len(self.stop)) if self.weights is None else self.weights

    @property
    def durations(self) -> HostArray:
        """The time for which each row is at risk."""
        return self.stop if self.start is None else self.stop - self.start

    @property
    def counted(self) -> HostArray:
        """The mask of the rows that are ever at risk with a positive weight."""
        at_risk = np.ones(len(self.stop), bool) if self.start is None else self.start < self.stop
        return at_risk if self.weights is None else at_risk & (self.weights > 0)

    @property
    def end(self) -> float:
        """The last time at which anyone is followed."""
        return float(self.stop[self.counted].max(initial=0.0))

    @property
    def patients(self) -> int:
        """The number of patients who are ever at risk with a positive weight."""
        patient = np.arange(len(self.stop)) if self.cluster is None else self.cluster
        return len(np.unique(patient[self.counted]))

    def at_risk(self, times: HostArray) -> HostArray:
        """Count the rows with a positive weight that are at risk at each time."""
        stop = np.sort(self.stop[self.counted])
        entered = len(stop) if self.start is None else np.searchsorted(np.sort(self.start[self.counted]), times)
        return entered - np.searchsorted(stop, times)

    def subset(self, keep: HostArray) -> "Rows":
        """Return the marked rows, for one group's curve."""
        if isinstance(self.engine_weights, eq.EstimatedWeights):
            # The model of the weights has an influence for every row of the table, so none can be removed.
            return self.with_only(keep)
        weights = None if self.weights is None else self.weights[keep]
        return Rows(
            start=None if self.start is None else self.start[keep],
            stop=self.stop[keep],
            event=self.event[keep],
            cluster=None if self.cluster is None else self.cluster[keep],
            weights=weights,
            engine_weights=weights,
        )

    def with_only(self, keep: HostArray) -> "Rows":
        """Return all the rows, of which only the marked ones keep their time at risk and their event."""
        start = BEFORE_ZERO if self.start is None else self.start
        return dataclasses.replace(
            self, start=np.where(keep, start, 0.0), stop=np.where(keep, self.stop, 0.0), event=self.event & keep
        )

    def grid(self, extra: ArrayLike = ()) -> HostArray:
        """Return every time at which a risk set changes, and the `extra` ones, in order."""
        starts = () if self.start is None else self.start
        return np.unique(np.concatenate([self.stop, starts, np.asarray(extra)]))

    @property
    def event_times(self) -> HostArray:
        """The distinct times of the events, in order."""
        return np.unique(self.stop[self.event])

    @property
    def curve_times(self) -> HostArray:
        """The event times, or where there are none the times of censoring."""
        return self.event_times if self.event.any() else np.unique(self.stop)

    def report_times(self, times: ArrayLike | None, per_time: int = 1) -> HostArray:
        """Return the requested times, or else as many `curve_times` as fit in memory with `per_time` values each."""
        if times is not None:
            return checked_times(times, self.grid())
        return thin(self.curve_times, units=len(self.stop) * per_time)


def thin(times: HostArray, units: int, most: int = _MOST_TIMES) -> HostArray:
    """Choose among `times`, evenly in rank, so few that their influences on all the `units` fit in memory."""
    count = min(most, max(_FEWEST_TIMES, _MOST_INFLUENCE_CELLS // units))
    if len(times) <= count:
        return times
    return times[np.linspace(0, len(times) - 1, count).round().astype(int)]


def checked_times(times: ArrayLike, known: HostArray) -> HostArray:
    """Return the requested times as an array. One within rounding of a `known` time becomes that time."""
    try:
        times = np.atleast_1d(np.asarray(times, dtype=np.float64))
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.all(np.isfinite(times) & (times >= 0)):
        raise eq.DataError("Times must be one or more finite numbers of 0 or more.")
    return snap(times, known)


def read_strata(table: Table, names: str | list[str] | None) -> Ints | None:
    """Return each row's stratum, numbered in the order of the labels; or None without strata."""
    if not names:
        return None
    levels: list[HostArray] = []
    for name in [names] if isinstance(names, str) else names:
        table.require(name, "Give every row its stratum.")
        levels.append(table.numbers(name) if table.column(name).is_numeric else table.labels(name)[0])
    _, stratum = np.unique(np.column_stack(levels), axis=0, return_inverse=True)
    return stratum.ravel()


def warn_of_split_rows(table: Table, rows: Rows) -> None:
    """Warn if patients seem to have several rows, as in adjusted data, but no starts or ids were named."""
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


def _read_times(table: Table, time: str, options: RowOptions) -> tuple[Floats, Floats]:
    """Return when each row starts and stops. Without a column of starts, those are 0."""
    clock = TimeReader(table, time, [options.start] if options.start else [], options.origin, options.date_order)
    stop = check_times(table, time, clock.read(time), required=True)
    start: Floats = np.zeros(len(table))
    if options.start:
        start = check_times(table, options.start, clock.read_starts(options.start), required=True)
    start, stop = merge_close(start, stop)
    return start, stop


def _warn_of_adam_rows(table: Table) -> None:
    """Warn if an ADaM table seems to hold rows of other analyses too."""
    remedy = "Pass only the rows that belong in the analysis."
    adam.warn_of_flags(table, (), lambda _: remedy)
    if table.first_present("USUBJID") and table.first_present("PARAMCD") and not table.missing("USUBJID").any():
        differing = adam.qualifiers(table, adam.identifiers(table, "USUBJID", unique=False))
        if differing:
            cause = f"Patients have several rows, which differ in {differing}, and all were analysed."
            warn(cause, DataWarning, subject="USUBJID", remedy=remedy, severity="serious")


def _refuse_overlap(table: Table, ids: pd.Index, patient: HostArray, start: HostArray, stop: HostArray) -> None:
    """Raise if two rows of one patient are at risk at the same time."""
    order = np.lexsort((stop, start, patient))
    order = order[start[order] < stop[order]]
    earlier = order[:-1]
    later = order[1:]
    clash = (patient[later] == patient[earlier]) & (start[later] < stop[earlier])
    if clash.any():
        rows = np.isin(np.arange(len(stop)), [*later[clash], *earlier[clash]])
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


def read_groups(table: Table, name: str) -> tuple[Ints, list[str]]:
    """Return each row's group, and the groups' labels. Numbers are in the order of their values."""
    table.require(name, "Give every row its group.")
    if not table.column(name).is_numeric:
        return table.labels(name)
    values, group = np.unique(table.numbers(name), return_inverse=True)
    return group, [f"{value:.15g}" for value in values]
