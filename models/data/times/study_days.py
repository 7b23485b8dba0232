"""Times that count days from 1, and not from 0.

ADaM's study days, such as ADY, do so. Their day 1 is often that of the first dose, and not the origin. An *offset* is
the number of days from the origin to a row's day 1, or NaN where nothing shows it.
"""

import re

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Ints
from ...files.adam import date_or_datetime
from ...files.cells import fold
from ...files.table import Table
from ...messages import DataWarning, warn
from ...sentences import Sentence
from .time_reader import RowPatients, TimeReader, in_long_table

_STUDY_DAY = re.compile(r"[a-z0-9]{1,6}dy")


def is_study_day(table: Table, name: str) -> bool:
    """Return whether a column has a name such as ADY or XODY, and holds something other than dates."""
    return (
        bool(_STUDY_DAY.fullmatch(fold(name)))
        and not table.column(name).missing_or_na.all()
        and not table.holds_dates(name)
    )


def date_column(name: str) -> str:
    """Return the name of the dates that go with a study day: ADT for ADY."""
    return f"{name.strip()[:-1].upper()}T"


def since_origin(
    values: Floats, name: str, table: Table, patient: RowPatients, reader: TimeReader, patients: Table
) -> tuple[Floats, Flags]:
    """Return the days from the origin to the study days `values`, and mark the rows whose day 1 a date shows.

    The other rows take the origin as their day 1. `name` is a column of `table`, and `patients` is the reader's own.
    """
    # The column's own dates are the best evidence.
    days = _since_day_one(values)
    dates = date_column(name)
    dated = reader.since_origin(dates, table, patient)
    offset = _filled_within_patients(dated - days, np.arange(len(patients))[patient])
    _note_dated(table, name, dates, _is_moved(offset, values), reader)

    # ADY and ADT of the patient's own row show a day 1 too, though another column need not share it.
    of_ady = _offset_of_ady(reader, patients)[patient]
    # A 0 may mean never, and so is not moved.
    of_ady = np.where(values == 0, np.nan, of_ady)
    borrowed = np.isnan(offset) & _is_moved(of_ady, values)
    _warn_of_borrowed(table, name, borrowed, reader)
    offset = np.where(borrowed, of_ady, offset)

    # The date of the first dose is no evidence, but a reason for doubt where there is none.
    in_doubt = np.isnan(offset)
    if not in_long_table(patient):
        in_doubt &= of_ady != 0
    first_dose = reader.since_origin("TRTSDT", table, patient)
    first_dose = np.where(np.isnan(first_dose), reader.since_origin("TRTSDT")[patient], first_dose)
    dose_column = date_or_datetime(table, "TRTSDT") or date_or_datetime(patients, "TRTSDT")
    _warn_of_first_dose(table, name, dose_column, in_doubt & _is_moved(first_dose, values), reader)
    return days + np.nan_to_num(offset), ~np.isnan(offset)


def ady_counts_from_zero(reader: TimeReader, patients: Table) -> bool:
    """Return whether ADY is ADT − origin with nothing added, as AVAL is."""
    offset = _apparent_offset_of_ady(reader, patients)
    known = offset[~np.isnan(offset)]
    return bool(len(known) and np.all(known == 1) and reader.first_day == 0)


def starts_at_day_one(patient: Ints, start: Floats) -> bool:
    """Return whether no row has day 0, most patients have a day 1, and some have nothing earlier as their baseline."""
    on_day_one = np.unique(patient[start == 1])
    if np.any(start == 0) or len(on_day_one) <= len(np.unique(patient)) / 2:
        return False
    return not np.isin(on_day_one, patient[start < 1]).all()


def note_day_one(table: Table, start: str, is_sure: bool) -> None:
    """Say that a start of 1 was taken as the day of randomisation. `is_sure` says that the times are known as days."""
    if_unsure = (
        "In another unit than days, those rows come after baseline: add rows at time 0.",
        Sentence("If the times are days, say so with {option.time_unit}."),
    )
    warn(
        f"Column {table.find(start)!r} starts at 1 and not at 0, and 1 was taken as the day of randomisation.",
        DataWarning,
        subject=table.find(start),
        remedy="" if is_sure else if_unsure,
        severity="note" if is_sure else None,
    )


def _since_day_one(values: Floats) -> Floats:
    """Return the days since day 1. Study days go from −1 straight to 1."""
    return np.where(values > 0, values - 1, values)


def _is_moved(offset: Floats, values: Floats) -> Flags:
    """Mark the rows that have a value, and an offset that is known and is not 0."""
    return (np.abs(offset) > 0) & np.isfinite(values)


def _filled_within_patients(offset: Floats, patient: Ints) -> Floats:
    """Give a row without a date the offset of the patient's other rows."""
    of_patient = pd.Series(offset).groupby(patient).transform("median")
    return np.where(np.isnan(offset), of_patient, offset)


def _offset_of_ady(reader: TimeReader, patients: Table) -> Floats:
    offset = _apparent_offset_of_ady(reader, patients)
    return offset - 1 if ady_counts_from_zero(reader, patients) else offset


def _apparent_offset_of_ady(reader: TimeReader, patients: Table) -> Floats:
    """Return the offset that each patient's ADT and ADY show, if ADY counts from 1."""
    ended = reader.since_origin("ADT")
    if np.isnan(ended).all() or not patients.is_readable("ADY"):
        return np.full(len(patients), np.nan)
    return ended - _since_day_one(patients.maybe_numbers("ADY"))


def _note_dated(table: Table, name: str, dates: str, rows: Flags, reader: TimeReader) -> None:
    if rows.any():
        cause = table.describe(name, rows, f"does not have {reader.origin!r} as its day 1")
        dated = table.find(str(date_or_datetime(table, dates)))
        cause += f" These {rows.sum()} times were taken from the dates in {dated!r}."
        warn(cause, DataWarning, subject=table.find(name), severity="note")


def _warn_of_borrowed(table: Table, name: str, rows: Flags, reader: TimeReader) -> None:
    if rows.any():
        cause = table.describe(name, rows, f"was moved to count from {reader.origin!r}")
        cause += (
            " It was taken to share its day 1 with the patient's ADY, which its dates show to count from another day."
        )
        warn(cause, DataWarning, subject=table.find(name), remedy="If it does not, give its dates in its place.")


def _warn_of_first_dose(table: Table, name: str, dose_column: str | None, rows: Flags, reader: TimeReader) -> None:
    if rows.any():
        cause = table.describe(name, rows, f"may count from {dose_column!r}, which differs from {reader.origin!r},")
        cause += f" It was read as counting from {reader.origin!r}."
        remedy = f"If it does not, add its dates as {date_column(name)}."
        warn(cause, DataWarning, subject=table.find(name), remedy=remedy)
