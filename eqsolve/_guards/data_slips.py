"""Slips that show when the data are changed in a way that should not matter."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._solvers.system import Point, System
from .._source import Line
from .findings import Finding, differs, lines_in_words, rows_in_words

_WEIGHT_IT = "Weight every sum over units by w: write a mean as w @ y / w.sum()."


def unweighted_sums(system: System, point: Point, lines: list[Line]) -> Iterator[Finding]:
    """Give units with weight 0 the values of others. If there are too few such, a third are given weight 0 first."""
    sample = fewer = system.sample
    rows, before = np.arange(len(sample.w)), point
    if np.mean(sample.w == 0) < 0.01 or np.sum(sample.w == 0) < 8:
        chosen = np.random.default_rng(0).permutation(len(rows)) < max(len(rows) // 3, 1)
        fewer = dataclasses.replace(sample, w=np.where(chosen, 0.0, sample.w))
        before = system.on(fewer).at(point.x)
    kept = np.flatnonzero(fewer.w > 0)
    rows[fewer.w == 0] = np.resize(kept, len(rows) - len(kept))
    after = system.on(fewer.holding([array[rows] for array in sample.data.units])).at(point.x)
    if (before.finite and after.finite and differs(before, after.whole.total)) or not point.scores.any():
        yield Finding(
            f"A unit with weight 0 still changes the total, so a sum at {lines_in_words(lines)} lacks the weights. "
            "A unit's score is the derivative in its weight, so the standard errors are wrong.",
            "w",
            _WEIGHT_IT,
        )


def divided_by_rows(system: System, point: Point, lines: list[Line]) -> Iterator[Finding]:
    """If the weights' scale does not matter, their scores sum to a multiple of the total, which is 0 at a root."""
    w = system.sample.w[system.sample.place.real]
    if np.any(np.abs(w @ point.scores) > 1e-3 * np.sqrt(point.spread) + 4 * np.abs(point.total)):
        yield Finding(
            f"A weighted sum is divided by the number of rows at {lines_in_words(lines)}, so a unit with weight 0 "
            "still counts, and the standard errors are wrong.",
            "w",
            "Divide it by w.sum().",
        )


def compared_gaps(system: System, point: Point, column: int, lines: list[Line]) -> Iterator[Finding]:
    """Give the missing cells values. If the total changes, they were not left out, and so stood for something."""
    sample = system.sample
    array, name = sample.data.units[column], sample.data.skeleton.names[column]
    gaps = np.isnan(array)
    known = array[~gaps] if not gaps.all() else np.zeros(1)
    for values in (np.resize(np.unique(known), array.shape), known.min() - 1, known.max() + 1):
        units = [np.where(gaps, values, array) if k == column else one for k, one in enumerate(sample.data.units)]
        filled = system.on(sample.holding(units)).at(point.x)
        if filled.finite and differs(point, filled.whole.total):
            yield Finding(
                f"'{name}' is missing in {rows_in_words(sample, gaps)}, and {lines_in_words(lines)} takes that for a "
                "value: any comparison with NaN is False, and NaN itself counts as True.",
                name,
                "Fill it in, give those rows weight 0, or say what missing means with jnp.isnan.",
            )
            return
