"""Reading a function's traced steps for what might be a slip.

The reading suspects too much, and so accuses nothing: the guards confirm each suspect by running the function.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .._runtime.internals import Flow, Step, Value
from .._runtime.marks import GUESSED, PARAMETER
from .._runtime.packing import Packed
from .._types import PyTree
from .._user_lines import Line, users_line
from . import repeated_weights
from .grids import CombinedGrids, combinations_in
from .indexes import IndexFollower, Lookup

# What a value can depend on, apart from inner roots, which go by their names.
THETA = "<theta>"
WEIGHTS = "<weights>"

# The names of JAX's primitives. `_ACROSS_ROWS` holds their beginnings.
_PRODUCTS = ("mul", "dot_general")
_EQUALITIES = ("eq", "ne")
_ORDERINGS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_ACROSS_ROWS = ("reduce_", "cum", "arg", "sort", "scatter", "loop", "top_k")
_LINEAR_IN_FIRST = {"neg", "reshape", "transpose", "squeeze", "broadcast_in_dim", "convert_element_type", "copy"}
_LINEAR_IN_FIRST |= {"name", "rev", "slice", "gather", "dynamic_slice", "div", "reduce_sum", "split"}
_LINEAR_IN_FIRST |= {"optimization_barrier"}
_LINEAR_IN_ALL = {"add", "sub", "add_any", "concatenate", "stack"}


class Jump(NamedTuple):
    """A comparison or a rounding at which the total may jump."""

    line: Line
    sources: frozenset[str]  # what moves it: THETA, WEIGHTS, and the names of inner roots


class GuessedArgument(NamedTuple):
    """An argument of a nuisance's equation that names nothing, and so is given the outer parameter."""

    nuisance: str
    argument: str
    outer: str  # the outer parameter's name
    siblings: list[str]  # the other nuisances that the equation does not name, and may have meant


@dataclasses.dataclass
class Suspects:
    """All that might be a slip in one function.

    Attributes:
        jumps: The steps at which the total may jump.
        lookups: The indexes that may be out of range.
        unweighted: The lines with a sum over the rows that lacks the weights.
        inner_averages: The lines where a weighted sum is divided by the number of rows, and enters another such sum.
        final_averages: The lines where one is so divided on the way to the total, with or without a further sum.
        masks_weights: Whether a weight itself is compared, as by `w > 0`.
        weighted_twice: The lines where a row's weight may meet itself again.
        lengths: The lines whose constants change with the number of rows.
        combined_grids: The places where arrays on several grids are combined slot by slot.
        guessed: The nuisances' arguments that name nothing.
        compared: The lines that compare each column that is never tested for NaN, by its position among the units'
            arrays.
    """

    jumps: list[Jump] = dataclasses.field(default_factory=list)
    lookups: list[Lookup] = dataclasses.field(default_factory=list)
    unweighted: list[Line] = dataclasses.field(default_factory=list)
    inner_averages: list[Line] = dataclasses.field(default_factory=list)
    final_averages: list[Line] = dataclasses.field(default_factory=list)
    masks_weights: bool = False
    weighted_twice: list[Line] = dataclasses.field(default_factory=list)
    lengths: list[Line] = dataclasses.field(default_factory=list)
    combined_grids: list[CombinedGrids] = dataclasses.field(default_factory=list)
    guessed: list[GuessedArgument] = dataclasses.field(default_factory=list)
    compared: dict[int, list[Line]] = dataclasses.field(default_factory=dict)


class TracedInputs(NamedTuple):
    """The inputs of a traced total, by their roles. They come in this order, and then any carry."""

    parameters: list[Value]
    units: list[Value]  # the data's arrays with a row for each unit
    shared: list[Value]  # the data's other arrays
    w: Value

    @classmethod
    def of(cls, flow: Flow, params: PyTree, data: Packed) -> "TracedInputs":
        units_start = len(jax.tree.leaves(params))
        shared_start = units_start + len(data.units)
        w_position = shared_start + len(data.shared)
        return cls(
            parameters=flow.inputs[:units_start],
            units=flow.inputs[units_start:shared_start],
            shared=flow.inputs[shared_start:w_position],
            w=flow.inputs[w_position],
        )


