"""The first stage of two-stage g-estimation (Latimer and colleagues, 2020).

At the true ψ, the time that a patient would have lived without the switch says nothing more about whether they switch.
So that counterfactual time from the secondary baseline is turned into a martingale residual, and ψ is where the
residual has no effect in a logistic model of the decisions to switch.

Two functions of ψ have that root. `g_equation` is the residual's score, which needs only the model without it, and so
serves for the search and the replicates. `g_statistic` refits the model at each ψ, and serves for the interval.
"""

import dataclasses
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import sigmoid as expit

import eqsolve as eq

from .....arrays import Array
from .....survival.risk_sets import layout
from .....survival.risk_sets.ranked_sets import counted_ties, ranked
from ....core.method import CannotRun
from ....core.result import Interval
from ....core.setting import Setting
from ....core.switch_logistic import logistic, spline
from ..psi_search import TEST_STEP, BracketedPsi, PsiGrid, find_psi
from ..recensoring import recensored
from .first_stage_table import FirstStageCovariates, first_stage_table
from .second_stage import shrunk_times
from .secondary_baseline import FirstStageSample, SecondaryBaseline, SwitchDecisionRows, TwoStageData, TwoStagePatients

# The score is cheap, and tells apart roots 0.0005 from each other. Z(ψ) fits a model at each point, and takes fewer.
_ROOT_GRID = PsiGrid(step=TEST_STEP, refine=80)
_INTERVAL_GRID = PsiGrid(step=TEST_STEP, refine=40)
_REPLICATE_STEP = 0.1
_REPLICATE_HALVINGS = 10  # These find a replicate's ψ to 0.0001.
# At least one patient is at risk at a death, so this bound only keeps the padding from dividing by 0.
_LEAST_AT_RISK = 0.5


def g_estimation_samples(setting: Setting, baseline: SecondaryBaseline) -> list[FirstStageSample]:
    """Return, for each arm with switches, the decisions to switch from progression on, and those who face them."""
    periods = baseline.periods
    reaches_onset = periods.stop >= baseline.onset[periods.patient]
    deciding = periods.subset(periods.decisions & reaches_onset & ~baseline.timing.left_out[periods.patient])
    by_arm = [deciding.subset(setting.in_arm(arm)[deciding.patient]) for arm in baseline.arms]
    most_rows = max(len(own.patient) for own in by_arm)
    least_rows = setting.least_lengths.doubled_until(most_rows)
    samples = []
    for arm, own in zip(baseline.arms, by_arm, strict=True):
        if own.switch.all():
            raise CannotRun(f"In the {arm} arm everyone switched at once, so none can be compared.")
        patient, member = np.unique(own.patient, return_inverse=True)
        design = np.column_stack([np.ones(len(member)), baseline.x[own.patient], own.confounders])
        # The members' axis must allow for a whole arm, since a replicate's tied deaths are counted along it.
        members = baseline.select_members(setting, patient)
        rows, counted = layout.select(np.arange(len(member)), like=most_rows, varies=True, least=least_rows)
        decisions = SwitchDecisionRows(
            member=member[rows],
            counted=counted,
            switch=own.switch[rows].astype(float),
            stop=own.stop[rows],
            x=design[rows],
        )
        samples.append(FirstStageSample(patient=members.rows, counted=members.counted, decisions=decisions))
    return samples


def fit_by_g_estimation(
    setting: Setting, data: TwoStageData, arms: list[str], search: Interval
) -> dict[str, BracketedPsi]:
    """Fit the first stage, and return each arm's ψ."""
    estimates = {}
    for position, arm in enumerate(arms):
        sample = jax.tree.map(operator.itemgetter(position), data.samples)
        of_arm = dataclasses.replace(data, samples=sample, is_experimental=data.is_experimental[position, ...])
        found = find_psi(g_equation, of_arm, setting, search, _ROOT_GRID, name=f"the {arm} arm's ψ")
        estimates[arm] = dataclasses.replace(found, equation=g_statistic, interval_grid=_INTERVAL_GRID)
    return estimates


def g_estimation_table(
    setting: Setting, data: TwoStageData, arms: list[str], covariates: FirstStageCovariates
) -> pd.DataFrame:
    """Return each arm's log odds ratios of a switch. The model lacks the residual, which has no effect at ψ."""
    terms = covariates.terms(setting)
    coef, se = eq.evaluate(_switch_coefficients, data, pad=True, device=setting.device)
    shown = slice(1, 1 + len(terms))  # The intercept comes before these, and the spline after them.
    return first_stage_table(arms, terms, coef[:, shown], se[:, shown])


