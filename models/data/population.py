"""The analysis population: which rows are analysed, and in which of the two randomised arms."""

import functools
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags
from ..files import adam
from ..files.cells import fold, one_or_many, tidy
from ..files.labels import levels
from ..files.missing_cells import holds_code
from ..files.table import Table
from ..messages import Advice, DataWarning, Message, listed, warn
from ..sentences import Keyword, Sentence

_OBVIOUS_CONTROL = ("control", "placebo")
# ADaM's TRTP, TRTA and their like give the treatment of a record. TRT01P and ARM give that of the subject.
_TREATMENT_OF_RECORD = re.compile(r"trt[pa](g\d+)?n?")


# The subset


def checked_subset(subset: object) -> dict[str, object] | None:
    """Return a copy of the `subset` option, which the caller cannot change later."""
    if subset is None:
        return None
    if not isinstance(subset, Mapping):
        raise eq.DataError(f"subset= takes columns with the values to keep, as in {{'ITTFL': 'Y'}}, not {subset!r}.")
    return {name: value if np.isscalar(value) else one_or_many(value) for name, value in subset.items()}


def select_rows(table: Table, long: Table | None, subset: dict[str, object]) -> tuple[Table, Table | None]:
    """Return each table's rows in the subset.

    A column of both tables chooses patients. Only an analysis flag applies to the rows of each.
    """
    if long is None:
        return _in_subset(table, subset, "rows"), None
    for_patients = {}
    for_long = {}
    for name, value in subset.items():
        is_in_long = long.first_present(name)
        chooses_patients = not is_in_long or table.first_present(name)
        if chooses_patients:
            for_patients[name] = value
        if is_in_long and (not chooses_patients or adam.is_analysis_flag(name)):
            for_long[name] = value
    long = _in_subset(long, for_long, "rows of the long table")
    return _in_subset(table, for_patients, "rows"), long


def warn_of_flags(table: Table, subset: dict[str, object] | None, rows: str = "rows") -> None:
    """Warn of the rows that one of ADaM's flags excludes, unless the subset names that flag."""
    adam.warn_of_flags(table, subset or (), functools.partial(_how_to_keep, table), rows)


def require_one_endpoint(table: Table, id: str | None) -> None:
    """Refuse an ADaM table in which patients have a row for each of several endpoints or readers."""
    if id and table.first_present("PARAMCD") and not table.missing(id).any():
        ids = adam.identifiers(table, id, unique=False)
        if differing := adam.qualifiers(table, ids):
            remedy = (f"Those rows differ in {differing}.", Sentence("Choose among them with {option.subset}."))
            table.refuse(id, ids.duplicated(keep=False), "repeats a patient id", remedy)


def _how_to_keep(table: Table, flag: str) -> str:
    """Return the remedy that keeps the flagged rows, in the table's own spellings of yes."""
    spellings = table.subset(table.truths(flag) == 1).texts(flag)
    if not spellings:
        return "Check that these are the rows that you mean to analyse."
    return Sentence("To leave them out, keep {} = {} with {option.subset}.", flag, ",".join(spellings))


def _in_subset(table: Table, subset: dict[str, object], rows: str) -> Table:
    """Return the rows that meet every condition of the subset. Messages call them `rows`."""
    if not subset:
        return table
    kept = np.ones(len(table), bool)
    conditions = []
    for name, given in subset.items():
        values = one_or_many(given)
        kept &= _has_any(table, name, values)
        conditions.append(f"{table.find(name)} = {' or '.join(map(repr, values))}")
    terms = " and ".join(conditions)
    if not kept.any():
        raise eq.DataError(Message(f"None of the {rows} has {terms}.", Sentence("Check {option.subset}.")))
    if kept.all():
        return table
    cause = f"The subset {terms} keeps {kept.sum()} of {len(table)} {rows}, and {(~kept).sum()} are left out."
    warn(cause, DataWarning, subject="subset", severity="note")
    return table.subset(kept)


