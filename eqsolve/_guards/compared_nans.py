"""The guard against a missing value that a comparison turns into a value."""

from collections.abc import Iterator

import numpy as np

from .._solvers.evaluations import EquationValues
from .._user_lines import Line
from .guarded import Guarded
from .slips import Slip, differs, lines_in_words, rows_in_words


def taken_for_values(guarded: Guarded, point: EquationValues, column: int, lines: list[Line]) -> Iterator[Slip]:
    """Yield a slip if filling in the column's missing cells changes the total, which shows that they were used."""
    sample = guarded.sample
    array = sample.data.units[column]
    name = sample.data.skeleton.names[column]
    is_missing = np.isnan(array)
    known = np.zeros(1) if is_missing.all() else array[~is_missing]
    # The known values can flip a test of equality, and one beyond either end can flip a threshold.
    fillings = [np.resize(np.unique(known), array.shape), known.min() - 1, known.max() + 1]
    for filling in fillings:
        units = list(sample.data.units)
        units[column] = np.where(is_missing, filling, array)
        filled = guarded.at(point.x, sample.holding(units))
        if filled.finite and differs(point, filled.whole.total):
            yield Slip(
                f"'{name}' is missing in {rows_in_words(sample, is_missing)}, and {lines_in_words(lines)} takes that "
                "for a value: any comparison with NaN is False, and NaN itself counts as True.",
                name,
                "Fill it in, give those rows weight 0, or say what missing means with jnp.isnan.",
            )
            return