class _Provenance(NamedTuple):
    """What is known of where one traced value comes from."""

    sources: frozenset[str] = frozenset()  # what moves it: THETA, WEIGHTS, and the names of inner roots
    columns: frozenset[int] = frozenset()  # the units' arrays that enter it
    is_weighted: bool = False  # each row is that unit's weight times something
    averages: frozenset[Line] = frozenset()  # the lines on the way to it that divide a weighted sum by the rows
    is_zero: bool = False  # it is the constant 0
    is_count: bool = False  # it comes from the weights alone, through a comparison


def suspects_in(flow: Flow, inputs: TracedInputs) -> Suspects:
    """Return all the suspects but `lengths`, which takes a second trace."""
    rows = inputs.w.shape[0]
    steps = _needed(flow)
    known = {value: _Provenance(columns=frozenset([k])) for k, value in enumerate(inputs.units)}
    known |= dict.fromkeys(inputs.parameters, _Provenance(sources=frozenset([THETA])))
    known[inputs.w] = _Provenance(sources=frozenset([WEIGHTS]), is_weighted=True)
    indexes = IndexFollower(inputs.units + inputs.shared)
    suspects = Suspects()
    tested_for_nan = set[int]()
    for step in steps:
        given = [known.get(value) or _of_constant(value) for value in step.inputs]
        result = _provenance_after(step, given, rows)
        known |= dict.fromkeys(step.outputs, result)
        suspects.lookups += indexes.follow(step)
        suspects.masks_weights |= _is_discrete(step) and inputs.w in step.inputs
        if _tests_for_nan(step):
            tested_for_nan |= result.columns
        elif _is_discrete(step):
            _note_discrete_step(suspects, step, result, rows)
        if _sums_unweighted(step, given, rows) and (line := users_line(step.frames())):
            suspects.unweighted.append(line)
        if step.name in _PRODUCTS and any(factor.is_weighted for factor in given):
            suspects.inner_averages += [line for factor in given if not factor.is_weighted for line in factor.averages]
    total = known.get(flow.outputs[0], _Provenance())
    suspects.final_averages = sorted(total.averages)
    suspects.weighted_twice = repeated_weights.suspect_lines(steps, inputs.w)
    suspects.combined_grids = combinations_in(flow, inputs.shared)
    suspects.guessed = _guessed_arguments(steps)
    suspects.compared = {column: lines for column, lines in suspects.compared.items() if column not in tested_for_nan}
    return suspects


def _needed(flow: Flow) -> list[Step]:
    """Return the steps that the total depends on, in their order."""
    wanted = {flow.outputs[0]}
    steps = []
    for step in reversed(flow.steps):
        if wanted.intersection(step.outputs):
            wanted.update(step.inputs)
            steps.append(step)
    return steps[::-1]


def _note_discrete_step(suspects: Suspects, step: Step, result: _Provenance, rows: int) -> None:
    """Note a comparison or a rounding of the user's own, which may swallow a NaN and may make the total jump."""
    line = users_line(step.frames(), directly=True)
    if not line:
        return
    for column in result.columns:
        suspects.compared.setdefault(column, []).append(line)
    # A jump that no unit's data enter is a penalty's, which the solver reports if the root lies on it.
    is_by_unit = result.columns or rows in step.outputs[0].shape
    if result.sources and is_by_unit and step.name not in _EQUALITIES:
        suspects.jumps.append(Jump(line, result.sources))


