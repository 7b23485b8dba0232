"""Work on every unit at every time, in tiles that stay in a CPU's cache, or fill an accelerator's budget.

The slots are cut into blocks, and a tile is some of the units in one block. Inside a tile the times run along the last
axis, which halves the time of XLA's kernels. Pooled units are summed first, at a cost of rows + pools × times.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array
from .varying_weights import Arrays

_TILES_PER_BUDGET = 4  # On a CPU, a tile takes only this part of the memory budget.
_STEP = 16  # A block's length is a multiple of this many slots.
_TIMES_PER_TILE = 96
_MOST_TIMES_PER_POOLED_TILE = 4 * _TIMES_PER_TILE
_SMALL_PROBLEM_TIMES = 128  # A problem is small if one tile could hold all its units at so many times.
_LEAST_UNITS_PER_TILE = 8
_LEAST_UNITS_ON_AN_ACCELERATOR = 2048
_NUMBERS_PER_CELL = 8  # What is kept for a tile's units may be so many times its cells.


class Masked(NamedTuple):
    """A tile's spells, each over the slots first ≤ j < last, and their values. Who is at risk is found when needed."""

    first: Array  # (units, spells)
    last: Array  # (units, spells)
    values: Array  # (units, spells, columns)

    def summed(self, slots: Array, cells: Array) -> Array:
        """Return Σ values · cells over those at risk, as (slots, columns). `cells` is (units, slots)."""
        return _add(
            jax.lax.optimization_barrier(values.T) @ jnp.where(at_risk, cells, 0.0)
            for at_risk, values in self._spells(slots)
        ).T

    def mixed(self, slots: Array, by_slot: Array) -> Array:
        """Combine the columns' values by each slot's coefficients, as (units, slots). It is 0 unless at risk."""
        spells = self._spells(slots)
        sums = []
        for k in range(by_slot.shape[1]):
            sums.append(_add(jnp.where(at_risk, values[:, k, None], 0.0) for at_risk, values in spells))
        return _add(one * coefficient for one, coefficient in zip(sums, by_slot.T, strict=True))

    def _spells(self, slots: Array) -> list[tuple[Array, Array]]:
        """Return for each spell who is at risk in it, (units, slots), and its values, (units, columns)."""
        spells = []
        for first, last, values in zip(*(x.swapaxes(0, 1) for x in self), strict=True):
            at_risk = (first[:, None] <= slots) & (slots < last[:, None])
            spells.append((at_risk, values))
        return spells


class Pooled(NamedTuple):
    """A tile of pools, whose values have been summed over those at risk. Its methods are those of `Masked`."""

    sums: Array  # (columns, pools, slots)

    def summed(self, slots: Array, cells: Array) -> Array:
        return (self.sums * cells).sum(axis=1).T

    def mixed(self, slots: Array, by_slot: Array) -> Array:
        return _add(one * coefficient for one, coefficient in zip(self.sums, by_slot.T, strict=True))


Tile = Masked | Pooled


def _sum_from_end(changes: Array) -> Array:
    """Return cumulative sums back along the last axis. On a CPU two matrix products are far quicker than XLA's own."""
    if eq.on_accelerator():
        return jax.lax.cumsum(changes, changes.ndim - 1, reverse=True)
    step = min(changes.shape[-1], _STEP)
    steps = changes.shape[-1] // step
    within = (changes.reshape(-1, step) @ np.tri(step)).reshape(-1, steps, step)
    later = within[:, :, 0] @ np.tri(steps, k=-1)
    return (within + later[:, :, None]).reshape(changes.shape)