def _has_any(table: Table, name: str, values: list[object]) -> Flags:
    """Mark the rows that hold any of the values. Each value must be in some row."""
    kept = np.zeros(len(table), bool)
    for value in values:
        rows = has_value(table, name, value)
        if not rows.any():
            cause = Sentence("Column {!r} has no {!r}, which {option.subset} asks for.", table.find(name), value)
            _, labels = levels(table.column(name))
            raise eq.DataError(Message(cause, f"Choose from {listed(map(repr, labels), 20)}."))
        kept |= rows
    if not table.column(name).is_numeric:
        # Reading the labels warns of a mistyped one, which would lose its rows.
        table.labels(name)
    if adam.is_analysis_flag(name):
        kept |= adam.baseline_rows(table)
    return kept


def has_value(table: Table, name: str, value: object) -> Flags:
    """Mark the rows that hold a value of the subset. An empty value stands for the missing cells."""
    if pd.isna(value) or not tidy(value):
        return table.missing(name)
    rows = table.equals(name, value)
    return rows if rows.any() else holds_code(table, name, value)


# The column of arms


def default_arm(table: Table, control: object) -> str:
    """Return the column of the planned treatment, or else `arm`.

    Where the two differ only in their labels, return the one that has the control's label.
    """
    planned = table.first_present("TRT01P", "TRTP")
    if not table.first_present("arm"):
        # Without either, the name only serves the error that says which column is lacking.
        expected = "TRT01P" if table.first_present("AVAL") else "arm"
        return planned or expected
    if planned is None or not table.is_readable("arm"):
        return planned or "arm"
    labels = _OBVIOUS_CONTROL if control is None else [control]
    in_planned = any(table.equals(planned, label).any() for label in labels)
    in_arm = any(table.equals("arm", label).any() for label in labels)
    alike = np.array_equal(table.column(planned).distinct.positions, table.column("arm").distinct.positions)
    return "arm" if alike and in_arm and not in_planned else planned


def randomised_arm(table: Table, arm: str, is_named: bool) -> str:
    """Return the column to take for `arm`. `is_named` says that the user chose it, so that it must stay.

    TRTP belongs to the record, and in a later period may be the treatment that followed a switch.
    """
    if not _TREATMENT_OF_RECORD.fullmatch(fold(arm)):
        return arm
    period = table.first_present("APERIOD", "APERIODC")
    if period is None:
        _warn_if_not_the_subjects_arm(table, arm)
        return arm
    later = table.convert(period, _first_number) > 1
    if not later.any():
        return arm
    candidates = (name for name in ("TRT01P", "TRT01PN", "ARM") if _divides_alike(table, name, arm, ~later))
    subjects_arm = next(candidates, None)
    if subjects_arm and _divides_alike(table, subjects_arm, arm, np.ones(len(table), bool)):
        return arm
    fault = f"is above 1, where {table.find(arm)!r} need not be the randomised arm,"
    remedy = (
        Sentence("Name the randomised arm, such as the ADSL's TRT01P, with {option.arm}."),
        Sentence("An ADSL is joined with {Trial.read.adsl}."),
    )
    found = table.describe(period, later, fault)
    if is_named:
        cause = f"{found} These {later.sum()} patients were analysed in that arm."
        warn(cause, DataWarning, subject=table.find(arm), remedy=remedy, severity="serious")
        return arm
    if subjects_arm is None:
        raise eq.DataError(Message(found, remedy))
    cause = f"{found} The arm was taken from {table.find(subjects_arm)!r}."
    warn(cause, DataWarning, subject=table.find(arm), severity="note")
    return subjects_arm


def _first_number(text: str) -> int | None:
    """Return the number in a text such as "Period 02"."""
    found = re.search(r"\d+", text)
    return int(found.group()) if found else None


def _divides_alike(table: Table, name: str, arm: str, rows: Flags) -> bool:
    """Return whether a column divides these rows as `arm` does, and has no more labels than it in all the table."""
    if not table.first_present(name):
        return False
    theirs = table.keys(name)
    ours = table.keys(arm)
    pairs = set(zip(theirs[rows], ours[rows], strict=True))
    is_one_to_one = len(pairs) == len(set(theirs[rows])) == len(set(ours[rows]))
    return is_one_to_one and len(set(theirs)) <= len(set(ours))


