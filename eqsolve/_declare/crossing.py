"""The root of a step function, inside an equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._types import AnyArray, Array


class _Search(NamedTuple):
    tried: Array
    halved: Array
    at_centre: Array
    near: Array
    far: Array  # NaN until the sign has changed


def crossing(f: Callable[[Array], Array], step: AnyArray | float, reach: AnyArray | float, halvings: int = 12) -> Array:
    """The sign change of a scalar function that is nearest to 0, from that side; NaN if there is none.

    It tries 0, then ±`step`, ±2 `step` and so on up to `reach`, and halves the first stretch in which the sign
    changes or the function is exactly 0. The result has no derivative. Use it in a function for `resample`; on the
    host, `bracket` finds all roots.
    """

    def advance(search: _Search) -> _Search:
        ring, side = (search.tried + 1) // 2, jnp.where(search.tried % 2, -1.0, 1.0)
        scanning = jnp.isnan(search.far)
        x = jnp.where(scanning, side * jnp.minimum(ring * step, reach), (search.near + search.far) / 2)
        value = f(x)
        at_centre = jnp.where(search.tried == 0, value, search.at_centre)
        crossed = jnp.isfinite(value) & (jnp.sign(value) != jnp.sign(at_centre))
        near = jnp.where(scanning, side * (ring - 1) * step, jnp.where(crossed, search.near, x))
        return _Search(search.tried + 1, search.halved + ~scanning, at_centre, near, jnp.where(crossed, x, search.far))

    def unfinished(search: _Search) -> Array:
        within_reach = ((search.tried + 1) // 2 - 1) * step < reach
        has_sign = (search.tried == 0) | (jnp.abs(search.at_centre) > 0)
        return jnp.where(jnp.isnan(search.far), within_reach, search.halved < halvings) & has_sign

    zero = jnp.zeros(())
    end = jax.lax.while_loop(
        unfinished, advance, _Search(jnp.zeros((), int), jnp.zeros((), int), zero, zero, zero + jnp.nan)
    )
    found = jnp.where(jnp.isnan(end.far), jnp.nan, end.near)
    return jax.lax.stop_gradient(jnp.where(end.at_centre == 0, 0.0, found))
