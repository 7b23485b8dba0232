"""The guards against a use of the number of rows, where the sum of the weights is meant.

The number of rows does not grow with the weights, and under `pad=True` it is not even the number of units. Python
works it out while tracing, so among the traced steps only a constant shows it.
"""

import collections
import contextlib
from collections.abc import Iterator

import numpy as np

from .._errors import EqsolveError
from .._runtime.internals import Flow, Step
from .._solvers.evaluations import EquationValues
from .._user_lines import Line, users_line
from .guarded import Guarded
from .slips import Slip, differs, lines_in_words
from .suspects import Suspects

# An average inside another sum moves the estimate once there are weights. So the scores must then sum to 0 closely:
# within this share of the total's standard deviation.
_SUM_IF_INSIDE = 1e-3
# An average at the end only shifts the scores. Their mean may be this share of their size, which is 1% of the variance.
_MEAN_IF_AT_THE_END = 0.1
# The scores of a right equation sum to its total times its degree in the weights, which is taken to be at most this.
_HIGHEST_DEGREE = 4
# A factor on the whole equation changes the total only in proportion to what is left of it at the root.
_LARGEST_RESCALING = 2


def divided_by_rows(guarded: Guarded, point: EquationValues, suspects: Suspects) -> Iterator[Slip]:
    """Yield a slip if the result depends on the scale of the weights, as when a weighted sum is divided by the rows.

    Where that scale does not matter, the scores sum to 0, or to a multiple of an equation's total.
    """
    sample = guarded.sample
    sampling = sample.sampling
    are_plain_rows = sampling.factor is None and sampling.cluster is None and np.all(sampling.copies == 1)
    if are_plain_rows and not suspects.masks_weights:
        return  # the rows are then as many as the units in every resample, and centred scores are right
    w = sample.w[sample.place.real]
    share = _SUM_IF_INSIDE if suspects.inner_averages else _MEAN_IF_AT_THE_END * np.sqrt(w.sum())
    allowed = np.sqrt(point.spread) * share
    if guarded.is_solved:
        allowed = allowed + _HIGHEST_DEGREE * np.abs(point.total)
    sum_of_scores = w[w > 0] @ point.scores[w > 0]
    if np.any(np.abs(sum_of_scores) > allowed):
        where = lines_in_words(suspects.inner_averages or suspects.final_averages)
        yield Slip(
            f"A weighted sum is divided by the number of rows at {where}, "
            "which does not grow with their weights. So the result is wrong under weights, clusters or resampling.",
            "w",
            "Divide it by w.sum().",
        )


def padded_length(guarded: Guarded, point: EquationValues, lines: list[Line]) -> Iterator[Slip]:
    """Yield a slip if more padding changes the total, other than by a factor that leaves the root where it is."""
    sample = guarded.sample
    total = point.whole.total
    padded_total = total
    with contextlib.suppress(EqsolveError):  # it may work at this length only, as its author must then know
        arguments = guarded.arguments(point.x, sample.padded_further())
        padded_total, _ = guarded.code.run(guarded.total, *arguments)
    if padded_total.shape != total.shape:
        return
    if guarded.is_solved:
        is_rescaled = np.abs(padded_total - total) <= _LARGEST_RESCALING * np.abs(total)
        padded_total = np.where(is_rescaled, total, padded_total)
    if differs(point, padded_total):
        yield Slip(
            f"The number of rows is used at {lines_in_words(lines)}, but with pad=True that is {sample.place.rows} "
            f"and not {sample.place.units}, so the estimate is wrong.",
            "pad",
            "Use w.sum() for the number of units, or leave out pad=True.",
        )


def handles_whole_columns(flow: Flow, rows: int) -> bool:
    """Say whether the user's own lines handle arrays with an axis of all the rows, and so can know their number."""
    for step in flow.steps:
        has_all_rows = any(rows in value.shape for value in (*step.inputs, *step.outputs))
        if has_all_rows and users_line(step.frames()):
            return True
    return False


def lines_that_differ(flow: Flow, longer: Flow | None) -> list[Line]:
    """Return the user's lines whose constants change when the same function is traced with more rows."""
    if longer is None:
        return []
    changed = _constants(flow) - _constants(longer)
    return list(dict.fromkeys(line for line, _ in changed))


def _constants(flow: Flow) -> collections.Counter[tuple[Line, str]]:
    """Count how often each of the user's lines has a step with certain constants."""
    counts = collections.Counter[tuple[Line, str]]()
    for step in flow.steps:
        numbers = _numbers_in(step)
        if numbers and (line := users_line(step.frames(), directly=True)):
            counts[line, repr(numbers)] += 1
    return counts


def _numbers_in(step: Step) -> list[object]:
    """Return those constants of a step that would be the same at any length, unless the user used that length."""
    if step.name == "slice":  # one that runs to the end is the same at any length
        cuts = zip(step.params["start_indices"], step.params["limit_indices"], step.inputs[0].shape, strict=True)
        return [(start, limit if limit < size else "end") for start, limit, size in cuts]
    if step.name == "iota":  # integers only index the rows, but floats may span a range, as in `linspace`
        length = step.params["shape"][step.params["dimension"]]
        return ["places", length] if step.outputs[0].kind == "f" else []
    if step.name == "add" and step.outputs[0].kind == "i":  # JAX adds the length to wrap a negative index
        return []
    summaries: list[object] = []
    for value in step.inputs:
        constant = value.constant
        if value.kind in ("f", "i") and constant is not None and np.size(constant):
            # A summary, since an array of one repeated number must count as the same at any length.
            summaries.append((*np.ravel(constant)[:2].tolist(), float(np.min(constant)), float(np.max(constant))))
    return summaries