def _switch_coefficients(data: TwoStageData, w: Array) -> tuple[Array, Array]:
    """Return the coefficients and their model-based standard errors; NaN where one is aliased or diverges."""

    def of_arm(sample: FirstStageSample) -> tuple[Array, Array]:
        decisions = sample.decisions
        assert decisions is not None
        members, counts = sample.members(data.patients, w)
        x = _switch_design(decisions, members, counts)
        model = logistic(x, decisions.switch, counts[decisions.member] * decisions.counted)
        se = jnp.sqrt(-jnp.diag(model.inverse_jacobian))
        return jnp.where(model.dropped, jnp.nan, model.value), jnp.where(model.dropped, jnp.nan, se)

    by_arm: tuple[Array, Array] = eq.each(of_arm, data.samples)
    return by_arm


def replicate_by_g_estimation(data: TwoStageData, w: Array) -> Array:
    """Return a replicate's ψ for each arm with switches."""

    def of_arm(sample: FirstStageSample) -> Array:
        score = _residual_score(sample, data.patients, w)
        return eq.crossing(score, _REPLICATE_STEP, data.patients.reach, halvings=_REPLICATE_HALVINGS)

    psis: Array = eq.each(of_arm, data.samples)
    return psis


@eq.total(pad=True)
def g_equation(psi: Array, data: TwoStageData, w: Array) -> Array:
    """The residual's score in one arm's switch model without it, which has the sign of Z(ψ)."""
    return _residual_score(data.samples, data.patients, w)(psi)


@eq.total(pad=True)
def g_statistic(psi: Array, data: TwoStageData, w: Array) -> Array:
    """Z(ψ): the residual's coefficient in one arm's switch model, over its robust standard error."""
    decisions = data.samples.decisions
    assert decisions is not None
    members, w = data.samples.members(data.patients, w)
    design = _switch_design(decisions, members, w)
    residuals = _martingale_residuals(psi, members, w)
    x = jnp.column_stack([design, residuals[decisions.member]])

    def coefficient(w: Array) -> Array:
        model = logistic(x, decisions.switch, w[decisions.member] * decisions.counted)
        return jnp.where(model.dropped[-1], jnp.nan, model.value[-1])

    # A patient's influence on the coefficient is its slope in their weight.
    value, influence = jax.value_and_grad(coefficient)(w)
    return value / jnp.sqrt(w @ influence**2)


def _residual_score(sample: FirstStageSample, patients: TwoStagePatients, w: Array) -> Callable[[Array], Array]:
    """Fit the switch model, which does not depend on ψ, and return the residual's score as a function of ψ."""
    decisions = sample.decisions
    assert decisions is not None
    members, w = sample.members(patients, w)
    x = _switch_design(decisions, members, w)
    row_weights = w[decisions.member] * decisions.counted
    probability = expit(x @ logistic(x, decisions.switch, row_weights).value)
    observed_less_expected = row_weights * (decisions.switch - probability)
    by_member = jax.ops.segment_sum(observed_less_expected, decisions.member, len(w))
    return lambda psi: by_member @ _martingale_residuals(psi, members, w)


def _switch_design(decisions: SwitchDecisionRows, members: TwoStagePatients, w: Array) -> Array:
    """Return the switch model's columns. The spline's knots follow the weights, so that a replicate has its own."""
    return jnp.column_stack([decisions.x, spline(decisions.stop, members.switch_time, w * members.switched)])


def _martingale_residuals(psi: Array, members: TwoStagePatients, w: Array) -> Array:
    """Return the residuals of the counterfactual times from B, by Cox's model without covariates and Efron's ties."""
    time = shrunk_times(psi, members, jnp) - members.baseline
    sets = ranked(*recensored(time, members.event, members.cut_off - members.baseline, jnp.exp(psi), jnp))
    deaths = sets.at_events(w)

    # Each death adds a step to the hazard, from a risk set that lacks a `share` of the deaths tied with it.
    slot, share, portion = counted_ties(deaths, len(w))
    is_death = portion > 0
    at_risk = sets.at_risk(w)[slot] - share * deaths[slot]
    step = jnp.where(is_death, 1 / jnp.maximum(at_risk, _LEAST_AT_RISK), 0.0)
    # So a patient who dies in a tie is spared that share of each of its steps.
    hazard, spared = jax.ops.segment_sum(jnp.column_stack([step, share * step]), slot, len(w)).T
    return sets.event * (1 + sets.at_exit(spared)) - sets.integral(hazard)
