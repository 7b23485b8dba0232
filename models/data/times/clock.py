"""Times since randomisation, from numbers or from dates."""

import contextlib
import datetime
import functools
from collections.abc import Sequence

import numpy as np

import eqsolve as eq

from ...arrays import Floats, HostArray
from ...files.adam import date_or_datetime, is_adam
from ...files.cells import fold
from ...files.dates import order_evidence, seconds_into_day
from ...files.stored_numbers import matched_in_single
from ...files.table import Table
from ...messages import Advice, Message, choose
from ...sentences import Sentence
from ..likely import likely_columns
from .units import may_be_days, stated_unit

NOISE = 1e-11
# As a count of days from SAS's 1960, this is 1979; from any other program's start it is earlier, or 1989 for R.
_LEAST_SERIAL = 7000
_LATEST_EPOCH = datetime.date(1970, 1, 1).toordinal()
_DAY = 86_400
_ROUNDING = 0.051  # of a time with one decimal


def merge_close(*arrays: HostArray) -> list[HostArray]:
    """The arrays, with times that differ only by floating-point noise made equal."""
    joined = np.concatenate([np.ravel(array) for array in arrays])
    values = np.unique(joined[np.isfinite(joined)])
    apart = np.diff(values, prepend=-np.inf) > NOISE * np.abs(values)
    if apart.all():
        return [np.asarray(array, dtype=np.float64) for array in arrays]
    firsts = values[apart]
    return [
        np.where(np.isfinite(array), firsts[np.maximum(np.searchsorted(firsts, array, "right") - 1, 0)], array)
        for array in arrays
    ]


def snap(times: HostArray | float, known: HostArray) -> HostArray:
    """`times`, each replaced by the one of the sorted `known` times that it equals but for noise."""
    times = np.asarray(times, dtype=np.float64)
    if not len(known):
        return times
    nearest = known[np.minimum(np.searchsorted(known, times - NOISE * np.abs(times)), len(known) - 1)]
    return np.where(np.abs(nearest - times) <= NOISE * np.abs(nearest), nearest, times)


