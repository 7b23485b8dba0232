"""The guard against a unit's weight that enters its own term twice, or not as a plain factor.

A weight must be the number of times that its unit counts, because the unit's score is the derivative in that weight.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._runtime.internals import Step, Value
from .._solvers.evaluations import EquationValues
from .._types import Floats
from .._user_lines import Line, users_line
from .guarded import Guarded
from .slips import Slip, differs, lines_in_words

# The names of JAX's primitives. The last group holds their beginnings.
_PRODUCTS = ("mul", "dot_general")
_CURVED = {"integer_pow", "pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic", "tanh"}
_ACROSS_ROWS = ("reduce_", "cum", "arg", "sort", "scatter", "dot_general", "top_k")

# The share by which each weight is moved, to take a finite difference of its score.
_NUDGE = 0.01
# The elasticity of a score in its own weight is near 0 for a plain factor, 1 for a square and −1/2 for a square root.
# Each limit lies halfway to a slip. Without clusters a second test follows, so that limit can be the lower one.
_ELASTICITY_OF_UNITS = 0.25
_ELASTICITY_OF_CLUSTERS = 0.5
# A score below this share of the largest is mostly rounding, so its ratio says nothing.
_NEGLIGIBLE_SCORE = 1e-6
# Fewer scores cannot tell a unit's effect on its own score from its effect through the nuisances.
_FEWEST_SCORES = 8


def suspect_lines(steps: list[Step], w: Value) -> list[Line]:
    """Follow each row's own weight through the steps, and return the user's lines where it may meet itself again."""
    holders = {w}  # the arrays in which each row holds its own weight
    lines = []
    for step in steps:
        holding = [value in holders for value in step.inputs]
        if not any(holding):
            continue
        if step.name == "loop":
            holders.update(_holders_in_loop(step, holding, w))
            continue
        rows = w.shape[0]
        is_twice = all(holding) if step.name in _PRODUCTS else step.name in _CURVED
        # Two axes of rows mean a copy of the weights for each unit, as to leave that unit out.
        is_for_each = bool(step.outputs) and step.outputs[0].shape.count(rows) > 1
        if (is_twice or is_for_each) and (line := users_line(step.frames())):
            lines.append(line)
        if _keeps_own_weights(step, rows):
            holders.update(step.outputs)
    return lines


def _holders_in_loop(step: Step, holding: list[bool], w: Value) -> list[Value]:
    """Return the values of a loop that may hold the rows' own weights, given which of its inputs do."""
    # A scan's body takes its inputs in their order.
    holders = [inner for inner, holds in zip(step.outputs, holding, strict=False) if holds and inner.shape]
    if users_line(step.frames(), directly=True):  # the user's own loop may run over the units
        holders += [value for value in step.outputs if value.shape[:1] == w.shape]
    return holders


def _keeps_own_weights(step: Step, rows: int) -> bool:
    """Say whether the rows of a step's result still hold their own weights."""
    if not step.name.startswith(_ACROSS_ROWS):
        return True
    keeps_rows = rows in step.outputs[0].shape
    if step.name == "scatter-add" or (step.name == "dot_general" and keeps_rows):
        # A sum by group that the user writes may be over a cluster, whose weight is then its rows' own.
        return users_line(step.frames(), directly=True) is not None
    return step.name == "reduce_sum" and keeps_rows


def weighted_twice(guarded: Guarded, point: EquationValues, lines: list[Line]) -> Iterator[Slip]:
    """Yield a slip if a unit's or a cluster's score changes with its own weight."""
    elasticity = _elasticity_in_own_weight(guarded, point)
    if guarded.sample.sampling.cluster is None:
        is_wrong = np.any(np.abs(elasticity) > _ELASTICITY_OF_UNITS) and _tells_twins_from_a_double(guarded, point)
    else:
        is_wrong = np.any(elasticity > _ELASTICITY_OF_CLUSTERS)
    if is_wrong:
        yield Slip(
            f"At {lines_in_words(lines)} a unit's weight enters its own term twice, or not as a plain factor. "
            "A unit's score is the derivative in its weight, so the standard errors are wrong.",
            "w",
            "Multiply each term by w just once, and keep w out of any sum within a cluster. Other weights belong in "
            "the data. To leave a unit out, subtract 1 from its weight.",
        )


def _elasticity_in_own_weight(guarded: Guarded, point: EquationValues) -> Floats:
    """Return for each equation the median elasticity of a unit's or a cluster's score in its own weight."""
    sample = guarded.sample
    sampling = sample.sampling
    # Half of the weights go up and half go down, so one evaluation serves all, and sums over the units barely move.
    signs = np.random.default_rng(0).permutation(len(sampling.copies)) % 2 * 2 - 1
    signs_by_unit = signs if sampling.cluster is None else signs[sampling.cluster]
    w = sample.w.copy()
    w[sample.place.real] *= 1 + _NUDGE * signs_by_unit
    nudged = guarded.at(point.x, dataclasses.replace(sample, w=w))
    before = sampling.rows(point.scores)
    after = sampling.rows(nudged.scores)
    elasticity = np.zeros(len(point.total))
    for k, (old, new) in enumerate(zip(before.T, after.T, strict=True)):
        usable = np.abs(old) > _NEGLIGIBLE_SCORE * np.abs(old).max()
        if usable.sum() >= _FEWEST_SCORES:
            elasticity[k] = np.median(signs[usable] * (new[usable] / old[usable] - 1)) / _NUDGE
    return elasticity


def _tells_twins_from_a_double(guarded: Guarded, point: EquationValues) -> bool:
    """Say whether two equal rows with weight 1 each give another total than one such row with weight 2."""
    sample = guarded.sample
    counted = np.flatnonzero(sample.w > 0)
    # In each four units, the second becomes a twin of the first.
    twins = counted[1::4]
    originals = counted[0::4][: len(twins)]
    with_twins = sample.with_copies(twins, originals)
    merged_weights = sample.w.copy()
    merged_weights[originals] += merged_weights[twins]
    merged_weights[twins] = 0.0
    apart = guarded.at(point.x, with_twins)
    merged = guarded.at(point.x, dataclasses.replace(with_twins, w=merged_weights))
    return apart.finite and merged.finite and differs(apart, merged.whole.total)
