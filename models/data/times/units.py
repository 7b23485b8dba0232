"""The unit of a trial's times, where the data or the user state it."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ...files.cells import fold
from ...files.table import Table
from ...messages import Advice, Message, listed
from ...sentences import Sentence

DAYS = "days"
_SPELLINGS = {
    "hours": "h hr hrs hour",
    DAYS: "d day",
    "weeks": "w wk wks week",
    "months": "mo mos mon mth mths month",
    "years": "y yr yrs year",
}
DAYS_IN = {"hours": 1 / 24, DAYS: 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
# "Survival (months)" and "Survival in months" state a unit. "Survival at 6 months" does not.
_UNIT_IN_PARAM = re.compile(r"[(\[] ?(?:in )?([a-z]{2,}(?:\(s\))?) ?[)\]]|(?:\bin|,| -) ([a-z]{2,})\b(?! \d)")


class Stated(NamedTuple):
    unit: str
    column: str


def time_unit(table: Table, time: str, in_days: bool, given: object) -> str | None:
    """`in_days` says that some of the times came from dates or durations."""
    stated = stated_unit(table, time)
    known, source = (stated.unit, f"{stated.column} says") if stated else (None, "")
    if in_days:
        known, source = DAYS, "they come from dates, study days or durations"
    if given is None:
        return known
    if not isinstance(given, str) or not 0 < len(given.strip()) <= 20:
        raise eq.DataError(Sentence("{option.time_unit} is a word such as days or months, not {!r}.", given))
    if known in _SPELLINGS and _standard(given) in _SPELLINGS.keys() - {known}:
        remedy: Advice = Sentence("Leave out {option.time_unit}, which names the unit and converts nothing.")
        if in_days:  # to leave it out would then mix two units in silence
            remedy = (
                f"If any column holds numbers of {given.strip()}, give it in days or as dates.",
                Sentence("Then leave out {option.time_unit}, which names the unit and converts nothing."),
            )
        raise eq.DataError(Message(f"The times are in {known}, as {source}, and not in {given.strip()}.", remedy))
    return _standard(given)


def singular(unit: str) -> str:
    return unit.removesuffix("s") if unit in _SPELLINGS else unit


def stated_unit(table: Table, time: str) -> Stated | None:
    """The unit of ADaM's AVAL, from AVALU or from the words of PARAM."""
    if fold(time) != "aval":
        return None
    in_avalu, in_param = _unit_in(table, "AVALU", _standard), _unit_in(table, "PARAM", _unit_of_param)
    if in_avalu and in_param and in_avalu.unit in _SPELLINGS and in_avalu.unit != in_param.unit:
        fault = f"speaks of {in_param.unit}, but {in_avalu.column!r} of {in_avalu.unit},"
        table.refuse("PARAM", ~table.missing("PARAM"), fault, "Correct the one that is wrong.")
    return in_avalu or in_param


def named_unit(table: Table, time: str, given: object) -> Stated | None:
    """The user's word, or else the table's."""
    return Stated(_standard(given), "time_unit") if isinstance(given, str) else stated_unit(table, time)


def may_be_days(stated: Stated | None) -> bool:
    return stated is None or fold(stated.unit).startswith("d")


def _unit_in(table: Table, name: str, unit_of: Callable[[str], str | None]) -> Stated | None:
    if not table.is_readable(name):
        return None
    units = sorted(set(filter(None, map(unit_of, table.texts(name)))))
    recognised = [unit for unit in units if unit in _SPELLINGS]
    if len(recognised) > 1:
        position = table.convert(name, lambda text: units.index(unit) if (unit := unit_of(text)) else None)
        rows = [position == units.index(unit) for unit in recognised]
        remedy = f"Give every {table.find('AVAL')!r} in one unit."
        table.refuse(name, min(rows, key=np.sum), f"mixes {listed(recognised)}; the rarest is", remedy)
    return Stated((recognised or units)[0], table.find(name)) if units else None


def _unit_of_param(text: str) -> str | None:
    words = [bracketed or plain for bracketed, plain in _UNIT_IN_PARAM.findall(fold(text))]
    return next((unit for unit in map(_standard, reversed(words)) if unit in _SPELLINGS), None)


def _standard(text: str) -> str:
    """The plural of a unit that we know; any other as it is written."""
    word = text.strip().lower().removesuffix("(s)")
    return next((unit for unit, others in _SPELLINGS.items() if word in (unit, *others.split())), text.strip())
