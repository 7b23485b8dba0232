"""ADaM's treatment periods: the arm of a record in a later one, and the start of the second as the switch."""

import re

import numpy as np

from ..arrays import Flags
from ..files.cells import fold
from ..files.table import Table
from ..messages import DataWarning, warn
from ..sentences import Sentence

_OF_THE_RECORD = re.compile(r"trt[pa](g\d+)?n?")
_SECOND_START = re.compile(r"(tr|ap)02sdtm?")


def randomised_arm(table: Table, arm: str, named: bool) -> str:
    """The column to take for `arm`. TRTP belongs to the record, and in a later period may be what followed a switch."""
    if not _OF_THE_RECORD.fullmatch(fold(arm)):
        return arm
    period, later = _later_periods(table)
    if not period:
        _warn_if_not_the_subjects(table, arm)
    if not later.any():
        return arm
    subjects = next((name for name in ("TRT01P", "TRT01PN", "ARM") if _agrees(table, name, arm, ~later)), None)
    if subjects and _agrees(table, subjects, arm, np.ones(len(table), bool)):
        return arm
    fault = f"is above 1, where {table.find(arm)!r} need not be the randomised arm,"
    remedy = (
        Sentence("Name the randomised arm, such as the ADSL's TRT01P, with {option.arm}."),
        Sentence("An ADSL is joined with {Trial.read.adsl}."),
    )
    if named:
        cause = f"{table.describe(period, later, fault)} These {later.sum()} patients were analysed in that arm."
        warn(cause, DataWarning, subject=table.find(arm), remedy=remedy, severity="serious")
        return arm
    if subjects is None:
        table.refuse(period, later, fault, remedy)
    assert subjects
    cause = f"{table.describe(period, later, fault)} The arm was taken from {table.find(subjects)!r}."
    warn(cause, DataWarning, subject=table.find(arm), severity="note")
    return subjects


def suggested_switch(table: Table) -> str:
    """A sentence that offers the start of the second period; empty if nobody has one."""
    names = [name for name in table.readable() if _SECOND_START.fullmatch(fold(name)) and not table.missing(name).all()]
    return f"If the second treatment period is a crossover, name {' or '.join(map(repr, names))}." if names else ""


def without_stayers(table: Table, switch: str, arms: tuple[str, str], in_control: Flags, counted: Flags) -> Table:
    """Where the switch is the start of period 2, the table without it for those who go on with their treatment."""
    taken = table.first_present("TRT02A", "TRT02P")
    if not (taken and _SECOND_START.fullmatch(fold(switch))):
        return table
    on_control, on_experimental = (table.equals(taken, label) for label in arms)
    entered = ~table.column(switch).void
    stays = entered & np.where(in_control, on_control, on_experimental)
    if stays.any():
        cause = table.describe(taken, stays, "is the randomised treatment")
        cause += f" For these {stays.sum()} patients, {table.find(switch)!r} was not taken as a switch."
        warn(cause, DataWarning, subject=table.find(switch), severity="note")
    if (unknown := entered & counted & ~on_control & ~on_experimental).any():
        cause = table.describe(taken, unknown, "is neither arm's treatment")
        cause += f" These {unknown.sum()} patients were analysed as switching to the other arm's."
        remedy = Sentence("If they did not, name a column of who switched with {option.switched}.")
        warn(cause, DataWarning, subject=table.find(taken), remedy=remedy)
    return table.emptied(switch, stays)


def _warn_if_not_the_subjects(table: Table, arm: str) -> None:
    """Without a column of periods, only the subject's own arm can show that a record is from a later one."""
    subjects = table.first_present("TRT01P", "ARM")
    if not subjects:
        return
    differs = np.zeros(len(table), bool)
    for label in set(table.texts(arm)) & set(table.texts(subjects)):
        differs |= table.equals(subjects, label) & ~table.equals(arm, label) & ~table.missing(arm)
    if differs.any():
        cause = table.describe(arm, differs, f"differs from {table.find(subjects)!r}")
        cause += f" These {differs.sum()} patients were analysed by {table.find(arm)!r}, which belongs to the record."
        remedy = Sentence("If {!r} is the randomised arm, name it with {option.arm}.", table.find(subjects))
        warn(cause, DataWarning, subject=table.find(arm), remedy=remedy, severity="serious")


def _later_periods(table: Table) -> tuple[str, Flags]:
    """The column of periods, and the rows past the first."""
    period = table.first_present("APERIOD", "APERIODC")
    if period is None:
        return "", np.zeros(len(table), bool)
    number = table.convert(period, lambda text: int(found[0]) if (found := re.search(r"\d+", text)) else None)
    return period, number > 1


def _agrees(table: Table, name: str, arm: str, rows: Flags) -> bool:
    """Whether the column has no labels of its own, and divides these rows as `arm` does."""
    if not table.first_present(name):
        return False
    theirs, ours = table.keys(name), table.keys(arm)
    pairs = set(zip(theirs[rows], ours[rows], strict=True))
    return len(pairs) == len(set(theirs[rows])) == len(set(ours[rows])) and len(set(theirs)) <= len(set(ours))
