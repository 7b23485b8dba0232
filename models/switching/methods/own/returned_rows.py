"""Read and check the frame that a user's adjustment returns."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Flags, Floats, HostArray, Ints
from ....data.times.ties import merge_close
from ....messages import Message, listed
from ....survival.rows import BEFORE_ZERO, Rows

_NEEDED = ("id", "time", "event")
_OPTIONAL = ("start", "weight")
_COLUMNS = "Return a DataFrame with the columns id, time and event, and start and weight if it needs them."


def read_rows(name: str, frame: object, ids: HostArray) -> Rows:
    """Return the rows that count, by patient and time. Each has its patient's position in `ids` as its `cluster`."""
    returned = _Returned(name, frame)
    patient = pd.Index(ids).get_indexer(returned.ids)
    returned.refuse(patient < 0, "unknown patients", "Take the ids from trial.ids, of the trial that it is given.")
    start, stop = merge_close(returned.numbers("start", default=0.0), returned.numbers("time"))
    weights = returned.numbers("weight", default=1.0)
    event = returned.numbers("event")
    returned.refuse(~np.isin(event, (0, 1)), "an event other than 0 or 1", "Give 1 for the event, and 0 for censoring.")
    returned.refuse(start > stop, "rows that run backwards", "Each row's start must come before its time.")
    rows = Rows(start=start, stop=stop, event=event == 1, cluster=patient, weights=weights)
    return _in_sequence(returned, rows)


class _Returned:
    """A frame that has the right columns, whose refusals name the function and the patients."""

    def __init__(self, name: str, frame: object) -> None:
        self._opening = f"The function {name} returned"
        if not isinstance(frame, pd.DataFrame):
            raise eq.DataError(Message(f"{self._opening} an object of type {type(frame).__name__}.", _COLUMNS))
        faults = {
            "no column": [column for column in _NEEDED if column not in frame],
            "the unknown column": [column for column in frame if column not in (*_NEEDED, *_OPTIONAL)],
            "more than one column": list(frame.columns[frame.columns.duplicated()]),
        }
        if found := [f"{fault} {listed(map(repr, columns))}" for fault, columns in faults.items() if columns]:
            raise eq.DataError(Message(f"{self._opening} a frame with {', and '.join(found)}.", _COLUMNS))
        if frame.empty:
            raise eq.DataError(Message(f"{self._opening} no rows.", "Return some for the trial that it is given."))
        self._frame = frame
        self.ids = frame["id"].to_numpy()

    def numbers(self, column: str, default: float = np.nan) -> Floats:
        """Return a column of finite numbers of 0 or more, or the default if there is no such column."""
        if column not in self._frame:
            return np.full(len(self._frame), default)
        cells = self._frame[column]
        if cells.dtype.kind in "mMc":
            cause = f"{self._opening} a column {column!r} of type {cells.dtype}."
            raise eq.DataError(Message(cause, "Give plain numbers, with times in the unit of trial.time."))
        values: Floats = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan, copy=True)
        fault = f"a value of {column!r} that is missing, infinite or no number"
        self.refuse(~np.isfinite(values), fault, "Give every row a number.")
        self.refuse(values < 0, f"a negative {column!r}", "Give 0 or more.")
        return values

    def refuse(self, rows: Flags | Ints, fault: str, remedy: str) -> None:
        """Raise if any rows are marked, or any positions are given."""
        if len(ids := pd.unique(self.ids[rows])):
            raise eq.DataError(Message(f"{self._opening} {fault}, for id {listed(ids)}.", remedy))


def _in_sequence(returned: _Returned, rows: Rows) -> Rows:
    """Put each patient's rows in order, check that they follow one another, and leave out those that never count."""
    assert rows.start is not None
    assert rows.cluster is not None
    order = np.lexsort((rows.event, rows.stop, rows.start, rows.cluster))
    start = rows.start[order]
    stop = rows.stop[order]
    event = rows.event[order]
    patient = rows.cluster[order]
    is_first = np.diff(patient, prepend=-1) > 0
    is_last = np.roll(is_first, -1)

    overlaps = ~is_first & (start < np.roll(stop, 1))
    remedy = "Give each row a start, at or after the time of that patient's previous row."
    returned.refuse(order[overlaps], "rows that overlap", remedy)
    returned.refuse(order[event & ~is_last], "an event before a patient's last row", "End the follow-up at the event.")
    # Follow-up holds the instant 0, at which a patient may die.
    start = np.where(is_first & (start == 0), BEFORE_ZERO, start)
    remedy = "Such a row is never at risk, so move the event to the row before."
    returned.refuse(order[event & (start == stop)], "an event in a row whose start is its time", remedy)
    ordered = Rows(start=start, stop=stop, event=event, cluster=patient, weights=rows.weights_or_ones[order])
    return ordered.subset(ordered.counted)
