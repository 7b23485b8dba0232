"""Cox models for the time to a switch, and the inverse-probability weights that they give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import eqsolve as eq

from ...arrays import AnyArray, Array, record
from ...survival.intervals import cumulate
from ...survival.risk_sets import RiskSets


@record
class SwitchData:
    """Follow-up censored at the first switch, with a new row wherever a predictor changes."""

    sets: RiskSets  # whose event is the switch
    x: AnyArray  # the predictors; the last is the row's part of the time since progression
    progressed: AnyArray
    clock: AnyArray  # each slot's part of the time since progression
    patients_first_row: AnyArray


class Models(NamedTuple):
    """A row for each switch model."""

    eligible: AnyArray
    columns: AnyArray
    sign: AnyArray  # in the log weight


class LogWeights(NamedTuple):
    """Row r's value before slot j is offset[r] + loadings[r] @ curves[j]."""

    offset: AnyArray
    loadings: AnyArray
    curves: AnyArray


class SwitchFits(NamedTuple):
    log_weights: LogWeights
    alpha: AnyArray
    variance: AnyArray
    dropped: AnyArray


def switch_model(data: SwitchData, w: Array, model: Models, guess: Array) -> tuple[eq.Root, LogWeights]:
    """Cox's model with Breslow's ties for the rows that `model` marks, and their cumulative hazards.

    The time since progression is a row's constant plus a clock that all progressed rows share. So the risk is
    separable, and its sums stay O(n).
    """
    sets, w = data.sets, w * model.eligible
    x, clock = data.x * model.columns, data.clock * model.columns[-1]
    groups = jnp.stack([1 - data.progressed, data.progressed], axis=1) * model.eligible[:, None]
    switches, after_progression = sets.at_events(jnp.stack([w, w * data.progressed], axis=1)).T
    observed = ((w * sets.event) @ x).at[-1].add(after_progression @ clock)

    def risks(alpha: Array) -> tuple[Array, Array, Array]:
        by_row = jnp.exp(alpha @ x.T * model.eligible)[:, None] * groups
        by_slot = jnp.exp(jnp.outer(alpha[-1] * clock, jnp.arange(2.0)))
        return by_row, by_slot, jnp.where(switches > 0, sets.at_risk(w, sets.separable(by_row, by_slot)), 1.0)

    def log_likelihood(alpha: Array) -> Array:
        return observed @ alpha - switches @ jnp.log(risks(alpha)[2])

    found = eq.root(jax.grad(log_likelihood), guess, singular="limit", full_output=True, name="switch model")
    loadings, by_slot, total = risks(found.value)
    increments = by_slot * (switches / total)[:, None]
    # Summed from whichever end keeps small increments from being lost beside large ones.
    backward = found.value[-1] < 0
    sums = cumulate(jnp.where(backward, increments[::-1], increments))
    curves = jnp.where(backward, -sums[::-1], sums)
    at_entry = (loadings * curves[sets.first]).sum(axis=1)
    earlier = cumulate((loadings * curves[sets.last]).sum(axis=1) - at_entry)
    return found, LogWeights(earlier[:-1] - earlier[data.patients_first_row] - at_entry, loadings, curves[:-1])


def fit_switch_models(data: SwitchData, w: Array, models: Models, guesses: Array) -> SwitchFits:
    """log W = Λ̂_denominator − Λ̂_numerator, with the models' fits."""
    roots, hazards = jax.lax.map(lambda one: switch_model(data, w, *one), (models, guesses))
    loadings = jnp.hstack(list(models.sign[:, None, None] * hazards.loadings))
    log_weights = LogWeights(models.sign @ hazards.offset, loadings, jnp.hstack(list(hazards.curves)))
    return SwitchFits(log_weights, roots.value, -jnp.diagonal(roots.inverse_jacobian, axis1=1, axis2=2), roots.dropped)
