"""The guard against arrays on two different grids that are combined slot by slot.

Two grids with equally many slots give arrays of one shape, so JAX combines them without complaint. This guard follows
which grid each axis lies on, through the traced steps, to where two grids meet.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from .._runtime.internals import Flow, Step, Value
from .._runtime.marks import ON_GRID
from .._runtime.packing import Packed
from .._user_lines import Line, describe_line, users_line

# A grid is known by the positions of its arrays among the data's shared arrays.
Grid = tuple[int, ...]
# This has the grid of each axis of an array. It is empty where the grids have been forgotten.
Axes = list[Grid | None]

# These primitives keep their axes where they are. Any that `_axes_after` does not know forgets the grids, so that a
# lookup from one grid to another is free.
_SLOT_BY_SLOT = {"add", "add_any", "sub", "mul", "div", "pow", "max", "min", "select_n", "and", "or", "clamp"}
_SLOT_BY_SLOT |= {"lt", "le", "gt", "ge", "eq", "ne", "concatenate"}
_OF_ONE_ARRAY = {"neg", "abs", "exp", "expm1", "log", "log1p", "sqrt", "square", "logistic", "integer_pow", "not"}
_OF_ONE_ARRAY |= {"convert_element_type", "copy", "name", "stop_gradient", "slice", "pad", "rev", "scatter"}
_OF_ONE_ARRAY |= {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}


class CombinedGrids(NamedTuple):
    """A place where several grids are combined slot by slot. That is right only if their values are equal."""

    line: Line
    grids: tuple[Grid, ...]

    def are_equal(self, data: Packed) -> bool:
        """Say whether the grids hold the same values in these data."""
        first, *others = self.grids
        for other in others:
            if not all(np.array_equal(data.shared[a], data.shared[b]) for a, b in zip(first, other, strict=False)):
                return False
        return True


def are_all_equal(combinations: list[CombinedGrids], data: Packed) -> bool:
    """Say whether only equal grids are combined."""
    return all(combined.are_equal(data) for combined in combinations)


def require_equal(combinations: list[CombinedGrids], data: Packed) -> None:
    """Raise a `DataError` for the first line that combines different grids."""
    for combined in combinations:
        if not combined.are_equal(data):
            raise DataError(
                f"The slots of two different grids are combined at {describe_line(combined.line)}. They are equally "
                "many, but are not at the same times. Put both on one grid, as RiskSets.of(..., exact=True) does for "
                "tables with the same times, or look one up at the other's times with jnp.searchsorted."
            )


def combinations_in(flow: Flow, shared: list[Value]) -> list[CombinedGrids]:
    """Return the places where a traced function combines grids. `shared` has its inputs for the shared arrays."""
    marks = _marks_in(flow, shared)
    if len(set(marks.values())) < 2:
        return []
    follower = _GridFollower(marks, shared)
    for step in flow.steps:
        follower.follow(step)
    return list(dict.fromkeys(follower.combinations))


def _marks_in(flow: Flow, shared: list[Value]) -> dict[Value, Grid]:
    """Return the arrays that are declared to have their first axis on a grid, each with that grid.

    Such an array is named `ON_GRID`, and then passes through a barrier together with the grid's own arrays.
    """
    named = {step.outputs[0] for step in flow.steps if step.name == "name" and step.params["name"] == ON_GRID}
    marks = {}
    for step in flow.steps:
        if step.name == "optimization_barrier":
            array, *of_grid = step.inputs
            if array in named and set(of_grid) <= set(shared):
                marks[step.outputs[0]] = tuple(map(shared.index, of_grid))
    return marks


class _GridFollower:
    """A reader of steps, in their order, that keeps the grid of each axis and notes where grids are combined."""

    def __init__(self, marks: dict[Value, Grid], shared: list[Value]) -> None:
        self._marks = marks
        self._axes: dict[Value, Axes] = {shared[position]: [grid] for grid in marks.values() for position in grid}
        self.combinations: list[CombinedGrids] = []

    def follow(self, step: Step) -> None:
        if not step.outputs:
            return
        output = step.outputs[0]
        given = [self._axes.get(value, [None] * len(value.shape)) for value in step.inputs]
        if output in self._marks:
            first_axis, *other_axes = given[0]
            self._axes[output] = [self._combine(step, [self._marks[output], first_axis]), *other_axes]
        elif any(any(axes) for axes in given):
            axes = self._axes_after(step, given)
            if len(axes) == len(output.shape):
                # An axis of length 1 broadcasts, and so lies on no grid.
                self._axes[output] = [grid if n > 1 else None for grid, n in zip(axes, output.shape, strict=True)]

    def _axes_after(self, step: Step, given: list[Axes]) -> Axes:
        """Return the grids of a step's first output, from those of its inputs."""
        first = given[0]
        if step.name in _OF_ONE_ARRAY:
            return first
        if step.name in _SLOT_BY_SLOT:
            return self._slot_by_slot(step, given)
        if step.name == "broadcast_in_dim":
            by_new_axis = dict(zip(step.params["broadcast_dimensions"], first, strict=True))
            return [by_new_axis.get(axis) for axis in range(len(step.outputs[0].shape))]
        if step.name == "transpose":
            return [first[axis] for axis in step.params["permutation"]]
        if step.name.startswith("reduce_") and "axes" in step.params:
            return _without(first, step.params["axes"])
        if step.name in ("reshape", "squeeze"):
            return _reshaped(first, step.inputs[0].shape, step.outputs[0].shape)
        if step.name == "dot_general":
            return self._product(step, *given)
        return []

    def _slot_by_slot(self, step: Step, given: list[Axes]) -> Axes:
        of_arrays = [axes for axes in given if axes]  # a scalar has no axes
        by_axis = list(zip(*of_arrays, strict=True))
        if step.name == "concatenate" and len(set(by_axis[step.params["dimension"]]) - {None}) > 1:
            return []  # one grid is put after another, so no slots meet
        return [self._combine(step, grids) for grids in by_axis]

    def _product(self, step: Step, left: Axes, right: Axes) -> Axes:
        (summed_left, summed_right), (batch_left, batch_right) = step.params["dimension_numbers"]
        for a, b in zip(summed_left, summed_right, strict=True):
            self._combine(step, [left[a], right[b]])
        batch = [self._combine(step, [left[a], right[b]]) for a, b in zip(batch_left, batch_right, strict=True)]
        return batch + _without(left, [*summed_left, *batch_left]) + _without(right, [*summed_right, *batch_right])

    def _combine(self, step: Step, grids: Iterable[Grid | None]) -> Grid | None:
        """Return the first grid among axes that a step lines up, and note the step if there are several."""
        distinct = tuple(dict.fromkeys(grid for grid in grids if grid))
        if len(distinct) > 1 and (line := users_line(step.frames())):
            self.combinations.append(CombinedGrids(line, distinct))
        return distinct[0] if distinct else None


def _without(axes: Axes, removed: Iterable[int]) -> Axes:
    return [grid for axis, grid in enumerate(axes) if axis not in set(removed)]


def _reshaped(axes: Axes, before: tuple[int, ...], after: tuple[int, ...]) -> Axes:
    """Return the grids after a change of shape. They are known only where axes of length 1 come or go."""
    if [n for n in before if n > 1] != [n for n in after if n > 1]:
        return []
    of_long_axes = iter([grid for grid, n in zip(axes, before, strict=True) if n > 1])
    return [next(of_long_axes) if n > 1 else None for n in after]
