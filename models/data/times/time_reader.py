"""Read a column as times since randomisation, from numbers, durations or dates."""

import contextlib
import datetime
import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

import eqsolve as eq

from ...arrays import Floats, Ints
from ...files.adam import date_or_datetime, is_adam
from ...files.cells import fold
from ...files.dates import order_evidence, seconds_into_day
from ...files.numbers import matched_in_single
from ...files.table import Table
from ...messages import Advice, Message, require_choice
from ...sentences import Sentence
from ..column_suggestions import likely_columns
from .units import may_be_days, stated_unit

# For a column of the long table, each row's position in the reader's own table. Otherwise `OWN_ROWS`.
RowPatients: TypeAlias = Ints | slice
OWN_ROWS = slice(None)

# A serial is a date that has lost its format: a count of days from the start of some program's calendar.
# As a count of days from SAS's 1960, this is 1979; from any other program's start it is earlier, or 1989 for R.
_LEAST_SERIAL = 7000
# Dates that are written as numbers such as 20240301 lie between these two.
_LEAST_YYYYMMDD = 1e7
_GREATEST_YYYYMMDD = 3e7
# R's calendar starts latest, and so gives a date its least serial.
_LATEST_EPOCH = datetime.date(year=1970, month=1, day=1).toordinal()
_LONGEST_YEAR = 366
_SECONDS_IN_DAY = 86_400
# Rounding a time to one decimal moves it by less than this.
_ROUNDING = 0.051
# Two counts of days are equal if they are no further apart than this.
_SAME_COUNT = 1e-6


def in_long_table(patient: RowPatients) -> bool:
    return not isinstance(patient, slice)


