"""The guards against a sum over the rows, or a term such as a penalty, that lacks the weights.

A unit with weight 0 must have no effect, so a sum is tested by giving some units weight 0 and then changing their
values. A sum within a cluster rightly lacks the weights, and so does a factor that scales the whole equation.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._runtime.linear import decompose
from .._runtime.sample import Sample
from .._solvers.evaluations import EquationValues
from .._solvers.system import SystemPoint
from .._types import Flags, Floats, Ints
from .._user_lines import Line
from .guarded import Guarded
from .slips import Slip, differs, lines_in_words

# A weight times this is as good as 0 in a weighted sum, but its unit still passes a test of w > 0.
_NEARLY_NO_WEIGHT = 1e-14
# Rows that already have weight 0 can clear a suspect only if they are enough to show in a sum, by number and by share.
_FEWEST_WEIGHTLESS = 8
_LEAST_WEIGHTLESS_SHARE = 0.01
# Their values must then leave the sum of the squared scores as it is, but for rounding.
_SAME_SPREAD = 1e-9

# Fewer groups make no clusters, and are large enough to weight.
_FEWEST_GROUPS = 10
# A record's groups are never proposed as clusters, so they need only be enough to drop a third of them.
_FEWEST_GROUPS_OF_A_RECORD = 3
# Each column that is tried as the groups of a sum costs several evaluations.
_MOST_COLUMNS_TRIED = 4

# Two roots are the same within this many standard errors, and two variances within this share.
_SAME_ANSWER = 1e-6
# Newton stops at a total of this many standard deviations, well within `_SAME_ANSWER`. It starts near the root, so a
# few steps are enough.
_AT_ROOT = 1e-8
_MOST_NEWTON_STEPS = 8
# Directions in which the scores are smaller than this share of the largest are rounding.
_RANK_TOLERANCE = 1e-10

# A term without weights gets a warning only if its two readings give standard errors further apart than this share.
_SAME_ERROR = 0.02

_WEIGHT_IT = (
    "Weight a sum over all units, or over large groups, by w: write a mean as w @ y / w.sum(). Leave a sum within a "
    "cluster or matched set as it is, and pass cluster=. For a quantile, solve its equation with solver=eq.Smoothed()."
)


class _Grouping(NamedTuple):
    """A column of the data, read as the labels of groups."""

    name: str
    groups: Ints  # each unit's group, numbered from 0


class _DropTest(NamedTuple):
    """The test that takes away the weights of some units, and sees whether their values still matter."""

    guarded: Guarded
    x: Floats  # the estimate
    factor: float  # what a dropped unit's weight is multiplied by

    def reaches_across(self, groups: Ints, untouched: Sequence[str] = ()) -> bool:
        """Drop a third of the groups, and say whether their values, outside the `untouched` columns, still matter."""
        sample = self.guarded.sample
        count = groups.max() + 1
        dropped = np.zeros(len(sample.w), bool)
        dropped[sample.place.real] = np.random.default_rng(0).permutation(count)[groups] < max(count // 3, 1)
        fewer = dataclasses.replace(sample, w=np.where(dropped, self.factor * sample.w, sample.w))
        # The dropped rows take the values of their own first half, so that no row joins a group that counts.
        first_half = dropped & (np.cumsum(dropped) <= (dropped.sum() + 1) // 2)
        donors = first_half if dropped.sum() > 1 else ~dropped
        refilled = _refilled(fewer, dropped, donors)
        columns = zip(sample.data.skeleton.names, sample.data.units, refilled.data.units, strict=True)
        other = fewer.holding([old if name in untouched else new for name, old, new in columns])
        return _changes_the_answer(self.guarded, self.guarded.at(self.x, fewer), fewer, other)


def unweighted_sums(guarded: Guarded, point: EquationValues, lines: list[Line], masks_weights: bool) -> Iterator[Slip]:
    """Yield a slip if a sum at these lines lacks the weights, joins rows that are no cluster, or takes in padding."""
    sample = guarded.sample
    where = lines_in_words(lines)
    if not masks_weights and _weightless_rows_have_no_effect(guarded, point):
        return
    # A sum over the rows with w > 0 is unweighted too, and only a weight just above 0 shows that.
    test = _DropTest(guarded, point.x, factor=_NEARLY_NO_WEIGHT if masks_weights else 0.0)
    clusters = np.arange(sample.place.units) if sample.sampling.cluster is None else sample.sampling.cluster
    if test.reaches_across(clusters):
        within = _grouping_of_the_sum(test, clusters)
        record_fields = sample.data.record_fields
        if within is None or (within.name in record_fields and not _only_counts(test, clusters, within.name)):
            yield _lacks_weights(guarded, where, masks_weights)
            return
        if within.name not in record_fields and not _same_variance(sample, point.scores, within.groups):
            yield _lacks_clusters(within.name.removeprefix("model."), where)
    if _padding_enters(guarded, point):
        yield Slip(
            f"pad=True adds rows with weight 0 that repeat the last one, and they enter a sum at {where}, so the "
            "estimate is wrong.",
            "pad",
            "Leave out pad=True.",
        )


def term_without_weights(point: SystemPoint, inverse: Floats) -> Iterator[Slip]:
    """Yield a slip if the standard errors depend on whether a term without weights grows with the sample.

    Centring the scores takes such a term as fixed. That matters only where the rows differ in weight or size.
    """
    sampling = point.system.sample.sampling
    if sampling.factor is None and sampling.cluster is None:
        return
    scores = sampling.rows(point.scores)
    drift = sampling.drift(scores, point.unsmoothed_total)
    if not drift.any():
        return

    def standard_errors(centred: Floats) -> Floats:
        return np.linalg.norm(sampling.expand(centred) @ inverse.T, axis=0)

    sizes = sampling.rows(np.ones((len(point.scores), 1)))
    relative_sizes = sizes * sampling.n / (sampling.copies @ sizes)
    if_fixed = standard_errors(scores - drift)
    if_growing = standard_errors(scores - relative_sizes * drift)
    affected = np.flatnonzero(np.abs(if_growing - if_fixed) > _SAME_ERROR * if_fixed)
    if affected.size:
        k = affected[0]
        yield Slip(
            "The scores do not sum to 0, so a term such as a penalty lacks w. The weights or the clusters' sizes "
            f"differ, and the standard error of {point.system.names[k]} is {if_fixed[k]:.3g} only if that "
            f"term is the same in every sample. If it grows with the sample, it is {if_growing[k]:.3g}.",
            "w",
            "Write the term for one unit, and multiply it by w.sum().",
        )


def _lacks_weights(guarded: Guarded, where: str, masks_weights: bool) -> Slip:
    weight = "near 0" if masks_weights else "0"
    what = "total" if guarded.is_solved else "statistic"
    return Slip(
        f"A unit with weight {weight} still changes the {what}, so a sum at {where} lacks "
        "the weights. A unit's score is the derivative in its weight, so the standard errors leave out that "
        "sum's own sampling error.",
        "w",
        _WEIGHT_IT,
    )


def _lacks_clusters(name: str, where: str) -> Slip:
    argument = "its values as cluster=" if "." in name else f"cluster='{name}'"
    return Slip(
        f"A sum at {where} joins the rows that share a value of '{name}', but the standard errors take those rows as "
        "independent.",
        name,
        f"Pass {argument}, and leave that sum without w.",
    )


def _weightless_rows_have_no_effect(guarded: Guarded, point: EquationValues) -> bool:
    """Say whether enough rows have weight 0, and other values in them change nothing. That takes one evaluation."""
    sample = guarded.sample
    weightless = sample.w == 0
    if weightless.sum() < max(_FEWEST_WEIGHTLESS, _LEAST_WEIGHTLESS_SHARE * len(weightless)) or not point.scores.any():
        return False
    after = guarded.at(point.x, _refilled(sample, weightless, donors=~weightless))
    if not after.finite or differs(point, after.whole.total):
        return False
    return np.allclose(after.spread, point.spread, rtol=_SAME_SPREAD, atol=0)


def _only_counts(test: _DropTest, clusters: Ints, field: str) -> bool:
    """Say whether a sum within the groups of a record's `field` reads nothing but that record.

    Such groups, as the slots of risk sets, are no clusters. But Efron's method rightly counts the ties in them.
    """
    data = test.guarded.sample.data
    record = field.rpartition(".")[0]
    fields = [name for name in data.record_fields if name.rpartition(".")[0] == record]
    return len(fields) < len(data.units) and not test.reaches_across(clusters, untouched=fields)


def _padding_enters(guarded: Guarded, point: EquationValues) -> bool:
    """Say whether other values in the rows of padding change the estimate."""
    sample = guarded.sample
    padding = np.arange(len(sample.w)) >= sample.place.units
    if not padding.any():
        return False
    return _changes_the_answer(guarded, point, sample, _refilled(sample, padding, donors=sample.w > 0))


def _refilled(sample: Sample, rows: Flags, donors: Flags) -> Sample:
    """Return the sample with the values of the `donors` in these `rows`, repeated as often as needed."""
    return sample.with_copies(np.flatnonzero(rows), np.resize(np.flatnonzero(donors), rows.sum()))


def _changes_the_answer(guarded: Guarded, before: EquationValues, sample: Sample, other: Sample) -> bool:
    """Say whether two samples with the same weights give different estimates. `before` is evaluated on the first."""
    after = guarded.at(before.x, other)
    if not (before.finite and after.finite and differs(before, after.whole.total)):
        return False
    if not guarded.is_solved:
        return True
    # The influence functions are the root's derivatives, so what never moves the root leaves the sandwich alone too.
    root = _towards_root(guarded, before, sample)
    if root is not before:
        after = guarded.at(root.x, other)
    if not after.finite:
        return False
    counted = sample.w[sample.place.real] > 0
    return not np.allclose(_unscaled(root, counted), _unscaled(after, counted), rtol=_SAME_ANSWER, atol=_SAME_ANSWER)


def _towards_root(guarded: Guarded, point: EquationValues, sample: Sample) -> EquationValues:
    """Take Newton's steps from `point` while they work, and return the last finite point."""
    if len(point.total) != len(point.x):  # GMM's equations have no root
        return point
    for _ in range(_MOST_NEWTON_STEPS):
        parts = decompose(point.jacobian)
        if parts.rank < len(point.x) or np.all(np.abs(point.total) <= _AT_ROOT * np.sqrt(point.spread)):
            break
        following = guarded.at(point.x - parts.inverse @ point.total, sample)
        if not following.finite:
            break
        point = following
    return point


