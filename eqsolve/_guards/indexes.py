"""The guard against an index out of range, which JAX clamps in a lookup and drops in a sum by group."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._errors import listed
from .._runtime.internals import Frames, Step, Value, with_loud_lookups
from .._runtime.packing import Packed
from .._runtime.sample import Sample
from .._solvers.evaluations import EquationValues
from .._types import Array, Flags, PyTree
from .._user_lines import Line, describe_line, text_of, users_line
from .guarded import Guarded, TotalFunction
from .slips import Slip, differs, rows_in_words

# These primitives change no integer's value. The first group is taken to keep the columns of an index apart too.
_KEEPING_COLUMNS = {"convert_element_type", "reshape", "broadcast_in_dim"}
_KEEPING_VALUES = _KEEPING_COLUMNS | {"squeeze", "transpose", "copy", "slice", "concatenate"}


class IndexRange(NamedTuple):
    """What is known of an index: it lies between `low` and `high`, plus the values of one of the data's arrays."""

    array: int | None  # that array's position, among the units' arrays and then the shared ones; None for no array
    low: int
    high: int
    wraps: bool = False  # whether a negative index counts from the end

    def lowest_allowed(self, size: int) -> int:
        return -size if self.wraps else 0

    def is_surely_inside(self, size: int) -> bool:
        """Say whether the index fits an axis of that size, whatever the data."""
        return self.array is None and self.lowest_allowed(size) <= self.low <= self.high < size


_ZERO = IndexRange(array=None, low=0, high=0)


class Lookup(NamedTuple):
    """A use of an index that may be out of range."""

    line: Line
    known: IndexRange | None  # what is known of the index, if anything
    size: int  # how many values the index may take

    def outside(self, data: Packed) -> Flags:
        """Say which of the index's values may be out of range."""
        known = self.known
        if known is None:
            return np.ones(1, bool)
        values = np.zeros(1) if known.array is None else [*data.units, *data.shared][known.array]
        return (values + known.high >= self.size) | (values + known.low < known.lowest_allowed(self.size))


class IndexFollower:
    """A reader of steps, in their order, that follows integers from the data and from constants to their lookups."""

    def __init__(self, arrays: list[Value]) -> None:
        # An array has one range for each column along its last axis, or one for all.
        self._ranges = {value: [IndexRange(k, low=0, high=0)] for k, value in enumerate(arrays) if value.kind == "i"}
        # For the result of each test of "below 0", this has the ranges of what was tested.
        self._sign_tests: dict[Value, list[IndexRange] | None] = {}

    def follow(self, step: Step) -> list[Lookup]:
        """Take in a step, and return the lookups in it that may be out of range."""
        if step.outputs and step.outputs[0].kind in "iu" and (ranges := self._ranges_after(step)):
            self._ranges[step.outputs[0]] = ranges
        if step.name == "lt" and self._ranges_of(step.inputs[1]) == [_ZERO]:
            self._sign_tests[step.outputs[0]] = self._ranges_of(step.inputs[0])
        doubtful = [
            (known, size) for known, size in self._indexes(step) if not (known and known.is_surely_inside(size))
        ]
        if not doubtful or step.in_jax:
            return []
        line = _checked_line(step.frames)
        return [Lookup(line, known, size) for known, size in doubtful] if line else []

    def _ranges_of(self, value: Value) -> list[IndexRange] | None:
        if value.constant is not None and value.kind in "iu" and np.size(value.constant):
            return [IndexRange(array=None, low=int(np.min(value.constant)), high=int(np.max(value.constant)))]
        return self._ranges.get(value)

    def _ranges_after(self, step: Step) -> list[IndexRange] | None:
        """Return the ranges of a step's first output, or None if they are not known."""
        given = [self._ranges_of(value) for value in step.inputs]
        if step.name == "iota":
            return [IndexRange(array=None, low=0, high=step.params["shape"][step.params["dimension"]] - 1)]
        if step.name == "select_n":
            # JAX wraps a negative index i as select_n(i < 0, i, i + size).
            index = given[1]
            if index and self._sign_tests.get(step.inputs[0]) == index:
                return [one._replace(wraps=True) for one in index]
        single = [ranges[0] for ranges in given if ranges and len(ranges) == 1]
        if len(single) < len(given):
            return given[0] if step.name in _KEEPING_COLUMNS else None
        if step.name in _KEEPING_VALUES:
            return single
        if step.name not in ("add", "sub"):
            return None
        base, offset = single
        if offset.array is not None or base.wraps:
            return None
        if step.name == "add":
            return [IndexRange(base.array, base.low + offset.low, base.high + offset.high)]
        return [IndexRange(base.array, base.low - offset.high, base.high - offset.low)]

    def _indexes(self, step: Step) -> list[tuple[IndexRange | None, int]]:
        """Return what is known of each index of a step, with how many values it may take."""
        if step.name == "dynamic_slice":
            array, *starts = step.inputs
            indexes = []
            for start, length, width in zip(starts, array.shape, step.params["slice_sizes"], strict=True):
                ranges = self._ranges_of(start) or []
                indexes.append((ranges[0] if len(ranges) == 1 else None, int(length - width + 1)))
            return indexes
        if step.name == "gather" and step.params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
            axes = step.params["dimension_numbers"].start_index_map
            widths = step.params["slice_sizes"]
            sizes = [step.inputs[0].shape[axis] - widths[axis] + 1 for axis in axes]
        elif step.name in ("scatter", "scatter-add"):
            axes = step.params["dimension_numbers"].scatter_dims_to_operand_dims
            sizes = [step.inputs[0].shape[axis] for axis in axes]
        else:
            return []
        ranges = self._ranges_of(step.inputs[1]) or []
        if len(ranges) != len(sizes):
            return [(None, size) for size in sizes]
        return list(zip(ranges, sizes, strict=True))


