"""The cells that the user declares to mean missing, and the codes that a file declares."""

import numpy as np

from ..arrays import Flags
from ..messages import DataWarning, listed, warn
from ..sentences import Sentence
from .cells import label_key, one_or_many
from .column import Column
from .numbers import parse_number
from .table import Table


def with_missing(tables: list[Table], cells: object) -> list[Table]:
    """Return the tables with only the empty cells and `cells` counted as missing. Warn of any that no table holds."""
    named = {label_key(cell): cell for cell in one_or_many(cells) if label_key(cell)}
    unseen = dict(named)
    declared = []
    for table in tables:
        for name in table.readable():
            for code in named:
                rows = holds_code(table, name, code)
                if rows.any():
                    unseen.pop(code, None)
                    if not _are_plain_text(table.column(name), rows):
                        table = table.emptied(name, rows)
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
    """Mark the cells that are `code`: as text, as a number, as a label's code, or as a coded missing value."""
    column = table.column(name)
    wanted = label_key(code)
    if column.is_numeric:
        found = table.maybe_numbers(name) == parse_number(wanted, ".")
    else:
        positions, values = column.factorized
        keys = [(label_key(value), label_key(column.declared.codes.get(value, value))) for value in values]
        found = np.array([*(wanted in both for both in keys), False])[positions]
    if column.why_empty is not None:
        # A code with a value label is written as ".a = refused".
        codes = [reason.partition(" = ")[0] for reason in column.why_empty]
        found |= np.array([label_key(one) == wanted for one in codes], bool)
    return found


def coded_missing(column: Column) -> Flags:
    """Mark the cells that hold SPSS's user-missing values, Stata's .a to .z, or SAS's .A to .Z and ._."""
    if column.why_empty is None or column.declared.origin != "typed":
        return np.zeros(len(column.cells), bool)
    return column.why_empty != ""


def _are_plain_text(column: Column, rows: Flags) -> bool:
    """Return whether these cells are plain text, which the declaration alone makes missing.

    Such text stays in the table for messages to show. Any other cell has to be emptied.
    """
    return not column.is_numeric and not column.declared.codes and not coded_missing(column)[rows].any()
