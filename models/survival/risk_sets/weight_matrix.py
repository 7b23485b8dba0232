"""Cox's model where each unit has a weight of its own at each event time, and fixed covariates.

The weights form a matrix of units × event times, so that a step of the search is one matrix product. A large one is
never whole in memory: each pass works its blocks out again.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType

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

_FEW_EVENTS = 400  # Up to this many, the times are padded as if no events were tied or left out.
_FEW_STRATA = 32  # Up to this many, the sums by stratum are one matrix product.
# A matrix of so many blocks is kept whole. On a CPU a block is only as large as the cache.
_BLOCKS_KEPT_ON_A_CPU = 128
_BLOCKS_KEPT_ON_AN_ACCELERATOR = 8


@record
class RowFinder:
    """A search for the row of a unit that is at risk at each event time, where a table of them would be too large.

    A unit's rows are neighbours, and follow one another in time. Times are positions among the event times.

    Attributes:
        first_row: Each unit's first row.
        rows: How many rows each unit has; 1 if it has none.
        enters: Each unit's first time at risk.
        exits: The time after its last.
        last: For each row, its last time at risk.
        depth: How many bisections it takes to search any unit's rows.
    """

    first_row: AnyArray
    rows: AnyArray
    enters: AnyArray
    exits: AnyArray
    last: AnyArray
    depth: int = dataclasses.field(metadata={"static": True})

    def at(self, unit: AnyArray, times: int, xp: ModuleType) -> AnyArray:
        """Return the row that is at risk, or −1, as (units, times)."""
        first_row = self.first_row[unit, None]
        rows = self.rows[unit, None]
        enters = self.enters[unit, None]
        exits = self.exits[unit, None]
        time = xp.arange(times)
        row = first_row + count_below(self.last, first_row, rows - 1, self.depth, time, xp)
        return xp.where((enters <= time) & (time < exits), row, -1)


@record
class RowsByTime:
    """Which of each unit's rows of follow-up is at risk at each event time. A slot is one stratum's event time.

    Attributes:
        times: The event times, padded with infinity.
        rows: In a small trial, the table of `rows_of` for all units; otherwise the search for it.
        stratum: Each unit's stratum.
        died_in: The slot of each unit's event, or −1.
        slot_time: Each slot's position among `times`.
        slot_stratum: Each slot's stratum.
        strata: How many strata there are.
    """

    times: AnyArray
    rows: AnyArray | RowFinder
    stratum: AnyArray
    died_in: AnyArray
    slot_time: AnyArray
    slot_stratum: AnyArray
    strata: int = dataclasses.field(metadata={"static": True})

    def rows_of(self, unit: AnyArray, xp: ModuleType = jnp) -> AnyArray:
        """Return for each of these units and each time the row that is at risk then, or −1."""
        return self.rows.at(unit, len(self.times), xp) if isinstance(self.rows, RowFinder) else self.rows[unit]

    def blocks(self) -> Blocks:
        """Return the units in blocks whose weights fit in memory."""
        return Blocks.of(units=len(self.stratum), times=len(self.times))


def on_event_times(unit: Ints, rows: Rows, stratum: Ints, events: int, least: int) -> RowsByTime:
    """Put the units' rows on the event times. At most one of a unit's rows has an event.

    Args:
        unit: Each row's unit; −1 for a row that does not count.
        rows: The rows, with their starts.
        stratum: Each unit's stratum.
        events: The most events in any analysis of the trial. If they are few, the times are padded to that many, so
            that its analyses share compiled code.
        least: The length for the times that other trials of its design have, or 0 in a large trial.
    """
    units = len(stratum)
    times = rows.event_times
    check_cells(units, len(times))
    shared_times = events if events <= _FEW_EVENTS else 0
    length = least or eq.bucket(coarse_size(max(shared_times, len(times))))
    first = np.searchsorted(times, np.asarray(rows.start), "right")
    last = np.searchsorted(times, rows.stop, "right")
    finder = _finder(unit, first, last, units)
    # A key is a stratum and the position of a time in one number, and each that has an event is a slot.
    dying = unit[rows.event]
    keys, slot = np.unique(stratum[dying] * len(times) + last[rows.event] - 1, return_inverse=True)
    died_in = np.full(units, -1)
    died_in[dying] = slot
    slots = least or max(length, coarse_size(len(keys)))
    return RowsByTime(
        times=padded(times, fill=np.inf, least=length),
        rows=finder.at(np.arange(units), length, np) if units * length <= SMALL_CELLS else finder,
        stratum=stratum,
        died_in=died_in,
        slot_time=padded(keys % len(times), least=slots),
        slot_stratum=padded(keys // len(times), least=slots),
        strata=int(stratum.max()) + 1,
    )


def _finder(unit: Ints, first: Ints, last: Ints, units: int) -> RowFinder:
    """Return the search among rows that are at risk at the event times first ≤ j < last."""
    counted = np.flatnonzero(unit >= 0)
    present, position = np.unique(unit[counted], return_index=True)
    first_row = np.zeros(units, int)
    first_row[present] = counted[position]
    rows = np.bincount(unit[counted], minlength=units)
    return RowFinder(
        first_row=first_row,
        rows=rows.clip(1),
        enters=first[first_row],
        exits=np.where(rows > 0, last[first_row + rows - 1], 0),
        last=padded(last - 1, least=coarse_size(len(last))),
        depth=int(rows.max() - 1).bit_length(),
    )


def weighted_cox(
    rows_by_time: RowsByTime,
    weights_of: Callable[[Array], Array],
    x: AnyArray,
    w: Array,
    efron: AnyArray,
    start: AnyArray,
) -> eq.Root:
    """Fit Cox's model inside an equation, with a weight for each unit at each event time.

    Args:
        rows_by_time: The units' follow-up on the event times.
        weights_of: From some units' numbers, their weights at every time, with 0 where they are not at risk.
        x: The units' covariates.
        w: The units' frequencies.
        efron: 1 for Efron's rule for ties, and 0 for Breslow's.
        start: A guess at the coefficients.
    """
    blocks = rows_by_time.blocks()
    died_in = jnp.maximum(rows_by_time.died_in, 0)
    slots = len(rows_by_time.slot_time)
    most = _BLOCKS_KEPT_ON_AN_ACCELERATOR if eq.on_accelerator() else _BLOCKS_KEPT_ON_A_CPU
    is_kept = len(w) <= most * eq.block_size(len(rows_by_time.times))
    time_of_death = jnp.asarray(rows_by_time.slot_time)[died_in]
    if is_kept:
        weights = blocks.stacked(weights_of)
        weight_at_death = weights[jnp.arange(len(w)), time_of_death]
    else:
        weight_at_death = blocks.stacked(lambda unit: weights_of(unit)[jnp.arange(len(unit)), time_of_death[unit]])

    def at_risk(values: Array) -> Array:
        def of_block(unit: Array, real: Array) -> Array:
            return _by_stratum(rows_by_time, rows_by_time.stratum[unit], real * values[unit], weights_of(unit))

        sums = _by_stratum(rows_by_time, rows_by_time.stratum, values, weights) if is_kept else blocks.summed(of_block)
        return sums[rows_by_time.slot_stratum, rows_by_time.slot_time]

    def at_events(values: Array) -> Array:
        return jax.ops.segment_sum(values, died_in, slots)

    dies = jnp.asarray(rows_by_time.died_in >= 0) * w
    at_death = jnp.where(rows_by_time.died_in >= 0, w * weight_at_death, 0.0)
    slot, share, portion = counted_ties(at_events(dies), len(w), efron)
    deaths = at_events(at_death)[slot] * portion

    def log_likelihood(beta: Array) -> Array:
        risk = jnp.exp(x @ beta)
        total = at_risk(w * risk)[slot] - share * at_events(at_death * risk)[slot]
        return at_death @ (x @ beta) - deaths @ jnp.log(jnp.where(deaths > 0, total, 1.0))

    # Forwards, the score takes one pass over the blocks and not two.
    score = jax.grad(log_likelihood) if is_kept else jax.jacfwd(log_likelihood)
    return eq.root(score, start, singular="limit", full_output=True, name="outcome model")


def _by_stratum(rows_by_time: RowsByTime, stratum: AnyArray, values: Array, weights: Array) -> Array:
    """Return Σ values · weights over each stratum's units, as (strata, times)."""
    if rows_by_time.strata == 1:
        return (values @ weights)[None]
    if rows_by_time.strata <= _FEW_STRATA:
        return jnp.where(jnp.arange(rows_by_time.strata)[:, None] == stratum, values, 0.0) @ weights
    return jax.ops.segment_sum(values[:, None] * weights, stratum, rows_by_time.strata)
