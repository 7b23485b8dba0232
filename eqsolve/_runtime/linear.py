"""Small linear systems: scaling, rank, and inverses that leave aliased directions out."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, Flags, Floats, SameArray
from .blocks import on_accelerator

# Pivots of an equilibrated Jacobian below these count as zero. A limit is cut off early, while
# the vanishing direction still stands well clear of rounding noise.
RANK_TOLERANCE = {"raise": 1e-12, "limit": 1e-9}
# A parameter with a larger share in a null direction is not identified.
NULL_SHARE = 1e-4
_MOST_WRITTEN_OUT = 16
T = TypeVar("T")


def _loop(count: int, step: Callable[[Any, T], T], state: T) -> T:
    """On an accelerator a short loop is written out, so that its steps share kernels."""
    if not on_accelerator() or count > _MOST_WRITTEN_OUT:
        return cast(T, jax.lax.fori_loop(0, count, step, state))
    for k in range(count):
        state = step(k, state)
    return state


def equilibrate(matrix: SameArray, xp: Any = np, sweeps: Any = 30) -> tuple[SameArray, SameArray]:
    """Row and column factors that bring each row's and column's largest entry near 1 (Ruiz's scaling)."""

    def inverse_root(size: SameArray) -> SameArray:
        return 1 / xp.sqrt(xp.where(size > 1e-290, size, 1.0))

    size = xp.abs(matrix)

    def refine(_: Any, factors: tuple[SameArray, SameArray]) -> tuple[SameArray, SameArray]:
        rows, columns = factors
        scaled = rows[:, None] * size * columns
        return rows * inverse_root(scaled.max(axis=1)), columns * inverse_root(scaled.max(axis=0))

    if size.shape[0] == size.shape[1]:
        factors = (inverse_root(xp.diagonal(size)),) * 2
    else:
        factors = (xp.ones(size.shape[0]), xp.ones(size.shape[1]))
    if xp is not np:
        return factors if isinstance(sweeps, int) and not sweeps else _loop(sweeps, refine, factors)
    for _ in range(sweeps):
        previous, factors = factors, refine(None, factors)
        if all(np.abs(new / old - 1).max() < 0.1 for new, old in zip(factors, previous, strict=True)):
            break
    return factors


def eliminate(matrix: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Invert the columns that are not aliased with earlier ones; also say which those are.

    Gauss-Jordan in plain array operations: it batches under `vmap` far faster than LAPACK does at
    these sizes, and a singular matrix neither throws nor yields NaN.
    """
    size = matrix.shape[0]
    position = jnp.arange(size)

    def clear_column(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, owner = state
        column = table[:, k]
        candidates = jnp.where(owner < 0, jnp.abs(column), 0.0)
        best = jnp.argmax(candidates)
        chosen = (position == best) & (candidates > tolerance)
        pivot_row = jnp.where(chosen[best], table[best] / column[best], 0.0)
        table = jnp.where(chosen[:, None], pivot_row, table - column[:, None] * pivot_row)
        return table, jnp.where(chosen, k, owner)

    augmented = jnp.concatenate([matrix, jnp.eye(size)], axis=1)
    table, owner = _loop(size, clear_column, (augmented, jnp.full(size, -1)))
    placed = position[:, None] == owner
    return placed.astype(matrix.dtype) @ table[:, size:], placed.any(axis=1)


def eliminate_definite(matrix: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """`eliminate` for a symmetric semidefinite matrix, whose pivots can be taken down the diagonal in place."""
    position = jnp.arange(len(matrix))

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, kept = state
        here, column = position == k, table[k]
        usable = jnp.abs(column[k]) > tolerance
        column, inverse = jnp.where(here, -1.0, column), jnp.where(usable, 1 / column[k], 0.0)
        # An aliased column's row and column become 0, and stay so.
        table = jnp.where(here | here[:, None], 0.0, table) - column[:, None] * column * inverse
        return table, kept | (here & usable)

    table, kept = _loop(len(matrix), sweep, (matrix, jnp.zeros(len(matrix), bool)))
    return -table, kept


class Decomposition(NamedTuple):
    """What the host's solvers need to know of a Jacobian."""

    inverse: Floats
    rank: int
    unidentified: Flags
    rows: Floats
    columns: Floats
    weakest: float  # the least singular value, once scaled


def decompose(jacobian: Floats, singular: str = "raise", scaling: tuple[Floats, Floats] | None = None) -> Decomposition:
    """Invert a Jacobian on its identified directions, and mark the parameters in the others."""
    if jacobian.shape == (1, 1) and scaling is None and abs(jacobian[0, 0]) > 1e-290:  # the commonest case, quickly
        scale = np.abs(jacobian[0]) ** -0.5
        return Decomposition(1 / jacobian, 1, np.zeros(1, bool), scale, scale, 1.0)
    rows, columns = equilibrate(jacobian) if scaling is None else scaling
    left, values, right = np.linalg.svd(rows[:, None] * jacobian * columns)
    rank = int(np.sum(values > RANK_TOLERANCE[singular]))
    inverse = columns[:, None] * ((right[:rank].T / values[:rank]) @ left[:, :rank].T) * rows
    unidentified = np.linalg.norm(right[rank:], axis=0) > NULL_SHARE
    return Decomposition(inverse, rank, unidentified, rows, columns, float(values[-1]))
