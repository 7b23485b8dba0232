"""Where a function uses its number of rows: Python works that out while tracing, so only a constant shows it."""

import collections

import numpy as np

from .._runtime.internals import Flow, Step
from .._source import Line, users_line


def may_know(flow: Flow, rows: int) -> bool:
    """Whether the user's own lines handle whole columns."""
    whole = (step for step in flow.steps if any(rows in value.shape for value in (*step.inputs, *step.outputs)))
    return any(users_line(step.frames()) for step in whole)


def lines_that_differ(flow: Flow, longer: Flow | None) -> list[Line]:
    """Between the same function's steps for two numbers of rows."""
    if longer is None:
        return []
    return list(dict.fromkeys(line for line, _ in _constants(flow) - _constants(longer)))


def _constants(flow: Flow) -> collections.Counter[tuple[Line, str]]:
    found = [(step, numbers) for step in flow.steps if (numbers := _numbers_in(step))]
    lines = [(users_line(step.frames(), directly=True), repr(numbers)) for step, numbers in found]
    return collections.Counter((line, numbers) for line, numbers in lines if line)


def _numbers_in(step: Step) -> list[object]:
    if step.name == "slice":  # one that runs to the end is the same at any length
        starts, limits, shape = step.params["start_indices"], step.params["limit_indices"], step.inputs[0].shape
        cuts = zip(starts, limits, shape, strict=True)
        return [(start, limit if limit < size else "end") for start, limit, size in cuts]
    if step.name == "iota":
        return ["places", step.params["shape"][step.params["dimension"]]] * (step.outputs[0].kind == "f")
    if step.name == "add" and step.outputs[0].kind == "i":  # as JAX wraps a negative index
        return []
    constants = [value.constant for value in step.inputs if value.kind in ("f", "i") and value.constant is not None]
    return [(*np.ravel(one)[:2].tolist(), float(np.min(one)), float(np.max(one))) for one in constants if np.size(one)]
