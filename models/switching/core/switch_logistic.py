"""The logistic model of a decision to switch, and its spline in time. Two families of methods share them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid as expit

import eqsolve as eq

from ...arrays import AnyArray, Array
from ...survival.risk_sets.matrix_blocks import Blocks
from ...survival.risk_sets.quantiles import counted_quantile

SWITCH_MODEL = "switch model"  # The engine's errors name any model for the switch so.
_SPLINE_COLUMNS = 3
_LEAST_SPAN = 1e-300  # This floor keeps the spline finite when all switches are at time 0.


def spline(time: AnyArray, switch_times: AnyArray, switchers: Array) -> Array:
    """Return the columns of a natural cubic spline in `time`.

    Its knots are the extremes and tertiles of the `switch_times`, each of which counts as often as `switchers` says.
    """
    knots = counted_quantile(switch_times, switchers, np.linspace(0, 1, _SPLINE_COLUMNS + 1))
    span = jnp.where(knots[-1] > knots[0], knots[-1] - knots[0], jnp.maximum(knots[-1], _LEAST_SPAN))
    t = (time - knots[0]) / span
    knots = (knots - knots[0]) / span
    cubes = jnp.maximum(t[:, None] - knots, 0) ** 3
    apart = knots[-1] - knots[:-1]
    # Where a knot meets the last, the difference becomes a derivative.
    differences = jnp.where(
        apart > 0,
        (cubes[:, :-1] - cubes[:, -1:]) / jnp.where(apart > 0, apart, 1),
        3 * jnp.maximum(t - knots[-1], 0)[:, None] ** 2,
    )
    return jnp.column_stack([t, differences[:, :-1] - differences[:, -1:]])


def logistic(x: Array, y: AnyArray, w: Array, known: eq.Root | None = None) -> eq.Root:
    """Fit a logistic model for the switch inside an equation, or take its `known` root without a search.

    The first column of `x` is the intercept. Columns that are aliased or separate the rows are taken in the limit.
    """
    # The halves keep the first guess finite when nobody switches, or everybody does.
    guess = jnp.zeros(x.shape[1]).at[0].set(jnp.log((w @ y + 0.5) / (w @ (1 - y) + 0.5)))
    blocks = Blocks.of(len(x), x.shape[1] ** 2 // 2)
    if len(blocks.unit) == 1:
        design = x[None]
        y = jnp.asarray(y)[None]
        w = w[None]
    else:
        design = x[blocks.unit]
        y = jnp.asarray(y)[blocks.unit]
        w = w[blocks.unit] * blocks.real

    def residual(predictor: Array, block: tuple[Array, Array]) -> Array:
        switch, weight = block
        return weight * (switch - expit(predictor))

    # `eq.regressions` fits many models side by side, so this one gains an axis for them, and loses it again.
    rows = (y[..., None], w[..., None])
    known = jax.tree.map(lambda field: field[None], known)
    found = eq.regressions(residual, design, rows, guess[None], singular="limit", name=SWITCH_MODEL, known=known)
    return eq.Root(*(field[0] for field in found))