class Clock:
    """Reads a trial's time columns. A date becomes date − origin + 1: the origin is day 1, as in ADaM."""

    def __init__(self, table: Table, time: str, others: Sequence[str], origin: str | None, order: str | None) -> None:
        choose("date order", order, [None, "dmy", "mdy"])
        self._table, self._time, self._others, self._given_order = table, time, others, order
        self.counts_days = False  # until a date or a duration is read
        self._origin = origin
        if origin:
            table.find(origin)
        elif is_adam(table):
            self._origin = date_or_datetime(table, "STARTDT") or date_or_datetime(table, "RANDDT")

    @property
    def origin(self) -> str | None:
        """The column of the dates from which time counts."""
        return self._origin

    @functools.cached_property
    def aval_delay(self) -> Floats | float:
        """The days from the origin to the day from which AVAL counts."""
        return 0.0

    def read(self, name: str, table: Table | None = None, patient: HostArray | slice = slice(None)) -> Floats:
        """A column as times, NaN where it is empty. For another table, `patient` gives each row's patient."""
        table = self._table if table is None else table
        if period := table.column(name).declared.period:
            raise eq.DataError(f"Column {table.find(name)!r} holds calendar {period}. Give dates that have a day.")
        self.counts_days |= self.gives_days(table, name)
        if not self.is_date(table, name):
            self._refuse_serials(table, name, patient)
            return self._at_one_precision(table, name, patient)
        if not self._origin:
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
        if table.holds_dates(name) != self._table.holds_dates(self._origin):
            raise eq.DataError(f"Of {name!r} and {self._origin!r}, only one is written as dates. Write both as dates.")
        return self._days(table, name) - self._start[patient] + self.first_day

    def since_origin(self, name: str, table: Table | None = None, patient: HostArray | slice = slice(None)) -> Floats:
        """The days from the origin to an ADaM date that is only looked at. All NaN if it is absent or unreadable."""
        table = self._table if table is None else table
        dated = date_or_datetime(table, name)
        with contextlib.suppress(eq.DataError):
            if self._origin and dated and self.is_date(table, dated):
                alike = table.holds_dates(dated) == self._table.holds_dates(self._origin)
                if alike and not table.column(dated).declared.period:
                    return self._days(table, dated) - self._start[patient]
        return np.full(len(table), np.nan)

    def read_starts(self, name: str) -> Floats:
        """The starts of (start, stop] rows. One that is dated at the origin takes in that day."""
        times, baseline = self.read_long(name, self._table, slice(None))
        if fold(name) == "ady" and not baseline and not np.any(times == 0):  # study days go from −1 to 1
            times, baseline = times + (times < 0) + self.first_day - 1, self.first_day
        return np.where(times <= baseline, times - baseline, times)

    def read_long(self, name: str, table: Table, patient: HostArray | slice) -> tuple[Floats, float]:
        """The times from which rows hold, and the time that a row from the day of randomisation gets."""
        times = self.read(name, table, patient)
        return times, self.first_day if self.is_date(table, name) else 0

    def end_on_its_day(self, name: str | None, times: Floats, end: Floats) -> Floats:
        """The times, or the `end` where that counts the hours and may fall on their date."""
        if not (name and np.any(end % 1) and self.is_date(self._table, name)):
            return times
        return np.where(np.abs(times - end) < 1, end, times)

    def require_days(self) -> None:
        """Refuse an end of follow-up in another unit, since a month has no one length to convert by."""
        stated = stated_unit(self._table, self._time)
        if stated and not may_be_days(stated):
            rows = ~self._table.missing(stated.column)
            self._table.refuse(
                stated.column, rows, "is not in days, which dates and study days give,", self._one_unit()
            )

    def _one_unit(self) -> Advice:
        ended = date_or_datetime(self._table, "ADT") or "ADT"
        as_date = Sentence("Or give the end of follow-up as a date, such as {}, with {option.time}.", ended)
        return "Give every time in one unit.", as_date

    def _at_one_precision(self, table: Table, name: str, patient: HostArray | slice) -> Floats:
        """Beside single precision, times that it cannot tell apart take the value of the first column with one."""
        times, own = table.numbers(name), [self._time, *self._others]
        earlier = own[: own.index(name)] if name in own and isinstance(patient, slice) else own
        columns = [table.column(name), *map(self._table.column, earlier)]
        if not any(column.declared.single for column in columns):
            return times
        known: list[Floats] = []
        for one in earlier:
            if not self._table.holds_dates(one):
                known.append(matched_in_single(self._table.maybe_numbers(one)[patient], known))
        return matched_in_single(times, known)

    @property
    def has_origin(self) -> bool:
        return bool(self._origin)

    def gives_days(self, table: Table, name: str) -> bool:
        """Whether the column holds dates or durations."""
        return self.is_date(table, name) or table.column(name).cells.dtype.kind == "m"

    def is_date(self, table: Table, name: str) -> bool:
        """Whether the column holds dates, written as such or as serial numbers."""
        if table.column(name).void.all():
            return False
        if table.holds_dates(name):
            return True
        # SAS, Stata and Excel count days from 1960 or 1900, and a file may have lost the format that says so.
        if not self._origin or (typical := np.nanmedian(table.numbers(name))) <= _LEAST_SERIAL / 2:
            return False
        if self._table.holds_dates(self._origin):
            return False
        start = np.median(self._start)
        return bool(start > _LEAST_SERIAL and typical > start / 2)

    def _refuse_serials(self, table: Table, name: str, patient: HostArray | slice) -> None:
        """Beside real dates, numbers that are as large as a date's serial and far above the column's others."""
        values = table.numbers(name)
        large = np.isfinite(values) & (values > _LEAST_SERIAL)
        if not (self._origin and large.any() and self._table.holds_dates(self._origin)):
            return
        if not may_be_days(stated_unit(table, name)):
            return
        large &= values > self._start[patient] - _LATEST_EPOCH - 366
        if large.any() and values[large].min() > 2 * values[np.isfinite(values) & ~large].max(initial=0):
            remedy = (
                f"If it is a date, give it a date format, as {self._origin!r} has.",
                Sentence("In a column that may be empty, name a code for never with {option.no_switch}."),
            )
            table.refuse(name, large, "has a number that looks like a date's serial, and not a time,", remedy)

    def _days(self, table: Table, name: str) -> Floats:
        if not table.holds_dates(name) and not np.nanmax(_serials(table, name), initial=0) > 1e7:
            return _serials(table, name)
        column = table.column(name)
        days = column.days(self._given_order or self._order(table, name))
        remedy = ("Write whole dates, such as 2024-03-01.", Sentence("Check {option.date_order} too."))
        table.refuse(name, np.isnan(days) & ~column.void, "is not a date", remedy)
        return days

    def _order(self, table: Table, name: str) -> str | None:
        own = order_evidence(table.texts(name))
        if not own:
            return None
        names = [one for one in (self._time, self._origin, *self._others) if one and self._table.holds_dates(one)]
        evidence = order_evidence(text for one in names for text in self._table.texts(one)) | own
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

    @functools.cached_property
    def _start(self) -> HostArray:
        assert self._origin
        table, origin = self._table, self._origin
        table.refuse(origin, table.column(origin).void, "is missing", "Fill in the date.")
        if not table.holds_dates(origin) and not _LEAST_SERIAL < np.median(_serials(table, origin)) < 3e7:
            raise eq.DataError(
                Sentence("Column {!r} does not hold dates, so it cannot be the {option.origin}.", origin)
            )
        return self._days(table, origin)

    @functools.cached_property
    def first_day(self) -> int:
        """1, unless the file's own follow-up times show that it counts the origin as day 0."""
        table, time = self._table, self._time
        if self.is_date(table, time):
            return 1
        self.require_days()
        ended = date_or_datetime(table, "ADT")
        if fold(time) != "aval" or not (self._origin and ended):
            return 1
        shift = table.numbers(time) + self.aval_delay - (self._days(table, ended) - self._start)
        if table.is_readable("ADTM") and np.any(np.abs(shift - np.round(shift)) > 1e-6):  # AVAL counts the hours too
            shift += _part_of_day(table, self._origin) - _part_of_day(table, "ADTM")
            shift = np.where(np.abs(shift - np.round(shift)) < _ROUNDING, np.round(shift), shift)
        first_day = int(np.nanmedian(shift) != 0)
        fault = f"is not {ended} − {self._origin} + {first_day}"
        table.refuse(time, np.abs(shift - first_day) > 1e-6, fault, self._one_unit())
        return first_day


def _serials(table: Table, name: str) -> Floats:
    """Dates that have lost their format. A datetime's serial counts seconds, or in Excel fractions of a day."""
    serials = table.numbers(name)
    if not fold(name).endswith("dtm"):
        return serials
    in_seconds = (serials > _LEAST_SERIAL * _DAY) & (serials < 10 * _LEAST_SERIAL * _DAY)
    return np.floor(np.where(in_seconds, serials / _DAY, serials))


def _part_of_day(table: Table, name: str) -> Floats:
    return np.nan_to_num(table.convert(name, seconds_into_day)) / _DAY
