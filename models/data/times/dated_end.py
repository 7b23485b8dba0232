"""Take the end of follow-up from ADT, where AVAL is in weeks, months or years and the other times give days."""

from collections.abc import Iterable

import numpy as np

from ...arrays import Flags, Floats
from ...files.adam import date_or_datetime
from ...files.table import Table
from ...messages import DataWarning, warn
from ...sentences import Sentence
from ..trial_options import TrialOptions
from .study_days import is_study_day
from .switch_times import coded_never
from .time_reader import TimeReader
from .units import DAYS, DAYS_IN, stated_unit

# An AVAL with more decimals than this is exact to the day, in any unit.
_MOST_DECIMALS = 3
_HALF_A_DAY = 0.5
# This share of a step of rounding allows for floating-point error, in a value that lay just between two steps.
_NOISE = 1e-6


def is_in_longer_unit(table: Table, time: str) -> bool:
    """Return whether the end of follow-up is an AVAL that is stated to be in weeks, months or years."""
    stated = stated_unit(table, time)
    return stated is not None and DAYS_IN.get(stated.unit, 0) > DAYS_IN[DAYS]


def count_days(columns: Iterable[tuple[Table, str]], reader: TimeReader, no_switch: object) -> list[bool]:
    """Return, for each of these columns that holds any time, whether it gives days by its nature."""
    answers = []
    for whole, name in columns:
        table = whole.emptied(name, coded_never(whole, name, no_switch))
        if not table.holds_dates(name):
            # A word or a 0 says nothing of the unit, and is judged when the column is read.
            table = table.emptied(name, ~(table.maybe_numbers(name) > 0))
        if not table.column(name).missing_or_na.all():
            answers.append(reader.gives_days(table, name) or is_study_day(table, name))
    return answers


def confirming_date(table: Table, options: TrialOptions) -> str | None:
    """Return the column ADT, once it has confirmed every AVAL. Return None if the table lacks the dates to do so."""
    ended = date_or_datetime(table, "ADT")
    stated = stated_unit(table, "AVAL")
    if not (ended and stated):
        return None
    # AVAL counts from STARTDT, or else from the origin that the user names.
    readers = [TimeReader(table, ended, options.other_times, one, options.date_order) for one in (None, options.origin)]
    spans = {reader.origin: reader.since_origin(ended) for reader in readers}
    spans = {origin: span for origin, span in spans.items() if np.isfinite(span).any()}
    if not spans:
        return None
    values = table.numbers("AVAL")
    length = DAYS_IN[stated.unit]
    slack = max(_rounding(values) * length, _HALF_A_DAY)
    if table.is_readable("ADTM"):
        slack += 1  # AVAL may count the hours too.
    misfits: list[tuple[str, Flags]] = []
    for origin, span in spans.items():
        for first_day in (1, 0):
            fits = np.abs(values * length - (span + first_day)) <= slack
            misfits.append((table.find(str(origin)), ~fits))
    # Of all the ways in which AVAL might count, only the one that fits best is held against it.
    origin, wrong = min(misfits, key=lambda misfit: misfit[1].sum())
    ended = table.find(ended)
    fault = (
        f"is not in days, which dates and study days give, and is not the time from {origin!r} to {ended!r} in "
        f"{stated.unit} of {length:g} days,"
    )
    remedy = ("Correct the one that is wrong.", Sentence("To use the dates, name {} with {option.time}.", ended))
    table.refuse("AVAL", wrong, fault, remedy)
    return ended


def note_dated_end(table: Table, ended: str) -> None:
    """Say why the times are in days, and not in AVAL's unit."""
    stated = stated_unit(table, "AVAL")
    assert stated
    warn(
        f"Column {table.find('AVAL')!r} is in {stated.unit}, and the other times give days. The end of follow-up was "
        f"taken in days from {ended!r}, which agrees with it. The times in options are in days too.",
        DataWarning,
        subject=table.find("AVAL"),
        severity="note",
    )


def _rounding(values: Floats) -> float:
    """Return how far rounding may have moved these values. Whole ones may have been rounded up or down."""
    values = values[np.isfinite(values)]
    for decimals in range(_MOST_DECIMALS + 1):
        steps = values * 10**decimals
        if np.all(np.abs(steps - np.round(steps)) < _NOISE):
            return 1.0 if decimals == 0 else (0.5 + _NOISE) / 10**decimals
    return 0.0
