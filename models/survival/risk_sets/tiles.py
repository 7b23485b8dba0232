"""Work on every unit at every time, in tiles that stay in a CPU's cache, or fill an accelerator's budget.

Inside a tile the times run along the last axis, which halves the time of XLA's kernels.
Pooled units are summed first, at a cost of rows + pools × times.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array

_TILES_PER_BUDGET = 4
_TIMES_PER_TILE = 96
_STEP = 16
_LEAST_UNITS_PER_TILE = 2048  # on an accelerator


class Masked(NamedTuple):
    """A tile's spells and their values. Who is at risk is worked out when it is needed."""

    first: Array  # (units, spells)
    last: Array
    values: Array  # (units, spells, columns)

    def summed(self, slots: Array, cells: Array) -> Array:
        """For each slot and column, Σ values · cells over those at risk."""
        return _add(
            jax.lax.optimization_barrier(values.T) @ jnp.where(at_risk, cells, 0.0)
            for at_risk, values in self._spells(slots)
        ).T

    def mixed(self, slots: Array, by_slot: Array) -> Array:
        """For each unit and slot, the columns' values combined by that slot's coefficients; 0 unless at risk."""
        spells = self._spells(slots)
        sums = [
            _add(jnp.where(at_risk, values[:, k, None], 0.0) for at_risk, values in spells)
            for k in range(by_slot.shape[1])
        ]
        return _add(one * coefficient for one, coefficient in zip(sums, by_slot.T, strict=True))

    def _spells(self, slots: Array) -> list[tuple[Array, Array]]:
        first, last, values = (x.swapaxes(0, 1) for x in self)
        return [
            ((a[:, None] <= slots) & (slots < b[:, None]), one) for a, b, one in zip(first, last, values, strict=True)
        ]


class Pooled(NamedTuple):
    """The same for pools, whose sums over those at risk are at hand."""

    sums: Array  # (columns, pools, slots)

    def summed(self, slots: Array, cells: Array) -> Array:
        return (self.sums * cells).sum(axis=1).T

    def mixed(self, slots: Array, by_slot: Array) -> Array:
        return _add(one * coefficient for one, coefficient in zip(self.sums, by_slot.T, strict=True))


def _sum_from_end(changes: Array) -> Array:
    """Cumulative sums back along the last axis, on a CPU as two small matrix products: XLA's own are far slower."""
    if eq.on_accelerator():
        return jax.lax.cumsum(changes, changes.ndim - 1, reverse=True)
    step = min(changes.shape[-1], _STEP)
    steps = changes.shape[-1] // step
    within = (changes.reshape(-1, step) @ np.tri(step)).reshape(-1, steps, step)
    later = within[:, :, 0] @ np.tri(steps, k=-1)
    return (within + later[:, :, None]).reshape(changes.shape)


def members(pool: AnyArray, pools: int) -> Array:
    """One unit of each pool."""
    return jnp.zeros(pools, int).at[pool].max(jnp.arange(len(pool)))


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


