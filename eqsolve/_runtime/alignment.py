"""Units are matched by position, so pandas objects must agree on their labels."""

from typing import Any

import pandas as pd

from .._errors import DataError, InferenceWarning, listed, warn
from .._types import PyTree
from .data import indexes_in


def row_labels(data: PyTree, others: dict[str, Any], checked: bool = True) -> pd.Index | None:
    """The index that the pandas objects in `data` and among `others` share; None if there are none."""
    found = indexes_in(data) | {name: one.index for name, one in others.items() if isinstance(one, pd.Series)}
    if not found:
        return None
    (first, labels), *rest = found.items()
    for name, index in rest if checked else ():
        if len(index) == len(labels) and not index.equals(labels):
            _disagree(f"'{first}' and '{name}'", labels, index)
    return labels.copy(deep=True)


def _disagree(names: str, one: pd.Index, other: pd.Index) -> None:
    cause = f"The indexes of {names} disagree: {listed(one, 3)} against {listed(other, 3)}."
    remedy = "Put them in one order with .loc or .reindex. If they are matched by position, pass .to_numpy()."
    # Beside a filtered table, 0, 1, 2, ... is most likely the index of something that never had labels.
    counting = any(index.equals(pd.RangeIndex(len(index))) for index in (one, other))
    if not counting or set(one) == set(other):
        raise DataError(f"{cause} {remedy}")
    warn(f"{cause} They were matched by position.", InferenceWarning, subject="index", remedy=remedy)
