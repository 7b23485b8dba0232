"""Following the axes of arrays that lie on a grid, to where two grids meet slot by slot."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from .._runtime.data import Packed
from .._runtime.internals import Flow, Step, Value
from .._runtime.marks import ON_GRID
from .._source import Line, describe_line, users_line

Grid = tuple[int, ...]  # the positions of its arrays among the shared ones
Axes = list[Grid | None]
# Each keeps its axes where they are. Any other step forgets them, so that a lookup from one grid to another is free.
_SLOT_BY_SLOT = {"add", "add_any", "sub", "mul", "div", "pow", "max", "min", "select_n", "and", "or", "clamp"}
_SLOT_BY_SLOT |= {"lt", "le", "gt", "ge", "eq", "ne", "concatenate"}
_OF_ONE_ARRAY = {"neg", "abs", "exp", "expm1", "log", "log1p", "sqrt", "square", "logistic", "integer_pow", "not"}
_OF_ONE_ARRAY |= {"convert_element_type", "copy", "name", "stop_gradient", "slice", "pad", "rev", "scatter"}
_OF_ONE_ARRAY |= {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}


class Meeting(NamedTuple):
    line: Line
    grids: tuple[Grid, ...]


def refuse_unlike(meetings: list[Meeting], data: Packed) -> None:
    for meeting in unlike(meetings, data):
        raise DataError(
            f"The slots of two different grids are combined at {describe_line(meeting.line)}. They are equally many, "
            "but are not at the same times. Put both on one grid, as RiskSets.of(..., exact=True) does for tables "
            "with the same times, or look one up at the other's times with jnp.searchsorted."
        )


def unlike(meetings: list[Meeting], data: Packed) -> list[Meeting]:
    def same(one: Grid, other: Grid) -> bool:
        return all(np.array_equal(data.shared[a], data.shared[b]) for a, b in zip(one, other, strict=False))

    return [one for one in meetings if not all(same(one.grids[0], other) for other in one.grids[1:])]


def meetings_in(flow: Flow, shared: list[Value]) -> list[Meeting]:
    marked = {step.outputs[0] for step in flow.steps if step.name == "name" and step.params["name"] == ON_GRID}
    marks = {
        step.outputs[0]: tuple(map(shared.index, step.inputs[1:]))
        for step in flow.steps
        if step.name == "optimization_barrier" and step.inputs[0] in marked and set(step.inputs[1:]) <= set(shared)
    }
    if len(set(marks.values())) < 2:
        return []
    follower = _Follower({shared[position]: [grid] for grid in marks.values() for position in grid}, marks)
    for step in flow.steps:
        follower.follow(step)
    return list(dict.fromkeys(follower.meetings))


class _Follower:
    def __init__(self, axes: dict[Value, Axes], marks: dict[Value, Grid]) -> None:
        self._axes, self._marks = axes, marks
        self.meetings: list[Meeting] = []

    def follow(self, step: Step) -> None:
        given = [self._axes.get(value, [None] * len(value.shape)) for value in step.inputs]
        if step.outputs and step.outputs[0] in self._marks:
            first = self._joined(step, [self._marks[step.outputs[0]], given[0][0]])
            self._axes[step.outputs[0]] = [first, *given[0][1:]]
        elif any(map(any, given)) and step.outputs:
            shape, axes = step.outputs[0].shape, self._after(step, given)
            if len(axes) == len(shape):
                self._axes[step.outputs[0]] = [grid if n > 1 else None for grid, n in zip(axes, shape, strict=True)]

    def _after(self, step: Step, given: list[Axes]) -> Axes:
        name, params, first, rank = step.name, step.params, given[0], len(step.outputs[0].shape)
        if name in _OF_ONE_ARRAY:
            return first
        if name in _SLOT_BY_SLOT:
            by_axis = list(zip(*(axes for axes in given if axes), strict=True))
            if name == "concatenate" and len(set(by_axis[params["dimension"]]) - {None}) > 1:
                return []
            return [self._joined(step, grids) for grids in by_axis]
        if name == "broadcast_in_dim":
            placed = dict(zip(params["broadcast_dimensions"], first, strict=True))
            return [placed.get(axis) for axis in range(rank)]
        if name == "transpose":
            return [first[axis] for axis in params["permutation"]]
        if name.startswith("reduce_") and "axes" in params:
            return _without(first, params["axes"])
        if name in ("reshape", "squeeze"):
            return _reshaped(first, step.inputs[0].shape, step.outputs[0].shape)
        return self._product(step, *given) if name == "dot_general" else []

    def _product(self, step: Step, left: Axes, right: Axes) -> Axes:
        summed, batched = step.params["dimension_numbers"]
        for a, b in zip(*summed, strict=True):
            self._joined(step, [left[a], right[b]])
        batch = [self._joined(step, [left[a], right[b]]) for a, b in zip(*batched, strict=True)]
        return batch + _without(left, [*summed[0], *batched[0]]) + _without(right, [*summed[1], *batched[1]])

    def _joined(self, step: Step, grids: Iterable[Grid | None]) -> Grid | None:
        distinct = tuple(dict.fromkeys(grid for grid in grids if grid))
        if len(distinct) > 1 and (line := users_line(step.frames())):
            self.meetings.append(Meeting(line, distinct))
        return distinct[0] if distinct else None


def _without(axes: Axes, gone: Iterable[int]) -> Axes:
    return [grid for axis, grid in enumerate(axes) if axis not in set(gone)]


def _reshaped(axes: Axes, before: tuple[int, ...], after: tuple[int, ...]) -> Axes:
    """Known only where axes of length 1 come or go."""
    if [n for n in before if n > 1] != [n for n in after if n > 1]:
        return []
    long = iter([grid for grid, n in zip(axes, before, strict=True) if n > 1])
    return [next(long) if n > 1 else None for n in after]