def _guessed_arguments(steps: list[Step]) -> list[GuessedArgument]:
    """Read the marks that a nuisance leaves among the steps when it guesses an argument."""
    guessed = []
    for mark in dict.fromkeys(step.params["name"] for step in steps if step.name == "name"):
        if mark.startswith(GUESSED):
            nuisance, argument, outer, *siblings = mark.removeprefix(GUESSED).split("\n")
            guessed.append(GuessedArgument(nuisance, argument, outer, siblings))
    return guessed


def _provenance_after(step: Step, given: list[_Provenance], rows: int) -> _Provenance:
    """Return the provenance of a step's outputs, from that of its inputs."""
    sources = frozenset[str]().union(*(one.sources for one in given))
    columns = frozenset[int]().union(*(one.columns for one in given))
    averages = frozenset[Line]().union(*(one.averages for one in given))
    if step.name == "name" and step.params["name"].startswith(PARAMETER):  # an inner root, which the weights move
        sources |= {step.params["name"].removeprefix(PARAMETER), WEIGHTS}
    divides_by_count = step.name == "div" and (given[1].is_count or _is_number_of_rows(step.inputs[1], rows))
    if divides_by_count and WEIGHTS in sources and (line := users_line(step.frames())):
        averages |= {line}
    keeps_rows = bool(step.outputs) and rows in step.outputs[0].shape
    return _Provenance(
        sources=sources,
        columns=columns,
        is_weighted=keeps_rows and _stays_weighted(step, given),
        averages=averages,
        is_zero=step.name in ("broadcast_in_dim", "convert_element_type") and given[0].is_zero,
        is_count=not columns and any(one.is_count or (one.is_weighted and _is_discrete(step)) for one in given),
    )


def _is_number_of_rows(value: Value, rows: int) -> bool:
    """Say whether a value is the number of rows, or one less, as in a variance."""
    return np.ndim(value.constant) == 0 and value.constant in (rows, rows - 1)


def _of_constant(value: Value) -> _Provenance:
    is_number = value.constant is not None and value.shape == () and value.kind in ("f", "i")
    return _Provenance(is_zero=is_number and not value.constant)


def _stays_weighted(step: Step, given: list[_Provenance]) -> bool:
    """Say whether each row of a step's result is that unit's weight times something."""
    if step.name in _PRODUCTS:
        return any(one.is_weighted for one in given)
    if step.name == "select_n":
        branches = given[1:]
        return any(one.is_weighted for one in branches) and all(one.is_weighted or one.is_zero for one in branches)
    if step.name in _LINEAR_IN_ALL:
        return all(one.is_weighted for one in given)
    return step.name in _LINEAR_IN_FIRST and given[0].is_weighted


def _tests_for_nan(step: Step) -> bool:
    # `jnp.isnan(x)` is traced as x != x.
    return step.name == "is_finite" or (step.name in _EQUALITIES and step.inputs[0] is step.inputs[1])


def _is_discrete(step: Step) -> bool:
    """Say whether the step turns a real number into one of a few outcomes."""
    if not step.inputs or step.inputs[0].kind != "f":
        return False
    if step.name == "convert_element_type":
        return step.outputs[0].kind != "f"
    if step.name == "sort":  # sorted values are continuous, but what is sorted along with them is not
        return len(step.inputs) > 1
    return step.name in _ORDERINGS or step.name in _EQUALITIES


def _sums_unweighted(step: Step, given: list[_Provenance], rows: int) -> bool:
    """Say whether the step may combine the rows without their weights."""
    # A loop may take the weights and still not apply them.
    if any(one.is_weighted for one in given) and step.name != "loop":
        return False
    if step.name == "dot_general":
        (summed_axes, _), _ = step.params["dimension_numbers"]
        return any(step.inputs[0].shape[axis] == rows for axis in summed_axes)
    if not step.name.startswith(_ACROSS_ROWS):
        return False
    if "axes" in step.params:
        return any(step.inputs[0].shape[axis] == rows for axis in step.params["axes"])
    return any(rows in value.shape for value in step.inputs)