def _checked_line(frames: Frames) -> Line | None:
    """Return the user's line of a lookup, unless it names a `mode`, which says that the index may be out of range.

    The text must be read, because the step does not show whether its mode was asked for or is a default.
    """
    line = users_line(frames(), directly=True)
    return None if line and "mode=" in text_of(line) else line


def may_be_outside(lookups: list[Lookup], sample: Sample) -> list[Lookup]:
    """Return the lookups that these data do not clear."""
    return [lookup for lookup in lookups if lookup.outside(sample.data).any()]


def out_of_range(guarded: Guarded, point: EquationValues, lookups: list[Lookup]) -> Iterator[Slip]:
    """Yield a slip for each line at which an index out of range affects the total.

    One that a `jnp.where` discards, or that has weight 0, leaves the total as it is, and is no slip.
    """

    def matters(*lines: Line) -> bool:
        arguments = guarded.arguments(point.x, guarded.sample)
        return differs(point, guarded.code.run(_loud_total, *arguments, options=(guarded.total, lines)))

    # Each test compiles a program, so all the lines are first tested together.
    if not matters():
        return
    lines = list(dict.fromkeys(lookup.line for lookup in lookups))
    at_fault = [line for line in lines if matters(line)] if len(lines) > 1 else []
    for line in at_fault or lines[:1]:
        on_line = [lookup for lookup in lookups if lookup.line == line]
        best_known = next((lookup for lookup in on_line if lookup.known), on_line[0])
        yield Slip(
            f"An index is out of range at {describe_line(line)}, where JAX takes the nearest entry, or in a sum "
            f"leaves the row out.{_values_in_words(best_known, guarded.sample)}",
            describe_line(line),
            "Indexes count from 0, so subtract 1 from codes that come from R or SAS. If it is meant, use jnp.clip.",
        )


def _loud_total(held: object, total: TotalFunction, lines: tuple[Line, ...], *arguments: PyTree) -> Array:
    """Return the total when an index out of range gives another value than usual: in these `lines`, or else in all."""

    def is_chosen(frames: Frames) -> bool:
        line = _checked_line(frames)
        return line in lines if lines else line is not None

    return with_loud_lookups(lambda: total(held, *arguments)[0], is_chosen)


def _values_in_words(lookup: Lookup, sample: Sample) -> str:
    """Return a sentence on the values that are out of range, or nothing if they cannot be named."""
    if lookup.known is None:
        return ""
    entries = f" There are {lookup.size} entries, and"
    array = lookup.known.array
    if array is None:
        return f"{entries} the index reaches {lookup.known.high}."
    if array >= len(sample.data.units):  # a shared array has no rows to name
        return ""
    outside = lookup.outside(sample.data)
    values = np.unique(sample.data.units[array][outside])
    rows = rows_in_words(sample, outside)
    return f"{entries} '{sample.data.skeleton.names[array]}' holds {listed(values)} in {rows}."
