"""A trial's clock, which also brings ADaM's times to one origin where they count from other days."""

import functools

import numpy as np

import eqsolve as eq

from ...arrays import Floats, HostArray
from ...files.adam import date_or_datetime, is_adam
from ...files.cells import fold
from ...files.table import Table
from ...messages import DataWarning, Message, warn
from ...sentences import Sentence
from ..trial_options import TrialOptions
from . import adam_dates, day_one
from .clock import Clock
from .study_days import ady_counts_from_zero, date_column, is_study_day, since_origin
from .units import DAYS, may_be_days, stated_unit


class TrialClock(Clock):
    """AVAL counts from STARTDT, and a study day such as ADY from any day that the sponsor chose."""

    def __init__(self, table: Table, time: str, options: TrialOptions) -> None:
        super().__init__(table, time, options.later_times, options.origin, options.date_order)
        self._patients, self._end, self._options = table, time, options

    def read(self, name: str, table: Table | None = None, patient: HostArray | slice = slice(None)) -> Floats:
        table = self._patients if table is None else table
        times = super().read(name, table, patient)
        adam_dates.note_imputed(table, name)
        if fold(name) == "aval" and table is self._patients:
            return times + self.aval_delay
        if not self._counts_study_days(name, table, patient):
            self._check_plain_numbers(name, table, patient, times)
            return times
        self.require_days()
        self.counts_days = True
        if _has_day_zero(table, name, patient):
            return times
        days, placed = since_origin(times, name, table, patient, self, self._patients)
        if not isinstance(patient, slice):
            return days + self.first_day
        if self._aval_counts_from_zero() and not (np.any(times == 0) or ady_counts_from_zero(self, self._patients)):
            return days
        # Otherwise a patient's own time is taken as it stands, unless a date places it.
        return np.where(placed, days + self.first_day, times) if placed.any() else times

    def read_long(self, name: str, table: Table, patient: HostArray | slice) -> tuple[Floats, float]:
        times, baseline = super().read_long(name, table, patient)
        if self._counts_study_days(name, table, patient):
            return times, 0 if _has_day_zero(table, name, patient) else self.first_day
        patients, unit = np.arange(len(self._patients))[patient], self._options.time_unit
        if self.is_date(table, name) or not day_one.starts_at_day_one(patients, times):
            return times, baseline
        if not day_one.could_count_days(self._patients, self._end, unit, times, self.read(self._end)):
            return times, baseline
        day_one.note_day_one(table, name, self.counts_days or day_one.known_as_days(self._patients, self._end, unit))
        return times, 1

    def warn_of_disagreements(self) -> None:
        """Hold the origin and the end of follow-up against the table's other dates."""
        table, origin = self._patients, self.origin
        if origin is None:
            return
        adam_dates.note_imputed(table, origin)
        if not self._options.origin:
            is_movable = may_be_days(stated_unit(table, self._end))
            adam_dates.warn_if_not_randomisation(table, origin, self.since_origin("RANDDT"), is_movable)
        if fold(self._end) == "aval":
            unit = DAYS if self.counts_days else self._options.time_unit
            adam_dates.warn_if_not_the_span(table, self._end, origin, self.since_origin("ADT") - self.aval_delay, unit)

    @functools.cached_property
    def aval_delay(self) -> Floats | float:
        """The days from the origin that the user named to STARTDT, if that is where AVAL counts from."""
        table, delay = self._patients, np.nan_to_num(self.since_origin("STARTDT"))
        if not delay.any():
            return 0.0
        assert self.origin
        stated, unexplained = stated_unit(table, "AVAL"), self.since_origin("ADT") - table.numbers("AVAL")
        if any(np.all(unexplained == -first_day) for first_day in (0, 1)):
            return 0.0
        shown_by_dates = any(np.all(unexplained == delay - first_day) for first_day in (0, 1))
        known_as_days = day_one.known_as_days(table, "AVAL", self._options.time_unit)
        started = table.find(str(date_or_datetime(table, "STARTDT")))
        cause = table.describe(started, delay != 0, f"differs from {table.find(self.origin)!r}")
        if not (may_be_days(stated) and (shown_by_dates or known_as_days)):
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

    def _aval_counts_from_zero(self) -> bool:
        if fold(self._end) != "aval":
            return False
        return bool(np.all(self._patients.numbers(self._end) + self.aval_delay == self.since_origin("ADT")))

    def _check_plain_numbers(self, name: str, table: Table, patient: HostArray | slice, times: Floats) -> None:
        is_plain = not self.gives_days(table, name)
        ends_in_days = self.is_date(self._patients, self._end) or is_study_day(self._patients, self._end)
        if is_plain and ends_in_days and isinstance(patient, slice) and np.isfinite(times).any():
            adam_dates.warn_if_in_avals_unit(table, name)

    def _counts_study_days(self, name: str, table: Table, patient: HostArray | slice) -> bool:
        is_long_ady = fold(name) == "ady" and not isinstance(patient, slice)
        return (is_long_ady or is_adam(self._patients)) and is_study_day(table, name)


def _has_day_zero(table: Table, name: str, patient: HostArray | slice) -> bool:
    """A long table with a day 0, and no dates to place it by, holds plain times since randomisation."""
    in_long_table = not isinstance(patient, slice)
    return in_long_table and not date_or_datetime(table, date_column(name)) and bool(np.any(table.numbers(name) == 0))
