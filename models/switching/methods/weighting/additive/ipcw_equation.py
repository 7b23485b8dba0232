"""Lin and Ying's equation with inverse-probability-of-censoring weights.

One patient's estimating function is

    U(β) = ∫ W(t) {X − X̄(t)} {dN(t) − Y(t) β'X dt}.

X holds the arm and any covariates, and X̄(t) is its weighted mean over the risk set. Y(t) is 1 until the patient dies,
switches or is censored, and dN(t) marks the death. The weight is W(t) = exp{Λ̂_denominator(t−) − Λ̂_numerator(t−)},
from Cox models for the switch.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import AnyArray, Array, Shared, record
from .....survival.risk_sets.range_sums import cumulate
from .....survival.risk_sets.sets import RiskSets
from .....survival.risk_sets.varying_weights import Arrays, VaryingWeight
from ..switch_models.cox_models import (
    BASELINES,
    CoxSwitchData,
    CoxSwitchFits,
    CoxSwitchModels,
    fit_cox_models,
    in_earlier_rows,
)
from ..switch_models.switch_coefficients import TIME_SINCE_COLUMN

_LARGEST_EXPONENT = 700.0  # This keeps a weight finite at times when its row is not at risk.


@record
class IpcwData:
    """The data of `ipcw_equation`. The engine's units are the patients, and all else is by row, padded.

    Attributes:
        patients: The patients' numbers.
        patient: Each row's patient.
        rows: The rows, with the switch as their event.
        death: 1 for a row that ends in a death.
        outcome: The outcome model's design: the intercept, 1 for the control arm, and then any covariates.
        models: The models for the switch.
        hold_weights: Whether the variance treats the weights as known.
        log_limits: The least and the largest log weight, to which the others are truncated.
    """

    patients: AnyArray
    patient: Shared[AnyArray]
    rows: Shared[CoxSwitchData]
    death: Shared[AnyArray]
    outcome: Shared[AnyArray]
    models: Shared[CoxSwitchModels]
    hold_weights: Shared[AnyArray]
    log_limits: Shared[AnyArray]

    def sets_of_deaths(self) -> RiskSets:
        """Return the same risk sets, with death as their event."""
        return dataclasses.replace(self.rows.sets, event=self.death)


class SeparableLogWeights(NamedTuple):
    """The log weights without a matrix of rows × slots: row r's before slot j is offset[r] + loadings[r] @ curves[j].

    Attributes:
        offset: Each row's constant.
        loadings: Each row's relative risk on each model's baselines, with the model's sign.
        curves: The cumulative hazards of those baselines, each up to a constant, as (slots, baselines).
    """

    offset: AnyArray
    loadings: AnyArray
    curves: AnyArray


class IpcwWeighting(NamedTuple):
    """What the equation keeps of its models for the switch, as its carry.

    Attributes:
        log_weights: The log weights, before any truncation.
        by_row: Each row's hazard of a switch, as (models, rows).
        root: The models' coefficients.
    """

    log_weights: SeparableLogWeights
    by_row: AnyArray
    root: eq.Root


def no_switch_models(data: IpcwData) -> IpcwWeighting:
    """Return the first carry, which has the right shapes and only zeros."""
    models, columns = data.models.columns.shape
    rows = len(data.patient)
    slots = len(data.rows.clock)
    log_weights = SeparableLogWeights(
        offset=np.zeros(rows),
        loadings=np.zeros((rows, BASELINES * models)),
        curves=np.zeros((slots, BASELINES * models)),
    )
    # The engine declares these as JAX's arrays, but the host's serve as well.
    root_fields: Arrays = {
        "value": np.zeros((models, columns)),
        "status": np.zeros(models, int),
        "dropped": np.zeros((models, columns), bool),
        "inverse_jacobian": np.zeros((models, columns, columns)),
    }
    return IpcwWeighting(log_weights=log_weights, by_row=np.zeros((models, rows)), root=eq.Root(**root_fields))


def _log_weights(rows: CoxSwitchData, sign: AnyArray, fits: CoxSwitchFits) -> SeparableLogWeights:
    """Return the sum of the models' cumulative hazards, each with its `sign`."""
    earlier = in_earlier_rows(rows, sign @ jnp.asarray(fits.by_row))
    loadings = jnp.hstack(list(sign[:, None, None] * fits.loadings))
    increments = jnp.hstack(list(fits.increments))
    # Where the hazard falls with the time since progression, so do the increments, by many orders of magnitude. They
    # are then summed from the end, which keeps the small ones from being lost among the large.
    backward = jnp.repeat(fits.root.value[:, TIME_SINCE_COLUMN] < 0, BASELINES)
    sums = cumulate(jnp.where(backward, increments[::-1], increments))
    curves = jnp.where(backward, -sums[::-1], sums)
    at_entry = (loadings * curves[rows.sets.first]).sum(axis=1)
    return SeparableLogWeights(offset=earlier - at_entry, loadings=loadings, curves=curves[:-1])


