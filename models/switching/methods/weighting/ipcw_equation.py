"""Lin and Ying's equation with inverse-probability-of-censoring weights."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array, Shared, record
from ....survival.risk_sets.range_sums import cumulate
from ....survival.risk_sets.varying_weights import VaryingWeight
from .switch_models import Hazards, Models, SwitchData, SwitchFits, fit_switch_models

_LARGEST_EXPONENT = 700.0  # keeps the weight finite at times when its row is not at risk


@record
class IpcwData:
    """The units are the patients, and all else is by row."""

    patients: AnyArray
    patient: Shared[AnyArray]
    rows: Shared[SwitchData]
    death: Shared[AnyArray]
    outcome: Shared[AnyArray]  # the outcome model's design: the intercept, the arm, then any covariates
    models: Shared[Models]
    hold_weights: Shared[AnyArray]
    log_limits: Shared[AnyArray]


class LogWeights(NamedTuple):
    """Row r's value before slot j is offset[r] + loadings[r] @ curves[j]."""

    offset: AnyArray
    loadings: AnyArray
    curves: AnyArray


class Weighting(NamedTuple):
    """The weights, and the parts of `SwitchFits` that a result keeps."""

    log_weights: LogWeights
    by_row: AnyArray
    root: eq.Root


def no_switch_models(data: IpcwData) -> Weighting:
    """The first carry."""
    shape, rows, slots = data.models.columns.shape, len(data.patient), len(data.rows.clock)
    log_weights = LogWeights(np.zeros(rows), np.zeros((rows, 2 * shape[0])), np.zeros((slots, 2 * shape[0])))
    zeros: Any = np.zeros(shape), np.zeros(shape[0], int), np.zeros(shape, bool), np.zeros((*shape, shape[1]))
    return Weighting(log_weights=log_weights, by_row=np.zeros((shape[0], rows)), root=eq.Root(*zeros))


def _separated(hazards: Hazards, fits: SwitchFits, first: AnyArray) -> LogWeights:
    """As a row's part and a slot's, so that no matrix of rows × slots is kept.

    Where the hazard falls with the time since progression, so do the increments, by many orders of magnitude. They
    are then summed from the end, which keeps the small ones from being lost beside the large.
    """
    backward = jnp.repeat(fits.root.value[:, -1] < 0, 2)
    increments = jnp.asarray(hazards.increments)
    sums = cumulate(jnp.where(backward, increments[::-1], increments))
    curves = jnp.where(backward, -sums[::-1], sums)
    at_entry = (hazards.loadings * curves[first]).sum(axis=1)
    return LogWeights(hazards.earlier - at_entry, hazards.loadings, curves[:-1])


def switch_weights(data: IpcwData, w: Array, guesses: Array) -> tuple[VaryingWeight, Weighting]:
    """Return W for each row and slot, and its models. `w` is by row."""
    for_models = jnp.where(data.hold_weights, jax.lax.stop_gradient(w), w)
    # On an accelerator the whole trial's matrix takes no more steps than a part's.
    models = data.models._replace(part=None) if eq.on_accelerator() else data.models
    fits, hazards = fit_switch_models(data.rows, for_models, models, guesses)
    log_weights = _separated(hazards, fits, data.rows.sets.first)
    lowest, highest = data.log_limits[0], jnp.minimum(data.log_limits[1], _LARGEST_EXPONENT)

    def truncated(row: tuple[Array, Array], curve: Array) -> Array:
        log_weight = row[0] + row[1] @ curve
        return jnp.exp(jnp.where(log_weight < lowest, lowest, jnp.where(log_weight > highest, highest, log_weight)))

    offset, loadings, curves = log_weights
    W = data.rows.sets.varying(truncated, (offset, loadings), curves)
    return W, Weighting(log_weights=log_weights, by_row=fits.by_row, root=fits.root)


@eq.total(pad=True, carry=no_switch_models, linear=True)
def ipcw_equation(beta: Array, data: IpcwData, w: Array, last: Weighting) -> tuple[Array, Weighting]:
    """∫ W (X − X̄)(dN − Y β'X dt) for the arm's coefficient, with the covariates' coefficients profiled out."""
    sets, X, w = dataclasses.replace(data.rows.sets, event=data.death), data.outcome, w[data.patient]
    guesses = jnp.where(last.root.dropped.any(axis=1, keepdims=True), 0.0, last.root.value)
    W, weighting = switch_weights(data, w, guesses)
    left, right = np.triu_indices(X.shape[1])  # each pair of columns once; the first pairs hold the intercept
    moments = sets.at_risk(w[:, None] * X[:, left] * X[:, right], W)
    mean = sets.ratio(moments[:, : X.shape[1]], moments[:, 0])
    spread = sets.widths @ (moments - moments[:, left] * mean[:, right])
    exposure = jnp.zeros((X.shape[1],) * 2).at[left, right].set(spread).at[right, left].set(spread)[1:, 1:]
    events = sets.at_events(w[:, None] * X, W)
    deaths = (events - events[:, :1] * mean).sum(axis=0)[1:]

    def score(others: Array) -> Array:
        return deaths - exposure @ jnp.concatenate([beta[None], others])

    others = jnp.zeros(len(deaths) - 1)
    if len(others):
        others = eq.root(
            lambda c: score(c)[1:], others, singular="limit", full_output=True, name="outcome model", linear=True
        ).value
    return score(others)[0], weighting
