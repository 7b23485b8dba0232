"""The columns of times that an analysis names after the trial was read, such as that of discontinuation."""

import dataclasses

import numpy as np

import eqsolve as eq

from ...arrays import Flags, Floats, Ints
from ...files.adam import identifiers
from ...files.table import Table
from ...messages import Message
from ...sentences import Sentence
from ..intervals import patients_value
from .clock import Clock, snap
from .switch_times import read_further_times
from .units import Stated, may_be_days


@dataclasses.dataclass(frozen=True, eq=False)
class FurtherTimes:
    """Reads a column for the whole trial, so that leaving patients out cannot change how it is read."""

    table: Table  # a row for each patient
    rows: Table | None  # the (start, stop] rows, if the trial came as such
    clock: Clock
    no_switch: object
    known: list[Floats]  # the trial's own times, which a further one may equal but for rounding
    kept: Ints
    unit: Stated | None  # of the trial's own times

    def subset(self, keep: Flags) -> "FurtherTimes":
        return dataclasses.replace(self, kept=self.kept[keep])

    def read(self, name: str) -> Floats:
        table = self._with(name)
        if table.holds_dates(name) and not self.clock.has_origin:
            cause = f"Column {table.find(name)!r} holds dates, and the trial has none from which time counts."
            raise eq.DataError(Message(cause, Sentence("Name the dates of randomisation with {Trial.origin}.")))
        if self.unit and not may_be_days(self.unit) and self.clock.gives_days(table, name):
            raise eq.DataError(
                f"Column {table.find(name)!r} holds dates or durations, which give days, but the trial's times are in "
                f"{self.unit.unit}. Give it in {self.unit.unit} too, or give every time as a date."
            )
        times = read_further_times(table, self.clock, name, self.no_switch)
        known = np.unique(np.concatenate([np.ravel(one) for one in self.known]))
        given = np.isfinite(times)
        times[given] = snap(times[given], known[np.isfinite(known)])
        return times[self.kept]

    def _with(self, name: str) -> Table:
        """The patients' table, with the value that any of a patient's rows gives."""
        if self.rows is None:
            return self.table
        id = str(self.table.id)
        patient = identifiers(self.table, id, unique=False).get_indexer(identifiers(self.rows, id, unique=False))
        column = patients_value(self.rows.subset(patient >= 0), name, patient[patient >= 0])
        return self.table.with_column(self.rows.find(name), column)
