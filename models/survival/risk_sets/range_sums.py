"""Sums over intervals of slots, first ≤ j < last, without any subtraction.

Adding a row where it enters and subtracting it where it leaves would let large rows swamp the sums at other times.
Instead an interval is cut at the coarsest power of two that it straddles. Its left part then runs to the end of a
block of that size, and so does its right part when seen in a mirror. Halving the blocks hands each part down
to the slots that it covers, at a cost of rows + slots × log(slots).
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array

# Up to here a matrix of rows × slots makes the shortest program. It takes in a trial of about 200, with its rows split.
MOST_DENSE_CELLS = 512 * 224
_NOTHING = -1e300  # the logarithm of 0, but safe to subtract


class Intervals(NamedTuple):
    """One for each row. Unless `late`, all begin at slot 0; or with each slot's `stratum`, at their stratum's first."""

    first: AnyArray
    last: AnyArray
    slots: int
    late: bool
    fleeting: bool = False
    stratum: AnyArray | None = None

    def spread(self, values: Array) -> Array:
        """For each slot, the sum of the values of the rows that cover it."""
        if self._is_small:
            return jnp.tensordot(self._covered(), values, 1)
        if self.stratum is not None:
            return _sums_to_stratum_end(self.at_last(values), jnp.asarray(self.stratum))
        if self.late:
            return self._hand_down(values, jax.ops.segment_sum)
        leaving = jax.ops.segment_sum(values, self.last, self.slots + 1)
        return jax.lax.cumsum(leaving, reverse=True)[1:]

    def log_spread(self, w: Array, exponent: Array) -> Array:
        """The logarithm of `spread(w * exp(exponent))`, which need not itself be a float; 0 for an empty slot."""
        scale = jnp.where((w > 0) & (self.last > self.first), jax.lax.stop_gradient(exponent), _NOTHING)
        if self.stratum is not None:
            first_slot = jax.lax.cummax(jnp.where(jnp.diff(self.stratum, prepend=0) > 0, jnp.arange(self.slots), 0))
            largest = jnp.maximum(jax.ops.segment_max(scale, self.first, self.slots), _NOTHING)
            total = self.spread(w * jnp.exp(jnp.minimum(exponent - largest[self.first], 300.0)))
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
            total = self.spread(w * jnp.exp(jnp.minimum(exponent - scale, 300.0)))
        return jnp.where(total > 0, jnp.log(jnp.where(total > 0, total, 1.0)) + scale, 0.0)

    def collect(self, by_slot: Array) -> Array:
        """For each row, the sum of the values of the slots that it covers."""
        if self._is_small:
            return jnp.tensordot(self._covered().T, by_slot, 1)
        if not self.late:
            return cumulate(by_slot)[self.last]
        table, positions = _to_block_ends(by_slot), self._tree()[1]
        parts = _take(table, positions)
        return parts.reshape(2, -1, *by_slot.shape[1:]).sum(axis=0)

    def at_last(self, values: Array) -> Array:
        """For each slot, the sum of the values of the rows whose last slot it is."""
        if self._is_small:
            return jnp.tensordot((np.arange(1, self.slots + 1)[:, None] == jnp.asarray(self.last)) * 1.0, values, 1)
        return jax.ops.segment_sum(values, self.last - 1, self.slots)

    @property
    def _is_small(self) -> bool:
        most = eq.block_size(1) if eq.on_accelerator() else MOST_DENSE_CELLS
        return not self.fleeting and len(self.last) * self.slots <= most

    def _covered(self) -> Array:
        slot = jnp.arange(self.slots)[:, None]
        return jnp.where((self.first <= slot) & (slot < self.last), 1.0, 0.0)

    def _hand_down(self, values: Array, sum_by: Callable[[Array, Any, int], Array]) -> Array:
        size, positions, successors = self._tree()
        table = sum_by(jnp.concatenate([values, values]), positions, successors.size)
        own = np.arange(2 * size)

        def halve(running: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
            entering, successor = level
            parts = jnp.concatenate([running, running, entering])
            return sum_by(parts, jnp.concatenate([own, successor, own]), 2 * size), None

        levels = table.reshape(*successors.shape, *values.shape[1:])
        both = jax.lax.scan(
            halve, jnp.zeros_like(levels[0]), (levels, successors), reverse=True, unroll=eq.on_accelerator()
        )[0]
        return sum_by(both, np.minimum(own, own[::-1]), self.slots)

    def _tree(self) -> tuple[int, Array, Array]:
        """Where the rows' two parts lie in a table of levels × (slots, then their mirror image); and at each level,
        for a slot in the first half of a doubled block, where the second half begins. Past the end means nowhere."""
        levels = _levels(self.slots)
        size, begin, end = 2**levels, jnp.asarray(self.first), jnp.asarray(self.last) - 1
        row = (jnp.sum((begin ^ end)[:, None] >= 2 ** np.arange(1, levels), axis=1)) * 2 * size
        nowhere = levels * 2 * size
        left = jnp.where(begin <= end, row + begin, nowhere)
        right = jnp.where(begin < end, row + 2 * size - 1 - end, nowhere)
        return size, jnp.concatenate([left, right]), _successors(levels)


def _sums_to_stratum_end(by_slot: Array, stratum: Array) -> Array:
    """Return the sum from each slot to the last of its stratum. Each round doubles how far the sums reach."""
    slot = jnp.arange(len(by_slot))

    def double(sums: Array, reach: Array) -> tuple[Array, None]:
        def further(values: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(jnp.concatenate([values, values]), reach, len(values))

        is_within = (slot + reach < len(slot)) & (further(stratum) == stratum)
        return sums + jnp.where(is_within.reshape(-1, *[1] * (sums.ndim - 1)), further(sums), 0.0), None

    reaches = jnp.asarray(2 ** np.arange(_levels(len(slot))))
    sums: Array = jax.lax.scan(double, by_slot, reaches, unroll=eq.on_accelerator())[0]
    return sums


def _levels(slots: int) -> int:
    return max((slots - 1).bit_length(), 1)


def _successors(levels: int) -> Array:
    half, slot = 2 ** np.arange(levels)[:, None], jnp.arange(2 * 2**levels)
    return jnp.where(slot & half, len(slot), (slot | (half - 1)) + 1)


def _to_block_ends(by_slot: Array) -> Array:
    """The table of `Intervals._tree`, flat: the sum from each slot to the end of its block."""
    levels = _levels(len(by_slot))
    whole = jnp.concatenate([by_slot, jnp.zeros((2**levels - len(by_slot), *by_slot.shape[1:]))])

    def double(to_block_end: Array, successor: Array) -> tuple[Array, Array]:
        return to_block_end + _take(to_block_end, successor), to_block_end

    table = jax.lax.scan(
        double, jnp.concatenate([whole, whole[::-1]]), _successors(levels), unroll=eq.on_accelerator()
    )[1]
    return table.reshape(-1, *by_slot.shape[1:])


class RangeSums(NamedTuple):
    """The sum of a column over any interval of slots, by two look-ups. Make it with `of`, inside an equation."""

    table: AnyArray  # (levels, slots and then their mirror image, columns)

    @classmethod
    def of(cls, by_slot: Array) -> "RangeSums":
        return cls(_to_block_ends(by_slot).reshape(_levels(len(by_slot)), -1, by_slot.shape[1]))

    def between(self, first: Any, last: Any, column: Any, xp: ModuleType) -> Any:
        """The arguments are arrays that broadcast. `xp` is NumPy on the host."""
        _, width, columns = self.table.shape
        begin, end = xp.minimum(first, width // 2 - 1), xp.maximum(last - 1, 0)
        level_of = np.log2(np.arange(width // 2).clip(1)).astype(np.int32)
        row, table = xp.asarray(level_of)[begin ^ end] * width, self.table.ravel()
        left, right = table[(row + begin) * columns + column], table[(row + width - 1 - end) * columns + column]
        return xp.where(first < last, left, 0.0) + xp.where(first + 1 < last, right, 0.0)


def _take(values: Array, positions: Array) -> Array:
    return values.at[positions].get(mode="fill", fill_value=0.0)


def _sum_scaled(pairs: Array, positions: Any, size: int) -> Array:
    """`segment_sum` of numbers written as (factor, scale) for factor · exp(scale)."""
    factor, scale = pairs[:, 0], jax.lax.stop_gradient(jnp.where(pairs[:, 0] > 0, pairs[:, 1], _NOTHING))
    largest = jnp.maximum(jax.ops.segment_max(scale, positions, size), _NOTHING)
    share = jnp.exp(jnp.minimum(scale - _take(largest, positions), 0.0))
    return jnp.stack([jax.ops.segment_sum(factor * share, positions, size), largest], axis=1)


def running_sum(table: Array) -> Array:
    """The cumulative sums down a wide table. On a CPU a loop is quicker than XLA's own."""
    if eq.on_accelerator():
        return jnp.cumsum(table, axis=0)
    return jax.lax.scan(lambda total, row: (total + row, total + row), jnp.zeros_like(table[0]), table)[1]


def cumulate(increments: Array) -> Array:
    """The sums of the first 0, 1, 2, ... increments."""
    return jnp.concatenate([jnp.zeros_like(increments[:1]), jnp.cumsum(increments, axis=0)])
