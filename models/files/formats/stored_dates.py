"""Dates as SAS, Stata, SPSS and R store them: a number, and a format that says what it counts."""

import dataclasses
import datetime
import re
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...arrays import Floats
from ..column import Column

Program: TypeAlias = Literal["sas", "stata", "spss", "r"]
_DAY = 86_400  # seconds
_SAS_EPOCH = datetime.datetime(1960, 1, 1)  # Stata's too
_SPSS_EPOCH = datetime.datetime(1582, 10, 14)
_R_EPOCH = datetime.datetime(1970, 1, 1)


class TimeCount(NamedTuple):
    """What a stored number counts.

    Attributes:
        epoch: The moment for which it is 0, or None for a duration.
        seconds: The length of its unit.
        time_of_day: Whether it stands for a moment, and not for a whole day.
        leap_seconds: Whether it counts the leap seconds since the epoch.
    """

    epoch: datetime.datetime | None
    seconds: float
    time_of_day: bool = True
    leap_seconds: bool = False


_SAS_DATE = TimeCount(_SAS_EPOCH, seconds=_DAY, time_of_day=False)
_DURATION = TimeCount(epoch=None, seconds=1)
_LANGUAGE = "(EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
# For each program, patterns for the names of its formats, and what a number with such a format counts.
_FORMATS = {
    "sas": {
        r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|PDJUL[GI]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|YYMON"
        r"|MON(NAME|TH|YY)|QTRR?|YEAR|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|(E|B|IS|ND)8601DA|NLDATE\w*"
        rf"|NENGO|MINGUO|HDATE|HEBDATE|JDATE\w+|JNENGO\w*|{_LANGUAGE}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": _SAS_DATE,
        r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(E|B|IS|ND)8601(D[NTXZ]|LX)|NLDATM\w*"
        rf"|{_LANGUAGE}DFDT": TimeCount(_SAS_EPOCH, seconds=1),
        r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS|ND)8601(T[MXZ]|LZ)|NLTIM\w+": _DURATION,
    },
    "stata": {
        r"%-?t?d.*": _SAS_DATE,
        r"%-?tc.*": TimeCount(_SAS_EPOCH, seconds=1e-3),
        r"%-?tC.*": TimeCount(_SAS_EPOCH, seconds=1e-3, leap_seconds=True),
    },
    "spss": {
        r"[AEJS]?DATE|QYR|MOYR|WKYR": TimeCount(_SPSS_EPOCH, seconds=1, time_of_day=False),
        r"DATETIME|YMDHMS": TimeCount(_SPSS_EPOCH, seconds=1),
        r"[DM]?TIME": _DURATION,
    },
    "r": {
        "DATE": TimeCount(_R_EPOCH, seconds=_DAY, time_of_day=False),
        "SECS": _DURATION,
        "MINS": TimeCount(epoch=None, seconds=60),
        "HOURS": TimeCount(epoch=None, seconds=3600),
        "DAYS": TimeCount(epoch=None, seconds=_DAY),
        "WEEKS": TimeCount(epoch=None, seconds=7 * _DAY),
    },
}
_STATA_PERIODS = {"w": "weeks", "m": "months", "q": "quarters", "h": "half-years", "y": "years", "b": "business days"}
# The years whose 1 January, and those whose 1 July, followed a leap second.
_YEARS_OF_LEAP_SECONDS = {
    1: [*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017],
    7: [1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015],
}


def as_formatted(column: Column, program: Program, format: str) -> Column:
    """Return a numeric column as the dates or durations that its format declares, or else as it is."""
    # SAS and SPSS end a format with its width, as in "DATE9.". In Stata's the case matters: %tc is not %tC.
    name = format if program == "stata" else re.sub(r"[\d.]*$", "", format.strip().upper())
    if period := re.match(r"%-?t([wmqhyb])", name):
        declared = dataclasses.replace(column.declared, period=_STATA_PERIODS[period[1]])
        return dataclasses.replace(column, declared=declared)
    count = next((count for pattern, count in _FORMATS[program].items() if re.fullmatch(pattern, name)), None)
    if count is None:
        return column
    numbers = column.cells.to_numpy(dtype=np.float64, na_value=np.nan)
    seconds = numbers * count.seconds
    if count.epoch is None:
        return _as_durations(column, seconds)
    if count.leap_seconds:
        seconds = _without_leap_seconds(seconds)
    positions, distinct = pd.factorize(seconds)
    distinct_moments = [_moment(count, count.epoch, value) for value in distinct]
    moments = np.array([*distinct_moments, np.nan], dtype=object)[positions]
    # A number past the calendar stays a number, and is refused by name if the column is used.
    moments = np.where(pd.isna(moments), numbers, moments)
    cells = pd.Series(moments, index=column.cells.index, dtype=object, name=column.cells.name)
    declared = dataclasses.replace(column.declared, kind="date")
    return Column(cells.infer_objects() if count.time_of_day else cells, declared, column.why_empty)


def _as_durations(column: Column, seconds: Floats) -> Column:
    if np.any(np.abs(seconds) > pd.Timedelta.max.total_seconds()):
        declared = dataclasses.replace(column.declared, fault="holds a duration of centuries. Correct it.")
        return dataclasses.replace(column, declared=declared)
    cells = pd.Series(pd.to_timedelta(seconds, "s"), column.cells.index, name=column.cells.name)
    return dataclasses.replace(column, cells=cells)


def _moment(count: TimeCount, epoch: datetime.datetime, seconds: float) -> datetime.date | None:
    """Return the date or moment so many seconds after the epoch, or None if it is past the calendar."""
    try:
        moment = epoch + datetime.timedelta(seconds=seconds)
    except OverflowError:
        return None
    return moment if count.time_of_day else moment.date()


def _without_leap_seconds(seconds: Floats) -> Floats:
    """Take the leap seconds out of Stata's %tC, since Python's calendar has none."""
    moments = []
    for month, years in _YEARS_OF_LEAP_SECONDS.items():
        moments += [datetime.datetime(year, month, day=1) for year in years]
    # In the stored count, each leap second comes later by the number of those before it.
    leaps = np.sort([(moment - _SAS_EPOCH).total_seconds() for moment in moments]) + np.arange(len(moments))
    return seconds - np.searchsorted(leaps, seconds, side="right")
