"""The root of a step function, inside an equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._counts import whole_counts
from .._types import AnyArray, Array


class _CrossingState(NamedTuple):
    """A search that scans outwards from 0 until the sign changes, and then bisects."""

    tried: Array  # how many points have been evaluated
    halved: Array  # how many of them were bisections
    at_zero: Array  # f(0)
    near: Array  # the bracket's end on the side of 0
    far: Array  # its other end, which is NaN until the sign has changed


@whole_counts
def crossing(f: Callable[[Array], Array], step: AnyArray | float, reach: AnyArray | float, halvings: int = 12) -> Array:
    """Return the sign change of a scalar function that is nearest to 0, from that side; NaN if there is none.

    It tries 0, then ±`step`, ±2 `step` and so on up to `reach`, and halves the first stretch in which the sign
    changes or the function is exactly 0. The result has no derivative. Use it in a function for `resample`; on the
    host, `bracket` finds all roots.
    """

    def steps_out(state: _CrossingState) -> Array:
        """Return how many steps from 0 the scan's next point lies: 0, 1, 1, 2, 2 and so on."""
        return (state.tried + 1) // 2

    # The scan and the bisection share one loop, so that the program holds a single copy of f.
    def advance(state: _CrossingState) -> _CrossingState:
        steps = steps_out(state)
        side = jnp.where(state.tried % 2, -1.0, 1.0)
        is_scanning = jnp.isnan(state.far)
        x = jnp.where(is_scanning, side * jnp.minimum(steps * step, reach), (state.near + state.far) / 2)
        value = f(x)
        at_zero = jnp.where(state.tried == 0, value, state.at_zero)
        has_crossed = jnp.isfinite(value) & (jnp.sign(value) != jnp.sign(at_zero))
        one_step_back = side * (steps - 1) * step
        near = jnp.where(is_scanning, one_step_back, jnp.where(has_crossed, state.near, x))
        return _CrossingState(
            tried=state.tried + 1,
            halved=state.halved + ~is_scanning,
            at_zero=at_zero,
            near=near,
            far=jnp.where(has_crossed, x, state.far),
        )

    def is_unfinished(state: _CrossingState) -> Array:
        is_within_reach = (steps_out(state) - 1) * step < reach
        # If f(0) is 0 or NaN, there is no sign to change from.
        has_sign = (state.tried == 0) | (jnp.abs(state.at_zero) > 0)
        return jnp.where(jnp.isnan(state.far), is_within_reach, state.halved < halvings) & has_sign

    zero = jnp.zeros(())
    first = _CrossingState(
        tried=jnp.zeros((), int), halved=jnp.zeros((), int), at_zero=zero, near=zero, far=zero + jnp.nan
    )
    end = jax.lax.while_loop(is_unfinished, advance, first)
    found = jnp.where(jnp.isnan(end.far), jnp.nan, end.near)
    return jax.lax.stop_gradient(jnp.where(end.at_zero == 0, 0.0, found))
