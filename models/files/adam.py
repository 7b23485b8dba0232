"""CDISC ADaM: one parameter of an ADTTE, joined to its ADSL, and the flags that say which rows count."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags
from ..messages import DataWarning, Message, listed, warn
from ..sentences import Keyword, Sentence
from .cells import fold, tidy
from .table import Table

# The standard columns, by which a reader can tell the header or the sheet of an ADaM data set.
NAMES = ["USUBJID", "PARAMCD", "AVAL", "CNSR", "TRT01P", "TRTP", "ADT", "ADTM", "ADY"]
_ANALYSIS_FLAG = re.compile(r"anl\d\df[ln]")
# The safety and per-protocol flags are left out, since a randomised comparison keeps the patients whom they exclude.
_POPULATION_FLAG = re.compile(r"(m?itt|fas|rand)[pr]?f[ln]")
_DATE_ORDERS = list(itertools.product(["dmy", "mdy"], repeat=2))
_QUALIFIER = re.compile(r"paramcd|parqual|parcat\d+|a?eval(id)?|\w\weval(id)?|basetype|aperiod|anl\d\dfl|dtype|atpt")


def one_parameter(table: Table, paramcd: object, keyword: str = "paramcd") -> Table:
    """Return the rows of the endpoint that the option `keyword` gives. It may be None if the table holds only one."""
    if paramcd is None and not table.first_present("PARAMCD"):
        return table
    table.require("PARAMCD", "Fill it in.")
    _, levels = table.labels("PARAMCD")
    if paramcd is None and len(levels) == 1:
        return table
    if paramcd is None or not (chosen := table.equals("PARAMCD", paramcd)).any():
        fault = "holds several endpoints" if paramcd is None else f"has no {paramcd!r}"
        remedy = Sentence("Choose one of {} with {}.", listed(levels, most=20), Keyword(keyword))
        raise eq.DataError(Message(f"Column 'PARAMCD' {fault}.", remedy))
    return table.subset(chosen)


def is_adam(table: Table) -> bool:
    """Return whether a table has ADaM's column for an analysis value or date."""
    return bool(table.first_present("AVAL", "ADT", "ADTM"))


def date_or_datetime(table: Table, name: str) -> str | None:
    """Name the column that holds a date such as ADT. Its twin ADTM serves if the date is absent or wholly empty."""
    twin = f"{name}M"
    if _has_values(table, twin) and not _has_values(table, name):
        return twin
    return table.first_present(name)


def _has_values(table: Table, name: str) -> bool:
    return table.is_readable(name) and not table.column(name).missing_or_na.all()


def is_analysis_flag(name: str) -> bool:
    return bool(_ANALYSIS_FLAG.fullmatch(fold(name)))


def baseline_rows(table: Table) -> Flags:
    """Mark the rows that ABLFL flags. An analysis flag often leaves them blank, though they are needed."""
    return table.truths("ABLFL") == 1 if table.first_present("ABLFL") else np.zeros(len(table), bool)


def warn_of_flags(table: Table, settled: Iterable[str], remedy: Callable[[str], str], rows: str = "rows") -> None:
    """Warn of the rows that a population or analysis flag excludes, for the flags that the user has not settled."""
    seen = set(map(_flag_stem, settled))
    for name in table.readable():
        is_flag = is_analysis_flag(name) or _POPULATION_FLAG.fullmatch(fold(name))
        if not is_flag or _flag_stem(name) in seen:
            continue
        seen.add(_flag_stem(name))
        excluded = table.truths(name) != 1
        for_another_analysis = is_analysis_flag(name) and fold(name) != "anl01fl" and excluded.all()
        if excluded.any() and not for_another_analysis:
            warn(
                f"The flag {name!r} excludes {excluded.sum()} of {len(table)} {rows}, which were analysed all the "
                f"same: {table.where(excluded)}.",
                DataWarning,
                subject=name,
                remedy=remedy(name),
            )


def _flag_stem(name: str) -> str:
    """Drop a name's last letter, since ITTFL and ITTFN are one flag, as text and as a number."""
    return fold(name)[:-1]


