"""Which rows are analysed: those of the subset, of one endpoint, and of the two arms."""

import functools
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


def checked_subset(subset: object) -> dict[str, object] | None:
    """A copy, which the caller cannot change later."""
    if subset is None:
        return None
    if not isinstance(subset, Mapping):
        raise eq.DataError(f"subset= takes columns with the values to keep, as in {{'ITTFL': 'Y'}}, not {subset!r}.")
    return {name: value if np.isscalar(value) else one_or_many(value) for name, value in subset.items()}


def select_rows(table: Table, long: Table | None, subset: dict[str, object]) -> tuple[Table, Table | None]:
    """Each table's rows in the subset. A column of both chooses patients, but an analysis flag holds for each."""
    own = dict(subset)
    if long is not None:
        shared = {name: value for name, value in subset.items() if long.first_present(name)}
        own = {name: value for name, value in own.items() if name not in shared or table.first_present(name)}
        shared = {name: value for name, value in shared.items() if name not in own or adam.is_analysis_flag(name)}
        long = _in_subset(long, shared, "rows of the long table")
    return _in_subset(table, own, "rows"), long


def warn_of_flags(table: Table, subset: dict[str, object] | None, rows: str = "rows") -> None:
    adam.warn_of_flags(table, subset or (), functools.partial(_how_to_keep, table), rows)


def _how_to_keep(table: Table, flag: str) -> str:
    spellings = table.subset(table.truths(flag) == 1).texts(flag)
    if not spellings:
        return "Check that these are the rows that you mean to analyse."
    return Sentence("To leave them out, keep {} = {} with {option.subset}.", flag, ",".join(spellings))


def default_arm(table: Table, control: object) -> str:
    """The planned treatment, or else `arm`. Where the two differ only in their labels, the one with the control's."""
    planned = table.first_present("TRT01P", "TRTP")
    if not table.first_present("arm"):
        return planned or ("TRT01P" if table.first_present("AVAL") else "arm")
    if planned is None or not table.is_readable("arm"):
        return planned or "arm"
    names = _OBVIOUS_CONTROL if control is None else [control]
    in_planned, in_arm = (any(table.equals(column, name).any() for name in names) for column in (planned, "arm"))
    alike = np.array_equal(table.column(planned).distinct.positions, table.column("arm").distinct.positions)
    return "arm" if alike and in_arm and not in_planned else planned


def two_arms(table: Table, arm: str, control: object, experimental: object) -> tuple[Table, Flags, tuple[str, str]]:
    """The patients of the two arms, which of them are in the control arm, and the two labels."""
    leaving_out = Sentence("To leave patients out, use {option.subset}.")
    table.require(arm, ("Give every patient's randomised arm.", leaving_out))
    level, labels = table.labels(arm)
    counts = np.bincount(level, minlength=len(labels))
    found = [f"{label!r} ({count})" for label, count in zip(labels, counts, strict=True)]
    if len(labels) < 2 or (len(labels) > 2 and experimental is None):
        remedy: Advice = "Correct the labels."
        if len(labels) > 2:
            remedy = (
                f"The rarest is in {table.where(level == counts.argmin())}.",
                Sentence(
                    "Correct the labels, or name the two to compare with {option.control} and {option.experimental}."
                ),
            )
        cause = f"Column {table.find(arm)!r} must hold two arms, but holds {len(labels)}: {listed(found, 6)}."
        raise eq.DataError(Message(cause, remedy))

    def level_of(label: object, role: str) -> int:
        matches = set() if label is None else set(level[table.equals(arm, label)])
        if len(matches) != 1:
            fault = f"does not show which arm is {role}" if label is None else f"has no arm {label!r}"
            remedy = Sentence("Name the {} arm, {}, with {}.", role, " or ".join(map(repr, labels[:10])), Keyword(role))
            raise eq.DataError(Message(f"Column {table.find(arm)!r} {fault}.", remedy))
        return int(matches.pop())

    treated = None if experimental is None else level_of(experimental, "experimental")
    if control is None:
        others = [label for k, label in enumerate(labels) if k != treated]
        obvious = others if len(others) == 1 else [label for label in others if fold(label) in _OBVIOUS_CONTROL]
        control = obvious[0] if len(obvious) == 1 else None
    untreated = level_of(control, "control")
    treated = 1 - untreated if treated is None else treated
    if treated == untreated:
        raise eq.DataError(Sentence("{option.control} and {option.experimental} name one arm. Name two."))
    kept = np.isin(level, [untreated, treated])
    if not kept.all():
        left_out = listed(text for k, text in enumerate(found) if k not in (untreated, treated))
        cause = f"{(~kept).sum()} of {len(table)} patients are in other arms, and are left out: {left_out}."
        warn(cause, DataWarning, subject="experimental", severity="note")
        table = table.subset(kept)
    return table, level[kept] == untreated, (labels[untreated], labels[treated])


def require_one_endpoint(table: Table, id: str | None) -> None:
    """Refuse an ADaM table in which patients have a row for each of several endpoints or readers."""
    if id and table.first_present("PARAMCD") and not table.missing(id).any():
        ids = adam.identifiers(table, id, unique=False)
        if differing := adam.qualifiers(table, ids):
            remedy = (f"Those rows differ in {differing}.", Sentence("Choose among them with {option.subset}."))
            table.refuse(id, ids.duplicated(keep=False), "repeats a patient id", remedy)


def _in_subset(table: Table, subset: dict[str, object], rows: str) -> Table:
    if not subset:
        return table
    kept = np.all([_has_any(table, name, one_or_many(values)) for name, values in subset.items()], axis=0)
    terms = " and ".join(
        f"{table.find(name)} = {' or '.join(map(repr, one_or_many(values)))}" for name, values in subset.items()
    )
    if not kept.any():
        raise eq.DataError(Message(f"None of the {rows} has {terms}.", Sentence("Check {option.subset}.")))
    cause = f"The subset {terms} keeps {kept.sum()} of {len(table)} {rows}, and {(~kept).sum()} are left out."
    warn(cause, DataWarning, subject="subset", severity="note")
    return table.subset(kept)


def _has_any(table: Table, name: str, values: list[object]) -> Flags:
    kept = np.zeros(len(table), bool)
    for value in values:
        is_empty = pd.isna(value) or not tidy(value)
        rows = table.missing(name) if is_empty else table.equals(name, value)
        rows = rows if is_empty or rows.any() else holds_code(table, name, value)
        if not rows.any():
            cause = Sentence("Column {!r} has no {!r}, which {option.subset} asks for.", table.find(name), value)
            raise eq.DataError(Message(cause, f"Choose from {listed(map(repr, levels(table.column(name))[1]), 20)}."))
        kept |= rows
    if not table.column(name).is_numeric:
        table.labels(name)  # a mistyped label would lose its rows
    return kept | adam.baseline_rows(table) if adam.is_analysis_flag(name) else kept
