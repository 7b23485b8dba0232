"""Settle several values in a long table for one visit: one patient at one time."""

import dataclasses

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats, Ints
from ..files import adam
from ..files.column import Column
from ..files.dates import seconds_into_day
from ..files.table import Table
from ..messages import Advice, DataWarning, warn
from ..sentences import Sentence

RULES = ["first", "last", "mean", "lowest", "highest"]
HOW_TO_SETTLE = Sentence("To take the first, last, mean, lowest or highest, say so with {Trial.same_day}.")
# The rules that summarise numbers, each with its name in pandas.
_SUMMARIES = {"mean": "mean", "lowest": "min", "highest": "max"}


def visits(patient: Ints, start: Floats) -> Ints:
    """Return each row's number among the distinct pairs of patient and time."""
    visit, _ = pd.MultiIndex.from_arrays([patient, start]).factorize()
    return visit


def settled(table: Table, name: str, visit: Ints, rule: str | None, quantity: str) -> Column:
    """Return the column with one value in all the rows of a visit. Messages call what it measures `quantity`."""
    column = table.column(name)
    values = pd.Series(column.distinct.positions).mask(column.missing)
    clash = values.groupby(visit).transform("nunique").to_numpy() > 1
    if not clash.any():
        return _first_in_order(table, name, visit, order=np.arange(len(table)))
    of_what = "" if table.find(name) == quantity else f" of {quantity!r}"
    fault = f"has several values{of_what} for one patient and day"
    if rule is None:
        table.refuse(name, clash, fault, _remedy(table, visit, clash))
    if rule in _SUMMARIES:
        result = _summarised(table, name, visit, rule, clash, fault)
        by_what = ""
    else:
        order, by_what = _order_within_days(table, clash)
        result = _first_in_order(table, name, visit, order if rule == "first" else order[::-1])
    count = len(set(visit[clash]))
    how_often = "once" if count == 1 else f"{count} times in all"
    cause = f"{table.describe(name, clash, fault)} The {rule}{by_what} was taken, {how_often}."
    warn(cause, DataWarning, subject="same_day", severity="note")
    return result


def _remedy(table: Table, visit: Ints, clash: Flags) -> Advice:
    if differing := adam.qualifiers(table.subset(clash), pd.Index(visit[clash])):
        choose = Sentence(
            "Keep one kind of row in the table. For an analysis flag, or a column that the patients' own table lacks, "
            "{Trial.subset} does that."
        )
        return f"Those rows differ in {differing}.", choose, HOW_TO_SETTLE
    return HOW_TO_SETTLE


def _first_in_order(table: Table, name: str, visit: Ints, order: Ints) -> Column:
    """Give each row the cell of its visit that comes first in `order` and is not missing."""
    missing_last = order[np.argsort(table.missing(name)[order], kind="stable")]
    _, first = np.unique(visit[missing_last], return_index=True)
    row_of_visit = missing_last[first]
    return table.subset(row_of_visit[visit]).column(name)


def _summarised(table: Table, name: str, visit: Ints, rule: str, clash: Flags, fault: str) -> Column:
    """Give each row the mean, the lowest or the highest of its visit's numbers."""
    column = table.column(name)
    numbers = table.maybe_numbers(name)
    if column.kind == "label" or np.any(np.isnan(numbers) & ~column.missing_or_na):
        remedy = (
            f"The column holds labels, which have no {rule}.",
            Sentence("Choose first or last with {Trial.same_day}."),
        )
        table.refuse(name, clash, fault, remedy)
    cells = pd.Series(numbers, name=column.cells.name).groupby(visit).transform(_SUMMARIES[rule])
    return Column(cells, dataclasses.replace(column.declared, kind=None))


def _order_within_days(table: Table, clash: Flags) -> tuple[Ints, str]:
    """Return an order of the rows, and words for it.

    It is by ADaM's time of day, where all the clashing rows have one. Otherwise the rows stay as they stand.
    """
    for name in ("ADTM", "ATM"):
        if table.first_present(name):
            seconds = _time_of_day(table, name)
            if not np.isnan(seconds[clash]).any():
                return np.argsort(seconds, kind="stable"), f" by {table.find(name)!r}"
    return np.arange(len(table)), " in the table's order"


def _time_of_day(table: Table, name: str) -> Floats:
    """Return numbers that rise with the time of day."""
    column = table.column(name)
    if column.kind == "number":
        return table.maybe_numbers(name)
    return column.convert(seconds_into_day)
