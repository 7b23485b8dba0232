"""Stabilised inverse-probability weights for dropout, from three Cox models that are nested in the equation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import AnyArray, Array, Floats, Shared, record
from .....data.covariates.design import basis, independent_columns
from .....survival.partial_likelihood import breslow_root
from .....survival.risk_sets import layout
from .....survival.risk_sets.range_sums import cumulate
from .....survival.risk_sets.sets import RiskSets
from .....survival.risk_sets.varying_weights import VaryingWeight
from ....core.dropout import DropoutRows
from ....core.observed_follow_up import ObservedFollowUp

_LEAST_SPELLS = 3  # before and after progression, and after the switch
_LARGEST_EXPONENT = 300.0  # keeps the weight finite when its patient is no longer at risk


# The numbers of the three Cox models. Each arm's denominator has the number 1 − Z.
_CONTROL, _EXPERIMENTAL, _NUMERATOR = range(3)


@record
class DropoutData:
    """The data of the Cox models for dropout: the control arm's denominator, the other arm's, and the numerator.

    Attributes:
        sets: Risk sets whose event is dropout, with a spell between each two changes of a predictor. Each patient's
            spells are padded with empty ones.
        x: The predictors, as (patients, spells, predictors).
        columns: For each model, 1 for the predictors that it uses.
        passed: For each time of a death, how many times of dropout lie before it.
    """

    sets: RiskSets
    x: AnyArray
    columns: Shared[AnyArray]
    passed: Shared[AnyArray]


def dropout_data(follow_up: ObservedFollowUp, deaths: RiskSets, rows: DropoutRows, baseline: Floats) -> DropoutData:
    """Lay the rows out by patient and spell. `baseline` holds the covariates that all three models use."""
    spell = np.arange(len(rows.patient)) - np.searchsorted(rows.patient, rows.patient)
    first = np.full((len(baseline), max(spell.max() + 1, _LEAST_SPELLS)), len(rows.grid))
    first[rows.patient, spell] = rows.first
    sets = layout.sets_in_spells(
        first[:, 1:], rows.exit, rows.left, rows.grid, follow_up.least_lengths.arm, varies=True
    )

    spread = np.where(rows.x.std(axis=0) > 0, rows.x.std(axis=0), 1.0)
    standardised = (rows.x - rows.x.mean(axis=0)) / spread
    by_row = np.hstack([basis(baseline)[rows.patient, 1:], standardised])
    predictors = by_row.shape[1]
    x = np.zeros((*first.shape, predictors))
    x[rows.patient, spell] = by_row

    columns = []
    for arm in follow_up.arms:
        at_risk = arm[rows.patient] & (rows.last > rows.first)
        columns.append(independent_columns(by_row[at_risk]) if at_risk.any() else np.zeros(predictors, bool))
    columns.append(np.arange(predictors) < baseline.shape[1])

    passed = layout.by_slot(deaths, np.searchsorted(rows.grid, follow_up.event_times))
    return DropoutData(sets=sets, x=x, columns=np.array(columns, float), passed=passed)


class _DropoutRisk(NamedTuple):
    """One patient's risk of dropout. The fields from `first` on are for each spell, under the arm's denominator.

    Attributes:
        Z: 1 in the control arm.
        numerator_risk: The relative risk under the numerator's model, or 0 without a numerator.
        first: The first slot of dropout in which the spell is at risk.
        last: The slot after its last.
        risk: Its relative risk.
        baseline_at_first: The cumulative baseline hazard before the slot `first`.
        baseline_at_last: The same before the slot `last`.
    """

    Z: Array
    numerator_risk: Array
    first: Array
    last: Array
    risk: Array
    baseline_at_first: Array
    baseline_at_last: Array


def dropout_weights(data: DropoutData, Z: AnyArray, w: Array, stabilised: bool = True) -> VaryingWeight:
    """Return exp(Λ̂_denominator(t−) − Λ̂_numerator(t−)) at each time of a death.

    Unless it is `stabilised` it has no numerator.
    """
    sets = data.sets
    arm = 1 - jnp.asarray(Z, int)[:, None]  # the number of each patient's denominator
    eligible = jnp.stack([Z, 1 - Z, jnp.ones_like(Z)])
    risks, baselines = eq.each(lambda model: _cox(data, w, *model), (eligible, data.columns))
    risk = jnp.where(arm == _EXPERIMENTAL, risks[_EXPERIMENTAL], risks[_CONTROL])
    first = jnp.asarray(sets.first)
    last = jnp.maximum(sets.first, sets.last)
    numerator_share = 1.0 if stabilised else 0.0
    patients = _DropoutRisk(
        Z=jnp.asarray(Z),
        numerator_risk=risks[_NUMERATOR, :, 0] * numerator_share,  # which is the same in every spell
        first=first,
        last=last,
        risk=risk,
        baseline_at_first=baselines[arm, first],
        baseline_at_last=baselines[arm, last],
    )

    def weight(patient: _DropoutRisk, slot: tuple[Array, Array]) -> Array:
        passed, baselines = slot
        control, experimental, numerator = baselines
        reached = jnp.where(
            passed < patient.last, jnp.where(patient.Z == 1, control, experimental), patient.baseline_at_last
        )
        by_spell = jnp.where(passed > patient.first, patient.risk * (reached - patient.baseline_at_first), 0.0)
        log_weight = by_spell.sum() - patient.numerator_risk * numerator
        return jnp.exp(jnp.where(log_weight < _LARGEST_EXPONENT, log_weight, _LARGEST_EXPONENT))

    return VaryingWeight(weight, patients, (jnp.asarray(data.passed), baselines.T[data.passed]))


def _cox(data: DropoutData, w: Array, eligible: Array, columns: Array) -> tuple[Array, Array]:
    """Fit one model. Return each spell's relative risk, and Breslow's cumulative hazard before each slot."""
    sets = data.sets
    x = data.x * columns * eligible[:, None, None]
    w = jnp.broadcast_to((w * eligible)[:, None], sets.event.shape)
    dropouts = sets.at_events(w)

    def total_risk(alpha: Array) -> Array:
        return jnp.where(dropouts > 0, sets.at_risk(w * jnp.exp(x @ alpha)), 1.0)

    observed = jnp.einsum("ps,psc->c", w * sets.event, x)
    alpha = breslow_root(observed, dropouts, total_risk, jnp.zeros(x.shape[2]), "dropout model").value
    return jnp.exp(x @ alpha), cumulate(eq.fitted(dropouts / total_risk(alpha)))
