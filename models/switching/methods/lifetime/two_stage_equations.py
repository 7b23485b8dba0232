"""Two-stage estimation (Latimer and colleagues): ψ from those who have progressed, and then the outcome."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.nn import sigmoid as expit

import eqsolve as eq

from ....arrays import AnyArray, Array, Shared, record
from ....survival.aft import AftEffect, aft_effect
from ....survival.risk_sets.ranked_sets import counted_ties, ranked
from ...core.periods import logistic, spline
from ...summaries.hazard_ratio.outcome_model import OutcomeData, log_hazard_ratio
from .stretching import Arrays, Stretched, recensored


@record
class Patients:
    time: AnyArray
    event: AnyArray
    cut_off: AnyArray  # infinite where there is no recensoring
    baseline: AnyArray  # the secondary one, or the end of follow-up for those without
    shrunk_from: AnyArray  # the end of follow-up for those who did not switch
    switch_time: AnyArray
    switched: AnyArray
    experimental: AnyArray
    x: AnyArray  # the simple method's first-stage covariates
    outcome: OutcomeData
    reach: float


@record
class Stage:
    """One arm's first stage. Its members are the patients in it, and the rest is by decision row."""

    member: AnyArray  # their numbers, as a `layout.Selection` with `real`
    real: AnyArray
    owner: Any = None  # the row's position among the members
    counted: Any = None
    switch: Any = None
    stop: Any = None
    x: Any = None


@record
class TwoStageData:
    patients: Patients
    stages: Shared[Stage]  # with a leading axis over the switching arms; or one arm's, for its own equation
    arms: Shared[AnyArray]  # whether each of those is the experimental arm
    distribution: Shared[str] = "weibull"  # of the simple method's first stage


def counterfactual(psi: AnyArray, patients: Patients, xp: Arrays = jnp) -> Stretched:
    """U = B + exp(ψ) (T − B) for switchers, recensored at C min(1, exp(ψ)). `psi` is by patient."""
    time = patients.shrunk_from + xp.exp(psi) * (patients.time - patients.shrunk_from)
    return recensored(time, patients.event, patients.cut_off, xp.exp(psi), xp)


def _members(stage: Stage, patients: Patients, w: Array) -> tuple[Patients, Array]:
    return jax.tree.map(lambda x: x[stage.member] if x.ndim else x, patients), w[stage.member] * stage.real


def _martingale_residuals(psi: Array, own: Patients, w: Array) -> Array:
    """Of the counterfactual time from the secondary baseline, under Cox's model without covariates (Efron's ties)."""
    time = own.shrunk_from + jnp.exp(psi) * (own.time - own.shrunk_from) - own.baseline
    sets = ranked(*recensored(time, own.event, own.cut_off - own.baseline, jnp.exp(psi), jnp))
    deaths = sets.at_events(w)
    slot, share, portion = counted_ties(deaths, len(w))
    step = jnp.where(portion > 0, 1 / jnp.maximum(sets.at_risk(w)[slot] - share * deaths[slot], 0.5), 0.0)
    hazard, unseen = jax.ops.segment_sum(jnp.column_stack([step, share * step]), slot, len(w)).T
    return sets.event * (1 + sets.at_exit(unseen)) - sets.integral(hazard)


def _design(stage: Stage, own: Patients, w: Array) -> Array:
    return jnp.column_stack([stage.x, spline(stage.stop, own.switch_time, w * own.switched)])


def _switch_score(stage: Stage, patients: Patients, w: Array) -> Callable[[Array], Array]:
    """A function of ψ: the score of the residual in the switch model without it, which has the sign of Z(ψ)."""
    own, w = _members(stage, patients, w)
    x, by_row = _design(stage, own, w), w[stage.owner] * stage.counted
    surprise = by_row * (stage.switch - expit(x @ logistic(x, stage.switch, by_row).value))
    by_member = jax.ops.segment_sum(surprise, stage.owner, len(w))
    return lambda psi: by_member @ _martingale_residuals(psi, own, w)


@eq.total(pad=True)
def g_equation(psi: Array, data: TwoStageData, w: Array) -> Array:
    return _switch_score(data.stages, data.patients, w)(psi)


@eq.total(pad=True)
def g_statistic(psi: Array, data: TwoStageData, w: Array) -> Array:
    """Z(ψ): the residual's coefficient in the switch model, over the norm of its slopes in the patients' weights."""
    stage = data.stages
    own, w = _members(stage, data.patients, w)
    x = jnp.column_stack([_design(stage, own, w), _martingale_residuals(psi, own, w)[stage.owner]])

    def coefficient(w: Array) -> Array:
        found = logistic(x, stage.switch, w[stage.owner] * stage.counted)
        return jnp.where(found.dropped[-1], jnp.nan, found.value[-1])

    value, influence = jax.value_and_grad(coefficient)(w)
    return value / jnp.sqrt(w @ influence**2)


def outcome_after(psis: Array, data: TwoStageData, w: Array) -> Array:
    """Return the log hazard ratio, from each switching arm's ψ."""
    by_patient = jnp.where(data.patients.experimental[:, None] == data.arms, psis, 0.0).sum(axis=1)
    return log_hazard_ratio(*counterfactual(by_patient, data.patients), data.patients.outcome, w)


def simple_first_stage(data: TwoStageData, w: Array) -> AftEffect:
    """Each arm's effect of switching, which is −ψ, on the time from the secondary baseline."""

    def of_arm(stage: Stage) -> AftEffect:
        own, counts = _members(stage, data.patients, w)
        x = jnp.column_stack([own.switched, own.x])
        return aft_effect(x, own.time - own.baseline, own.event, counts, data.distribution)

    found: AftEffect = eq.each(of_arm, data.stages)
    return found


def psis_by_regression(data: TwoStageData, w: Array) -> Array:
    return -simple_first_stage(data, w).effect


def psis_by_g_estimation(data: TwoStageData, w: Array) -> Array:
    def psi(stage: Stage) -> Array:
        return eq.crossing(_switch_score(stage, data.patients, w), 0.1, data.patients.reach, halvings=10)

    psis: Array = eq.each(psi, data.stages)
    return psis
