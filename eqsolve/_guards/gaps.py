"""A missing value that a comparison turns into a value."""

from collections.abc import Iterator

import numpy as np

from .._solvers.evaluations import Values
from .._source import Line
from .findings import Finding, differs, lines_in_words, rows_in_words
from .subject import Subject


def compared_gaps(subject: Subject, point: Values, column: int, lines: list[Line]) -> Iterator[Finding]:
    """Give the missing cells values. If the total changes, they were not left out, and so stood for something."""
    sample = subject.sample
    array, name = sample.data.units[column], sample.data.skeleton.names[column]
    gaps = np.isnan(array)
    known = array[~gaps] if not gaps.all() else np.zeros(1)
    for values in (np.resize(np.unique(known), array.shape), known.min() - 1, known.max() + 1):
        units = [np.where(gaps, values, array) if k == column else one for k, one in enumerate(sample.data.units)]
        filled = subject.at(point.x, sample.holding(units))
        if filled.finite and differs(point, filled.whole.total):
            yield Finding(
                f"'{name}' is missing in {rows_in_words(sample, gaps)}, and {lines_in_words(lines)} takes that for a "
                "value: any comparison with NaN is False, and NaN itself counts as True.",
                name,
                "Fill it in, give those rows weight 0, or say what missing means with jnp.isnan.",
            )
            return
