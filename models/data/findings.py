"""An ADaM findings data set, with a row for each patient, parameter and date, as a row for each change."""

import dataclasses

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats, Ints
from ..files.column import Column
from ..files.table import Table
from .same_day import settled, visits


def is_findings(table: Table) -> bool:
    return bool(table.first_present("PARAMCD") and table.first_present("AVAL", "AVALC"))


def parameters(table: Table) -> Table:
    """An empty table with a column for each parameter, in which names can be looked up."""
    return Table(pd.DataFrame(columns=list(dict.fromkeys(table.texts("PARAMCD")))))


def replaced_before_baseline(patient: Ints, start: Floats, baseline: float) -> Flags:
    """Which of the sorted rows give way to a later one by the time that follow-up starts."""
    latest = pd.Series(np.where(start <= baseline, start, -np.inf)).groupby(patient).transform("max")
    return start < latest.to_numpy()


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """Rows sorted by patient and time. Only the parameters that an analysis uses need to be sound."""

    table: Table
    patient: Ints
    start: Floats
    when: str  # the column of `start`
    baseline: float
    same_day: str | None

    def side_by_side(self, names: list[str], end: Floats) -> tuple[Table, Ints, Floats]:
        """A column for each parameter, with its latest value; and each row's patient and start."""
        measured = {name: self._measurements(name, end) for name in names}
        rows = np.unique(np.concatenate([rows for rows, _ in measured.values()]))
        patient, start = self.patient[rows], np.maximum(self.start[rows], self.baseline)
        final = (np.diff(patient, append=-1) != 0) | (np.diff(start, append=np.inf) != 0)
        rows, patient, start = rows[final], patient[final], start[final]
        source = self.table.subset(rows)
        table = Table(source.frame[[source.id]], row_word=source.row_word, id=source.id)
        for name, (own, values) in measured.items():
            latest = np.maximum(np.searchsorted(own, rows, "right") - 1, 0)
            known = (own[latest] <= rows) & (self.patient[own[latest]] == patient)
            table = table.with_column(name, Column(values.cells.iloc[latest].where(known), values.declared))
        return table, patient, start

    def _measurements(self, name: str, end: Floats) -> tuple[Ints, Column]:
        """The positions of a parameter's rows that count, and their values."""
        table, rows = self.table, self.table.equals("PARAMCD", name)
        sources = [column for column in ("AVAL", "AVALC") if table.first_present(column)]
        value = next((column for column in sources if (rows & ~table.missing(column)).any()), None)
        if value is None:
            raise eq.DataError(f"The long table has no value for the parameter {name!r}. Choose another.")
        rows &= ~table.missing(value)
        if table.first_present("DTYPE"):  # a derived row, such as one carried forward, may have no date
            rows &= table.missing("DTYPE") | np.isfinite(self.start)
        table.refuse(self.when, rows & np.isnan(self.start), "is missing", "Give each measurement its date.")
        own = np.flatnonzero(rows & (self.start <= np.maximum(end[self.patient], self.baseline)))
        own = own[~replaced_before_baseline(self.patient[own], self.start[own], self.baseline)]
        if not len(own):
            raise eq.DataError(f"The long table has no value of {name!r} before the end of follow-up. Check its dates.")
        visit = visits(self.patient[own], self.start[own])
        return own, settled(table.subset(own), value, visit, self.same_day, what=name)