def _warn_if_not_the_subjects_arm(table: Table, arm: str) -> None:
    """Warn where a record's treatment is not the subject's arm. Without periods, nothing else shows a later one."""
    subjects_arm = table.first_present("TRT01P", "ARM")
    if not subjects_arm:
        return
    differs = np.zeros(len(table), bool)
    for label in set(table.texts(arm)) & set(table.texts(subjects_arm)):
        differs |= table.equals(subjects_arm, label) & ~table.equals(arm, label) & ~table.missing(arm)
    if differs.any():
        cause = table.describe(arm, differs, f"differs from {table.find(subjects_arm)!r}")
        cause += f" These {differs.sum()} patients were analysed by {table.find(arm)!r}, which belongs to the record."
        remedy = Sentence("If {!r} is the randomised arm, name it with {option.arm}.", table.find(subjects_arm))
        warn(cause, DataWarning, subject=table.find(arm), remedy=remedy, severity="serious")


# The two arms


def two_arms(table: Table, arm: str, control: object, experimental: object) -> tuple[Table, Flags, tuple[str, str]]:
    """Return the patients of the two arms, which of them are in the control arm, and the two labels."""
    leaving_out = Sentence("To leave patients out, use {option.subset}.")
    table.require(arm, ("Give every patient's randomised arm.", leaving_out))
    level, labels = table.labels(arm)
    counts = np.bincount(level, minlength=len(labels))
    with_counts = [f"{label!r} ({count})" for label, count in zip(labels, counts, strict=True)]
    if len(labels) < 2 or (len(labels) > 2 and experimental is None):
        remedy: Advice = "Correct the labels."
        if len(labels) > 2:
            remedy = (
                f"The rarest is in {table.where(level == counts.argmin())}.",
                Sentence(
                    "Correct the labels, or name the two to compare with {option.control} and {option.experimental}."
                ),
            )
        cause = f"Column {table.find(arm)!r} must hold two arms, but holds {len(labels)}: {listed(with_counts, 6)}."
        raise eq.DataError(Message(cause, remedy))

    def level_of(label: object, role: str) -> int:
        matches = set() if label is None else set(level[table.equals(arm, label)])
        if len(matches) != 1:
            fault = f"does not show which arm is {role}" if label is None else f"has no arm {label!r}"
            remedy = Sentence("Name the {} arm, {}, with {}.", role, " or ".join(map(repr, labels[:10])), Keyword(role))
            raise eq.DataError(Message(f"Column {table.find(arm)!r} {fault}.", remedy))
        return int(matches.pop())

    experimental_level = None if experimental is None else level_of(experimental, "experimental")
    if control is None:
        control = _obvious_control([label for k, label in enumerate(labels) if k != experimental_level])
    control_level = level_of(control, "control")
    if experimental_level is None:
        experimental_level = 1 - control_level
    if experimental_level == control_level:
        raise eq.DataError(Sentence("{option.control} and {option.experimental} name one arm. Name two."))

    compared = [control_level, experimental_level]
    kept = np.isin(level, compared)
    if not kept.all():
        left_out = listed(text for k, text in enumerate(with_counts) if k not in compared)
        cause = f"{(~kept).sum()} of {len(table)} patients are in other arms, and are left out: {left_out}."
        warn(cause, DataWarning, subject="experimental", severity="note")
        table = table.subset(kept)
    return table, level[kept] == control_level, (labels[control_level], labels[experimental_level])


def _obvious_control(labels: list[str]) -> str | None:
    """Return the only label, or the only one that says "control" or "placebo". Otherwise return None."""
    if len(labels) > 1:
        labels = [label for label in labels if fold(label) in _OBVIOUS_CONTROL]
    return labels[0] if len(labels) == 1 else None
