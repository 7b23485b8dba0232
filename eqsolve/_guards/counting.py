"""Totals in which a weight is not the number of times that its unit counts."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from .._errors import EqsolveError
from .._solvers.evaluations import Values
from .._solvers.system import Point
from .._source import Line
from .._types import Floats
from .findings import Finding, differs, lines_in_words
from .reading import Suspects
from .subject import Subject

_NUDGE = 0.01
_SAME_ERROR = 0.02
_FEWEST_SCORES = 8  # to tell a unit's effect on its own score from its effect through the nuisances


def divided_by_rows(subject: Subject, point: Values, found: Suspects) -> Iterator[Finding]:
    """If the weights' scale does not matter, their scores sum to 0, or to a multiple of an equation's total.

    An average inside another sum moves the estimate once there are weights. One at the end only shifts the scores.
    """
    sample, sampling, inside = subject.sample, subject.sample.sampling, found.over_rows
    are_plain_rows = sampling.factor is None and sampling.cluster is None and np.all(sampling.copies == 1)
    if are_plain_rows and not found.masks_weights:
        return  # that number is then the units' in every resample, and centred scores are right
    w = sample.w[sample.place.real]
    allowed = np.sqrt(point.spread) * (1e-3 if inside else 0.1 * np.sqrt(w.sum()))
    if np.any(np.abs(w[w > 0] @ point.scores[w > 0]) > allowed + 4 * np.abs(point.total) * subject.is_solved):
        yield Finding(
            f"A weighted sum is divided by the number of rows at {lines_in_words(inside or found.ends_over_rows)}, "
            "which does not grow with their weights. So the result is wrong under weights, clusters or resampling.",
            "w",
            "Divide it by w.sum().",
        )


def term_without_weights(point: Point, inverse: Floats) -> Iterator[Finding]:
    """Centring takes such a term as fixed. Where rows differ in weight, it matters whether that is so."""
    sampling = point.system.sample.sampling
    if sampling.factor is None and sampling.cluster is None:
        return
    scores = sampling.rows(point.scores)
    drift = sampling.drift(scores, point.unsmoothed_total)
    if not drift.any():
        return
    sizes = sampling.rows(np.ones((len(point.scores), 1)))
    shares = sizes * sampling.n / (sampling.copies @ sizes)
    fixed, growing = (np.linalg.norm(sampling.expand(scores - by * drift) @ inverse.T, axis=0) for by in (1, shares))
    if (differ := np.flatnonzero(np.abs(growing - fixed) > _SAME_ERROR * fixed)).size:
        yield Finding(
            "The scores do not sum to 0, so a term such as a penalty lacks w. The weights or the clusters' sizes "
            f"differ, and the standard error of {point.system.names[differ[0]]} is {fixed[differ[0]]:.3g} only if that "
            f"term is the same in every sample. If it grows with the sample, it is {growing[differ[0]]:.3g}.",
            "w",
            "Write the term for one unit, and multiply it by w.sum().",
        )


def padded_length(subject: Subject, point: Values, lines: list[Line]) -> Iterator[Finding]:
    """Pad further. A mere scale moves an equation's total only in proportion to what is left of it at the root."""
    sample, total = subject.sample, point.whole.total
    with contextlib.suppress(EqsolveError):  # it may work at this length only, as its author must then know
        total = subject.code.run(subject.total, *subject.arguments(point.x, sample.padded_further()))[0]
    if total.shape != point.whole.total.shape:
        return
    is_rescaled = subject.is_solved & (np.abs(total - point.whole.total) <= 2 * np.abs(point.whole.total))
    if differs(point, np.where(is_rescaled, point.whole.total, total)):
        yield Finding(
            f"The number of rows is used at {lines_in_words(lines)}, but with pad=True that is {sample.place.rows} "
            f"and not {sample.place.units}, so the estimate is wrong.",
            "pad",
            "Use w.sum() for the number of units, or leave out pad=True.",
        )


def weighted_twice(subject: Subject, point: Values, lines: list[Line]) -> Iterator[Finding]:
    growth = _growth_in_own_weight(subject, point)
    if subject.sample.sampling.cluster is None:
        is_wrong = np.any(np.abs(growth) > 0.25) and _tells_twins_from_a_double(subject, point)
    else:
        is_wrong = np.any(growth > 0.5)
    if is_wrong:
        yield Finding(
            f"At {lines_in_words(lines)} a unit's weight enters its own term twice, or not as a plain factor. "
            "A unit's score is the derivative in its weight, so the standard errors are wrong.",
            "w",
            "Multiply each term by w just once, and keep w out of any sum within a cluster. Other weights belong in "
            "the data. To leave a unit out, subtract 1 from its weight.",
        )


def _growth_in_own_weight(subject: Subject, point: Values) -> Floats:
    """For each equation, the typical elasticity of a unit's or cluster's score: near 0, but 1 under a square."""
    sample, sampling = subject.sample, subject.sample.sampling
    signs = np.random.default_rng(0).permutation(len(sampling.copies)) % 2 * 2 - 1
    w = sample.w.copy()
    w[sample.place.real] *= 1 + _NUDGE * (signs if sampling.cluster is None else signs[sampling.cluster])
    nudged = subject.at(point.x, dataclasses.replace(sample, w=w))
    before, after = sampling.rows(point.scores), sampling.rows(nudged.scores)
    growth = np.zeros(len(point.total))
    for k, (old, new) in enumerate(zip(before.T, after.T, strict=True)):
        counts = np.abs(old) > 1e-6 * np.abs(old).max()
        if counts.sum() >= _FEWEST_SCORES:
            growth[k] = np.median(signs[counts] * (new[counts] / old[counts] - 1)) / _NUDGE
    return growth


def _tells_twins_from_a_double(subject: Subject, point: Values) -> bool:
    """Two equal rows with weight 1 each must give what one gives with weight 2."""
    sample = subject.sample
    counted = np.flatnonzero(sample.w > 0)
    twins, originals = counted[1::4], counted[0::4][: len(counted[1::4])]
    apart = sample.with_copies(twins, originals)
    w = sample.w.copy()
    w[originals], w[twins] = w[originals] + w[twins], 0.0
    first, second = subject.at(point.x, apart), subject.at(point.x, dataclasses.replace(apart, w=w))
    return first.finite and second.finite and differs(first, second.whole.total)
