"""Risk sets and ties that are made inside an equation, for times or frequencies that change within it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...arrays import AnyArray, Array
from .sets import RiskSets

_POSITION_BITS = 12


class Ties(NamedTuple):
    """For each event: its slot, the share of the tied that it no longer sees, and 1 / their number (0 for padding)."""

    slot: AnyArray
    share: AnyArray
    portion: AnyArray


def ranked(time: Array, event: AnyArray, stratum: AnyArray | None = None) -> RiskSets:
    """For times that depend on the parameters. Near ties share a slot."""
    order = _order(jax.lax.stop_gradient(time), stratum)
    ordered = time[order]
    is_new = jnp.diff(ordered, prepend=ordered[0]) > 1e-11 * ordered
    if stratum is None:
        slot = jnp.cumsum(is_new)
        first, strata = jnp.zeros_like(slot), jnp.where(jnp.arange(len(slot)) <= slot[-1], 0, -1)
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
    """By stratum and time. XLA sorts one array of integers many times as fast as a key with its positions.

    So a position takes the place of a time's last bits, which lie well within what counts as a tie.
    """
    if len(time) > 2**_POSITION_BITS:
        return jnp.argsort(time) if stratum is None else jnp.lexsort((time, stratum))
    position, of_position = jnp.arange(len(time)), 2**_POSITION_BITS - 1
    bits = jax.lax.bitcast_convert_type(time, jnp.int64)
    bits = jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)  # now in the order of the times
    order = jax.lax.sort((bits & ~of_position) | position, is_stable=False) & of_position
    if stratum is None:
        return order
    keys = jnp.asarray(stratum)[order] << _POSITION_BITS | position
    return order[jax.lax.sort(keys, is_stable=False) & of_position]


def counted_ties(deaths: Array, most: int, efron: AnyArray | float = 1.0) -> Ties:
    """From each slot's number of events, of which there are at most `most` in all."""
    deaths = jnp.round(jax.lax.stop_gradient(deaths)).astype(int)
    before, position = jnp.cumsum(deaths) - deaths, jnp.arange(most)
    begun = jnp.zeros(most, int).at[jnp.where(deaths > 0, before, most)].set(jnp.arange(len(deaths)), mode="drop")
    slot = jax.lax.cummax(begun)
    portion = jnp.where(position < deaths.sum(), 1 / jnp.maximum(deaths[slot], 1), 0.0)
    return Ties(slot, efron * (position - before[slot]) * portion, portion)


def counted_quantile(values: AnyArray, counts: Array, share: AnyArray | float) -> Array:
    """The interpolated quantile of `values`, each repeated `counts` times. It has no derivative."""
    values, counts = jax.lax.stop_gradient((jnp.asarray(values), jnp.round(counts)))
    order = jnp.argsort(jnp.where(counts > 0, values, jnp.inf))
    passed, position = jnp.cumsum(counts[order]), (counts.sum() - 1) * jnp.asarray(share)
    low, high = (
        values[order][(passed <= one[..., None]).sum(axis=-1)] for one in (jnp.floor(position), jnp.ceil(position))
    )
    return low + (position - jnp.floor(position)) * (high - low)
