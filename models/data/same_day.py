"""Several values in a long table for one patient and time, and the rules that settle them."""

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
_SUMMARIES = {"mean": "mean", "lowest": "min", "highest": "max"}


def visits(patient: Ints, start: Floats) -> Ints:
    """Each row's number among the distinct pairs of patient and time."""
    return pd.MultiIndex.from_arrays([patient, start]).factorize()[0]


def settled(table: Table, name: str, visit: Ints, rule: str | None, what: str) -> Column:
    """The column, in which all rows of a visit have one value. `what` names the quantity in messages."""
    column = table.column(name)
    values = pd.Series(column.distinct.positions).mask(column.missing)
    clash = values.groupby(visit).transform("nunique").to_numpy() > 1
    if not clash.any():
        return _chosen(table, name, visit, np.arange(len(table)))
    of_what = "" if table.find(name) == what else f" of {what!r}"
    fault = f"has several values{of_what} for one patient and day"
    if rule is None:
        table.refuse(name, clash, fault, _remedy(table, visit, clash))
    if rule in _SUMMARIES:
        result, basis = _summarised(table, name, visit, rule, clash, fault), ""
    else:
        order, basis = _order_within_days(table, clash)
        result = _chosen(table, name, visit, order if rule == "first" else order[::-1])
    count = len(set(visit[clash]))
    how_often = "once" if count == 1 else f"{count} times in all"
    cause = f"{table.describe(name, clash, fault)} The {rule}{basis} was taken, {how_often}."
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


def _chosen(table: Table, name: str, visit: Ints, order: Ints) -> Column:
    """For each visit, the cell that comes first in `order` and is not missing."""
    order = order[np.argsort(table.missing(name)[order], kind="stable")]
    first = np.unique(visit[order], return_index=True)[1]
    return table.subset(order[first][visit]).column(name)


def _summarised(table: Table, name: str, visit: Ints, rule: str, clash: Flags, fault: str) -> Column:
    column, numbers = table.column(name), table.maybe_numbers(name)
    if column.kind == "label" or np.any(np.isnan(numbers) & ~column.void):
        remedy = (
            f"The column holds labels, which have no {rule}.",
            Sentence("Choose first or last with {Trial.same_day}."),
        )
        table.refuse(name, clash, fault, remedy)
    cells = pd.Series(numbers, name=column.cells.name).groupby(visit).transform(_SUMMARIES[rule])
    return Column(cells, dataclasses.replace(column.declared, kind=None))


def _order_within_days(table: Table, clash: Flags) -> tuple[Ints, str]:
    """The rows by ADaM's time of day, where the clashing ones all have it, or else as they stand; and that in words."""
    for name in ("ADTM", "ATM"):
        if table.first_present(name) and not np.isnan((seconds := _seconds(table, name))[clash]).any():
            return np.argsort(seconds, kind="stable"), f" by {table.find(name)!r}"
    return np.arange(len(table)), " in the table's order"


def _seconds(table: Table, name: str) -> Floats:
    """Numbers that rise with the time of day."""
    column = table.column(name)
    if column.kind == "number":
        return table.maybe_numbers(name)
    return column.convert(seconds_into_day)