class TimeReader:
    """Reads a table's columns of times. A date becomes date − origin + 1: the origin is day 1, as in ADaM.

    Args:
        table: The table whose rows have the origin and the end of follow-up.
        time: Its column of the end of follow-up.
        others: Its other columns of times.
        origin: Its column of the dates from which time counts. For ADaM the default is STARTDT, or else RANDDT.
        order: "dmy" or "mdy", if the user has said which.

    Attributes:
        origin: That column's name, or None if there is none.
        counts_days: Whether any column that has been read was in days by its nature, as dates and durations are.
    """

    def __init__(self, table: Table, time: str, others: Sequence[str], origin: str | None, order: str | None) -> None:
        require_choice("date order", order, [None, "dmy", "mdy"])
        self._table = table
        self._time = time
        self._others = others
        self._given_order = order
        self.counts_days = False
        self.origin = origin
        if origin:
            # This refuses a name that is no column, even if no date is ever read.
            table.find(origin)
        elif is_adam(table):
            self.origin = date_or_datetime(table, "STARTDT") or date_or_datetime(table, "RANDDT")

    @functools.cached_property
    def aval_delay(self) -> Floats | float:
        """The days from the origin to the day from which AVAL counts."""
        return 0.0

    @functools.cached_property
    def first_day(self) -> int:
        """The time of the origin's own date: 1, unless the file's follow-up times show that it counts that as day 0."""
        table = self._table
        time = self._time
        if self.is_date(table, time):
            return 1
        self.require_days()
        ended = date_or_datetime(table, "ADT")
        if fold(time) != "aval" or not (self.origin and ended):
            return 1
        # This is what each patient's AVAL adds to the difference of the two dates.
        added = table.numbers(time) + self.aval_delay - (self._days(table, ended) - self._origin_days)
        counts_hours = table.is_readable("ADTM") and np.any(np.abs(added - np.round(added)) > _SAME_COUNT)
        if counts_hours:
            added += _part_of_day(table, self.origin) - _part_of_day(table, "ADTM")
            added = np.where(np.abs(added - np.round(added)) < _ROUNDING, np.round(added), added)
        first_day = 0 if np.nanmedian(added) == 0 else 1
        fault = f"is not {ended} − {self.origin} + {first_day}"
        table.refuse(time, np.abs(added - first_day) > _SAME_COUNT, fault, self._use_one_unit())
        return first_day

    def read(self, name: str, table: Table | None = None, patient: RowPatients = OWN_ROWS) -> Floats:
        """Return a column as times, NaN where it is empty. By default it is a column of the reader's own table."""
        table = self._table if table is None else table
        if period := table.column(name).declared.period:
            raise eq.DataError(f"Column {table.find(name)!r} holds calendar {period}. Give dates that have a day.")
        self.counts_days |= self.gives_days(table, name)
        if not self.is_date(table, name):
            self._refuse_serials(table, name, patient)
            return self._at_one_precision(table, name, patient)
        if not self.origin:
            raise eq.DataError(
                Message(
                    f"Column {table.find(name)!r} holds dates.",
                    Sentence(
                        "Name the column of the dates from which time counts, such "
                        "as randomisation, with {option.origin}."
                    ),
                    likely_columns(self._table, "origin"),
                )
            )
        if table.holds_dates(name) != self._table.holds_dates(self.origin):
            raise eq.DataError(f"Of {name!r} and {self.origin!r}, only one is written as dates. Write both as dates.")
        return self._days(table, name) - self._origin_days[patient] + self.first_day

    def since_origin(self, name: str, table: Table | None = None, patient: RowPatients = OWN_ROWS) -> Floats:
        """Return the days from the origin to an ADaM date, or all NaN if that column is absent or unreadable.

        The user has not named such a column, so a fault in it must stop nothing.
        """
        table = self._table if table is None else table
        dated = date_or_datetime(table, name)
        with contextlib.suppress(eq.DataError):
            if self.origin and dated and self.is_date(table, dated):
                written_alike = table.holds_dates(dated) == self._table.holds_dates(self.origin)
                if written_alike and not table.column(dated).declared.period:
                    return self._days(table, dated) - self._origin_days[patient]
        return np.full(len(table), np.nan)

    def read_starts(self, name: str) -> Floats:
        """Return the starts of (start, stop] rows. A row that is dated at the origin takes in that day."""
        times, baseline = self.read_long(name, self._table, OWN_ROWS)
        if fold(name) == "ady" and not baseline and not np.any(times == 0):
            # Study days go from −1 straight to 1, so those before the origin move up to close the gap.
            times = np.where(times < 0, times + 1, times) + self.first_day - 1
            baseline = self.first_day
        return np.where(times <= baseline, times - baseline, times)

    def read_long(self, name: str, table: Table, patient: RowPatients) -> tuple[Floats, float]:
        """Return the times from which rows hold, and the time that a row from the day of randomisation gets."""
        times = self.read(name, table, patient)
        baseline = self.first_day if self.is_date(table, name) else 0
        return times, baseline

    def end_on_its_day(self, name: str | None, times: Floats, end: Floats) -> Floats:
        """Return the `times` of a column, but the `end` wherever that counts the hours and may fall on their date."""
        if not (name and np.any(end % 1) and self.is_date(self._table, name)):
            return times
        return np.where(np.abs(times - end) < 1, end, times)

    def require_days(self) -> None:
        """Refuse an end of follow-up in another unit, since a month has no one length to convert by."""
        stated = stated_unit(self._table, self._time)
        if stated and not may_be_days(stated):
            rows = ~self._table.missing(stated.column)
            fault = "is not in days, which dates and study days give,"
            self._table.refuse(stated.column, rows, fault, self._use_one_unit())

    def gives_days(self, table: Table, name: str) -> bool:
        """Return whether a column holds dates or durations."""
        return self.is_date(table, name) or table.column(name).cells.dtype.kind == "m"

    def is_date(self, table: Table, name: str) -> bool:
        """Return whether a column holds dates, written as such or as serials."""
        if table.column(name).missing_or_na.all():
            return False
        if table.holds_dates(name):
            return True
        if not self.origin:
            return False
        # SAS, Stata and Excel count days from 1960 or 1900, and a file may have lost the format that says so. Numbers
        # are taken for such serials only if the origin is one too, and they lie nearer to it than to 0.
        typical = np.nanmedian(table.numbers(name))
        if typical <= _LEAST_SERIAL / 2 or self._table.holds_dates(self.origin):
            return False
        typical_origin = np.median(self._origin_days)
        return bool(typical_origin > _LEAST_SERIAL and typical > typical_origin / 2)

    @functools.cached_property
    def _origin_days(self) -> Floats:
        """Each row's origin, as a count of days."""
        table = self._table
        origin = self.origin
        assert origin
        table.refuse(origin, table.column(origin).missing_or_na, "is missing", "Fill in the date.")
        is_dated = table.holds_dates(origin) or _LEAST_SERIAL < np.median(_serials(table, origin)) < _GREATEST_YYYYMMDD
        if not is_dated:
            raise eq.DataError(
                Sentence("Column {!r} does not hold dates, so it cannot be the {option.origin}.", origin)
            )
        return self._days(table, origin)

    def _days(self, table: Table, name: str) -> Floats:
        """Return a column of dates as counts of days."""
        if not table.holds_dates(name):
            serials = _serials(table, name)
            if np.nanmax(serials, initial=0) <= _LEAST_YYYYMMDD:
                return serials
        column = table.column(name)
        days = column.days(self._given_order or self._date_order(table, name))
        remedy = ("Write whole dates, such as 2024-03-01.", Sentence("Check {option.date_order} too."))
        table.refuse(name, np.isnan(days) & ~column.missing_or_na, "is not a date", remedy)
        return days

    def _date_order(self, table: Table, name: str) -> str | None:
        """Return "dmy" or "mdy", as the trial's columns of dates prove it, or None if this column needs neither."""
        own_evidence = order_evidence(table.texts(name))
        if not own_evidence:
            return None
        texts = []
        for column in (self._time, self.origin, *self._others):
            if column and self._table.holds_dates(column):
                texts += self._table.texts(column)
        evidence = order_evidence(texts) | own_evidence
        proven = [order for order in ("dmy", "mdy") if order in evidence]
        if len(proven) == 1:
            return proven[0]
        if proven:
            raise eq.DataError(
                f"The dates mix day-first ({evidence['dmy']}) and month-first ({evidence['mdy']}) order. Write them "
                "all in one order, or as 2024-03-01."
            )
        cause = f"In column {table.find(name)!r}, {evidence['either']} could be day first or month first."
        raise eq.DataError(Message(cause, Sentence("Say which, dmy or mdy, with {option.date_order}.")))

    def _use_one_unit(self) -> Advice:
        ended = date_or_datetime(self._table, "ADT") or "ADT"
        as_date = Sentence("Or give the end of follow-up as a date, such as {}, with {option.time}.", ended)
        return "Give every time in one unit.", as_date

    def _at_one_precision(self, table: Table, name: str, patient: RowPatients) -> Floats:
        """Return a column's numbers, tied to the earlier columns of times if any is stored in single precision.

        Times that single precision cannot tell apart then take the value of the first column that has one of them.
        """
        times = table.numbers(name)
        earlier = [self._time, *self._others]
        if name in earlier and not in_long_table(patient):
            earlier = earlier[: earlier.index(name)]
        columns = [table.column(name), *map(self._table.column, earlier)]
        if not any(column.declared.single for column in columns):
            return times
        known: list[Floats] = []
        for other in earlier:
            if not self._table.holds_dates(other):
                known.append(matched_in_single(self._table.maybe_numbers(other)[patient], known))
        return matched_in_single(times, known)

    def _refuse_serials(self, table: Table, name: str, patient: RowPatients) -> None:
        """Where the origin holds real dates, refuse numbers as large as a serial and far above the column's others."""
        values = table.numbers(name)
        large = np.isfinite(values) & (values > _LEAST_SERIAL)
        if not (self.origin and large.any() and self._table.holds_dates(self.origin)):
            return
        if not may_be_days(stated_unit(table, name)):
            return
        # No program gives a smaller serial to a date from a year before the patient's origin onwards.
        large &= values > self._origin_days[patient] - _LATEST_EPOCH - _LONGEST_YEAR
        greatest_other = values[np.isfinite(values) & ~large].max(initial=0)
        if large.any() and values[large].min() > 2 * greatest_other:
            remedy = (
                f"If it is a date, give it a date format, as {self.origin!r} has.",
                Sentence("In a column that may be empty, name a code for never with {option.no_switch}."),
            )
            table.refuse(name, large, "has a number that looks like a date's serial, and not a time,", remedy)


def _serials(table: Table, name: str) -> Floats:
    """Return serials as whole days. A datetime's serial counts seconds, or in Excel fractions of a day."""
    serials = table.numbers(name)
    if not fold(name).endswith("dtm"):
        return serials
    least_in_seconds = _LEAST_SERIAL * _SECONDS_IN_DAY
    in_seconds = (serials > least_in_seconds) & (serials < 10 * least_in_seconds)
    return np.floor(np.where(in_seconds, serials / _SECONDS_IN_DAY, serials))


def _part_of_day(table: Table, name: str) -> Floats:
    """Return the share of its day that has passed at each datetime, or 0 where there is no time of day."""
    return np.nan_to_num(table.convert(name, seconds_into_day)) / _SECONDS_IN_DAY
