"""ADaM's study days, such as ADY. Their day 1 is often that of the first dose, and not the origin."""

import re

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, HostArray
from ...files.adam import date_or_datetime
from ...files.cells import fold
from ...files.table import Table
from ...messages import DataWarning, warn
from .clock import Clock

_NAME = re.compile(r"[a-z0-9]{1,6}dy")


def is_study_day(table: Table, name: str) -> bool:
    return bool(_NAME.fullmatch(fold(name))) and not table.column(name).void.all() and not table.holds_dates(name)


def date_column(name: str) -> str:
    """ADT for ADY."""
    return f"{name.strip()[:-1].upper()}T"


def since_origin(
    values: Floats, name: str, table: Table, patient: HostArray | slice, clock: Clock, patients: Table
) -> tuple[Floats, Flags]:
    """The days from the origin; and which rows a date placed. The others take the origin as their day 1."""
    days, twin = _elapsed(values), date_column(name)
    anchor = _for_each_patient(clock.since_origin(twin, table, patient) - days, np.arange(len(patients))[patient])
    _note_dated(table, name, twin, _moved(anchor, values), clock)

    # ADY and ADT of the patient's own row show a day 1 too, though another column need not share it.
    usual = _anchor_of_ady(clock, patients)[patient]
    usual = np.where(values == 0, np.nan, usual)  # which may mean never
    borrowed = np.isnan(anchor) & _moved(usual, values)
    _warn_of_borrowed(table, name, borrowed, clock)
    anchor = np.where(borrowed, usual, anchor)

    is_own_row = isinstance(patient, slice)
    unknown = np.isnan(anchor) & ~(is_own_row & (usual == 0))
    first_dose = clock.since_origin("TRTSDT", table, patient)
    first_dose = np.where(np.isnan(first_dose), clock.since_origin("TRTSDT")[patient], first_dose)
    dosed = date_or_datetime(table, "TRTSDT") or date_or_datetime(patients, "TRTSDT")
    _warn_of_first_dose(table, name, dosed, unknown & _moved(first_dose, values), clock)
    return days + np.nan_to_num(anchor), ~np.isnan(anchor)


def _elapsed(values: Floats) -> Floats:
    """The days since day 1. Study days go from −1 to 1."""
    return values - (values > 0)


def _moved(anchor: Floats, values: Floats) -> Flags:
    return (np.abs(anchor) > 0) & np.isfinite(values)


def _for_each_patient(anchor: Floats, patient: HostArray) -> Floats:
    """A row without a date takes day 1 from the patient's other rows."""
    return np.where(np.isnan(anchor), pd.Series(anchor).groupby(patient).transform("median"), anchor)


def ady_counts_from_zero(clock: Clock, patients: Table) -> bool:
    """Whether ADY is ADT − origin with nothing added, as AVAL is."""
    anchor = _day_one_of_ady(clock, patients)
    known = anchor[~np.isnan(anchor)]
    return bool(len(known) and np.all(known == 1) and clock.first_day == 0)


def _anchor_of_ady(clock: Clock, patients: Table) -> Floats:
    return _day_one_of_ady(clock, patients) - ady_counts_from_zero(clock, patients)


def _day_one_of_ady(clock: Clock, patients: Table) -> Floats:
    ended = clock.since_origin("ADT")
    if np.isnan(ended).all() or not patients.is_readable("ADY"):
        return np.full(len(patients), np.nan)
    return ended - _elapsed(patients.maybe_numbers("ADY"))


def _note_dated(table: Table, name: str, twin: str, rows: Flags, clock: Clock) -> None:
    if rows.any():
        cause = table.describe(name, rows, f"does not have {clock.origin!r} as its day 1")
        dated = table.find(str(date_or_datetime(table, twin)))
        cause += f" These {rows.sum()} times were taken from the dates in {dated!r}."
        warn(cause, DataWarning, subject=table.find(name), severity="note")


def _warn_of_borrowed(table: Table, name: str, rows: Flags, clock: Clock) -> None:
    if rows.any():
        cause = table.describe(name, rows, f"was moved to count from {clock.origin!r}")
        cause += (
            " It was taken to share its day 1 with the patient's ADY, which its dates show to count from another day."
        )
        warn(cause, DataWarning, subject=table.find(name), remedy="If it does not, give its dates in its place.")


def _warn_of_first_dose(table: Table, name: str, dosed: str | None, rows: Flags, clock: Clock) -> None:
    if rows.any():
        cause = table.describe(name, rows, f"may count from {dosed!r}, which differs from {clock.origin!r},")
        cause += f" It was read as counting from {clock.origin!r}."
        remedy = f"If it does not, add its dates as {date_column(name)}."
        warn(cause, DataWarning, subject=table.find(name), remedy=remedy)