def switch_weights(data: IpcwData, w: Array, guesses: Array) -> tuple[VaryingWeight, IpcwWeighting]:
    """Fit the models for the switch, and return W for each row and slot with them. The case weights `w` are by row."""
    for_models = jnp.where(data.hold_weights, jax.lax.stop_gradient(w), w)
    # On an accelerator the whole trial's matrix takes no more steps than a model's own.
    models = data.models._replace(own_sets=None) if eq.on_accelerator() else data.models
    fits = fit_cox_models(data.rows, for_models, models, guesses)
    log_weights = _log_weights(data.rows, models.sign, fits)
    lowest = data.log_limits[0]
    highest = jnp.minimum(data.log_limits[1], _LARGEST_EXPONENT)

    def truncated(row: tuple[Array, Array], curve: Array) -> Array:
        offset, loadings = row
        log_weight = offset + loadings @ curve
        return jnp.exp(jnp.where(log_weight < lowest, lowest, jnp.where(log_weight > highest, highest, log_weight)))

    W = data.rows.sets.varying(truncated, (log_weights.offset, log_weights.loadings), log_weights.curves)
    return W, IpcwWeighting(log_weights=log_weights, by_row=fits.by_row, root=fits.root)


@eq.total(pad=True, carry=no_switch_models, linear=True)
def ipcw_equation(beta: Array, data: IpcwData, w: Array, last: IpcwWeighting) -> tuple[Array, IpcwWeighting]:
    """Return the sum of U for the arm's coefficient, with the covariates' coefficients profiled out."""
    sets = data.sets_of_deaths()
    X = data.outcome
    w = w[data.patient]
    # Each model searches from its last root, unless that was a limit, which lies too far out.
    guesses = jnp.where(last.root.dropped.any(axis=1, keepdims=True), 0.0, last.root.value)
    W, weighting = switch_weights(data, w, guesses)

    # ∫ Σ W Y (X − X̄) X' dt, from each pair of columns once. The first pairs hold the intercept, and so give X̄.
    left, right = np.triu_indices(X.shape[1])
    moments = sets.at_risk(w[:, None] * X[:, left] * X[:, right], W)
    mean = sets.ratio(moments[:, : X.shape[1]], moments[:, 0])
    spread = sets.widths @ (moments - moments[:, left] * mean[:, right])
    exposure = jnp.zeros((X.shape[1],) * 2).at[left, right].set(spread).at[right, left].set(spread)[1:, 1:]

    # ∫ Σ W (X − X̄) dN.
    events = sets.at_events(w[:, None] * X, W)
    deaths = (events - events[:, :1] * mean).sum(axis=0)[1:]

    def score(of_covariates: Array) -> Array:
        """Return the equation of the arm, and then those of the covariates."""
        return deaths - exposure @ jnp.concatenate([beta[None], of_covariates])

    of_covariates = jnp.zeros(len(deaths) - 1)
    if len(of_covariates):
        of_covariates = eq.root(
            lambda c: score(c)[1:], of_covariates, singular="limit", full_output=True, name="outcome model", linear=True
        ).value
    return score(of_covariates)[0], weighting
