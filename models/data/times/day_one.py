"""Rows that start at day 1, the day of randomisation, and not at time 0."""

import numpy as np

from ...arrays import Floats, Ints
from ...files.table import Table
from ...messages import DataWarning, warn
from ...sentences import Sentence
from .units import may_be_days, named_unit


def could_count_days(table: Table, time: str, given_unit: object, *times: Floats) -> bool:
    """In any other unit, a row at time 1 comes well after baseline."""
    values = np.concatenate(times)
    whole = np.all(np.isnan(values) | (values == np.round(values)))
    return bool(whole) and may_be_days(named_unit(table, time, given_unit))


def known_as_days(table: Table, time: str, given_unit: object) -> bool:
    stated = named_unit(table, time, given_unit)
    return table.holds_dates(time) or (stated is not None and may_be_days(stated))


def starts_at_day_one(patient: Ints, start: Floats) -> bool:
    """Whether there is no day 0, most patients have a day 1, and some have nothing earlier to serve as baseline."""
    on_day_one = np.unique(patient[start == 1])
    if np.any(start == 0) or len(on_day_one) <= len(np.unique(patient)) / 2:
        return False
    return not np.isin(on_day_one, patient[start < 1]).all()


def note_day_one(table: Table, start: str, is_sure: bool) -> None:
    """`is_sure` says that the times are known to be days."""
    unsure = (
        "In another unit than days, those rows come after baseline: add rows at time 0.",
        Sentence("If the times are days, say so with {option.time_unit}."),
    )
    warn(
        f"Column {table.find(start)!r} starts at 1 and not at 0, and 1 was taken as the day of randomisation.",
        DataWarning,
        subject=table.find(start),
        remedy="" if is_sure else unsure,
        severity="note" if is_sure else None,
    )
