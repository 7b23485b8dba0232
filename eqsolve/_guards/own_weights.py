"""Following each row's own weight, to where it may meet itself again."""

from .._runtime.internals import Step, Value
from .._source import Line, users_line

_PRODUCTS = ("mul", "dot_general")
_CURVED = {"integer_pow", "pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic", "tanh"}
_ACROSS_ROWS = ("reduce_", "cum", "arg", "sort", "scatter", "dot_general", "top_k")


def used_twice(steps: list[Step], w: Value) -> list[Line]:
    own, lines = {w}, list[Line]()
    for step in steps:
        holding = [value in own for value in step.inputs]
        if not any(holding):
            continue
        if step.name == "loop":  # a scan's body takes its inputs in their order
            own.update(inner for inner, holds in zip(step.outputs, holding, strict=False) if holds and inner.shape)
            if users_line(step.frames(), directly=True):  # it may run over the units
                own.update(value for value in step.outputs if value.shape[:1] == w.shape)
            continue
        is_twice = all(holding) if step.name in _PRODUCTS else step.name in _CURVED
        # A copy of the weights for each unit, as to leave that unit out.
        is_for_each = bool(step.outputs) and step.outputs[0].shape.count(w.shape[0]) > 1
        if (is_twice or is_for_each) and (line := users_line(step.frames())):
            lines.append(line)
        if _stays_own(step, w.shape[0]):
            own.update(step.outputs)
    return lines


def _stays_own(step: Step, rows: int) -> bool:
    """A sum by group that the user writes may be over a cluster, whose weight is then its rows' own."""
    if not step.name.startswith(_ACROSS_ROWS):
        return True
    keeps_rows = rows in step.outputs[0].shape
    if step.name == "scatter-add" or (step.name == "dot_general" and keeps_rows):
        return users_line(step.frames(), directly=True) is not None
    return step.name == "reduce_sum" and keeps_rows
