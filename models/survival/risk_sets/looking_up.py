"""Finding the slot that holds at a given time, inside an equation."""

import jax.numpy as jnp

from ...arrays import AnyArray, Array
from ...data.times.clock import NOISE


def latest_slot(slot_times: AnyArray, slot_strata: AnyArray, times: Array, strata: Array, before: bool) -> Array:
    """The last slot of each stratum that has ended by each time, or strictly `before` it; -1 if there is none."""
    # A time that differs from a slot's only by floating-point noise is that slot's.
    nudged = times * (1 + (-NOISE if before else NOISE) * jnp.sign(times))
    ordered, span = jnp.sort(slot_times), len(slot_times) + 1
    # A key is a stratum and the rank of a time in one number. The slots are in its order, with the padding last.
    keys = slot_strata * span + jnp.searchsorted(ordered, slot_times, "right")
    keys = jnp.where(slot_strata < 0, jnp.iinfo(keys.dtype).max, keys)
    asked = strata * span + jnp.searchsorted(ordered, nudged, "left" if before else "right")
    slot = jnp.searchsorted(keys, asked, "right") - 1
    return jnp.where(jnp.asarray(slot_strata)[slot] == strata, slot, -1)