def members(pool: AnyArray, pools: int) -> Array:
    """Return the number of one unit of each pool."""
    return jnp.zeros(pools, int).at[pool].max(jnp.arange(len(pool)))


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _slots_per_block(slots: int, units: int, rows: int, is_pooled: bool, cells: int) -> int:
    """Return the length of a block, which divides the slots if it can. `units` are the pools, if there are any."""
    if eq.on_accelerator():
        # A block takes all the times if it can, since each has searches of its own.
        tile_units = units if is_pooled else min(units, _LEAST_UNITS_ON_AN_ACCELERATOR)
        longest = min(slots, max(cells // tile_units, _STEP))
    else:
        # The regressions of a block all wait for the slowest, so a small problem gets short blocks.
        longest = _STEP if units * _SMALL_PROBLEM_TIMES <= cells else _TIMES_PER_TILE
        if is_pooled:
            # Each block passes over all the rows, which should not outnumber its cells.
            longest = min(max(longest, 2 * rows // units), _MOST_TIMES_PER_POOLED_TILE)
    divisors = [times for times in range(_STEP, longest + 1, _STEP) if slots % times == 0]
    return max(divisors, default=min(slots, _STEP))


def _tiles_per_block(units: int, times: int, width: int, cells: int) -> int:
    """Return the fewest tiles of at most so many `cells`; or up to twice as many, if those divide the units evenly."""
    most_units = max(min(cells // times, _NUMBERS_PER_CELL * cells // width), _LEAST_UNITS_PER_TILE)
    fewest = -(-units // most_units)
    return next((count for count in range(fewest, 2 * fewest) if units % count == 0), fewest)


class Tiling:
    """The tiles of spells `first` ≤ j < `last`, (units, spells). `width` is the most numbers kept for a unit."""

    def __init__(self, first: AnyArray, last: AnyArray, slots: int, pool: AnyArray | None, pools: int, width: int):
        self._first = jnp.asarray(first)
        self._last = jnp.asarray(last)
        self._slots = slots
        self._pool = pool
        self._units = pools or len(first)
        cells = eq.block_size(1 if eq.on_accelerator() else _TILES_PER_BUDGET)
        self._times = _slots_per_block(slots, self._units, rows=first.size, is_pooled=bool(pools), cells=cells)
        self._blocks = -(-slots // self._times)
        self._tiles = _tiles_per_block(self._units, self._times, width, cells)

    def of_units(self, by_unit: Arrays) -> Arrays:
        """Return arrays that have a row for each unit as (tiles, units, ...). One member stands for each pool."""
        if self._pool is not None:
            member = members(self._pool, self._units)
            by_unit = jax.tree.map(lambda x: jnp.asarray(x)[member], by_unit)
        return jax.tree.map(lambda x: self._fold(x, "edge"), by_unit)

    def map(self, function: Callable[[Array, Tile, Arrays], Arrays], values: Array, by_slot: Arrays) -> Arrays:
        """Call `function(slots, tiles, their by_slot)` for each block of slots, and join the results.

        `values` is (units, spells, columns).
        """
        masked = None
        if self._pool is None:
            masked = Masked(*(self._fold(x, "constant") for x in (self._first, self._last, values)))

        def of_block(_: None, block: tuple[Array, Arrays]) -> tuple[None, Arrays]:
            slots, own = block
            return None, function(slots, masked or self._pooled(slots[0], values), own)

        width = self._times * self._units // _TILES_PER_BUDGET
        results = eq.sweep(of_block, None, self._in_blocks(by_slot), width=width, batch=1)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self._slots], results)

    def by_spell(
        self, weight: Callable[[Arrays, Arrays], Array], by_unit: Arrays, by_slot: Arrays, columns: Array
    ) -> Array:
        """Sum `columns` times the tile's `weight(by_unit, by_slot)` over the slots of each unit and spell."""
        assert self._pool is None
        blocks = self._in_blocks((by_slot, columns))

        def of_tile(tile: tuple[Array, Array, Arrays]) -> Array:
            first, last, units = tile

            def of_block(block: tuple[Array, Arrays]) -> Array:
                slots, (own, values) = block
                at_risk = (first[..., None] <= slots) & (slots < last[..., None])
                return jnp.where(at_risk, weight(units, own)[:, None], 0.0) @ values

            def add(total: Array, block: tuple[Array, Arrays]) -> tuple[Array, None]:
                return total + jax.checkpoint(of_block, prevent_cse=False)(block), None

            return jax.lax.scan(add, jnp.zeros((*first.shape, columns.shape[1])), blocks)[0]

        sums = jax.lax.map(of_tile, self.of_units((self._first, self._last, by_unit)))
        return sums.swapaxes(0, 1).reshape(-1, *sums.shape[2:])[: self._units]

    def total(self, function: Callable[[Arrays], Array], tiles: Arrays) -> Array:
        """Return the sum of `function(tile)`. The reverse pass stores no tile."""
        if self._tiles == 1:
            return function(jax.tree.map(lambda x: x[0], tiles))
        return jax.lax.map(jax.checkpoint(function, prevent_cse=False), tiles).sum(axis=0)

    def _in_blocks(self, by_slot: Arrays) -> tuple[Array, Arrays]:
        """Return the slots' numbers and their values, as (blocks, slots of each, ...). The last value fills up."""
        spare = self._blocks * self._times - self._slots

        def in_blocks(x: Array) -> Array:
            x = jnp.concatenate([x, jnp.repeat(x[-1:], spare, axis=0)]) if spare else x
            return x.reshape(self._blocks, self._times, *x.shape[1:])

        return jnp.arange(self._blocks * self._times).reshape(self._blocks, -1), jax.tree.map(in_blocks, by_slot)

    def _fold(self, x: Array, mode: str) -> Array:
        """Return x as (tiles, units, ...), filled up in this `mode` of `jnp.pad`."""
        # A tile takes every so-many-th unit, and so rows from every device: none need move between them.
        spare = -self._units % self._tiles
        x = jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1), mode=mode) if spare else x
        return x.reshape(-1, self._tiles, *x.shape[1:]).swapaxes(0, 1)

    def _pooled(self, begin: Array, values: Array) -> Pooled:
        """Return the pools' sums in the block from slot `begin` on, by adding up changes back from its end.

        A unit's first spell begins at slot 0. A later one is subtracted where it begins, which is safe only because
        the unit's previous spell, of like size, then takes its place.
        """
        assert self._pool is not None
        times = self._times
        per_tile = -(-self._units // self._tiles)
        pool = jnp.asarray(self._pool)[:, None]
        first = jnp.clip(self._first - begin, 0, times)
        last = jnp.clip(self._last - begin, 0, times)
        changes = jnp.zeros((self._tiles, values.shape[2], per_tile, times))
        every_spell = slice(None)
        later_spells = slice(1, None)
        for edge, signed, spells in ((last, values, every_spell), (first, -values, later_spells)):
            # A change that does not touch this block is sent past its end, and dropped.
            slot = jnp.where((last > first) & (edge > 0), edge - 1, times)[:, spells]
            changes = changes.at[pool % self._tiles, :, pool // self._tiles, slot].add(signed[:, spells], mode="drop")
        return Pooled(_sum_from_end(changes))
