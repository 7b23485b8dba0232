"""Sums over intervals of slots, first ≤ j < last, without any subtraction.

Adding a row where it enters and subtracting it where it leaves would let large rows swamp the sums at other times.
Instead an interval is cut at the coarsest power of two that it straddles. Its left part then runs to the end of a
block of that size, and so does its right part when seen in a mirror. Halving the blocks hands each part down
to the slots that it covers, at a cost of rows + slots × log(slots).
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array

# Up to here a matrix of rows × slots makes the shortest program. It takes in a trial of about 200, with its rows split.
MOST_DENSE_CELLS = 512 * 224
_NOTHING = -1e300  # It stands for the logarithm of 0, but is safe to subtract.
# A row without weight can lie far above the scale of the others. Its exponential must stay finite, for 0 times it.
_LARGEST_EXPONENT = 300.0


class _Tree(NamedTuple):
    """The rows' places in a flat table of levels × (slots, then their mirror image). Past its end means nowhere.

    Attributes:
        size: The number of slots, rounded up to a power of two.
        positions: Where each row's left part lies, and then where each right part does.
        successors: At each level, for a slot in the first half of a doubled block, where the second half begins.
    """

    size: int
    positions: Array
    successors: Array


class Intervals(NamedTuple):
    """An interval of slots for each row, first ≤ j < last, and the sums over them.

    Attributes:
        first: Each row's first slot.
        last: The slot after its last.
        slots: How many slots there are.
        late: Whether an interval may begin after slot 0.
        fleeting: Whether the intervals are used only once, so that a matrix of rows × slots would not repay building.
        stratum: Each slot's stratum, which is given only if every interval begins at the first slot of its own.
    """

    first: AnyArray
    last: AnyArray
    slots: int
    late: bool
    fleeting: bool = False
    stratum: AnyArray | None = None

    def spread(self, values: Array) -> Array:
        """Return for each slot the sum of the values of the rows that cover it."""
        if self._is_small:
            return jnp.tensordot(self._covered(), values, axes=1)
        if self.stratum is not None:
            return _sums_to_stratum_end(self.at_last(values), jnp.asarray(self.stratum))
        if self.late:
            return self._hand_down(values, jax.ops.segment_sum)
        leaving = jax.ops.segment_sum(values, self.last, self.slots + 1)
        return jax.lax.cumsum(leaving, reverse=True)[1:]

    def log_spread(self, w: Array, exponent: Array) -> Array:
        """Return the logarithm of `spread(w * exp(exponent))`, which need not itself be a float; 0 for an empty slot.

        The largest exponent is taken out before the sum: that of each stratum, of each slot with late entry, or of all.
        """
        scale = jnp.where((w > 0) & (self.last > self.first), jax.lax.stop_gradient(exponent), _NOTHING)
        if self.stratum is not None:
            first_slot = jax.lax.cummax(jnp.where(jnp.diff(self.stratum, prepend=0) > 0, jnp.arange(self.slots), 0))
            largest = jnp.maximum(jax.ops.segment_max(scale, self.first, self.slots), _NOTHING)
            total = self.spread(w * jnp.exp(jnp.minimum(exponent - largest[self.first], _LARGEST_EXPONENT)))
            scale = largest[first_slot]
        elif self.late and self._is_small:
            # Only the factors have a derivative, so its passes need no further exponential of each cell.
            factor = w * jnp.exp(jnp.where(scale > _NOTHING, exponent - scale, 0.0))
            by_cell = jnp.where(self._covered() > 0, scale, _NOTHING)
            scale = by_cell.max(axis=1)
            total = jnp.where(by_cell > _NOTHING, jnp.exp(by_cell - scale[:, None]), 0.0) @ factor
        elif self.late:
            factor = w * jnp.exp(jnp.where(scale > _NOTHING, exponent - scale, 0.0))
            total, scale = self._hand_down(jnp.stack([factor, scale], axis=1), _sum_scaled).T
        else:
            scale = scale.max()
            total = self.spread(w * jnp.exp(jnp.minimum(exponent - scale, _LARGEST_EXPONENT)))
        return jnp.where(total > 0, jnp.log(jnp.where(total > 0, total, 1.0)) + scale, 0.0)

    def collect(self, by_slot: Array) -> Array:
        """Return for each row the sum of the values of the slots that it covers."""
        if self._is_small:
            return jnp.tensordot(self._covered().T, by_slot, axes=1)
        if not self.late:
            return cumulate(by_slot)[self.last]
        table = _to_block_ends(by_slot)
        parts = _take(table, self._tree().positions)
        return parts.reshape(2, -1, *by_slot.shape[1:]).sum(axis=0)

    def at_last(self, values: Array) -> Array:
        """Return for each slot the sum of the values of the rows whose last slot it is."""
        if self._is_small:
            is_last = np.arange(1, self.slots + 1)[:, None] == jnp.asarray(self.last)
            return jnp.tensordot(is_last * 1.0, values, axes=1)
        return jax.ops.segment_sum(values, self.last - 1, self.slots)

    @property
    def _is_small(self) -> bool:
        """Whether the sums are taken by a matrix of slots × rows."""
        most = eq.block_size(1) if eq.on_accelerator() else MOST_DENSE_CELLS
        return not self.fleeting and len(self.last) * self.slots <= most

    def _covered(self) -> Array:
        """Return the matrix of slots × rows that is 1 where a row covers a slot."""
        slot = jnp.arange(self.slots)[:, None]
        return jnp.where((self.first <= slot) & (slot < self.last), 1.0, 0.0)

    def _hand_down(self, values: Array, sum_by: Callable[[Array, AnyArray, int], Array]) -> Array:
        """Spread the values down the tree, from the largest blocks to single slots. `sum_by` is a `segment_sum`."""
        size, positions, successors = self._tree()
        table = sum_by(jnp.concatenate([values, values]), positions, successors.size)
        own = np.arange(2 * size)

        def halve(running: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
            entering, successor = level
            parts = jnp.concatenate([running, running, entering])
            return sum_by(parts, jnp.concatenate([own, successor, own]), 2 * size), None

        levels = table.reshape(*successors.shape, *values.shape[1:])
        start = jnp.zeros_like(levels[0])
        both, _ = jax.lax.scan(halve, start, (levels, successors), reverse=True, unroll=eq.on_accelerator())
        # Each slot is joined with its mirror image.
        return sum_by(both, np.minimum(own, own[::-1]), self.slots)

    def _tree(self) -> _Tree:
        levels = _levels(self.slots)
        size = 2**levels
        begin = jnp.asarray(self.first)
        end = jnp.asarray(self.last) - 1
        # The highest bit in which the two ends differ is the level at which the interval is cut.
        level = jnp.sum((begin ^ end)[:, None] >= 2 ** np.arange(1, levels), axis=1)
        row = level * 2 * size
        nowhere = levels * 2 * size
        left = jnp.where(begin <= end, row + begin, nowhere)
        right = jnp.where(begin < end, row + 2 * size - 1 - end, nowhere)
        return _Tree(size=size, positions=jnp.concatenate([left, right]), successors=_successors(levels))


def _sums_to_stratum_end(by_slot: Array, stratum: Array) -> Array:
    """Return the sum from each slot to the last of its stratum. Each round doubles how far the sums reach."""
    slot = jnp.arange(len(by_slot))

    def double(sums: Array, reach: Array) -> tuple[Array, None]:
        def further(values: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(jnp.concatenate([values, values]), reach, len(values))

        is_within = (slot + reach < len(slot)) & (further(stratum) == stratum)
        return sums + jnp.where(is_within.reshape(-1, *[1] * (sums.ndim - 1)), further(sums), 0.0), None

    reaches = jnp.asarray(2 ** np.arange(_levels(len(slot))))
    sums, _ = jax.lax.scan(double, by_slot, reaches, unroll=eq.on_accelerator())
    return sums


def _levels(slots: int) -> int:
    """Return how many doublings of a block it takes to hold all the slots."""
    return max((slots - 1).bit_length(), 1)


def _successors(levels: int) -> Array:
    half = 2 ** np.arange(levels)[:, None]
    slot = jnp.arange(2 * 2**levels)
    return jnp.where(slot & half, len(slot), (slot | (half - 1)) + 1)


def _to_block_ends(by_slot: Array) -> Array:
    """Fill the table of `_Tree` with the sum from each slot to the end of its block."""
    levels = _levels(len(by_slot))
    whole = jnp.concatenate([by_slot, jnp.zeros((2**levels - len(by_slot), *by_slot.shape[1:]))])

    def double(to_block_end: Array, successor: Array) -> tuple[Array, Array]:
        return to_block_end + _take(to_block_end, successor), to_block_end

    mirrored = jnp.concatenate([whole, whole[::-1]])
    _, table = jax.lax.scan(double, mirrored, _successors(levels), unroll=eq.on_accelerator())
    return table.reshape(-1, *by_slot.shape[1:])


class RangeSums(NamedTuple):
    """The sum of a column over any interval of slots, by two look-ups. Make it with `of`, inside an equation."""

    table: AnyArray  # (levels, slots and then their mirror image, columns)

    @classmethod
    def of(cls, by_slot: Array) -> "RangeSums":
        """Return the table for values of shape (slots, columns)."""
        return cls(_to_block_ends(by_slot).reshape(_levels(len(by_slot)), -1, by_slot.shape[1]))

    def between(self, first: AnyArray, last: AnyArray, column: AnyArray, xp: ModuleType) -> AnyArray:
        """Sum each `column` over the slots first ≤ j < last. The three broadcast, and `xp` is NumPy on the host."""
        _, width, columns = self.table.shape
        begin = xp.minimum(first, width // 2 - 1)
        end = xp.maximum(last - 1, 0)
        highest_bit = np.log2(np.arange(width // 2).clip(1)).astype(np.int32)
        row = xp.asarray(highest_bit)[begin ^ end] * width
        table = self.table.ravel()
        left = table[(row + begin) * columns + column]
        right = table[(row + width - 1 - end) * columns + column]
        return xp.where(first < last, left, 0.0) + xp.where(first + 1 < last, right, 0.0)


def _take(values: Array, positions: AnyArray) -> Array:
    """Return the values at these positions, and 0 past the end."""
    return values.at[positions].get(mode="fill", fill_value=0.0)


def _sum_scaled(pairs: Array, positions: AnyArray, size: int) -> Array:
    """Take a `segment_sum` of numbers that are written as (factor, scale), for factor · exp(scale)."""
    factor = pairs[:, 0]
    scale = jax.lax.stop_gradient(jnp.where(pairs[:, 0] > 0, pairs[:, 1], _NOTHING))
    largest = jnp.maximum(jax.ops.segment_max(scale, positions, size), _NOTHING)
    share = jnp.exp(jnp.minimum(scale - _take(largest, positions), 0.0))
    return jnp.stack([jax.ops.segment_sum(factor * share, positions, size), largest], axis=1)


def running_sum(table: Array) -> Array:
    """Return the cumulative sums down a wide table. On a CPU a loop is quicker than XLA's own."""
    if eq.on_accelerator():
        return jnp.cumsum(table, axis=0)
    _, sums = jax.lax.scan(lambda total, row: (total + row, total + row), jnp.zeros_like(table[0]), table)
    return sums


def cumulate(increments: Array) -> Array:
    """Return the sums of the first 0, 1, 2, ... increments."""
    return jnp.concatenate([jnp.zeros_like(increments[:1]), jnp.cumsum(increments, axis=0)])