def _unscaled(point: EquationValues, counted: Flags) -> Floats:
    """Return the total as a combination of the units' scores, and then any rest.

    No scaling or mixing of the equations changes that combination.
    """
    scale = np.where(point.spread > 0, np.sqrt(point.spread), 1.0)
    scores = np.nan_to_num(point.scores[counted]) / scale
    total = point.total / scale
    combination, *_ = np.linalg.lstsq(scores.T, total, rcond=_RANK_TOLERANCE)
    return np.concatenate([combination, total - combination @ scores])


def _grouping_of_the_sum(test: _DropTest, clusters: Ints) -> _Grouping | None:
    """Return a column of labels that the sum stays within, trying those with the most groups first."""
    candidates = _groupings_of_clusters(test.guarded.sample, clusters)
    finest_first = sorted(candidates, key=lambda grouping: -grouping.groups.max())
    for grouping in finest_first[:_MOST_COLUMNS_TRIED]:
        if not test.reaches_across(grouping.groups):
            return grouping
    return None


def _groupings_of_clusters(sample: Sample, clusters: Ints) -> Iterator[_Grouping]:
    """Yield the columns of whole numbers whose groups are made of whole clusters, and are fewer than those."""
    cluster_count = clusters.max() + 1
    record_fields = sample.data.record_fields
    for name, array in zip(sample.data.skeleton.names, sample.data.units, strict=True):
        if array.ndim != 1 or not np.isfinite(array).all() or np.any(array % 1):
            continue
        groups, _ = pd.factorize(array[sample.place.real])
        keeps_clusters_whole = len(set(zip(clusters, groups, strict=True))) == cluster_count
        fewest = _FEWEST_GROUPS_OF_A_RECORD if name in record_fields else _FEWEST_GROUPS
        if fewest <= groups.max() + 1 < cluster_count and keeps_clusters_whole:
            yield _Grouping(name, groups)


def _same_variance(sample: Sample, scores: Floats, groups: Ints) -> bool:
    """Say whether clustering by `groups` would change nothing, as where one row has its matched set's whole score."""
    sampling = sample.sampling
    rows = sampling.expand(sampling.rows(scores))
    by_group = pd.DataFrame(sampling.own_weights[:, None] * scores).groupby(groups).sum().to_numpy()
    return bool(np.allclose((rows**2).sum(axis=0), (by_group**2).sum(axis=0), rtol=_SAME_ANSWER, atol=0))
