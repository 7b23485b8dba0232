"""Units are matched by position, so pandas objects must agree on their labels."""

from collections.abc import Mapping

import pandas as pd

from .._errors import DataError, InferenceWarning, listed, warn
from .._types import PyTree
from .data import indexes_in


def row_labels(data: PyTree, others: Mapping[str, object], checked: bool = True) -> pd.Index | None:
    """Return the index that the pandas objects in `data` and among `others` share, or None if there are none.

    Units are matched by position, so indexes that disagree are reported, unless `checked` is False.
    """
    indexes = indexes_in(data) | {name: one.index for name, one in others.items() if isinstance(one, pd.Series)}
    if not indexes:
        return None
    first, *rest = indexes
    labels = indexes[first]
    if checked:
        for name in rest:
            if len(indexes[name]) == len(labels) and not indexes[name].equals(labels):
                _report_disagreement(f"'{first}' and '{name}'", labels, indexes[name])
    return labels.copy(deep=True)


def _report_disagreement(names: str, one: pd.Index, other: pd.Index) -> None:
    """Refuse two indexes that differ, or only warn if matching them by position was probably meant."""
    cause = f"The indexes of {names} disagree: {listed(one, 3)} against {listed(other, 3)}."
    remedy = "Put them in one order with .loc or .reindex. If they are matched by position, pass .to_numpy()."
    # Next to a filtered table, 0, 1, 2, ... is most likely the index of something that never had labels.
    has_default_index = any(index.equals(pd.RangeIndex(len(index))) for index in (one, other))
    if not has_default_index or set(one) == set(other):
        raise DataError(f"{cause} {remedy}")
    warn(f"{cause} They were matched by position.", InferenceWarning, subject="index", remedy=remedy)
