"""The table of a file whose columns have types."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...arrays import Flags
from ..column import Column, Declared
from ..table import Table

TYPED = Declared(origin="typed")


def typed_table(columns: Sequence[Column], faults: dict[str, str]) -> Table:
    """Rows numbered from 1, without those that are wholly empty. `faults` are as in `Declared`."""
    frame = pd.concat([column.cells for column in columns], axis=1)
    declared = {column.cells.name: column.declared for column in columns}
    declared |= {name: dataclasses.replace(TYPED, fault=fault) for name, fault in faults.items()}
    marks = {column.cells.name: column.marks for column in columns if column.marks is not None}
    empty = np.ones(len(frame), bool)
    for column in columns:
        empty[empty] = _is_empty(column.cells[empty])
    return Table(frame.set_axis(range(1, len(frame) + 1)), declared, marks).subset(~empty)


def _is_empty(cells: pd.Series) -> Flags:
    if pd.api.types.is_numeric_dtype(cells.dtype):
        return cells.isna().to_numpy()
    return cells.isna().to_numpy() | np.array([isinstance(cell, str) and not cell for cell in cells], bool)
