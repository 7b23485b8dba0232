"""Cox models for the time to a switch, and the inverse-probability weights that they give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import eqsolve as eq

from ...arrays import Array, Data
from ...survival.risk_sets import RiskSets, cumulate


class SwitchModel(NamedTuple):
    """A fitted model. Row r's cumulative hazard before slot j is offset[r] + loadings[r] @ curves[:, j]."""

    root: eq.Root
    offset: Array
    loadings: Array
    curves: Array


def switch_model(rows: Data, w: Array, model: Data, guess: Array) -> SwitchModel:
    """Cox's model with Breslow's ties and baseline, for the rows that `model` marks as eligible.

    The last covariate is the time since progression. It is a row's constant plus a clock that all progressed
    rows share, so the risk sums split in two and stay O(n).
    """
    sets = RiskSets(rows["first"], rows["last"], rows["switch"], rows["widths"])
    w, x, clock = w * model["eligible"], rows["x"] * model["columns"], rows["clock"] * model["columns"][-1]
    groups = jnp.stack([1 - rows["progressed"], rows["progressed"]], axis=1)
    switches, weighted_events = sets.at_events(w), w * sets.event
    observed = weighted_events @ x + sets.at_events(w * rows["progressed"]) @ clock * (
        jnp.arange(x.shape[1]) == x.shape[1] - 1
    )

    def risks(alpha: Array) -> tuple[Array, Array, Array]:
        by_row = jnp.exp(x @ alpha * model["eligible"])[:, None] * groups * model["eligible"][:, None]
        by_time = jnp.exp(jnp.outer(clock, jnp.array([0.0, 1.0]) * alpha[-1]))
        total = (sets.at_risk(w[:, None] * by_row, from_start=alpha[-1] < 0) * by_time).sum(axis=1)
        return by_row, by_time, jnp.where(switches > 0, total, 1.0)

    def log_likelihood(alpha: Array) -> Array:
        return observed @ alpha - switches @ jnp.log(risks(alpha)[2])

    found = eq.root(jax.grad(log_likelihood), guess, singular="limit", full_output=True, name="switch model")
    loadings, by_time, total = risks(found.value)
    increments = by_time * (switches / total)[:, None]
    # Summed from whichever end keeps small increments from being lost beside large ones.
    remaining = jnp.concatenate([jax.lax.cumsum(increments, reverse=True), jnp.zeros((1, 2))])
    curves = jnp.where(found.value[-1] < 0, -remaining, cumulate(increments))
    at_entry = (loadings * curves[sets.first]).sum(axis=1)
    earlier = cumulate((loadings * curves[sets.last]).sum(axis=1) - at_entry)
    return SwitchModel(found, earlier[:-1] - earlier[rows["patients_first_row"]] - at_entry, loadings, curves[:-1].T)


def log_weights(rows: Data, w: Array, models: Data, guesses: Array) -> Data:
    """log W = Λ̂_denominator − Λ̂_numerator in the low-rank form of `SwitchModel`, with the models' fits."""
    fits = jax.lax.map(lambda one: switch_model(rows, w, *one), (models, guesses))
    sign = models["sign"]
    return {
        "offset": sign @ fits.offset,
        "loadings": jnp.hstack(list(sign[:, None, None] * fits.loadings)),
        "curves": jnp.vstack(list(fits.curves)),
        "alpha": fits.root.value,
        "dropped": fits.root.dropped,
        "variance": -jnp.diagonal(fits.root.inverse_jacobian, axis1=1, axis2=2),
    }
