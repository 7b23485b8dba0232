"""The unit of a trial's times, where the data or the user state it. Only the outputs convert times, to show them."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ...arrays import Floats
from ...files.cells import fold
from ...files.table import Table
from ...messages import Advice, Message, listed
from ...sentences import Sentence

DAYS = "days"
DAYS_IN = {"hours": 1 / 24, DAYS: 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
# The units that are recognised, each with its other spellings.
_SPELLINGS = {
    "hours": ("h", "hr", "hrs", "hour"),
    DAYS: ("d", "day"),
    "weeks": ("w", "wk", "wks", "week"),
    "months": ("mo", "mos", "mon", "mth", "mths", "month"),
    "years": ("y", "yr", "yrs", "year"),
}
_LONGEST_WORD = 20
# "Survival (months)" and "Survival in months" state a unit. "Survival at 6 months" does not.
_UNIT_IN_PARAM = re.compile(r"[(\[] ?(?:in )?([a-z]{2,}(?:\(s\))?) ?[)\]]|(?:\bin|,| -) ([a-z]{2,})\b(?! \d)")


class StatedUnit(NamedTuple):
    """A unit of time, and what states it."""

    unit: str  # in its standard spelling, if it is recognised
    column: str  # AVALU or PARAM as the table spells it, or "time_unit" for the user's option


def time_unit(table: Table, time: str, in_days: bool, given: object) -> str | None:
    """Return the trial's unit, and refuse a `given` one that the data contradict.

    `in_days` says that some of the times came from dates, study days or durations.
    """
    stated = stated_unit(table, time)
    known = None
    evidence = ""
    if in_days:
        known = DAYS
        evidence = "they come from dates, study days or durations"
    elif stated:
        known = stated.unit
        evidence = f"{stated.column} says"
    if given is None:
        return known
    if not isinstance(given, str) or not 0 < len(given.strip()) <= _LONGEST_WORD:
        raise eq.DataError(Sentence("{option.time_unit} is a word such as days or months, not {!r}.", given))
    unit = _standard(given)
    if known in _SPELLINGS and unit in _SPELLINGS and unit != known:
        remedy: Advice = Sentence("Leave out {option.time_unit}, which names the unit and converts nothing.")
        # Just to leave the option out would mix two units in silence, if a column of numbers is in the given one.
        if in_days:
            remedy = (
                f"If any column holds numbers of {given.strip()}, give it in days or as dates.",
                Sentence("Then leave out {option.time_unit}, which names the unit and converts nothing."),
            )
        raise eq.DataError(Message(f"The times are in {known}, as {evidence}, and not in {given.strip()}.", remedy))
    return unit


def shown_unit_length(unit: str | None, shown: str | None) -> float:
    """Return how many of the data's units make one of those in which times are `shown`."""
    if shown is None:
        return 1.0
    if unit is None or unit not in DAYS_IN:
        cause = f"Times cannot be shown in {shown}, since the data's own unit is not known."
        raise eq.DataError(Message(cause, Sentence("Name it with {option.time_unit}: days, weeks, months or years.")))
    return DAYS_IN[shown] / DAYS_IN[unit]


def singular(unit: str) -> str:
    """Return "day" for "days". A unit that is not recognised stays as it is."""
    return unit.removesuffix("s") if unit in _SPELLINGS else unit


def stated_unit(table: Table, time: str) -> StatedUnit | None:
    """Return the unit of ADaM's AVAL, from AVALU or from the words of PARAM. Any other column states none."""
    if fold(time) != "aval":
        return None
    in_avalu = _unit_in(table, "AVALU", _standard)
    in_param = _unit_in(table, "PARAM", _unit_of_param)
    if in_avalu and in_param and in_avalu.unit in _SPELLINGS and in_avalu.unit != in_param.unit:
        fault = f"speaks of {in_param.unit}, but {in_avalu.column!r} of {in_avalu.unit},"
        table.refuse("PARAM", ~table.missing("PARAM"), fault, "Correct the one that is wrong.")
    return in_avalu or in_param


def named_unit(table: Table, time: str, given: object) -> StatedUnit | None:
    """Return the unit that the user has given, or else the one that the table states."""
    return StatedUnit(_standard(given), "time_unit") if isinstance(given, str) else stated_unit(table, time)


def may_be_days(stated: StatedUnit | None) -> bool:
    return stated is None or fold(stated.unit).startswith("d")


def known_as_days(table: Table, time: str, given_unit: object) -> bool:
    """Return whether the end of follow-up holds dates, or is said to be in days."""
    stated = named_unit(table, time, given_unit)
    return table.holds_dates(time) or (stated is not None and may_be_days(stated))


def could_count_days(table: Table, time: str, given_unit: object, *times: Floats) -> bool:
    """Return whether the times are all whole numbers, and are not said to be in another unit than days."""
    values = np.concatenate(times)
    are_whole = np.all(np.isnan(values) | (values == np.round(values)))
    return bool(are_whole) and may_be_days(named_unit(table, time, given_unit))


def _unit_in(table: Table, name: str, unit_of: Callable[[str], str | None]) -> StatedUnit | None:
    """Return the unit that `unit_of` finds in a column's cells, and refuse a mixture of recognised ones."""
    if not table.is_readable(name):
        return None
    units = sorted(set(filter(None, map(unit_of, table.texts(name)))))
    if not units:
        return None
    recognised = [unit for unit in units if unit in _SPELLINGS]

    def position_of(text: str) -> int | None:
        unit = unit_of(text)
        return units.index(unit) if unit else None

    if len(recognised) > 1:
        position = table.convert(name, position_of)
        rows_of_each = [position == units.index(unit) for unit in recognised]
        remedy = f"Give every {table.find('AVAL')!r} in one unit."
        table.refuse(name, min(rows_of_each, key=np.sum), f"mixes {listed(recognised)}; the rarest is", remedy)
    return StatedUnit((recognised or units)[0], table.find(name))


def _unit_of_param(text: str) -> str | None:
    """Return the last recognised unit that the text of a PARAM states."""
    for bracketed, plain in reversed(_UNIT_IN_PARAM.findall(fold(text))):
        unit = _standard(bracketed or plain)
        if unit in _SPELLINGS:
            return unit
    return None


def _standard(text: str) -> str:
    """Return the plural of a recognised unit, and any other as it is written."""
    word = text.strip().lower().removesuffix("(s)")
    for unit, spellings in _SPELLINGS.items():
        if word == unit or word in spellings:
            return unit
    return text.strip()
