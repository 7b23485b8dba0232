"""Roots of a scalar equation that has no useful derivative, such as a rank statistic."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._declare.equation import Equation, require_equation
from .._declare.parameters import Layout
from .._errors import DataError, NonFiniteError
from .._runtime.blocks import block_size
from .._runtime.code import Code
from .._runtime.data import Packed
from .._runtime.sample import Sample
from .._types import Array, Floats
from .derivatives import Problem

_BATCH = 8
_HALVINGS = 20


def bracket(
    equation: Equation,
    data: Any,
    grid: Any,
    levels: Sequence[float] = (0.0,),
    *,
    weights: Any = None,
    device: Any = None,
) -> list[Floats]:
    """Every point at which a scalar equation's total crosses each of `levels`, by bisection.

    Crossings closer together than the grid's spacing may be missed. Each is found to a millionth of it.

    Args:
        equation: An equation in one parameter, which may be a step function.
        data: As for `solve`.
        grid: Increasing values of the parameter that cover the search.
        levels: 0 gives the roots. For a standardised statistic, ± a critical value give its interval.
        weights: As for `solve`.
        device: As for `solve`.

    Returns:
        For each level, its crossings in increasing order. There may be none, or several.
    """
    equation = require_equation(equation)
    grid = np.asarray(grid, dtype=np.float64)
    if grid.ndim != 1 or len(grid) < 2 or not np.all(np.diff(grid) > 0):
        raise DataError("grid must hold at least two increasing values of the parameter.")
    problem = Problem(equation, Layout.of(0.0, equation.parameter))
    sample = Sample.of(data, equation.pad, weights, device=device)
    first = sample.place.passed(np.resize(grid, _BATCH))
    calls = len(grid) // _BATCH + _HALVINGS
    runner = Code((problem,), sample).runner(_totals, first, *sample.on_devices(), calls=calls)

    def totals(points: Floats) -> Floats:
        batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH))
        parts = [runner(sample.place.passed(batch), *sample.on_devices()) for batch in batches]
        values = np.concatenate(parts)[: len(points)]
        if not np.isfinite(values).all():
            bad = points[~np.isfinite(values)][0]
            raise NonFiniteError(f"The equation is not finite at {problem.layout.label} = {bad:.6g}. Narrow the grid.")
        return values

    heights = np.asarray(levels, dtype=np.float64)
    above = totals(grid) > heights[:, None]
    level, cell = np.nonzero(above[:, 1:] != above[:, :-1])
    left, right = grid[cell], grid[cell + 1]
    for _ in range(_HALVINGS if len(cell) else 0):
        middle = (left + right) / 2
        like_left = (totals(middle) > heights[level]) == above[level, cell]
        left, right = np.where(like_left, middle, left), np.where(like_left, right, middle)
    return [((left + right) / 2)[level == k] for k in range(len(heights))]


def _totals(problem: Problem, points: Array, data: Packed, w: Array) -> Array:
    def at(point: Array) -> Array:
        return problem.flat(problem.equation.fresh_total(point, data, w, {}))[0]

    return jax.lax.map(at, points, batch_size=min(_BATCH, block_size(len(w))))
