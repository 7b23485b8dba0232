"""The Jacobian of a sum of per-unit scores, through the narrowest point of their computation.

In a regression all q parameters reach a unit's score through one number, its linear predictor. Reverse mode up
to there and forward mode after it give two thin matrices, whose product is the Jacobian. That replaces
units × q × q elementwise work by one matrix product.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._runtime.internals import cut_at_narrowest
from .._types import Array


def scores_and_slope(
    score: Callable[[Array, list[Array]], Array], theta: Array, units: list[Array], w: Array
) -> tuple[Array, Array]:
    """Every unit's `score(theta, unit)`, and the derivative of their weighted sum in theta."""
    halves = cut_at_narrowest(score, theta, [array[0] for array in units])
    if halves is None or 4 * halves.width > theta.size:

        def total(theta: Array) -> tuple[Array, Array]:
            scores = jax.vmap(score, (None, 0))(theta, units)
            return w @ scores, scores

        slope, scores = jax.jacfwd(total, has_aux=True)(theta)
        return scores, slope

    def of_unit(unit: list[Array]) -> tuple[Array, Array, Array]:
        def first_half(theta: Array) -> tuple[list[Array], tuple[list[Array], list[Array]]]:
            moving, still = halves.first(theta, unit)
            return moving, (moving, still)

        inward, (moving, still) = jax.jacrev(first_half, has_aux=True)(theta)
        outward, value = jax.jacfwd(lambda moving: (halves.second(moving, still),) * 2, has_aux=True)(moving)
        left = jnp.concatenate([part.reshape(len(value), -1).T for part in outward])
        return value, left, jnp.concatenate([part.reshape(-1, theta.size) for part in inward])

    scores, left, right = jax.vmap(of_unit)(units)
    return scores, jnp.einsum("irm,irq->mq", w[:, None, None] * left, right)
