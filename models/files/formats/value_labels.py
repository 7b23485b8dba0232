"""Value labels, as SPSS, Stata and R's package haven keep them."""

import dataclasses
from typing import TypeAlias

import pandas as pd

from ..cells import tidy
from ..column import Column

# Each label, by its code.
ValueLabels: TypeAlias = dict[str | float, str]


def written_code(code: str | float, labels: ValueLabels, is_text: bool) -> str:
    """Write the code of a missing value as its program does, with any label: ".a = refused"."""
    written = f".{code}" if isinstance(code, str) and not is_text else tidy(code)
    return f"{written} = {labels[code]}" if code in labels else written


def with_value_labels(column: Column, labels: ValueLabels) -> Column:
    """Turn a column into a factor of its value labels, unless only some values have one, as with "99 = unknown"."""
    labels = dict(sorted(labels.items(), key=lambda item: str(item[0])))
    if not labels or not column.cells.dropna().isin(list(labels)).all():
        return column
    if len(set(labels.values())) < len(labels):
        return column  # Two codes share a label, and would become one level.
    cells = column.cells.map(labels).astype(pd.CategoricalDtype(list(labels.values())))
    declared = dataclasses.replace(column.declared, codes={text: code for code, text in labels.items()})
    return Column(cells, declared, column.why_empty)
