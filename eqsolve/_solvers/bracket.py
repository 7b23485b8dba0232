"""Roots of a scalar equation that has no useful derivative, such as a rank statistic."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._declare.equation import Equation, require_equation
from .._declare.parameters import Layout
from .._errors import DataError, NonFiniteError
from .._runtime.blocks import block_size, in_batches, is_wide_on
from .._runtime.code import Code
from .._runtime.data import Packed
from .._runtime.internals import LOOP_TRIPS
from .._runtime.sample import Sample
from .._types import Array, Devices, Floats
from .derivatives import Problem

_BATCH, _WIDE_BATCH = 8, 256
_MOST_UNITS_FOR_WIDE = 20_000  # with more, a narrow batch fills an accelerator too
_HALVINGS = 20
_BATCHES_IN_A_CALL = 128


def bracket(
    equation: Equation,
    data: Any,
    grid: Any,
    levels: Sequence[float] = (0.0,),
    *,
    weights: Any = None,
    device: Devices = None,
    refine: int = 1,
) -> list[Floats]:
    """Every point at which a scalar equation's total crosses each of `levels`, by bisection.

    Crossings closer together than the grid's spacing may be missed. Each is found to a millionth of it. A stretch in
    which the total equals a level gives one point: its end that is nearer to 0, or the grid's point nearest to 0.

    Args:
        equation: An equation in one parameter, which may be a step function.
        data: As for `solve`.
        grid: Increasing values of the parameter that cover the search.
        levels: 0 gives the roots. For a standardised statistic, ± a critical value give its interval.
        weights: As for `solve`.
        device: As for `solve`.
        refine: Divide the grid's cells so many times where the total is near a level, to find crossings that lie close.

    Returns:
        For each level, its crossings in increasing order. There may be none, or several.
    """
    grid, heights = np.asarray(grid, dtype=np.float64), np.asarray(levels, dtype=np.float64)
    if grid.ndim != 1 or len(grid) < 2 or not np.all(np.diff(grid) > 0):
        raise DataError("grid must hold at least two increasing values of the parameter.")
    evaluate = _Evaluator(equation, data, weights, device, len(grid) + _BATCH * _HALVINGS)

    def totals(points: Floats) -> Floats:
        if not np.isfinite(values := evaluate(points)).all():
            bad, name = points[~np.isfinite(values)][0], require_equation(equation).parameter
            raise NonFiniteError(f"The equation is not finite at {name} = {bad:.6g}. Narrow the grid.")
        return values

    values = totals(grid)
    if refine > 1:
        more = _near_levels(grid, values, heights, refine)
        grid, order = np.unique(np.concatenate([grid, more]), return_index=True)
        values = np.concatenate([values, totals(more)])[order]
    signs = np.sign(values - heights[:, None])
    level, cell = np.nonzero(signs[:, 1:] != signs[:, :-1])
    # Each search starts from the cell's end that is nearer to 0. If the total is at the level there, the cell holds
    # only the far end of a stretch.
    centre = np.argmin(np.abs(grid))
    near_sign = signs[level, cell + (cell < centre)]
    level, cell, near_sign = (one[near_sign != 0] for one in (level, cell, near_sign))
    left, right = grid[cell], grid[cell + 1]
    # A batch is evaluated whole, so with `refine` its spare places cut each cell into more than two.
    parts = 2 if refine == 1 else 1 + max(_BATCH // max(len(cell), 1), 1)
    rounds = math.ceil(_HALVINGS / math.log2(parts)) if len(cell) else 0
    # A wide batch holds every point that the next few rounds could ask for, so they end where a CPU's do.
    ahead = max(int(math.log(evaluate.batch / max(len(cell), 1) + 1, parts) + 1e-9), 1) if evaluate.is_wide else 1
    every = np.arange(len(cell))[:, None]
    for done in range(0, rounds, ahead):
        depth = min(ahead, rounds - done)
        edges = left[:, None] + (right - left)[:, None] * np.linspace(0, 1, parts**depth + 1)
        inner = np.sign(totals(edges[:, 1:-1].ravel()).reshape(len(cell), -1) - heights[level, None])
        is_like_left = (inner == near_sign[:, None]) != (cell < centre)[:, None]
        first = np.zeros((len(cell), 1), int)
        for stride in parts ** np.arange(depth)[::-1]:
            asked = is_like_left[every, first + stride * np.arange(1, parts) - 1]
            first += stride * np.cumprod(asked, axis=1).sum(axis=1, keepdims=True)
        left, right = edges[every, first + np.arange(2)].T
    found = [((left + right) / 2)[level == k] for k in range(len(heights))]
    return [np.union1d(points, grid[centre]) if signs[k, centre] == 0 else points for k, points in enumerate(found)]


def tabulate(equation: Equation, data: Any, points: Any, *, weights: Any = None, device: Devices = None) -> Floats:
    """A scalar equation's total at each of `points`, by the same compiled code as `bracket`."""
    points = np.atleast_1d(np.asarray(points, dtype=np.float64))
    return _Evaluator(equation, data, weights, device, len(points))(points)


def _near_levels(grid: Floats, values: Floats, heights: Floats, refine: int) -> Floats:
    """Further points in each cell that is nearer to a level than the total moves in a cell thereabouts."""
    moves = np.pad(np.abs(np.diff(values)), 1)
    reach = np.maximum.reduce([moves[:-2], moves[1:-1], moves[2:]])
    distance = np.abs(values - heights[:, None]).min(axis=0)
    near = np.minimum(distance[:-1], distance[1:]) < reach
    return (grid[:-1][near, None] + np.diff(grid)[near, None] * np.arange(1, refine) / refine).ravel()


class _Evaluator:
    """Gives the totals at many points in one call. They are computed a `batch` at a time, and no more than asked."""

    def __init__(self, equation: Equation, data: Any, weights: Any, device: Devices, points: int) -> None:
        declared = require_equation(equation)
        problem = Problem(declared, Layout.of(0.0, declared.parameter))
        self._sample = sample = Sample.of(data, declared.pad, weights, device=device)
        self.is_wide = is_wide_on(sample.place.platform) and sample.place.rows <= _MOST_UNITS_FOR_WIDE
        self.batch = _WIDE_BATCH if self.is_wide else _BATCH
        self._shape = (1 if self.is_wide else _BATCHES_IN_A_CALL, self.batch)
        calls = points // (_BATCH * LOOP_TRIPS) + 1  # as the tiers count a loop of unknown length
        self._run = Code((problem,), sample).runner(_totals, *self._arguments(np.zeros(1)), calls=calls)

    def __call__(self, points: Floats) -> Floats:
        size = math.prod(self._shape)
        parts = [self._run(*self._arguments(points[first : first + size])) for first in range(0, len(points), size)]
        return np.ravel(parts)[: len(points)]

    def _arguments(self, points: Floats) -> tuple[Any, ...]:
        batches = np.array(-(-len(points) // self.batch))
        return *self._sample.place.passed((np.resize(points, self._shape), batches)), *self._sample.on_devices()


def _totals(problem: Problem, points: Array, batches: Array, data: Packed, w: Array) -> Array:
    """Return those of the first so many rows of `points`."""

    def at(point: Array) -> Array:
        return problem.flat(problem.equation.fresh_total(point, data, w, {}))[0]

    def add_batch(number: Array | int, totals: Array) -> Array:
        return totals.at[number].set(in_batches(at, points[number], on_a_cpu=block_size(len(w))))

    totals = jnp.zeros_like(points)
    return add_batch(0, totals) if len(points) == 1 else jax.lax.fori_loop(0, batches, add_batch, totals)