def qualifiers(table: Table, groups: pd.Index) -> str:
    """Describe the columns such as PARQUAL that tell apart the rows of one group. The text is empty if none does."""
    found = []
    for name in table.readable():
        if _QUALIFIER.fullmatch(fold(name)):
            pairs = pd.MultiIndex.from_arrays([groups, table.column(name).distinct.positions])
            if pairs.nunique() > groups.nunique():
                found.append(f"{name!r} ({listed(map(repr, table.texts(name)))})")
    return " and ".join(found)


def identifiers(table: Table, name: str, unique: bool) -> pd.Index:
    """Return a column of patient ids, none missing, in a form that matches across files."""
    table.require(name, "Give every row its label.")
    column = table.column(name)
    if pd.api.types.is_integer_dtype(column.cells.dtype):
        ids = pd.Index(column.cells.astype(str))
    else:
        positions, _, texts = column.distinct
        distinct_ids = np.array([text.removesuffix(".0") for text in texts], dtype=object)
        ids = pd.Index(distinct_ids[positions])
    if unique and ids.has_duplicates:
        remedy = (
            "Give each patient one row.",
            Sentence("If this column is not the patient's id, name the right one with {option.id}."),
            Sentence("For (start, stop] rows, name the column of starts with {option.long_start}."),
        )
        table.refuse(name, ids.duplicated(keep=False), "repeats a patient id", remedy)
    return ids


def _warn_of_conflicts(table: Table, subjects: Table) -> None:
    """Warn where a date or the arm differs from the ADSL's. Both are copied from it, so this suggests two data cuts."""
    theirs = set(map(fold, subjects.readable()))
    for name in table.readable():
        if fold(name) in theirs and (differs := _differences(table, subjects, name)).any():
            warn(
                f"{table.describe(name, differs, 'differs from that of the ADSL')} The ADSL's values were not used.",
                DataWarning,
                subject=name,
                remedy="Use the ADSL of the same data cut.",
            )


def _differences(table: Table, subjects: Table, name: str) -> Flags:
    """Mark the rows in which the planned arm or a date differs. No other column is compared."""
    if fold(name) == "trt01p":
        return table.keys(name) != subjects.keys(name)
    if fold(name).endswith(("dt", "dtm")) and table.holds_dates(name) and subjects.holds_dates(name):
        # The order of day and month is not yet known, so the orders under which the files agree best are taken.
        gaps = [table.column(name).days(one) - subjects.column(name).days(other) for one, other in _DATE_ORDERS]
        return min((np.abs(gap) > 0 for gap in gaps), key=lambda differs: differs.sum())
    return np.zeros(len(table), bool)


def join_subjects(table: Table, subjects: Table, key: str) -> Table:
    """Return `table` with those columns of the ADSL that it lacks, matched by the patient ids in the column `key`."""
    ids = identifiers(subjects, key, unique=False)
    subjects.refuse(key, ids.duplicated(keep=False), "of the ADSL repeats a patient id", "Give each patient one row.")
    positions = ids.get_indexer(identifiers(table, key, unique=False))
    table.refuse(key, positions < 0, "has patients who are not in the ADSL", "Use the ADSL of the same data cut.")
    absent = np.setdiff1d(np.arange(len(subjects)), positions)
    if len(absent):
        names = listed(map(tidy, subjects.column(key).cells.iloc[absent]))
        warn(
            f"{len(absent)} patients in the ADSL have no row for this endpoint, and are left out: {names}.",
            DataWarning,
            subject="adsl",
        )
    matched = subjects.subset(positions)
    _warn_of_conflicts(table, matched)
    present = set(map(fold, table.frame.columns))
    extra = matched.frame.loc[:, [fold(name) not in present for name in matched.frame.columns]]
    return dataclasses.replace(
        table,
        frame=pd.concat([table.frame, extra.set_axis(table.frame.index)], axis=1),
        declared=table.declared | {name: one for name, one in matched.declared.items() if name in extra},
        why_empty=table.why_empty | {name: why for name, why in matched.why_empty.items() if name in extra},
    )
