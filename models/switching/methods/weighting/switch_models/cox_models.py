"""Cox models for the time to a switch, with Breslow's ties and baseline. They are fitted inside an equation.

The weight is W(t) = exp{Λ̂_denominator(t−) − Λ̂_numerator(t−)}, where Λ̂ is a patient's cumulative hazard of a switch.

One predictor changes within a row: the time since progression, t − P. It is written as the row's constant −P plus a
clock t that all progressed rows share. The risk is then a row's factor times a slot's, and its sums stay O(n).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import AnyArray, Array, Ints, record
from .....survival.partial_likelihood import breslow_root
from .....survival.risk_sets.range_sums import Intervals, cumulate
from .....survival.risk_sets.sets import RiskSets
from ....core.switch_logistic import SWITCH_MODEL
from .switch_coefficients import TIME_SINCE_COLUMN

BASELINES = 2  # Each model has one baseline hazard before progression, and one after it.
MOST_STEEP_CELLS = 2_000_000  # `fit_steep_model` holds a matrix of rows × slots.
_LOG_OF_ZERO = -1e300  # Unlike −∞, it is safe to subtract.


@record
class CoxSwitchData:
    """Follow-up censored at the first switch, with a new row wherever a predictor changes.

    The rows and the slots are padded. A padded row is at risk nowhere, and is eligible for no model.

    Attributes:
        sets: The risk sets, whose event is the switch.
        x: The predictors, as (rows, columns). The last is the row's part of the time since progression.
        progressed: 1 for a row that lies after progression.
        clock: Each slot's part of the time since progression.
        patients_first_row: For each row, its patient's first.
        until: `sets.last`, but without a slot at the very end of follow-up, since weights are taken just before.
    """

    sets: RiskSets
    x: AnyArray
    progressed: AnyArray
    clock: AnyArray
    patients_first_row: AnyArray
    until: AnyArray

    def subset(self, row: Ints) -> "CoxSwitchData":
        """Return some rows on the same slots. Each then stands alone, as its patient's first."""
        sets = self.sets
        return CoxSwitchData(
            sets=dataclasses.replace(sets, first=sets.first[row], last=sets.last[row], event=sets.event[row]),
            x=self.x[row],
            progressed=self.progressed[row],
            clock=self.clock,
            patients_first_row=np.arange(len(row)),
            until=self.until[row],
        )


class OwnRiskSets(NamedTuple):
    """The rows that one model sees, on the slots of its own switches. Its search need pass over no others.

    Attributes:
        row: The numbers of those rows, padded.
        first: Each one's first slot, among the model's own.
        last: The slot after its last; 0 for padding.
        slot: The numbers of the model's own slots among all, padded.
        is_slot: 0 for a padded slot, and otherwise 1.
    """

    row: AnyArray
    first: AnyArray
    last: AnyArray
    slot: AnyArray
    is_slot: AnyArray


class CoxSwitchModels(NamedTuple):
    """The models to fit, along the first axis. Each switching arm has a denominator, and then a numerator.

    The functions that fit one model take this record without that axis.

    Attributes:
        eligible: 1 for each row that the model sees.
        columns: 1 for each predictor that it has.
        sign: The sign of its hazard in the log weight: 1, −1, or 0 for a numerator that is not wanted.
        own_sets: Smaller risk sets for its search, or None to search on all rows.
        known: Its coefficients, once they have been fitted.
    """

    eligible: AnyArray
    columns: AnyArray
    sign: AnyArray
    own_sets: OwnRiskSets | None = None
    known: eq.Root | None = None


class CoxSwitchFits(NamedTuple):
    """One fitted model, or several along a first axis. Row r's hazard in slot j is loadings[r] @ increments[j].

    Attributes:
        loadings: Each row's relative risk, as (rows, 2): in the first column before progression, or else the second.
        increments: The baseline hazard in each slot, before progression and after it, as (slots, 2).
        by_row: Each row's hazard, summed over its slots up to `until`.
        root: The coefficients.
    """

    loadings: AnyArray
    increments: AnyArray
    by_row: AnyArray
    root: eq.Root


def fit_cox_models(data: CoxSwitchData, w: Array, models: CoxSwitchModels, guesses: Array) -> CoxSwitchFits:
    """Fit each model from its row of `guesses`. The case weights `w` are by row."""
    fits: CoxSwitchFits = eq.each(lambda one: fit_cox_model(data, w, *one), (models, guesses))
    return fits


