"""An index out of range, which JAX clamps in a lookup and drops in a sum by group."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._errors import listed
from .._runtime.data import Packed
from .._runtime.internals import Frames, Step, Value, with_loud_lookups
from .._runtime.sample import Sample
from .._solvers.evaluations import Values
from .._source import Line, describe_line, text_of, users_line
from .._types import Array, Flags, PyTree
from .findings import Finding, differs, rows_in_words
from .subject import Subject, Total

_UNCHANGED = {"convert_element_type", "reshape", "broadcast_in_dim", "squeeze", "transpose", "copy", "slice"}


class Span(NamedTuple):
    """Integers between `low` and `high`, plus the values of one of the data's arrays if `array` is its position."""

    array: int | None
    low: int
    high: int
    wraps: bool = False  # whether a negative one counts from the end


class Lookup(NamedTuple):
    line: Line
    span: Span | None  # None where it is not known
    size: int

    def outside(self, data: Packed) -> Flags:
        """Which of the index's values may be out of range."""
        if self.span is None:
            return np.ones(1, bool)
        values = np.zeros(1) if self.span.array is None else [*data.units, *data.shared][self.span.array]
        return (values + self.span.high >= self.size) | (values + self.span.low < -self.size * self.span.wraps)


class Ranges:
    """Follows integers from the data and from constants to where they are used as indexes."""

    def __init__(self, arrays: list[Value]) -> None:
        # One span for each index along the last axis, or one for all.
        self._spans = {value: [Span(k, 0, 0)] for k, value in enumerate(arrays) if value.kind == "i"}
        self._signs: dict[Value, list[Span] | None] = {}  # for each test of "below 0", what was tested

    def follow(self, step: Step) -> list[Lookup]:
        """Take in a step, and give the lookups in it that may be out of range."""
        if step.outputs and step.outputs[0].kind in "iu" and (spans := self._after(step)):
            self._spans[step.outputs[0]] = spans
        if step.name == "lt" and self._of(step.inputs[1]) == [Span(None, 0, 0)]:
            self._signs[step.outputs[0]] = self._of(step.inputs[0])
        doubtful = [(span, size) for span, size in self._indexes(step) if not _surely_inside(span, size)]
        line = doubtful and not step.in_jax and _checked_line(step.frames)
        return [Lookup(line, span, size) for span, size in doubtful] if line else []

    def _of(self, value: Value) -> list[Span] | None:
        if value.constant is not None and value.kind in "iu" and np.size(value.constant):
            return [Span(None, int(np.min(value.constant)), int(np.max(value.constant)))]
        return self._spans.get(value)

    def _after(self, step: Step) -> list[Span] | None:
        given = [self._of(value) for value in step.inputs]
        if step.name == "iota":
            return [Span(None, 0, step.params["shape"][step.params["dimension"]] - 1)]
        if step.name == "select_n" and given[1] and self._signs.get(step.inputs[0]) == given[1]:
            return [span._replace(wraps=True) for span in given[1]]
        known = [spans[0] for spans in given if spans and len(spans) == 1]
        if len(known) < len(given):
            return given[0] if step.name in ("convert_element_type", "reshape", "broadcast_in_dim") else None
        if step.name in _UNCHANGED or step.name == "concatenate":
            return known
        if step.name in ("add", "sub") and known[1].array is None and not known[0].wraps:
            low, high = (known[1].low, known[1].high) if step.name == "add" else (-known[1].high, -known[1].low)
            return [Span(known[0].array, known[0].low + low, known[0].high + high)]
        return None

    def _indexes(self, step: Step) -> list[tuple[Span | None, int]]:
        """Each index of a step, with how many values it may take."""
        if step.name == "dynamic_slice":
            room = np.subtract(step.inputs[0].shape, step.params["slice_sizes"]) + 1
            spans = [self._of(start) or [] for start in step.inputs[1:]]
            return [(one[0] if len(one) == 1 else None, int(size)) for one, size in zip(spans, room, strict=True)]
        if step.name == "gather" and step.params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
            axes, widths = step.params["dimension_numbers"].start_index_map, step.params["slice_sizes"]
            sizes = [step.inputs[0].shape[axis] - widths[axis] + 1 for axis in axes]
        elif step.name in ("scatter", "scatter-add"):
            sizes = [
                step.inputs[0].shape[axis] for axis in step.params["dimension_numbers"].scatter_dims_to_operand_dims
            ]
        else:
            return []
        found = self._of(step.inputs[1]) or []
        return list(zip(found if len(found) == len(sizes) else [None] * len(sizes), sizes, strict=True))


def _surely_inside(span: Span | None, size: int) -> bool:
    return span is not None and span.array is None and -size * span.wraps <= span.low <= span.high < size


def _checked_line(frames: Frames) -> Line | None:
    """The user's line, unless it names a `mode`: the step does not show whether that was asked for or is a default."""
    line = users_line(frames(), directly=True)
    return None if line and "mode=" in text_of(line) else line


def _loud_total(held: object, total: Total, lines: tuple[Line, ...], *arguments: PyTree) -> Array:
    """For the lookups in these lines; by default in all."""

    def chosen(frames: Frames) -> bool:
        line = _checked_line(frames)
        return line in lines if lines else line is not None

    return with_loud_lookups(lambda: total(held, *arguments)[0], chosen)


def may_be_outside(lookups: list[Lookup], sample: Sample) -> list[Lookup]:
    return [lookup for lookup in lookups if lookup.outside(sample.data).any()]


def out_of_range(subject: Subject, point: Values, lookups: list[Lookup]) -> Iterator[Finding]:
    """One that a `jnp.where` discards, or that has weight 0, leaves the total as it is, and is no slip."""

    def matters(*lines: Line) -> bool:
        arguments = subject.arguments(point.x, subject.sample)
        return differs(point, subject.code.run(_loud_total, *arguments, options=(subject.total, lines)))

    lines = list(dict.fromkeys(lookup.line for lookup in lookups))
    if not matters():
        return
    for line in [line for line in lines if len(lines) > 1 and matters(line)] or lines[:1]:
        lookup = min((one for one in lookups if one.line == line), key=lambda one: one.span is None)
        yield Finding(
            f"An index is out of range at {describe_line(line)}, where JAX takes the nearest entry, or in a sum "
            f"leaves the row out.{_culprit(lookup, subject.sample)}",
            describe_line(line),
            "Indexes count from 0, so subtract 1 from codes that come from R or SAS. If it is meant, use jnp.clip.",
        )


def _culprit(lookup: Lookup, sample: Sample) -> str:
    if lookup.span is None:
        return ""
    entries, array = f" There are {lookup.size} entries, and", lookup.span.array
    if array is None or array >= len(sample.data.units):
        return f"{entries} the index reaches {lookup.span.high}." if array is None else ""
    outside = lookup.outside(sample.data)
    values, rows = np.unique(sample.data.units[array][outside]), rows_in_words(sample, outside)
    return f"{entries} '{sample.data.skeleton.names[array]}' holds {listed(values)} in {rows}."
