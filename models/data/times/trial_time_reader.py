"""Read a trial's times, and bring ADaM's to one origin where they count from other days."""

import functools

import numpy as np

import eqsolve as eq

from ...arrays import Floats
from ...files.adam import date_or_datetime, is_adam
from ...files.cells import fold
from ...files.table import Table
from ...messages import DataWarning, Message, warn
from ...sentences import Sentence
from ..trial_options import TrialOptions
from . import adam_date_checks, study_days
from .time_reader import OWN_ROWS, RowPatients, TimeReader, in_long_table
from .units import DAYS, could_count_days, known_as_days, may_be_days, stated_unit


class TrialTimeReader(TimeReader):
    """A reader for a table with a row for each patient, which knows where ADaM's times count from.

    AVAL counts from STARTDT, and a study day such as ADY from any day that the sponsor chose.
    """

    def __init__(self, table: Table, time: str, options: TrialOptions) -> None:
        super().__init__(table, time, options.other_times, options.origin, options.date_order)
        self._options = options

    def read(self, name: str, table: Table | None = None, patient: RowPatients = OWN_ROWS) -> Floats:
        table = self._table if table is None else table
        times = super().read(name, table, patient)
        adam_date_checks.note_imputed(table, name)
        if fold(name) == "aval" and table is self._table:
            return times + self.aval_delay
        if self._counts_study_days(name, table, patient):
            return self._from_study_days(name, table, patient, times)
        self._check_plain_numbers(name, table, patient, times)
        return times

    def read_long(self, name: str, table: Table, patient: RowPatients) -> tuple[Floats, float]:
        times, baseline = super().read_long(name, table, patient)
        if self._counts_study_days(name, table, patient):
            baseline = 0 if _has_day_zero(table, name, patient) else self.first_day
            return times, baseline
        # Plain numbers may count the days from 1 too.
        patient_of_row = np.arange(len(self._table))[patient]
        if self.is_date(table, name) or not study_days.starts_at_day_one(patient_of_row, times):
            return times, baseline
        unit = self._options.time_unit
        if not could_count_days(self._table, self._time, unit, times, self.read(self._time)):
            return times, baseline
        study_days.note_day_one(table, name, is_sure=self.counts_days or known_as_days(self._table, self._time, unit))
        return times, 1

    def warn_of_disagreements(self) -> None:
        """Hold the origin and the end of follow-up against the table's other dates."""
        table = self._table
        origin = self.origin
        if origin is None:
            return
        adam_date_checks.note_imputed(table, origin)
        if not self._options.origin:
            is_movable = may_be_days(stated_unit(table, self._time))
            adam_date_checks.warn_if_not_randomisation(table, origin, self.since_origin("RANDDT"), is_movable)
        if fold(self._time) == "aval":
            unit = DAYS if self.counts_days else self._options.time_unit
            span = self.since_origin("ADT") - self.aval_delay
            adam_date_checks.warn_if_not_the_span(table, self._time, origin, span, unit)

    @functools.cached_property
    def aval_delay(self) -> Floats | float:
        """The days from the origin that the user named to STARTDT, if that is where AVAL counts from."""
        table = self._table
        delay = np.nan_to_num(self.since_origin("STARTDT"))
        if not delay.any():
            return 0.0
        assert self.origin
        stated = stated_unit(table, "AVAL")
        before_aval = self.since_origin("ADT") - table.numbers("AVAL")

        def dates_show_aval_from(start: Floats | float) -> bool:
            """Return whether AVAL counts from so many days after the origin, with that day as 0 or as 1."""
            return any(np.all(before_aval == start - first_day) for first_day in (0, 1))

        if dates_show_aval_from(0.0):
            return 0.0
        is_in_days = known_as_days(table, "AVAL", self._options.time_unit) or dates_show_aval_from(delay)
        started = table.find(str(date_or_datetime(table, "STARTDT")))
        cause = table.describe(started, delay != 0, f"differs from {table.find(self.origin)!r}")
        if not (may_be_days(stated) and is_in_days):
            ended = date_or_datetime(table, "ADT") or "ADT"
            raise eq.DataError(
                Message(
                    f"{cause} AVAL counts from it, and is not known to be in days.",
                    Sentence("Give the end of follow-up as a date, such as {}, with {option.time}.", ended),
                    Sentence("If AVAL is in days, say so with {option.time_unit}.") if may_be_days(stated) else "",
                )
            )
        cause += f" AVAL counts from it, and the days between them were added, to count from {self.origin!r}."
        warn(cause, DataWarning, subject=started, severity="note")
        self.counts_days = True
        return delay

    def _counts_study_days(self, name: str, table: Table, patient: RowPatients) -> bool:
        is_long_ady = fold(name) == "ady" and in_long_table(patient)
        return (is_long_ady or is_adam(self._table)) and study_days.is_study_day(table, name)

    def _from_study_days(self, name: str, table: Table, patient: RowPatients, values: Floats) -> Floats:
        """Return the `values` of a column of study days as times, counted as the end of follow-up is."""
        self.require_days()
        self.counts_days = True
        if _has_day_zero(table, name, patient):
            return values
        days, is_dated = study_days.since_origin(values, name, table, patient, self, self._table)
        if in_long_table(patient):
            return days + self.first_day
        if self._aval_counts_from_zero():
            they_do_too = np.any(values == 0) or study_days.ady_counts_from_zero(self, self._table)
            if not they_do_too:
                return days
        # Otherwise a patient's own time is taken as it stands, unless a date shows its day 1.
        if not is_dated.any():
            return values
        return np.where(is_dated, days + self.first_day, values)

    def _aval_counts_from_zero(self) -> bool:
        if fold(self._time) != "aval":
            return False
        return bool(np.all(self._table.numbers(self._time) + self.aval_delay == self.since_origin("ADT")))

    def _check_plain_numbers(self, name: str, table: Table, patient: RowPatients, times: Floats) -> None:
        """Warn if a patient's plain numbers are read as days, though the table has an AVAL in another unit."""
        is_plain = not self.gives_days(table, name)
        ends_in_days = self.is_date(self._table, self._time) or study_days.is_study_day(self._table, self._time)
        if is_plain and ends_in_days and not in_long_table(patient) and np.isfinite(times).any():
            adam_date_checks.warn_if_in_avals_unit(table, name)


def _has_day_zero(table: Table, name: str, patient: RowPatients) -> bool:
    """Return whether a long table has a day 0 and no dates to go by. It then holds plain times, and no study days."""
    if not in_long_table(patient) or date_or_datetime(table, study_days.date_column(name)):
        return False
    return bool(np.any(table.numbers(name) == 0))
