"""Dates written as text. A day/month order that cannot be told is never guessed."""

import datetime
import re
from collections.abc import Iterable

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_TIME = (
    r"(?P<hour>[01]?\d|2[0-4])(?:(?::|(?<=T\d\d))(?P<minute>\d\d)(?::?(?P<seconds>\d\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?P<half>[AP]M))?(?: ?Z| ?UTC| ?[+-]\d\d(?::?\d\d)?)?"
)
_CLOCK = f"(?:[T :]{_TIME})?"
_TIME_WITHOUT_DATE = re.compile(rf"(?:.*[T ](?=\d\d?:))?{_TIME}", re.IGNORECASE)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{{3,9}})[-/., ]*{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})[-/. ]*(?P<day>\d\d?)[-/., ]+{_YEAR}",
        rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]{_YEAR}",
    )
]


def _fields(text: str) -> dict[str, str] | None:
    return next((match.groupdict() for form in _FORMS if (match := form.fullmatch(text))), None)


def looks_like_date(text: str) -> bool:
    """Whether `text` has the form of a date, and not that of a plain number."""
    return not text.isdigit() and _fields(text) is not None


def day_number(text: str, order: str | None) -> int | None:
    """The date as a count of days, or None if it is no date. `order` is "dmy" or "mdy" where that matters."""
    if (fields := _fields(text)) is None:
        return None
    if "first" in fields:
        day, month = (fields["second"], fields["first"]) if order == "mdy" else (fields["first"], fields["second"])
    else:
        day, month = fields["day"], fields["month"]
    if not month.isdigit():
        month = next((str(k + 1) for k, name in enumerate(_MONTHS) if name.startswith(month.lower())), "0")
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        return datetime.date(year, int(month), int(day)).toordinal()
    except ValueError:
        return None


def seconds_into_day(text: str) -> float | None:
    """The time of day that `text` gives, with or without a date; None if it gives none."""
    fields = _fields(text) or _TIME_WITHOUT_DATE.fullmatch(text)
    if not fields or not fields["hour"]:
        return None
    hour = int(fields["hour"])
    if fields["half"]:
        hour = hour % 12 + 12 * (fields["half"].upper() == "PM")
    seconds = float((fields["seconds"] or "0").replace(",", "."))
    return 3600 * hour + 60 * int(fields["minute"] or 0) + seconds


def order_evidence(texts: Iterable[str]) -> dict[str, str]:
    """An example for each order that `texts` prove, and under "either" one that could be read both ways."""
    evidence: dict[str, str] = {}
    for text in texts:
        fields = _fields(text)
        if fields and "first" in fields and int(fields["first"]) != int(fields["second"]):
            order = "dmy" if int(fields["first"]) > 12 else "mdy" if int(fields["second"]) > 12 else "either"
            evidence.setdefault(order, text)
    return evidence
