"""A long table: what changes during follow-up, with a row for each change."""

import dataclasses
import functools

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import HostArray
from ..files.adam import identifiers
from ..files.table import Table
from ..messages import listed, option
from .clock import Clock
from .columns import Columns


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Rows sorted by patient and time. Each row's values hold from its start until the next row's."""

    table: Table
    patient: HostArray
    start: HostArray

    @functools.cached_property
    def columns(self) -> Columns:
        return Columns(self.table)

    @classmethod
    def of(cls, table: Table, id: str, start: str, ids: pd.Index, clock: Clock) -> "History":
        table = dataclasses.replace(table, id=table.find(id))
        patient = ids.get_indexer(identifiers(table, id, unique=False))
        table.refuse(id, patient < 0, "of the long table has patients who are not in the trial", "Remove them.")
        times = clock.read(start, table, patient)
        table.refuse(start, ~np.isfinite(times), "is missing", "Give each row the time from which it holds.")
        if table.holds_dates(start):
            times = np.where(times <= 1, times - 1, times)  # the day of randomisation is baseline
        repeated = pd.MultiIndex.from_arrays([patient, times]).duplicated(keep=False)
        table.refuse(start, repeated, "repeats within a patient", "Give each patient one row for each time.")
        order = np.lexsort((times, patient))
        return cls(dataclasses.replace(table, frame=table.frame.iloc[order]), patient[order], times[order])

    def subset(self, keep: HostArray) -> "History":
        """The history of the patients marked in `keep`."""
        rows = keep[self.patient]
        return History(self.table.subset(rows), (np.cumsum(keep) - 1)[self.patient[rows]], self.start[rows])

    def switches(self, treatment: str, arms: tuple[str, str], in_control: HostArray, end: HostArray) -> HostArray:
        """Each patient's times of changing treatment, in a row that is filled up with infinity."""
        table = self.table
        on_control, on_experimental = (table.equals(treatment, label) for label in arms)
        remedy = f"Give the treatment taken by the label of its arm, {arms[0]!r} or {arms[1]!r}."
        table.refuse(treatment, ~(on_control | on_experimental), "is not an arm's label", remedy)
        table.refuse(treatment, self.start < 0, "starts before randomisation", "Start the history at time 0.")
        first = np.diff(self.patient, prepend=-1) != 0
        changes = on_control != np.where(first, in_control[self.patient], np.roll(on_control, 1))
        late = changes & (self.start > end[self.patient] * (1 + 1e-11))
        table.refuse(treatment, late, "changes after the end of follow-up", "Correct the time, or remove the row.")
        patient = self.patient[changes]
        number = np.arange(len(patient)) - np.searchsorted(patient, patient)
        times = np.full((len(end), number.max(initial=0) + 1), np.inf)
        times[patient, number] = self.start[changes]
        return times

    def require_baseline(self, trial: Columns, patients: int) -> None:
        """Raise unless every patient has values from time 0."""
        lacking = ~np.isin(np.arange(patients), self.patient[self.start <= 0])
        if lacking.any():
            name, ids = trial.ids(lacking)
            raise eq.DataError(
                f"The long table has no row at time 0 for {name} {listed(ids)}. "
                f"Time-varying {option('confounders')} need every patient's baseline values."
            )
