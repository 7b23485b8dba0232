"""(start, stop] rows of follow-up, checked."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import HostArray
from ..data.clock import merge_close, snap
from ..data.outcomes import check_times, read_weights
from ..files.adam import identifiers
from ..files.table import Table
from ..messages import listed

_MOST_TIMES = 1000
_MOST_INFLUENCE_CELLS = 20_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Rows of follow-up. Without `start`, each is at risk from time 0 on, that instant included."""

    start: HostArray | None
    stop: HostArray
    event: HostArray
    cluster: HostArray | None
    weights: HostArray | None

    @classmethod
    def of(cls, table: Table, time: str, event: HostArray, start: str | None, id: str | None, weights: Any) -> "Rows":
        stop = check_times(table, time, table.numbers(time), required=True)
        entry = check_times(table, start, table.numbers(start), required=True) if start else np.zeros(len(table))
        entry, stop = merge_close(entry, stop)
        ids = identifiers(table, id, unique=False) if id else None
        table = dataclasses.replace(table, id=table.find(id) if id else None)
        if start:
            table.refuse(start, entry > stop, f"is after {time!r}", "Correct the row.")
            remedy = (
                "Such a row is never at risk, so its event would be lost. Move the event to the patient's previous row."
            )
            table.refuse(start, (entry == stop) & event, f"equals {time!r} on a row with an event", remedy)
        cluster = None if ids is None else pd.factorize(ids)[0]
        if ids is not None and cluster is not None:
            _refuse_overlap(table, ids, cluster, entry if start else entry - 1, stop)
        return cls(entry if start else None, stop, event, cluster, read_weights(table, weights))

    @property
    def sampling(self) -> dict[str, Any]:
        """The engine's keywords for how these rows were sampled."""
        return {"weights": self.weights, "cluster": self.cluster}

    def grid(self, extra: Any = ()) -> HostArray:
        """Every time at which a risk set changes, and the `extra` ones."""
        return np.unique(np.concatenate([self.stop, () if self.start is None else self.start, extra]))

    @property
    def event_times(self) -> HostArray:
        return np.unique(self.stop[self.event])

    def report_times(self, times: Any, per_time: int = 1) -> HostArray:
        """The user's times, or the event times."""
        return thin(self.event_times, len(self.stop) * per_time) if times is None else checked_times(times, self.grid())


def thin(times: HostArray, units: int, most: int = _MOST_TIMES) -> HostArray:
    """At most so many of `times` that their influence functions fit in memory, evenly in rank."""
    count = min(most, max(20, _MOST_INFLUENCE_CELLS // units))
    return times if len(times) <= count else times[np.linspace(0, len(times) - 1, count).round().astype(int)]


def checked_times(times: Any, known: HostArray) -> HostArray:
    """Times that a user asks for, as an array."""
    times = np.atleast_1d(np.asarray(times, dtype=np.float64))
    if times.ndim != 1 or not len(times) or not np.all(np.isfinite(times) & (times >= 0)):
        raise eq.DataError("Times must be one or more finite numbers of 0 or more.")
    return snap(times, known)


def _refuse_overlap(table: Table, ids: pd.Index, patient: HostArray, start: HostArray, stop: HostArray) -> None:
    order = np.lexsort((stop, start, patient))
    order = order[start[order] < stop[order]]
    clash = (np.diff(patient[order]) == 0) & (start[order][1:] < stop[order][:-1])
    if clash.any():
        rows = np.isin(np.arange(len(stop)), [*order[1:][clash], *order[:-1][clash]])
        raise eq.DataError(
            f"The rows of patient {listed(ids[rows].unique())} overlap in time, in {table.where(rows)}. Each row "
            "must start at or after the end of the patient's previous one; name the column of starts with start=."
        )
