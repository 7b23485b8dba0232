"""Warn where an ADaM table's dates disagree with its times, or were imputed."""

import re

import numpy as np

from ...arrays import Flags, Floats
from ...files.adam import date_or_datetime
from ...files.cells import fold
from ...files.table import Table
from ...messages import DataWarning, warn
from ...sentences import Sentence
from .units import DAYS, DAYS_IN, may_be_days, named_unit, stated_unit

# This many days is longer than the usual wait for a first dose.
_LONG_WAIT = 28
# A month or a year may have been taken as a round number of days, such as 30 or 360, which is within this share.
_ROUND_LENGTH = 0.02
# The stem of a date, a datetime or a study day: the A of ADT, ADTM and ADY.
_DATED = re.compile(r"(?P<stem>.+)d(?:t|tm|y)")


def warn_if_not_randomisation(table: Table, origin: str, randomised: Floats, is_movable: bool) -> None:
    """Warn if the origin is not RANDDT, to which `randomised` holds the days.

    `is_movable` says that the end of follow-up could be made to count from RANDDT, as a number of days can.
    """
    apart = np.abs(randomised) > 0
    if not apart.any():
        return
    most = np.abs(randomised[apart]).max()
    dated = table.find(str(date_or_datetime(table, "RANDDT")))
    fault = f"differs from {dated!r}, by up to {most:.0f} days,"
    remedy = Sentence("To count from randomisation, name {} with {option.origin}.", dated)
    if not is_movable:
        ended = date_or_datetime(table, "ADT") or "the last date of follow-up"
        remedy = Sentence(
            "To count from randomisation, name {} with {option.origin} and {} with {option.time}.", dated, ended
        )
    warn(
        f"{table.describe(origin, apart, fault)} Time counts from {table.find(origin)!r} and not from randomisation, "
        "so that the arms need not be comparable at its start.",
        DataWarning,
        subject=table.find(origin),
        remedy=(remedy, Sentence("If {} is meant, name that with {option.origin}.", table.find(origin))),
        severity="serious" if most > _LONG_WAIT else None,
    )


def warn_if_not_the_span(table: Table, time: str, origin: str, span: Floats, given_unit: object) -> None:
    """Warn if AVAL does not give, in its unit, the `span` of days from the origin to ADT."""
    stated = named_unit(table, time, given_unit)
    values = table.numbers(time)
    units = [stated.unit] if stated and stated.unit in DAYS_IN else list(DAYS_IN)
    # Of all the ways in which AVAL might count, only the one that fits best is held against it.
    misfits = [_misfits(values, span + first_day, unit) for unit in units for first_day in (1, 0)]
    wrong = min(misfits, key=lambda rows: rows.sum())
    if wrong.any():
        in_unit = f" in {units[0]}" if len(units) == 1 else ""
        ended = table.find(str(date_or_datetime(table, "ADT")))
        fault = f"is not the time{in_unit} from {table.find(origin)!r} to {ended!r}"
        warn(
            f"{table.describe(time, wrong, fault)} It was used, and the dates were not.",
            DataWarning,
            subject=table.find(time),
            remedy=("Correct it.", Sentence("To use the dates, name {} with {option.time}.", ended)),
        )


def warn_if_in_avals_unit(table: Table, name: str) -> None:
    """Warn that a column of plain numbers, which was read as days, may share the unit of an AVAL that is not used."""
    stated = stated_unit(table, "AVAL") if table.first_present("AVAL") else None
    if stated and not may_be_days(stated):
        warn(
            f"Column {table.find(name)!r} was read as days, like the end of follow-up, though {stated.column!r} says "
            f"that this table's AVAL is in {stated.unit}.",
            DataWarning,
            subject=table.find(name),
            remedy=f"If it is in {stated.unit} too, give it as dates or in days.",
            severity="serious",
        )


def note_imputed(table: Table, name: str) -> None:
    """Note the imputed values of a column. ADTF flags those of ADT, ADTM, ADY and AVAL, and so on for every date."""
    dated = _DATED.fullmatch("adt" if fold(name) == "aval" else fold(name))
    if not dated:
        return
    flag = table.first_present(f"{dated['stem']}dtf")
    if not flag or not table.is_readable(flag):
        return
    # The flag says whether the day, the month or the year was imputed.
    imputed = np.isin(table.keys(flag), ["d", "m", "y"]) & ~table.column(name).missing_or_na
    if imputed.any():
        warn(
            f"{table.describe(flag, imputed, 'marks an imputed date')} These {imputed.sum()} values of "
            f"{table.find(name)!r} were used as if they were exact.",
            DataWarning,
            subject=table.find(flag),
            severity="note",
        )


def _misfits(values: Floats, days: Floats, unit: str) -> Flags:
    """Mark the `values` that are not these numbers of `days`, in this unit."""
    expected = days / DAYS_IN[unit]
    if unit == DAYS:
        return np.abs(values - expected) >= 1
    # A time of day is not in the dates, and the result may be rounded: to a whole number either way, or to a decimal.
    one_day = 1 / DAYS_IN[unit]
    rounding = 1 if np.all(values == np.round(values)) else 0.05
    slack = _ROUND_LENGTH * expected + one_day + rounding
    return np.abs(values - expected) > slack
