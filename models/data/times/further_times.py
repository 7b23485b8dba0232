"""Read the columns of times that an analysis names after the trial was read, such as that of discontinuation."""

import dataclasses

import numpy as np

import eqsolve as eq

from ...arrays import Flags, Floats, Ints
from ...files.adam import identifiers
from ...files.table import Table
from ...messages import Message
from ...sentences import Sentence
from .start_stop_rows import patients_value
from .switch_times import read_times_or_never
from .ties import snap
from .trial_time_reader import TrialTimeReader
from .units import StatedUnit, may_be_days


@dataclasses.dataclass(frozen=True, eq=False)
class FurtherTimes:
    """Reads a column for the whole trial, so that leaving patients out cannot change how it is read."""

    table: Table  # a row for each patient of the whole trial
    start_stop: Table | None  # the (start, stop] rows, if the trial came as such
    reader: TrialTimeReader  # the one that read the trial's own times
    end_column: str  # of the end of follow-up
    no_switch: object  # the code for never
    known: list[Floats]  # the trial's own times, which a further one may equal but for rounding
    kept: Ints  # the positions in `table` of the patients whose times are returned
    unit: StatedUnit | None  # of the trial's own times

    def subset(self, keep: Flags | Ints) -> "FurtherTimes":
        return dataclasses.replace(self, kept=self.kept[keep])

    def read(self, name: str) -> Floats:
        """Return the times of the kept patients, with infinity for never."""
        table = self._table_with(name)
        self.require_own_unit(table, name)
        return self.as_own(read_times_or_never(table, self.reader, name, self.no_switch))

    def require_own_unit(self, table: Table, name: str) -> None:
        """Refuse a column whose times cannot stand beside the trial's."""
        if table.holds_dates(name) and not self.reader.origin:
            cause = f"Column {table.find(name)!r} holds dates, and the trial has none from which time counts."
            raise eq.DataError(Message(cause, Sentence("Name the dates of randomisation with {Trial.origin}.")))
        if self.unit and not may_be_days(self.unit) and self.reader.gives_days(table, name):
            raise eq.DataError(
                f"Column {table.find(name)!r} holds dates or durations, which give days, but the trial's times are in "
                f"{self.unit.unit}. Give it in {self.unit.unit} too, or give every time as a date."
            )

    def as_own(self, times: Floats) -> Floats:
        """Return the kept patients' times. One that differs from a time of the trial's by rounding becomes that."""
        known = np.unique(np.concatenate([np.ravel(one) for one in self.known]))
        given = np.isfinite(times)
        times[given] = snap(times[given], known[np.isfinite(known)])
        return times[self.kept]

    def _table_with(self, name: str) -> Table:
        """Return the patients' table, in which this column has the value that any of a patient's rows gives."""
        rows = self.start_stop
        if rows is None:
            return self.table
        id = str(self.table.id)
        ids = identifiers(self.table, id, unique=False)
        patient = ids.get_indexer(identifiers(rows, id, unique=False))
        in_trial = patient >= 0
        column = patients_value(rows.subset(in_trial), name, patient[in_trial])
        return self.table.with_column(rows.find(name), column)
