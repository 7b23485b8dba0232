"""The Jacobian of a sum of per-unit scores, as a product of two thin matrices where their computation allows it.

In a regression all q parameters reach a unit's score through one number, its linear predictor. The computation is cut
at that narrowest point. Reverse mode up to there and forward mode after it give the two matrices. That replaces
units × q × q elementwise work by one matrix product.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._runtime.internals import Halves, cut_at_narrowest
from .._types import Array

# The cut is used only if there are so many parameters for each number that passes through it.
_LEAST_NARROWING = 4


def scores_and_slope(
    score: Callable[[Array, list[Array]], Array], theta: Array, units: list[Array], w: Array
) -> tuple[Array, Array]:
    """Return every unit's `score(theta, unit)`, and the derivative of their weighted sum in theta."""
    halves = cut_at_narrowest(score, theta, [array[0] for array in units])
    if halves is not None and _LEAST_NARROWING * halves.width <= theta.size:
        return _through_the_cut(halves, theta, units, w)

    def total(theta: Array) -> tuple[Array, Array]:
        scores = jax.vmap(score, in_axes=(None, 0))(theta, units)
        return w @ scores, scores

    slope, scores = jax.jacfwd(total, has_aux=True)(theta)
    return scores, slope


def _through_the_cut(halves: Halves, theta: Array, units: list[Array], w: Array) -> tuple[Array, Array]:
    """Do the same for m equations, where r predictors are all that depends on theta at the cut."""

    def of_unit(unit: list[Array]) -> tuple[Array, Array, Array]:
        def first_half(theta: Array) -> tuple[list[Array], tuple[list[Array], list[Array]]]:
            predictors, constants = halves.first(theta, unit)
            return predictors, (predictors, constants)

        def second_half(predictors: list[Array]) -> tuple[Array, Array]:
            score = halves.second(predictors, constants)
            return score, score

        predictor_slopes, (predictors, constants) = jax.jacrev(first_half, has_aux=True)(theta)
        score_slopes, score = jax.jacfwd(second_half, has_aux=True)(predictors)
        left = jnp.concatenate([part.reshape(len(score), -1).T for part in score_slopes])  # (r, m)
        right = jnp.concatenate([part.reshape(-1, theta.size) for part in predictor_slopes])  # (r, q)
        return score, left, right

    scores, left, right = jax.vmap(of_unit)(units)
    return scores, jnp.einsum("irm,irq->mq", w[:, None, None] * left, right)
