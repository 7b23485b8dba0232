"""Risk sets and ties that are made inside an equation, for times or frequencies that change within it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...arrays import AnyArray, Array
from .sets import RiskSets

_TIED = 1e-11  # Times that differ by less than this share are one time.
# The last 12 of a time's 52 bits make a difference of at most 1e-12 of it, and so are free to hold its position.
_POSITION_BITS = 12


class Ties(NamedTuple):
    """The place of each event among those that are tied with it, as the k-th of d, counted from 0.

    Attributes:
        slot: Its slot.
        share: The share of the tied that it no longer sees at risk: k / d under Efron's rule, and 0 under Breslow's.
        portion: 1 / d; or 0 for padding.
    """

    slot: AnyArray
    share: AnyArray
    portion: AnyArray


def ranked(time: Array, event: AnyArray, stratum: AnyArray | None = None) -> RiskSets:
    """Return the risk sets of times that depend on the parameters. Near ties share a slot."""
    order = _order(jax.lax.stop_gradient(time), stratum)
    ordered = time[order]
    is_new = jnp.diff(ordered, prepend=ordered[0]) > _TIED * ordered
    if stratum is None:
        slot = jnp.cumsum(is_new)
        first = jnp.zeros_like(slot)
        strata = jnp.where(jnp.arange(len(slot)) <= slot[-1], 0, -1)
    else:
        group = jnp.asarray(stratum)[order]
        begins = jnp.diff(group, prepend=group[0]) > 0
        slot = jnp.cumsum(is_new | begins)
        first = jnp.zeros_like(slot).at[order].set(jax.lax.cummax(jnp.where(begins, slot, 0)))
        strata = jnp.full_like(slot, -1).at[slot].set(group)
    last = jnp.zeros_like(slot).at[order].set(slot + 1)
    times = jnp.full_like(ordered, ordered.max()).at[slot].min(ordered)
    widths = jnp.diff(times, prepend=0.0)
    return RiskSets(first, last, event, times, widths, strata, late=stratum is not None, fleeting=True)


def _order(time: Array, stratum: AnyArray | None) -> Array:
    """Return the order by stratum and time.

    XLA sorts one array of integers many times as fast as a key with its positions. So a position takes the place of a
    time's last bits, which lie well within what counts as a tie.
    """
    if len(time) > 2**_POSITION_BITS:
        return jnp.argsort(time) if stratum is None else jnp.lexsort((time, stratum))
    position = jnp.arange(len(time))
    position_mask = 2**_POSITION_BITS - 1
    bits = jax.lax.bitcast_convert_type(time, jnp.int64)
    # The bits of negative numbers run in the opposite order to the numbers, and so are flipped.
    bits = jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)
    order = jax.lax.sort((bits & ~position_mask) | position, is_stable=False) & position_mask
    if stratum is None:
        return order
    keys = jnp.asarray(stratum)[order] << _POSITION_BITS | position
    return order[jax.lax.sort(keys, is_stable=False) & position_mask]


def counted_ties(deaths: Array, most: int, efron: AnyArray | float = 1.0) -> Ties:
    """Return the ties from each slot's number of events, of which there are at most `most` in all."""
    deaths = jnp.round(jax.lax.stop_gradient(deaths)).astype(int)
    before = jnp.cumsum(deaths) - deaths
    position = jnp.arange(most)
    # Each slot's number is written at its first event, and carried forward to the others.
    begun = jnp.zeros(most, int).at[jnp.where(deaths > 0, before, most)].set(jnp.arange(len(deaths)), mode="drop")
    slot = jax.lax.cummax(begun)
    portion = jnp.where(position < deaths.sum(), 1 / jnp.maximum(deaths[slot], 1), 0.0)
    return Ties(slot, efron * (position - before[slot]) * portion, portion)
