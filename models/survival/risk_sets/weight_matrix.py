"""Cox's model where each unit has a weight of its own at each event time, and fixed covariates.

The weights form a matrix of units × event times, so that a step of the search is one matrix product. A large one is
never whole in memory: each pass works its blocks out again.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array, Ints, record
from ...files.limits import check_cells
from ..rows import Rows
from .matrix_blocks import Blocks, count_below
from .padding import SMALL_CELLS, coarse_size, padded
from .ranked_sets import counted_ties

_FEW_EVENTS = 400
_FEW_STRATA = 32
# A matrix of so many blocks is kept whole. On a CPU a block is only as large as the cache.
_BLOCKS_KEPT_ON_A_CPU, _BLOCKS_KEPT_ON_AN_ACCELERATOR = 128, 8


@record
class RowFinder:
    """A unit's rows are neighbours, and follow one another in time. Slots are positions among the event times."""

    first_row: AnyArray
    rows: AnyArray
    enters: AnyArray  # each unit's first slot
    leaves: AnyArray  # and the one after its last
    last: AnyArray  # for each row, its last slot
    depth: int = dataclasses.field(metadata={"static": True})

    def at(self, unit: Any, times: int, xp: ModuleType) -> Any:
        first_row, rows, enters, leaves = (
            one[unit, None] for one in (self.first_row, self.rows, self.enters, self.leaves)
        )
        slot = xp.arange(times)
        row = first_row + count_below(self.last, first_row, rows - 1, self.depth, slot, xp)
        return xp.where((enters <= slot) & (slot < leaves), row, -1)


@record
class Placing:
    """Rows of follow-up, each a part of one unit's, placed on the event times."""

    times: AnyArray
    rows: AnyArray | RowFinder  # in a small trial, all of `rows_of` beforehand
    # For each unit:
    stratum: AnyArray
    died_in: AnyArray  # its slot, or −1
    # For each slot, which is a stratum's event time:
    slot_time: AnyArray  # its position among `times`
    slot_stratum: AnyArray
    strata: int = dataclasses.field(metadata={"static": True})

    def rows_of(self, unit: Any, xp: ModuleType = jnp) -> Any:
        """For each of these units and each time, the row that is at risk then, or −1."""
        return self.rows.at(unit, len(self.times), xp) if isinstance(self.rows, RowFinder) else self.rows[unit]

    def blocks(self) -> Blocks:
        return Blocks.of(len(self.stratum), len(self.times))


def on_event_times(unit: Ints, rows: Rows, stratum: Ints, events: int, least: int) -> Placing:
    """`unit` is −1 for a row that does not count, and `stratum` is by unit. At most one of a unit's rows has an event.

    A small trial gets room for all its `events`, so that its analyses share compiled code; and for `least` times,
    so that other trials do.
    """
    start, stop, event = np.asarray(rows.start), rows.stop, rows.event
    times = np.unique(stop[event])
    check_cells(len(stratum), len(times))
    room = least or eq.bucket(coarse_size(max(events * (events <= _FEW_EVENTS), len(times))))
    last = np.searchsorted(times, stop, "right")
    finder = _finder(unit, np.searchsorted(times, start, "right"), last, len(stratum))
    keys, slot = np.unique(stratum[unit[event]] * len(times) + last[event] - 1, return_inverse=True)
    died_in = np.full(len(stratum), -1)
    died_in[unit[event]] = slot
    slots = least or max(room, coarse_size(len(keys)))
    return Placing(
        times=padded(times, np.inf, room),
        rows=finder.at(np.arange(len(stratum)), room, np) if len(stratum) * room <= SMALL_CELLS else finder,
        stratum=stratum,
        died_in=died_in,
        slot_time=padded(keys % len(times), None, slots),
        slot_stratum=padded(keys // len(times), None, slots),
        strata=int(stratum.max()) + 1,
    )


def _finder(unit: Ints, first: Ints, last: Ints, units: int) -> RowFinder:
    counted = np.flatnonzero(unit >= 0)
    present, position = np.unique(unit[counted], return_index=True)
    first_row, rows = np.zeros(units, int), np.bincount(unit[counted], minlength=units)
    first_row[present] = counted[position]
    return RowFinder(
        first_row=first_row,
        rows=rows.clip(1),
        enters=first[first_row],
        leaves=np.where(rows > 0, last[first_row + rows - 1], 0),
        last=padded(last - 1, None, coarse_size(len(last))),
        depth=int(rows.max() - 1).bit_length(),
    )


def weighted_cox(
    placing: Placing, weights_of: Callable[[Array], Array], x: AnyArray, w: Array, efron: AnyArray, start: AnyArray
) -> eq.Root:
    """`weights_of(unit)` gives those units' weights at every time, with 0 where they are not at risk.

    `w` holds the units' frequencies.
    """
    blocks, died_in, slots = placing.blocks(), jnp.maximum(placing.died_in, 0), len(placing.slot_time)
    most = _BLOCKS_KEPT_ON_AN_ACCELERATOR if eq.on_accelerator() else _BLOCKS_KEPT_ON_A_CPU
    is_kept = len(w) <= most * eq.block_size(len(placing.times))
    time_of_death = jnp.asarray(placing.slot_time)[died_in]
    if is_kept:
        weights = blocks.stacked(weights_of)
        weight_at_death = weights[jnp.arange(len(w)), time_of_death]
    else:
        weight_at_death = blocks.stacked(lambda unit: weights_of(unit)[jnp.arange(len(unit)), time_of_death[unit]])

    def at_risk(values: Array) -> Array:
        def of_block(unit: Array, real: Array) -> Array:
            return _by_stratum(placing, placing.stratum[unit], real * values[unit], weights_of(unit))

        sums = _by_stratum(placing, placing.stratum, values, weights) if is_kept else blocks.summed(of_block)
        return sums[placing.slot_stratum, placing.slot_time]

    def at_events(values: Array) -> Array:
        return jax.ops.segment_sum(values, died_in, slots)

    dies = jnp.asarray(placing.died_in >= 0) * w
    at_death = jnp.where(placing.died_in >= 0, w * weight_at_death, 0.0)
    slot, share, portion = counted_ties(at_events(dies), len(w), efron)
    deaths = at_events(at_death)[slot] * portion

    def log_likelihood(beta: Array) -> Array:
        risk = jnp.exp(x @ beta)
        total = at_risk(w * risk)[slot] - share * at_events(at_death * risk)[slot]
        return at_death @ (x @ beta) - deaths @ jnp.log(jnp.where(deaths > 0, total, 1.0))

    # Forwards, the score takes one pass over the blocks and not two.
    score = jax.grad(log_likelihood) if is_kept else jax.jacfwd(log_likelihood)
    return eq.root(score, start, singular="limit", full_output=True, name="outcome model")


def _by_stratum(placing: Placing, stratum: AnyArray, values: Array, weights: Array) -> Array:
    """Σ values · weights over each stratum's units, at each time."""
    if placing.strata == 1:
        return (values @ weights)[None]
    if placing.strata <= _FEW_STRATA:
        return jnp.where(jnp.arange(placing.strata)[:, None] == stratum, values, 0.0) @ weights
    return jax.ops.segment_sum(values[:, None] * weights, stratum, placing.strata)
