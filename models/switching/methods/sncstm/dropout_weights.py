"""Stabilised inverse-probability weights for dropout, from three Cox models that are nested in the equation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array, Floats, Shared, record
from ....data.covariates.design import basis, independent_columns
from ....survival.partial_likelihood import breslow_root
from ....survival.risk_sets import layout
from ....survival.risk_sets.range_sums import cumulate
from ....survival.risk_sets.sets import RiskSets
from ....survival.risk_sets.varying_weights import VaryingWeight
from ...core.dropout import DropoutRows
from ...core.observed_follow_up import ObservedFollowUp

_LEAST_SPELLS = 3  # before and after progression, and after the switch
_LARGEST_EXPONENT = 300.0  # keeps the weight finite when its patient is no longer at risk


@record
class DropoutData:
    """The models are the control arm's denominator, the experimental arm's, and the numerator."""

    sets: RiskSets  # with a spell between each two changes of a predictor; the event is dropout
    x: AnyArray  # (patients, spells, predictors)
    columns: Shared[AnyArray]  # for each model, 1 for the predictors that it uses
    passed: Shared[AnyArray]  # for each time of a death, how many times of dropout lie before it


def dropout_data(follow_up: ObservedFollowUp, deaths: RiskSets, rows: DropoutRows, baseline: Floats) -> DropoutData:
    patients, spell = len(baseline), np.arange(len(rows.patient)) - np.searchsorted(rows.patient, rows.patient)
    first = np.full((patients, max(spell.max() + 1, _LEAST_SPELLS)), len(rows.grid))
    first[rows.patient, spell] = rows.first
    sets = layout.sets_in_spells(
        first[:, 1:], rows.exit, rows.left, rows.grid, follow_up.least_lengths.arm, varies=True
    )
    spread = np.where(rows.x.std(axis=0) > 0, rows.x.std(axis=0), 1.0)
    by_row = np.hstack([basis(baseline)[rows.patient, 1:], (rows.x - rows.x.mean(axis=0)) / spread])
    x = np.zeros((*first.shape, by_row.shape[1]))
    x[rows.patient, spell] = by_row
    in_arm = [(follow_up.control[rows.patient] == control) & (rows.last > rows.first) for control in (True, False)]
    columns = [independent_columns(by_row[own]) if own.any() else np.zeros(x.shape[2], bool) for own in in_arm]
    columns.append(np.arange(x.shape[2]) < baseline.shape[1])
    passed = layout.by_slot(deaths, np.searchsorted(rows.grid, follow_up.event_times))
    return DropoutData(sets=sets, x=x, columns=np.array(columns) * 1.0, passed=passed)


class _Patient(NamedTuple):
    Z: Array
    numerator_risk: Array
    # For each spell, under the denominator of the patient's arm:
    first: Array
    last: Array
    risk: Array
    baseline_at_first: Array
    baseline_at_last: Array


def dropout_weights(data: DropoutData, Z: AnyArray, w: Array, stabilised: bool = True) -> VaryingWeight:
    """exp(Λ̂_denominator(t−) − Λ̂_numerator(t−)) at each time of a death. Unless `stabilised` it has no numerator."""
    sets = data.sets
    arm = 1 - jnp.asarray(Z, int)[:, None]  # the number of each patient's denominator
    eligible = jnp.stack([Z, 1 - Z, jnp.ones_like(Z)])
    risks, baselines = eq.each(lambda model: _cox(data, w, *model), (eligible, data.columns))
    risk = jnp.where(arm == 1, risks[1], risks[0])
    first, last = jnp.asarray(sets.first), jnp.maximum(sets.first, sets.last)
    patients = _Patient(
        Z=jnp.asarray(Z),
        numerator_risk=risks[2, :, 0] * stabilised,
        first=first,
        last=last,
        risk=risk,
        baseline_at_first=baselines[arm, first],
        baseline_at_last=baselines[arm, last],
    )

    def weight(patient: _Patient, slot: tuple[Array, Array]) -> Array:
        passed, (control, experimental, numerator) = slot
        reached = jnp.where(
            passed < patient.last, jnp.where(patient.Z == 1, control, experimental), patient.baseline_at_last
        )
        by_spell = jnp.where(passed > patient.first, patient.risk * (reached - patient.baseline_at_first), 0.0)
        log_weight = by_spell.sum() - patient.numerator_risk * numerator
        return jnp.exp(jnp.where(log_weight < _LARGEST_EXPONENT, log_weight, _LARGEST_EXPONENT))

    return VaryingWeight(weight, patients, (jnp.asarray(data.passed), baselines.T[data.passed]))


def _cox(data: DropoutData, w: Array, eligible: Array, columns: Array) -> tuple[Array, Array]:
    """Each spell's relative risk, and Breslow's cumulative baseline hazard before each slot."""
    sets, x = data.sets, data.x * columns * eligible[:, None, None]
    w = jnp.broadcast_to((w * eligible)[:, None], sets.event.shape)
    dropouts = sets.at_events(w)

    def total_risk(alpha: Array) -> Array:
        return jnp.where(dropouts > 0, sets.at_risk(w * jnp.exp(x @ alpha)), 1.0)

    observed = jnp.einsum("ps,psc->c", w * sets.event, x)
    alpha = breslow_root(observed, dropouts, total_risk, jnp.zeros(x.shape[2]), "dropout model").value
    return jnp.exp(x @ alpha), cumulate(eq.fitted(dropouts / total_risk(alpha)))
