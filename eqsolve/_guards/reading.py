"""Reading an equation's steps for what might be a slip. It suspects too much, and so accuses nothing."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .._runtime.data import Packed
from .._runtime.internals import Flow, Step, Value
from .._runtime.marks import GUESSED, PARAMETER
from .._source import Line, users_line
from .._types import PyTree
from .grids import Meeting, meetings_in
from .indexes import Lookup, Ranges
from .own_weights import used_twice

THETA, WEIGHTS = "<theta>", "<weights>"
_ORDERINGS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_SUMS = ("reduce_", "cum", "arg", "sort", "scatter", "loop", "top_k")
_RESHAPINGS = {"neg", "reshape", "transpose", "squeeze", "broadcast_in_dim", "convert_element_type", "copy", "name"}
_RESHAPINGS |= {"rev", "slice", "gather", "dynamic_slice", "div", "reduce_sum", "split", "optimization_barrier"}
_JOININGS = {"add", "sub", "add_any", "concatenate", "stack"}


class Jump(NamedTuple):
    line: Line
    sources: frozenset[str]  # THETA, WEIGHTS, and the names of inner roots


@dataclasses.dataclass
class Suspects:
    """Columns are positions among the units' arrays."""

    jumps: list[Jump] = dataclasses.field(default_factory=list)
    lookups: list[Lookup] = dataclasses.field(default_factory=list)
    unweighted: list[Line] = dataclasses.field(default_factory=list)
    over_rows: list[Line] = dataclasses.field(default_factory=list)  # weighted sums divided by the number of rows
    ends_over_rows: list[Line] = dataclasses.field(default_factory=list)  # the same, but in no further sum
    masks_weights: bool = False  # whether a weight itself is compared, as by w > 0
    twice: list[Line] = dataclasses.field(default_factory=list)
    lengths: list[Line] = dataclasses.field(default_factory=list)
    meetings: list[Meeting] = dataclasses.field(default_factory=list)
    # A nuisance, its argument that names nothing, the outer parameter, and the siblings that it does not name.
    guessed: list[list[str]] = dataclasses.field(default_factory=list)
    compared: dict[int, list[Line]] = dataclasses.field(default_factory=dict)  # columns never tested for NaN


class Inputs(NamedTuple):
    parameters: list[Value]
    units: list[Value]
    shared: list[Value]
    w: Value

    @classmethod
    def of(cls, flow: Flow, params: PyTree, data: Packed) -> "Inputs":
        """They come in this order, and then any carry."""
        parameters = len(jax.tree.leaves(params))
        shared = parameters + len(data.units)
        w = shared + len(data.shared)
        return cls(flow.inputs[:parameters], flow.inputs[parameters:shared], flow.inputs[shared:w], flow.inputs[w])


class _Facts(NamedTuple):
    sources: frozenset[str] = frozenset()
    columns: frozenset[int] = frozenset()
    weighted: bool = False  # each row is that unit's weight times something
    over_rows: frozenset[Line] = frozenset()
    is_zero: bool = False
    is_count: bool = False  # it comes from the weights alone, through a comparison


def suspects_in(flow: Flow, inputs: Inputs) -> Suspects:
    rows, steps = inputs.w.shape[0], _needed(flow)
    facts = {value: _Facts(columns=frozenset([k])) for k, value in enumerate(inputs.units)}
    facts |= dict.fromkeys(inputs.parameters, _Facts(frozenset([THETA])))
    facts[inputs.w] = _Facts(frozenset([WEIGHTS]), weighted=True)
    found, tested, ranges = Suspects(), set[int](), Ranges(inputs.units + inputs.shared)
    for step in steps:
        given = [facts.get(value) or _of_constant(value) for value in step.inputs]
        result = _after(step, given, rows)
        facts |= dict.fromkeys(step.outputs, result)
        found.lookups += ranges.follow(step)
        found.masks_weights |= _decides(step) and inputs.w in step.inputs
        if _tests_for_nan(step):
            tested |= result.columns
        elif _decides(step) and (line := users_line(step.frames(), directly=True)):
            for column in result.columns:
                found.compared.setdefault(column, []).append(line)
            # A jump that no unit's data enter is a penalty's, which the solver reports if the root lies on it.
            by_unit = result.columns or rows in step.outputs[0].shape
            if result.sources and by_unit and step.name not in ("eq", "ne"):
                found.jumps.append(Jump(line, result.sources))
        if _sums_unweighted(step, given, rows) and (line := users_line(step.frames())):
            found.unweighted.append(line)
        if step.name in ("mul", "dot_general") and any(one.weighted for one in given):
            found.over_rows += [line for one in given if not one.weighted for line in one.over_rows]
    found.ends_over_rows = sorted(facts.get(flow.outputs[0], _Facts()).over_rows)
    found.twice, found.meetings = used_twice(steps, inputs.w), meetings_in(flow, inputs.shared)
    marks = dict.fromkeys(step.params["name"] for step in steps if step.name == "name")
    found.guessed = [mark.removeprefix(GUESSED).split("\n") for mark in marks if mark.startswith(GUESSED)]
    found.compared = {column: lines for column, lines in found.compared.items() if column not in tested}
    return found