class Tiling:
    """The tiles of spells `first` ≤ j < `last`, (units, spells). `width` is the most numbers kept for a unit."""

    def __init__(self, first: AnyArray, last: AnyArray, slots: int, pool: AnyArray | None, pools: int, width: int):
        self._first, self._last, self._slots = jnp.asarray(first), jnp.asarray(last), slots
        self._pool, self._units = pool, pools or len(first)
        cells = eq.block_size(1 if eq.on_accelerator() else _TILES_PER_BUDGET)
        # The regressions of a block all wait for the slowest, so a small problem gets short blocks.
        longest = _STEP if self._units * 128 <= cells else _TIMES_PER_TILE
        if pools:  # each block passes over all the rows, which should not outnumber its cells
            longest = min(max(longest, 2 * first.size // pools), 4 * _TIMES_PER_TILE)
        if eq.on_accelerator():  # all the times if it can, since each block has searches of its own
            units = self._units if pools else min(self._units, _LEAST_UNITS_PER_TILE)
            longest = min(slots, max(cells // units, _STEP))
        self._times = max(
            (times for times in range(_STEP, longest + 1, _STEP) if slots % times == 0), default=min(slots, _STEP)
        )
        self._blocks = -(-slots // self._times)
        most = max(min(cells // self._times, 8 * cells // width), 8)
        fewest = -(-self._units // most)
        self._tiles = next((count for count in range(fewest, 2 * fewest) if self._units % count == 0), fewest)

    def of_units(self, by_unit: Any) -> Any:
        """Arrays with a row for each unit, as (tiles, units, ...). One member stands for each pool."""
        if self._pool is not None:
            member = members(self._pool, self._units)
            by_unit = jax.tree.map(lambda x: jnp.asarray(x)[member], by_unit)
        return jax.tree.map(lambda x: self._fold(x, "edge"), by_unit)

    def map(self, function: Callable[[Array, Any, Any], Any], values: Array, by_slot: Any) -> Any:
        """`function(slots, tiles, their by_slot)` for each block of slots, joined.

        `values` is (units, spells, columns).
        """
        masked = None
        if self._pool is None:
            masked = Masked(*(self._fold(x, "constant") for x in (self._first, self._last, values)))

        def of_block(_: None, block: tuple[Array, Any]) -> tuple[None, Any]:
            slots, own = block
            return None, function(slots, masked or self._pooled(slots[0], values), own)

        width = self._times * self._units // _TILES_PER_BUDGET
        results = eq.sweep(of_block, None, self._in_blocks(by_slot), width=width, batch=1)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self._slots], results)

    def by_spell(self, weight: Callable[[Any, Any], Array], by_unit: Any, by_slot: Any, columns: Array) -> Array:
        """For each unit and spell, the sum over its slots of `columns` times the tile's `weight(by_unit, by_slot)`."""
        assert self._pool is None
        blocks = self._in_blocks((by_slot, columns))

        def of_tile(tile: tuple[Array, Array, Any]) -> Array:
            first, last, units = tile

            def of_block(block: tuple[Array, Any]) -> Array:
                slots, (own, values) = block
                at_risk = (first[..., None] <= slots) & (slots < last[..., None])
                return jnp.where(at_risk, weight(units, own)[:, None], 0.0) @ values

            def add(total: Array, block: tuple[Array, Any]) -> tuple[Array, None]:
                return total + jax.checkpoint(of_block, prevent_cse=False)(block), None

            return jax.lax.scan(add, jnp.zeros((*first.shape, columns.shape[1])), blocks)[0]

        sums = jax.lax.map(of_tile, self.of_units((self._first, self._last, by_unit)))
        return sums.swapaxes(0, 1).reshape(-1, *sums.shape[2:])[: self._units]

    def total(self, function: Callable[[Any], Array], tiles: Any) -> Array:
        """The sum of `function(tile)`. The reverse pass stores no tile."""
        if self._tiles == 1:
            return function(jax.tree.map(lambda x: x[0], tiles))
        return jax.lax.map(jax.checkpoint(function, prevent_cse=False), tiles).sum(axis=0)

    def _in_blocks(self, by_slot: Any) -> tuple[Array, Any]:
        """The slots' numbers, and their values."""
        spare = self._blocks * self._times - self._slots

        def in_blocks(x: Array) -> Array:
            x = jnp.concatenate([x, jnp.repeat(x[-1:], spare, axis=0)]) if spare else x
            return x.reshape(self._blocks, self._times, *x.shape[1:])

        return jnp.arange(self._blocks * self._times).reshape(self._blocks, -1), jax.tree.map(in_blocks, by_slot)

    def _fold(self, x: Array, mode: str) -> Array:
        # A tile takes every so-many-th unit, and so rows from every device: none need move between them.
        spare = -self._units % self._tiles
        x = jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1), mode=mode) if spare else x
        return x.reshape(-1, self._tiles, *x.shape[1:]).swapaxes(0, 1)

    def _pooled(self, begin: Array, values: Array) -> Pooled:
        """Summed back from the block's end. A unit's first spell begins at slot 0. A later one is subtracted where
        it begins, which is safe only because the unit's previous spell, of like size, then takes its place."""
        assert self._pool is not None
        times, per_tile = self._times, -(-self._units // self._tiles)
        pool = jnp.asarray(self._pool)[:, None]
        first, last = (jnp.clip(edge - begin, 0, times) for edge in (self._first, self._last))
        changes = jnp.zeros((self._tiles, values.shape[2], per_tile, times))
        for edge, signed, spells in ((last, values, slice(None)), (first, -values, slice(1, None))):
            slot = jnp.where((last > first) & (edge > 0), edge - 1, times)[:, spells]
            changes = changes.at[pool % self._tiles, :, pool // self._tiles, slot].add(signed[:, spells], mode="drop")
        return Pooled(_sum_from_end(changes))
