"""A sum over rows that lacks the weights. Within a cluster, or as a scale for the whole equation, that is right."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._runtime.linear import decompose
from .._runtime.sample import Sample
from .._solvers.evaluations import Values
from .._source import Line
from .._types import Flags, Floats, Ints
from .findings import Finding, differs, lines_in_words
from .subject import Subject

_FEWEST_GROUPS = 10  # fewer make no clusters, and are large enough to weight
_MOST_COLUMNS_TRIED, _MOST_STEPS = 4, 8
_WEIGHT_IT = (
    "Weight a sum over all units, or over large groups, by w: write a mean as w @ y / w.sum(). Leave a sum within a "
    "cluster or matched set as it is, and pass cluster=. For a quantile, solve its equation with solver=eq.Smoothed()."
)


def unweighted_sums(subject: Subject, point: Values, lines: list[Line], masks_weights: bool) -> Iterator[Finding]:
    sample, where = subject.sample, lines_in_words(lines)
    if not masks_weights and _weightless_rows_are_idle(subject, point):
        return
    # A sum over those with w > 0 is unweighted too.
    probe = _Probe(subject, point, weight=1e-14 if masks_weights else 0.0)
    own = np.arange(sample.place.units) if sample.sampling.cluster is None else sample.sampling.cluster
    if probe.reaches_across(own):
        name, groups = _groups_summed_within(probe, own)
        if groups is None or (name in sample.data.record_fields and not _only_counts(probe, own, name)):
            what = "total" if subject.is_solved else "statistic"
            yield Finding(
                f"A unit with weight {'near ' * masks_weights}0 still changes the {what}, so a sum at {where} lacks "
                "the weights. A unit's score is the derivative in its weight, so the standard errors leave out that "
                "sum's own sampling error.",
                "w",
                _WEIGHT_IT,
            )
            return
        if name not in sample.data.record_fields and not _same_variance(sample, point.scores, groups):
            yield _unclustered(name.removeprefix("model."), where)
    if _padding_enters(subject, point):
        yield Finding(
            f"pad=True adds rows with weight 0 that repeat the last one, and they enter a sum at {where}, so the "
            "estimate is wrong.",
            "pad",
            "Leave out pad=True.",
        )


def _weightless_rows_are_idle(subject: Subject, point: Values) -> bool:
    """The quick proof of innocence, where there are such rows: other values in them change nothing."""
    sample = subject.sample
    weightless = sample.w == 0
    if weightless.sum() < max(8, 0.01 * len(weightless)) or not point.scores.any():
        return False
    after = subject.at(point.x, _refilled(sample, weightless, ~weightless))
    return after.finite and not differs(point, after.whole.total) and np.allclose(after.spread, point.spread, 1e-9, 0)


def _unclustered(name: str, where: str) -> Finding:
    argument = "its values as cluster=" if "." in name else f"cluster='{name}'"
    return Finding(
        f"A sum at {where} joins the rows that share a value of '{name}', but the standard errors take those rows as "
        "independent.",
        name,
        f"Pass {argument}, and leave that sum without w.",
    )


class _Probe(NamedTuple):
    subject: Subject
    point: Values
    weight: float  # what a dropped unit's weight is multiplied by

    def reaches_across(self, groups: Ints, untouched: Sequence[str] = ()) -> bool:
        """Drop a third of the groups. Do their values, apart from those columns', then matter to the rest?"""
        sample, count = self.subject.sample, groups.max() + 1
        dropped = np.zeros(len(sample.w), bool)
        dropped[sample.place.real] = np.random.default_rng(0).permutation(count)[groups] < max(count // 3, 1)
        fewer = dataclasses.replace(sample, w=np.where(dropped, self.weight * sample.w, sample.w))
        # From among themselves, so that no row joins a group that counts.
        donors = dropped & (np.cumsum(dropped) <= (dropped.sum() + 1) // 2) if dropped.sum() > 1 else ~dropped
        columns = zip(
            sample.data.skeleton.names, sample.data.units, _refilled(fewer, dropped, donors).data.units, strict=True
        )
        other = fewer.holding([old if name in untouched else new for name, old, new in columns])
        return _changes_the_answer(self.subject, self.subject.at(self.point.x, fewer), fewer, other)


def _only_counts(probe: _Probe, own: Ints, field: str) -> bool:
    """A record's groups, such as the slots of risk sets, are no clusters. But Efron's method rightly counts ties."""
    record = field.rpartition(".")[0]
    fields = [name for name in probe.subject.sample.data.record_fields if name.rpartition(".")[0] == record]
    return len(fields) < len(probe.subject.sample.data.units) and not probe.reaches_across(own, untouched=fields)


def _padding_enters(subject: Subject, point: Values) -> bool:
    sample = subject.sample
    padding = np.arange(len(sample.w)) >= sample.place.units
    return bool(padding.any()) and _changes_the_answer(subject, point, sample, _refilled(sample, padding, sample.w > 0))


def _refilled(sample: Sample, rows: Flags, donors: Flags) -> Sample:
    return sample.with_copies(np.flatnonzero(rows), np.resize(np.flatnonzero(donors), rows.sum()))


def _changes_the_answer(subject: Subject, before: Values, sample: Sample, other: Sample) -> bool:
    """Whether two samples with the same weights give different estimates. `before` is evaluated on the first."""
    after = subject.at(before.x, other)
    if not (before.finite and after.finite and differs(before, after.whole.total)):
        return False
    if not subject.is_solved:
        return True
    # The influence functions are the root's derivatives, so what never moves the root leaves the sandwich too.
    root = _towards_root(subject, before, sample)
    after = after if root is before else subject.at(root.x, other)
    counted = sample.w[sample.place.real] > 0
    return after.finite and not np.allclose(_unscaled(root, counted), _unscaled(after, counted), 1e-6, 1e-6)


def _towards_root(subject: Subject, point: Values, sample: Sample) -> Values:
    for _ in range(_MOST_STEPS if len(point.total) == len(point.x) else 0):
        parts = decompose(point.jacobian)
        if parts.rank < len(point.x) or np.all(np.abs(point.total) <= 1e-8 * np.sqrt(point.spread)):
            break
        following = subject.at(point.x - parts.inverse @ point.total, sample)
        if not following.finite:
            break
        point = following
    return point


def _unscaled(point: Values, counted: Flags) -> Floats:
    """The total as a combination of the units' scores, which no mixing of the equations changes; then any rest."""
    scale = np.where(point.spread > 0, np.sqrt(point.spread), 1.0)
    scores, total = np.nan_to_num(point.scores[counted]) / scale, point.total / scale
    combination = np.linalg.lstsq(scores.T, total, rcond=1e-10)[0]
    return np.concatenate([combination, total - combination @ scores])


def _groups_summed_within(probe: _Probe, own: Ints) -> tuple[str, Ints | None]:
    """A column of labels whose groups hold the sum, and each of which is made of whole clusters."""
    sample, candidates = probe.subject.sample, []
    record_fields = sample.data.record_fields
    for name, array in zip(sample.data.skeleton.names, sample.data.units, strict=True):
        if array.ndim == 1 and np.isfinite(array).all() and not np.any(array % 1):
            groups = pd.factorize(array[sample.place.real])[0]
            is_coarser = len(set(zip(own, groups, strict=True))) == own.max() + 1
            fewest = 3 if name in record_fields else _FEWEST_GROUPS
            if fewest <= groups.max() + 1 <= own.max() and is_coarser:
                candidates.append((name, groups))
    for name, groups in sorted(candidates, key=lambda one: -one[1].max())[:_MOST_COLUMNS_TRIED]:
        if not probe.reaches_across(groups):
            return name, groups
    return "", None


def _same_variance(sample: Sample, scores: Floats, groups: Ints) -> bool:
    """As where one row carries the whole score of its matched set."""
    sampling = sample.sampling
    rows = sampling.expand(sampling.rows(scores))
    by_group = pd.DataFrame(sampling.own_weights[:, None] * scores).groupby(groups).sum().to_numpy()
    return bool(np.allclose((rows**2).sum(axis=0), (by_group**2).sum(axis=0), 1e-6, 0))
