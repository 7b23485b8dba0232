"""CDISC ADaM: one parameter of an ADTTE, joined to its ADSL."""

import dataclasses

import numpy as np
import pandas as pd

import eqsolve as eq

from ..messages import DataWarning, listed, option, warn
from .table import Table, fold, tidy

NAMES = ["USUBJID", "PARAMCD", "AVAL", "CNSR", "TRT01P"]


def one_parameter(table: Table, paramcd: str | None) -> Table:
    """The rows of one endpoint."""
    if paramcd is None and not table.first_present("PARAMCD"):
        return table
    table.refuse("PARAMCD", table.missing("PARAMCD"), "is missing", "Fill it in.")
    levels = table.labels("PARAMCD")[1]
    if paramcd is None and len(levels) == 1:
        return table
    if paramcd is None or not (chosen := table.equals("PARAMCD", paramcd)).any():
        fault = "holds several endpoints" if paramcd is None else f"has no {paramcd!r}"
        raise eq.DataError(f"Column 'PARAMCD' {fault}. Choose one of {listed(levels, 20)} with {option('paramcd')}.")
    return table.subset(chosen)


def identifiers(table: Table, name: str, unique: bool) -> pd.Index:
    """A column of patient ids, none missing, in a form that matches across files."""
    table.refuse(name, table.missing(name), "is missing", "Give every row its label.")
    column = table.frame[table.find(name)]
    if pd.api.types.is_integer_dtype(column.dtype):
        ids = pd.Index(column.astype(str))
    else:
        positions, texts = table.distinct(name)
        ids = pd.Index(np.array([text.removesuffix(".0") for text in texts], dtype=object)[positions])
    if unique:
        remedy = (
            "Give each patient one row. If this column is not the patient's id, name the right one with "
            f"{option('id')}."
        )
        table.refuse(name, ids.duplicated(keep=False), "repeats a patient id", remedy)
    return ids


def join_subjects(table: Table, subjects: Table, key: str) -> Table:
    """`table` with the ADSL's further columns."""
    positions = identifiers(subjects, key, unique=True).get_indexer(identifiers(table, key, unique=True))
    table.refuse(key, positions < 0, "has patients who are not in the ADSL", "Use the ADSL of the same data cut.")
    if len(absent := np.setdiff1d(np.arange(len(subjects)), positions)):
        names = listed(map(tidy, subjects.frame[subjects.find(key)].iloc[absent]))
        warn(
            f"{len(absent)} patients in the ADSL have no row for this endpoint, and are left out: {names}.",
            DataWarning,
            subject="adsl",
        )
    present = set(map(fold, table.frame.columns))
    extra = subjects.frame.iloc[positions, [fold(name) not in present for name in subjects.frame.columns]]
    return dataclasses.replace(
        table,
        frame=pd.concat([table.frame, extra.set_axis(table.frame.index)], axis=1),
        codes={**subjects.codes, **table.codes},
        usual_decimal=table.usual_decimal and subjects.usual_decimal,
    )
