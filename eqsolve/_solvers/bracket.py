"""Roots of a scalar equation that has no useful derivative, such as a rank statistic."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._counts import whole_counts
from .._declare.equation import Equation, require_equation
from .._declare.parameters import ParameterLayout
from .._errors import DataError, NonFiniteError
from .._runtime.blockwise import block_size, in_batches, is_wide_on
from .._runtime.code import Code
from .._runtime.internals import LOOP_TRIPS
from .._runtime.packing import Packed
from .._runtime.sample import Sample
from .._types import Array, Devices, Flags, Floats, Ints, PyTree
from .derivatives import Problem

# So many points are evaluated together. An accelerator takes a wide batch, to have enough to do.
_BATCH = 8
_WIDE_BATCH = 256
_MOST_UNITS_FOR_WIDE = 20_000  # with more, a narrow batch fills an accelerator too
_BATCHES_IN_A_CALL = 128
_HALVINGS = 20  # these leave a millionth of a cell
_LOG_ROUNDING = 1e-9  # keeps a logarithm that should be a whole number from being rounded down


@whole_counts
def bracket(
    equation: Equation,
    data: PyTree,
    grid: ArrayLike,
    levels: Sequence[float] = (0.0,),
    *,
    weights: ArrayLike | None = None,
    device: Devices = None,
    refine: int = 1,
) -> list[Floats]:
    """Find every point at which a scalar equation's total crosses each of `levels`, by bisection.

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
    grid = np.asarray(grid, dtype=np.float64)
    heights = np.array(levels, dtype=np.float64, ndmin=1)
    if grid.ndim != 1 or len(grid) < 2 or not np.all(np.diff(grid) > 0):
        raise DataError("grid must hold at least two increasing values of the parameter.")
    evaluator = _Evaluator(equation, data, weights, device, expected_points=len(grid) + _BATCH * _HALVINGS)
    values = evaluator.finite_totals(grid)
    if refine > 1:
        more = _near_levels(grid, values, heights, refine)
        grid, order = np.unique(np.concatenate([grid, more]), return_index=True)
        values = np.concatenate([values, evaluator.finite_totals(more)])[order]

    signs = np.sign(values - heights[:, None])  # by level and point
    centre = int(np.argmin(np.abs(grid)))
    brackets = _brackets(grid, signs, centre)
    # A batch is evaluated whole, so with `refine` its spare places cut each cell into more than two.
    parts = 2
    if refine != 1 and len(brackets.level):
        parts = 1 + max(_BATCH // len(brackets.level), 1)
    crossings = _narrow(evaluator, brackets, heights, parts)

    by_level = []
    for level in range(len(heights)):
        found = crossings[brackets.level == level]
        by_level.append(np.union1d(found, grid[centre]) if signs[level, centre] == 0 else found)
    return by_level


def tabulate(
    equation: Equation, data: PyTree, points: ArrayLike, *, weights: ArrayLike | None = None, device: Devices = None
) -> Floats:
    """Return a scalar equation's total at each of `points`, by the same compiled code as `bracket`."""
    points = np.atleast_1d(np.asarray(points, dtype=np.float64))
    return _Evaluator(equation, data, weights, device, expected_points=len(points)).totals(points)


class _Brackets(NamedTuple):
    """The cells of a grid in which the total crosses a level. Each array has an entry for each crossing."""

    level: Ints  # the position of its level
    left: Floats
    right: Floats
    is_left_of_centre: Flags  # if so, its right end is the one that is nearer to 0
    near_sign: Floats  # of the total less the level, at the end that is nearer to 0


def _brackets(grid: Floats, signs: Floats, centre: int) -> _Brackets:
    """Return the cells over which `signs` change. `centre` is the position of the grid's point nearest to 0."""
    level, cell = np.nonzero(signs[:, 1:] != signs[:, :-1])
    is_left_of_centre = cell < centre
    near_end = np.where(is_left_of_centre, cell + 1, cell)
    every = _Brackets(
        level=level,
        left=grid[cell],
        right=grid[cell + 1],
        is_left_of_centre=is_left_of_centre,
        near_sign=signs[level, near_end],
    )
    # If the total is at the level at the near end, the cell holds only the far end of a stretch.
    return _Brackets._make(field[every.near_sign != 0] for field in every)


def _narrow(evaluator: "_Evaluator", brackets: _Brackets, heights: Floats, parts: int) -> Floats:
    """Narrow all the brackets together, cutting each into so many parts in a round. Return their middles."""
    count = len(brackets.level)
    if not count:
        return np.zeros(0)
    rounds = math.ceil(_HALVINGS / math.log2(parts))
    rounds_at_once = 1
    if evaluator.is_wide:
        # A wide batch holds every point that the next few rounds could ask for, so they end where a CPU's do.
        rounds_at_once = max(int(math.log(evaluator.batch / count + 1, parts) + _LOG_ROUNDING), 1)
    left = brackets.left
    right = brackets.right
    rows = np.arange(count)[:, None]
    for done in range(0, rounds, rounds_at_once):
        depth = min(rounds_at_once, rounds - done)
        edges = left[:, None] + (right - left)[:, None] * np.linspace(0, 1, parts**depth + 1)
        inner_totals = evaluator.finite_totals(edges[:, 1:-1].ravel()).reshape(count, -1)
        is_like_near_end = np.sign(inner_totals - heights[brackets.level, None]) == brackets.near_sign[:, None]
        is_like_left_end = is_like_near_end != brackets.is_left_of_centre[:, None]
        # Each round moves the left edge past those of its cuts that are like the left end, up to the first that is not.
        left_edge = np.zeros((count, 1), int)
        for stride in parts ** np.arange(depth)[::-1]:
            cuts = left_edge + stride * np.arange(1, parts)
            passed = np.cumprod(is_like_left_end[rows, cuts - 1], axis=1).sum(axis=1, keepdims=True)
            left_edge += stride * passed
        left, right = edges[rows, left_edge + np.arange(2)].T
    return (left + right) / 2


def _near_levels(grid: Floats, values: Floats, heights: Floats, refine: int) -> Floats:
    """Return further points in each cell that is nearer to a level than the total moves in it or in a neighbour."""
    moves = np.pad(np.abs(np.diff(values)), 1)
    reach = np.maximum.reduce([moves[:-2], moves[1:-1], moves[2:]])
    distance = np.abs(values - heights[:, None]).min(axis=0)
    near = np.minimum(distance[:-1], distance[1:]) < reach
    return (grid[:-1][near, None] + np.diff(grid)[near, None] * np.arange(1, refine) / refine).ravel()


class _Evaluator:
    """Gives the totals at many points in one call. They are computed a `batch` at a time, and no more than asked."""

    def __init__(
        self, equation: Equation, data: PyTree, weights: ArrayLike | None, device: Devices, expected_points: int
    ) -> None:
        declared = require_equation(equation)
        problem = Problem(declared, ParameterLayout.of(0.0, declared.parameter))
        sample = Sample.of(data, declared.pad, weights, device=device)
        self._parameter = declared.parameter
        self._sample = sample
        self.is_wide = is_wide_on(sample.place.platform) and sample.place.rows <= _MOST_UNITS_FOR_WIDE
        self.batch = _WIDE_BATCH if self.is_wide else _BATCH
        # Every call passes points of this shape, so that one program serves any number of them.
        self._shape = (1 if self.is_wide else _BATCHES_IN_A_CALL, self.batch)
        calls = expected_points // (_BATCH * LOOP_TRIPS) + 1  # as the tiers count a loop of unknown length
        self._run = Code((problem,), sample).runner(_totals, *self._arguments(np.zeros(1)), calls=calls)

    def totals(self, points: Floats) -> Floats:
        size = math.prod(self._shape)
        parts = [self._run(*self._arguments(points[first : first + size])) for first in range(0, len(points), size)]
        return np.ravel(parts)[: len(points)]

    def finite_totals(self, points: Floats) -> Floats:
        """Return the totals, or raise if one is not finite."""
        values = self.totals(points)
        if not np.isfinite(values).all():
            bad = points[~np.isfinite(values)][0]
            raise NonFiniteError(f"The equation is not finite at {self._parameter} = {bad:.6g}. Narrow the grid.")
        return values

    def _arguments(self, points: Floats) -> tuple[PyTree, ...]:
        batches = np.array(math.ceil(len(points) / self.batch))
        return *self._sample.place.passed((np.resize(points, self._shape), batches)), *self._sample.on_devices()


def _totals(problem: Problem, points: Array, batches: Array, data: Packed, w: Array) -> Array:
    """Return the totals at the first `batches` rows of `points`, and zeros for the other rows."""

    def at(point: Array) -> Array:
        return problem.flat(problem.equation.fresh_total(point, data, w, {}))[0]

    def add_batch(number: Array | int, totals: Array) -> Array:
        return totals.at[number].set(in_batches(at, points[number], on_a_cpu=block_size(len(w))))

    totals = jnp.zeros_like(points)
    return add_batch(0, totals) if len(points) == 1 else jax.lax.fori_loop(0, batches, add_batch, totals)
