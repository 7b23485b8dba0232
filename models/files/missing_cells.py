"""The cells that the user declares to mean missing, and the codes that a file declares."""

import numpy as np

from ..arrays import Flags
from ..messages import DataWarning, listed, warn
from ..sentences import Sentence
from .cells import key, one_or_many
from .column import Column
from .numbers import parse_number
from .table import Table


def with_missing(tables: list[Table], cells: object) -> list[Table]:
    """The tables, in which empty cells and these alone are missing."""
    named = {key(cell): cell for cell in one_or_many(cells) if key(cell)}
    unseen, declared = dict(named), []
    for table in tables:
        for name in table.readable():
            for code in named:
                rows = holds_code(table, name, code)
                if rows.any():
                    unseen.pop(code, None)
                    table = table if _shows_itself(table.column(name), rows) else table.emptied(name, rows)
        declared.append(table.declaring(missing=frozenset(named)))
    if unseen:
        warn(
            Sentence("No cell is {}, which {option.missing} names.", listed(map(repr, unseen.values()))),
            DataWarning,
            subject="missing",
            remedy="Check how the file writes a missing value.",
        )
    return declared


def holds_code(table: Table, name: str, code: object) -> Flags:
    """Which cells are `code`: as text, as a number, as a label's code, or as a coded missing value."""
    column, wanted = table.column(name), key(code)
    if column.is_numeric:
        found = table.maybe_numbers(name) == parse_number(wanted, ".")
    else:
        positions, values = column.factorized
        keys = [(key(value), key(column.declared.codes.get(value, value))) for value in values]
        found = np.array([*(wanted in both for both in keys), False])[positions]
    if column.marks is not None:
        found |= np.array([key(mark.partition(" = ")[0]) == wanted for mark in column.marks], bool)
    return found


def coded_missing(column: Column) -> Flags:
    """The cells that hold SPSS's user-missing values, Stata's .a to .z, or SAS's .A to .Z and ._."""
    if column.marks is None or column.declared.origin != "typed":
        return np.zeros(len(column.cells), bool)
    return column.marks != ""


def _shows_itself(column: Column, rows: Flags) -> bool:
    """Whether the cells are text, which can stay as it is for messages to show."""
    return not column.is_numeric and not column.declared.codes and not coded_missing(column)[rows].any()
