"""Which patients a bootstrap draws together. The rule for small strata is our own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import AnyArray, Array, Flags, Ints

_MOST_VARIANCE_LOST = 0.05
_ENOUGH_STRATA = 25


class Drawing(NamedTuple):
    classes: Ints  # patients are drawn within these
    first_of_stratum: Ints | None = None  # by patient, where whole strata are drawn
    note: str | None = None

    @property
    def takes_whole_strata(self) -> bool:
        return self.first_of_stratum is not None


def drawing(experimental: Flags, stratum: Ints | None) -> Drawing:
    """Drawing within a cell loses one patient's share of the variance: for matched pairs, all of it."""
    arm = experimental.astype(int)
    if stratum is None:
        return Drawing(arm)
    cells = arm + 2 * stratum
    if len(np.unique(cells)) <= _MOST_VARIANCE_LOST * len(cells):
        return Drawing(cells)
    _, first, sizes = np.unique(stratum, return_index=True, return_counts=True)
    cause = f"The {len(sizes)} strata are too small to draw patients within them, so the bootstrap draws"
    if len(cells) / sizes.max() < _ENOUGH_STRATA:
        return Drawing(arm, note=f"{cause} within each arm. That can make the interval somewhat too wide.")
    # A stratum's first patient is drawn for all of it. Each of the others is alone in a class, and so drawn once.
    classes = np.arange(len(cells))
    classes[first] = -1
    return Drawing(classes, first[stratum], f"{cause} whole strata.")


def on_whole_strata(analysis: Callable[[Any, Array], Array], data: tuple[Any, AnyArray], w: Array) -> Array:
    own_data, first_of_stratum = data
    return analysis(own_data, w[first_of_stratum] * (w > 0))
