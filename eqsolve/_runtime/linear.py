"""Small linear systems: scaling, rank, and inverses that leave aliased directions out."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, Flags, Floats, SameArray
from .blockwise import on_accelerator

# Pivots of an equilibrated Jacobian below these count as zero. A limit is cut off early, while
# the vanishing direction still stands well clear of rounding noise.
RANK_TOLERANCE = {"raise": 1e-12, "limit": 1e-9}
# A parameter with a larger share in a null direction is not identified.
NULL_SHARE = 1e-4
# An entry below this counts as zero, since its reciprocal would be close to overflow.
_TINY = 1e-290
# On the host, the scaling stops once no factor changes by this share in a sweep.
_SETTLED = 0.1
_MOST_WRITTEN_OUT = 16
_UNUSED = -1  # in place of the column that a row is the pivot of
T = TypeVar("T")


def _loop(count: int | Array, step: Callable[[int | Array, T], T], state: T) -> T:
    """Apply `step` so many times. On an accelerator a short loop is written out, so that its steps share kernels."""
    if not on_accelerator() or count > _MOST_WRITTEN_OUT:
        return jax.lax.fori_loop(0, count, step, state)
    for k in range(count):
        state = step(k, state)
    return state


def equilibrate(matrix: SameArray, xp: ModuleType = np, sweeps: int | Array = 30) -> tuple[SameArray, SameArray]:
    """Return row and column factors that bring each row's and column's largest entry near 1 (Ruiz's scaling).

    `xp` is NumPy on the host, where `sweeps` is the most that are made. In a traced function it is `jax.numpy`, and all
    the sweeps are made.
    """

    def inverse_root(size: SameArray) -> SameArray:
        return 1 / xp.sqrt(xp.where(size > _TINY, size, 1.0))

    size = xp.abs(matrix)

    def refine(_: int | Array, factors: tuple[SameArray, SameArray]) -> tuple[SameArray, SameArray]:
        rows, columns = factors
        scaled = rows[:, None] * size * columns
        return rows * inverse_root(scaled.max(axis=1)), columns * inverse_root(scaled.max(axis=0))

    height, width = size.shape
    if height == width:
        from_diagonal = inverse_root(xp.diagonal(size))
        factors = (from_diagonal, from_diagonal)
    else:
        factors = (xp.ones(height), xp.ones(width))
    if xp is not np:
        if isinstance(sweeps, int) and sweeps == 0:
            return factors
        return _loop(sweeps, refine, factors)
    for sweep in range(sweeps):
        previous = factors
        factors = refine(sweep, previous)
        if all(np.abs(new / old - 1).max() < _SETTLED for new, old in zip(factors, previous, strict=True)):
            break
    return factors


def eliminate(matrix: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Return the inverse on the columns that are not aliased with earlier ones, and a flag for each such column.

    This is Gauss-Jordan in plain array operations. It batches under `vmap` far faster than LAPACK does at
    these sizes, and a singular matrix neither throws nor yields NaN.
    """
    size = matrix.shape[0]
    position = jnp.arange(size)

    def clear_column(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivot_of = state  # (size, 2 size), and for each row the column that it is the pivot of
        column = table[:, k]
        candidates = jnp.where(pivot_of < 0, jnp.abs(column), 0.0)
        best = jnp.argmax(candidates)
        # An aliased column has no candidate above the tolerance. Its pivot row is then 0, and the table stays as it is.
        chosen = (position == best) & (candidates > tolerance)
        pivot_row = jnp.where(chosen[best], table[best] / column[best], 0.0)
        table = jnp.where(chosen[:, None], pivot_row, table - column[:, None] * pivot_row)
        return table, jnp.where(chosen, k, pivot_of)

    augmented = jnp.concatenate([matrix, jnp.eye(size)], axis=1)
    table, pivot_of = _loop(size, clear_column, (augmented, jnp.full(size, _UNUSED)))
    # No rows were swapped on the way, so this puts them in order. An aliased column gets a row of zeros.
    permutation = position[:, None] == pivot_of
    return permutation.astype(matrix.dtype) @ table[:, size:], permutation.any(axis=1)


def eliminate_definite(matrix: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Do as `eliminate` for a symmetric semidefinite matrix, whose pivots can be taken down the diagonal in place."""
    position = jnp.arange(len(matrix))

    def sweep(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, kept = state
        here = position == k
        column = table[k]
        usable = jnp.abs(column[k]) > tolerance
        # With −1 for the pivot, the one outer product below also writes the pivot's own row and column.
        factor = jnp.where(here, -1.0, column)
        inverse = jnp.where(usable, 1 / column[k], 0.0)
        # An aliased column's row and column become 0, and stay so.
        table = jnp.where(here | here[:, None], 0.0, table) - factor[:, None] * factor * inverse
        return table, kept | (here & usable)

    table, kept = _loop(len(matrix), sweep, (matrix, jnp.zeros(len(matrix), bool)))
    return -table, kept  # the sweep operator leaves the negative of the inverse


class Decomposition(NamedTuple):
    """What the host's solvers need to know of a Jacobian."""

    inverse: Floats  # on the identified directions
    rank: int
    unidentified: Flags  # for each parameter, whether it has a share in a null direction
    rows: Floats  # the factors that scale the rows
    columns: Floats  # the factors that scale the columns
    weakest: float  # the least singular value, once scaled


def decompose(jacobian: Floats, singular: str = "raise", scaling: tuple[Floats, Floats] | None = None) -> Decomposition:
    """Invert a Jacobian on its identified directions, and mark the parameters in the others."""
    if jacobian.shape == (1, 1) and scaling is None and abs(jacobian[0, 0]) > _TINY:  # the commonest case, quickly
        scale = np.abs(jacobian[0]) ** -0.5
        return Decomposition(
            inverse=1 / jacobian, rank=1, unidentified=np.zeros(1, bool), rows=scale, columns=scale, weakest=1.0
        )
    rows, columns = equilibrate(jacobian) if scaling is None else scaling
    left, values, right = np.linalg.svd(rows[:, None] * jacobian * columns)
    rank = int(np.sum(values > RANK_TOLERANCE[singular]))
    inverse = columns[:, None] * ((right[:rank].T / values[:rank]) @ left[:, :rank].T) * rows
    unidentified = np.linalg.norm(right[rank:], axis=0) > NULL_SHARE
    return Decomposition(inverse, rank, unidentified, rows, columns, weakest=float(values[-1]))
