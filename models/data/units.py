"""The unit of a trial's times, where the data or the user state it."""

import numpy as np

import eqsolve as eq

from ..files.cells import fold
from ..files.table import Table
from ..messages import listed, option

DAYS = "days"
_SPELLINGS = {
    "hours": "h hr hrs hour",
    DAYS: "d day",
    "weeks": "w wk wks week",
    "months": "mo mos mon mth mths month",
    "years": "y yr yrs year",
}


def time_unit(table: Table, time: str, in_days: bool, given: object) -> str | None:
    """`in_days` says that some of the times came from dates or durations."""
    known, source = (DAYS, "they come from dates or durations") if in_days else (_adam_unit(table, time), "AVALU says")
    if given is None:
        return known
    if not isinstance(given, str) or not 0 < len(given.strip()) <= 20:
        raise eq.DataError(f"The {option('time_unit')} is a word such as days or months, not {given!r}.")
    if known in _SPELLINGS and _standard(given) in _SPELLINGS.keys() - {known}:
        raise eq.DataError(
            f"The times are in {known}, as {source}, and not in {given.strip()}. Leave out {option('time_unit')}, "
            "which names the unit and converts nothing."
        )
    return _standard(given)


def singular(unit: str) -> str:
    return unit.removesuffix("s") if unit in _SPELLINGS else unit


def _adam_unit(table: Table, time: str) -> str | None:
    if fold(time) != "aval" or not table.first_present("AVALU") or table.find("AVALU") not in table.readable():
        return None
    units = sorted(set(map(_standard, table.texts("AVALU"))))
    if len(recognised := [unit for unit in units if unit in _SPELLINGS]) > 1:
        position = table.convert("AVALU", lambda text: units.index(_standard(text)))
        rows = [position == units.index(unit) for unit in recognised]
        remedy = f"Give every {table.find(time)!r} in one unit."
        table.refuse("AVALU", min(rows, key=np.sum), f"mixes {listed(recognised)}; the rarest is", remedy)
    return units[0] if len(units) == 1 else None


def _standard(text: str) -> str:
    """The plural of a unit that we know; any other as it is written."""
    word = text.strip().lower().removesuffix("(s)")
    return next((unit for unit, others in _SPELLINGS.items() if word in (unit, *others.split())), text.strip())