def _needed(flow: Flow) -> list[Step]:
    """The steps that the total depends on."""
    wanted, steps = {flow.outputs[0]}, []
    for step in reversed(flow.steps):
        if wanted.intersection(step.outputs):
            wanted.update(step.inputs)
            steps.append(step)
    return steps[::-1]


def _after(step: Step, given: list[_Facts], rows: int) -> _Facts:
    sources = frozenset[str]().union(*(one.sources for one in given))
    if step.name == "name" and step.params["name"].startswith(PARAMETER):
        sources |= {step.params["name"].removeprefix(PARAMETER), WEIGHTS}
    over_rows = frozenset[Line]().union(*(one.over_rows for one in given))
    by_count = step.name == "div" and (given[1].is_count or _is_about(step.inputs[1], rows))
    if by_count and WEIGHTS in sources and (line := users_line(step.frames())):
        over_rows |= {line}
    weighted = bool(step.outputs) and rows in step.outputs[0].shape and _stays_weighted(step, given)
    is_zero = step.name in ("broadcast_in_dim", "convert_element_type") and given[0].is_zero
    columns = frozenset[int]().union(*(one.columns for one in given))
    is_count = not columns and any(one.is_count or (one.weighted and _decides(step)) for one in given)
    return _Facts(sources, columns, weighted, over_rows, is_zero, is_count)


def _is_about(value: Value, rows: int) -> bool:
    return np.ndim(value.constant) == 0 and value.constant in (rows, rows - 1)


def _of_constant(value: Value) -> _Facts:
    return _Facts(
        is_zero=value.constant is not None and value.shape == () and value.kind in ("f", "i") and not value.constant
    )


def _stays_weighted(step: Step, given: list[_Facts]) -> bool:
    if step.name in ("mul", "dot_general"):
        return any(one.weighted for one in given)
    if step.name == "select_n":
        return any(one.weighted for one in given[1:]) and all(one.weighted or one.is_zero for one in given[1:])
    if step.name in _JOININGS:
        return all(one.weighted for one in given)
    return step.name in _RESHAPINGS and given[0].weighted


def _tests_for_nan(step: Step) -> bool:
    return step.name == "is_finite" or (step.name in ("eq", "ne") and step.inputs[0] is step.inputs[1])


def _decides(step: Step) -> bool:
    """Whether the step turns a real number into one of a few outcomes."""
    if not step.inputs or step.inputs[0].kind != "f":
        return False
    rounds = step.name == "convert_element_type" and step.outputs[0].kind != "f"
    return rounds or step.name in (*_ORDERINGS, "eq", "ne") or (step.name == "sort" and len(step.inputs) > 1)


def _sums_unweighted(step: Step, given: list[_Facts], rows: int) -> bool:
    if any(one.weighted for one in given) and step.name != "loop":
        return False
    if step.name == "dot_general":
        return any(step.inputs[0].shape[axis] == rows for axis in step.params["dimension_numbers"][0][0])
    if "axes" in step.params and step.name.startswith(_SUMS):
        return any(step.inputs[0].shape[axis] == rows for axis in step.params["axes"])
    return step.name.startswith(_SUMS) and any(rows in value.shape for value in step.inputs)
