"""The Jacobian of a sum of per-unit scores, through the narrowest point of their computation.

In a regression all q parameters reach a unit's score through one number, its linear predictor. Reverse mode up
to there and forward mode after it give two thin matrices, whose product is the Jacobian. That replaces
units × q × q elementwise work by one matrix product.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from ._types import Array


def scores_and_slope(
    score: Callable[[Array, list[Array]], Array], theta: Array, units: list[Array], w: Array
) -> tuple[Array, Array]:
    """Every unit's `score(theta, unit)`, and the derivative of their weighted sum in theta."""
    traced = jax.make_jaxpr(score)(theta, [array[0] for array in units])
    jaxpr = traced.jaxpr
    position, narrow, passed = _narrowest(jaxpr)
    if not narrow or 4 * _size(narrow) > theta.size:

        def total(theta: Array) -> tuple[Array, Array]:
            scores = jax.vmap(score, (None, 0))(theta, units)
            return w @ scores, scores

        slope, scores = jax.jacfwd(total, has_aux=True)(theta)
        return scores, slope

    unnamed = jaxpr.debug_info.with_unknown_names()
    before = jaxpr.replace(eqns=jaxpr.eqns[:position], outvars=[*narrow, *passed], debug_info=unnamed)
    after = jaxpr.replace(eqns=jaxpr.eqns[position:], constvars=[], invars=[*narrow, *passed], debug_info=unnamed)

    def of_unit(unit: list[Array]) -> tuple[Array, Array, Array]:
        def first_half(theta: Array) -> tuple[list[Array], list[Array]]:
            values = jax.core.eval_jaxpr(before, traced.consts, theta, *unit)
            return values[: len(narrow)], values

        inward, values = jax.jacrev(first_half, has_aux=True)(theta)

        def second_half(middle: list[Array]) -> tuple[Array, Array]:
            (value,) = jax.core.eval_jaxpr(after, [], *middle, *values[len(narrow) :])
            return value, value

        outward, value = jax.jacfwd(second_half, has_aux=True)(values[: len(narrow)])
        left = jnp.concatenate([part.reshape(len(value), -1).T for part in outward])
        return value, left, jnp.concatenate([part.reshape(-1, theta.size) for part in inward])

    scores, left, right = jax.vmap(of_unit)(units)
    return scores, jnp.einsum("irm,irq->mq", w[:, None, None] * left, right)


def _narrowest(jaxpr: Any) -> tuple[int, list[Var], list[Var]]:
    """The cut at which fewest live numbers depend on theta: its position, those variables, and the other live ones."""
    last_use = {v: k for k, step in enumerate(jaxpr.eqns) for v in step.invars if isinstance(v, Var)}
    last_use |= {v: len(jaxpr.eqns) for v in jaxpr.outvars if isinstance(v, Var)}
    live, moving = [*jaxpr.constvars, *jaxpr.invars], {jaxpr.invars[0]}
    cuts = []
    for k, step in enumerate(jaxpr.eqns):
        if any(isinstance(v, Var) and v in moving for v in step.invars):
            moving.update(v for v in step.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact))
        live = [v for v in [*live, *step.outvars] if last_use.get(v, -1) > k]
        cuts.append((k + 1, [v for v in live if v in moving], [v for v in live if v not in moving]))
    return min(cuts, key=lambda cut: _size(cut[1]), default=(0, [], []))


def _size(variables: list[Any]) -> int:
    # A complex number is counted as too wide, since the two halves are differentiated as real functions.
    return sum(
        math.prod(v.aval.shape) * (10**9 if jnp.issubdtype(v.aval.dtype, jnp.complexfloating) else 1) for v in variables
    )