def fit_cox_model(data: CoxSwitchData, w: Array, model: CoxSwitchModels, guess: Array) -> CoxSwitchFits:
    """Fit one model, and return the hazards of the rows that it sees."""
    sets = data.sets
    w = w * model.eligible
    x = data.x * model.columns
    clock = data.clock * model.columns[TIME_SINCE_COLUMN]
    groups = jnp.stack([1 - data.progressed, data.progressed], axis=1) * model.eligible[:, None]
    switches, after_progression = sets.at_events(jnp.stack([w, w * data.progressed], axis=1)).T
    observed = ((w * sets.event) @ x).at[TIME_SINCE_COLUMN].add(after_progression @ clock)

    def risk_factors(alpha: Array) -> tuple[Array, Array]:
        by_row = jnp.exp(alpha @ x.T * model.eligible)[:, None] * groups
        by_slot = jnp.exp(jnp.outer(alpha[TIME_SINCE_COLUMN] * clock, jnp.arange(2.0)))
        return by_row, by_slot

    def total_risk(by_row: Array, by_slot: Array) -> Array:
        return jnp.where(switches > 0, sets.at_risk(w, sets.separable(by_row, by_slot)), 1.0)

    if (own := model.own_sets) is None:
        root = breslow_root(
            observed, switches, lambda alpha: total_risk(*risk_factors(alpha)), guess, SWITCH_MODEL, model.known
        )
    else:
        own_switches = switches[own.slot] * own.is_slot
        own_risk = _own_total_risk(own, x[own.row], (w[:, None] * groups)[own.row], clock[own.slot], own_switches)
        root = breslow_root(observed, own_switches, own_risk, guess, SWITCH_MODEL, model.known)
    loadings, by_slot = risk_factors(root.value)
    total = total_risk(loadings, by_slot)
    increments = by_slot * (switches / total)[:, None]
    # The risk of a row that does not count is not bounded by the fit.
    loadings = jnp.where(w[:, None] > 0, loadings, 0.0)
    own_slots = Intervals(sets.first, data.until, len(sets.times), late=True)
    by_row = (loadings * own_slots.collect(increments)).sum(axis=1)
    return CoxSwitchFits(loadings=loadings, increments=increments, by_row=by_row, root=root)


def _own_total_risk(
    own: OwnRiskSets, x: AnyArray, w_by_group: Array, clock: AnyArray, switches: Array
) -> Callable[[Array], Array]:
    """Return the total risk in each of a model's own slots, as a function of its coefficients."""
    intervals = Intervals(own.first, own.last, len(own.slot), late=True)

    def total_risk(alpha: Array) -> Array:
        before, after = intervals.spread(jnp.exp(x @ alpha)[:, None] * w_by_group).T
        return jnp.where(switches > 0, before + after * jnp.exp(alpha[TIME_SINCE_COLUMN] * clock), 1.0)

    return total_risk


def fit_steep_model(data: CoxSwitchData, w: Array, model: CoxSwitchModels) -> tuple[Array, eq.Root]:
    """Fit the same model in logarithms. Return each row's hazard in each slot, and the coefficients.

    In small strata with prompt switches, whoever switches is often the last to have progressed. The coefficient of the
    time since progression then diverges, and the two factors of `fit_cox_model` overflow long before its limit. This
    form does not overflow, but needs a matrix of rows × slots.
    """
    sets = data.sets
    w = w * model.eligible
    slot = jnp.arange(len(sets.times))
    at_risk = (sets.first[:, None] <= slot) & (slot < sets.last[:, None]) & (w[:, None] > 0)
    switches = jnp.where(at_risk & (slot == sets.last[:, None] - 1), (w * sets.event)[:, None], 0.0)
    x = data.x * model.columns
    clock = data.progressed[:, None] * data.clock * model.columns[TIME_SINCE_COLUMN]

    def log_shares(alpha: Array) -> Array:
        """Return the logarithm of one patient's share of each slot's total risk, as (rows, slots)."""
        log_risk = jnp.where(at_risk, (x @ alpha)[:, None] + alpha[TIME_SINCE_COLUMN] * clock, _LOG_OF_ZERO)
        log_risk -= jax.lax.stop_gradient(log_risk.max(axis=0))
        total = w @ jnp.exp(log_risk)
        return jnp.where(at_risk, log_risk - jnp.log(jnp.where(total > 0, total, 1.0)), _LOG_OF_ZERO)

    def log_likelihood(alpha: Array) -> Array:
        return jnp.sum(switches * jnp.where(at_risk, log_shares(alpha), 0.0))

    start = jnp.zeros(x.shape[1])
    score = jax.grad(log_likelihood)
    root = eq.root(score, start, singular="limit", full_output=True, name=SWITCH_MODEL, known=model.known)
    return jnp.exp(log_shares(root.value)) * switches.sum(axis=0), root


def in_earlier_rows(data: CoxSwitchData, hazards: AnyArray) -> Array:
    """Return for each row the sum of `hazards` over its patient's earlier rows."""
    # A model's hazards add up to its number of switches, so this running sum stays small.
    running = cumulate(jnp.asarray(hazards))
    return running[:-1] - running[data.patients_first_row]
