"""Dates written as text. A day/month order that cannot be told is never guessed."""

import datetime
import re
from collections.abc import Iterable

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
# Such as "14", "14:05:30.5", "T1405" or "2 PM". A time zone is allowed, and ignored.
_TIME = (
    r"(?P<hour>[01]?\d|2[0-4])(?:(?::|(?<=T\d\d))(?P<minute>\d\d)(?::?(?P<seconds>\d\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?P<half>[AP]M))?(?: ?Z| ?UTC| ?[+-]\d\d(?::?\d\d)?)?"
)
_CLOCK = f"(?:[T :]{_TIME})?"
_TIME_WITHOUT_DATE = re.compile(rf"(?:.*[T ](?=\d\d?:))?{_TIME}", re.IGNORECASE)
# A year of two digits is one of the hundred from this one on, as in `time.strptime`.
_FIRST_SHORT_YEAR = 1969
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",  # 2020-03-31
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",  # 20200331
        rf"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{{3,9}})[-/., ]*{_YEAR}",  # 31MAR2020
        rf"(?P<month>[a-z]{{3,9}})[-/. ]*(?P<day>\d\d?)[-/., ]+{_YEAR}",  # March 31, 2020
        rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]{_YEAR}",  # 31/03/2020 or 03/31/2020
    )
]


def _fields(text: str) -> dict[str, str] | None:
    """Return the named parts of a date in the first form that fits, or None if none does."""
    return next((match.groupdict() for form in _FORMS if (match := form.fullmatch(text))), None)


def looks_like_date(text: str) -> bool:
    """Return whether `text` has the form of a date, and not that of a plain number."""
    return not text.isdigit() and _fields(text) is not None


def day_number(text: str, order: str | None) -> int | None:
    """Return a date as a count of days, or None if it is no date. `order` is "dmy" or "mdy" where that matters."""
    fields = _fields(text)
    if fields is None:
        return None
    if "first" in fields:
        day = fields["second" if order == "mdy" else "first"]
        month = fields["first" if order == "mdy" else "second"]
    else:
        day = fields["day"]
        month = fields["month"]
    year = _full_year(fields["year"])
    try:
        return datetime.date(year, _month_number(month), int(day)).toordinal()
    except ValueError:
        return None


def _full_year(digits: str) -> int:
    if len(digits) == 2:
        return _FIRST_SHORT_YEAR + (int(digits) - _FIRST_SHORT_YEAR) % 100
    return int(digits)


def _month_number(month: str) -> int:
    """Return the number of a month from its digits or the start of its name. An unknown name gives 0."""
    if month.isdigit():
        return int(month)
    return next((number for number, name in enumerate(_MONTHS, start=1) if name.startswith(month.lower())), 0)


def seconds_into_day(text: str) -> float | None:
    """Return the time of day that `text` gives, with or without a date, or None if it gives none."""
    fields = _fields(text) or _TIME_WITHOUT_DATE.fullmatch(text)
    if not fields or not fields["hour"]:
        return None
    hour = int(fields["hour"])
    if fields["half"]:
        hour = hour % 12 + (12 if fields["half"].upper() == "PM" else 0)
    seconds = float((fields["seconds"] or "0").replace(",", "."))
    return 3600 * hour + 60 * int(fields["minute"] or 0) + seconds


def order_evidence(texts: Iterable[str]) -> dict[str, str]:
    """Return an example of each order that `texts` prove, and under "either" one that could be read both ways."""
    evidence: dict[str, str] = {}
    for text in texts:
        fields = _fields(text)
        if not fields or "first" not in fields:
            continue
        first = int(fields["first"])
        second = int(fields["second"])
        if first == second:
            continue
        if first > len(_MONTHS):
            order = "dmy"
        elif second > len(_MONTHS):
            order = "mdy"
        else:
            order = "either"
        evidence.setdefault(order, text)
    return evidence
