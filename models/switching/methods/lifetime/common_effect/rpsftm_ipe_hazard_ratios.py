"""Hazard ratios by RPSFTM and by IPE (Branson and Whitehead): one factor stretches all time on treatment.

The two differ only in the equation for ψ. RPSFTM tests whether the arms' untreated times are alike. IPE asks that a
parametric model of the unswitched times give back the ψ that made them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import AnyArray, Array, Floats, Shared, record
from .....messages import warn
from .....options.declared import check, check_number
from .....options.level import critical_value
from .....survival.aft import AftEffect, aft_effect
from ....core.bootstrap import Resampling
from ....core.result import Interval
from ....core.sensitivity import gain_in_words
from ....core.setting import Setting
from ....summaries.hazard_ratio.hazard_ratio_method import hazard_ratio_method
from ....summaries.hazard_ratio.outcome_model import (
    Inference,
    OutcomeData,
    fit_outcome,
    log_hazard_ratio,
    wald_statistic,
)
from ....summaries.hazard_ratio.ratio_parts import PsiStatistic, RatioParts
from ..counterfactual_follow_up import Stretcher
from ..counterfactual_ratio import bootstrapped, counterfactual_parts
from ..psi_search import ASIDE, TEST_STEP, BracketedPsi, PsiGrid, find_psi, reach_of, two_sided_p
from ..recensoring import as_rows
from .log_rank_interval import doubt_about, note_the_bootstrap, policy_wald_z, se_keeping_the_test, warn_of_doubt
from .structural_model import (
    REPLICATE_STEP,
    StructuralData,
    log_rank_equation,
    replicate_psi,
    structural_data,
    unswitched,
    unswitched_on_host,
    untreated,
)
from .time_on_treatment import note_exposure, time_on_treatment

# A test statistic jitters with the ranks, so its roots can lie close. This tells apart those 0.001 from each other.
_TEST_GRID = PsiGrid(step=TEST_STEP, refine=40)
# IPE fits a model at every point, and its equation has no ranks to jitter with. So it takes fewer points.
_IPE_GRID = PsiGrid(step=0.125, refine=8)
_IPE_REPLICATE_STEP = 1.0
_IPE_REPLICATE_HALVINGS = 10  # These find a replicate's ψ to 0.001.


@record
class CommonEffectData:
    """The data of both methods, for the search and for a replicate.

    Attributes:
        structural: The patients' times on and off treatment.
        outcome: The arm, covariates and strata of Cox's model.
        reach: How far from 0 a replicate searches for ψ.
        strata_effects: For IPE, the strata as columns of its parametric model.
        distribution: For IPE, that model's distribution.
    """

    structural: StructuralData
    outcome: OutcomeData
    reach: float
    strata_effects: AnyArray | None = None
    distribution: Shared[str] = "weibull"


@hazard_ratio_method
def rpsftm_ratio(
    setting: Setting,
    *,
    bootstrap: int | None = None,
    recensor: bool = True,
    switcher_gain: float = 1.0,
    exposure: str = "switches",
    discontinuation: str | None = None,
    search: Interval = (-2.0, 2.0),
    test: str = "log-rank",
) -> RatioParts:
    """Fit RPSFTM. ψ zeroes the test's statistic for the untreated times, which also gives its interval."""
    check(test=test)
    cut_off = setting.recensoring_times(recensor)
    data = _common_effect_data(setting, cut_off, switcher_gain, exposure, discontinuation, search)
    if test == "cox":
        # The search is on the trial itself, and so takes ties as the user asked, even where the replicates cannot.
        outcome = dataclasses.replace(data.outcome, efron=float(setting.efron))
        found = find_psi(cox_test_equation, dataclasses.replace(data, outcome=outcome), setting, search, _TEST_GRID)
        parts = _parts_at(found, data, cut_off, _replicate_by_cox_test, PsiStatistic.Z)
        parts = parts.with_checks({"cox_z": policy_wald_z(setting)})
        return _with_interval(parts, setting.resampling(bootstrap), z=parts.checks["cox_z"], test="Cox").parts
    found = find_psi(log_rank_equation, data.structural, setting, search, _TEST_GRID)
    parts = _parts_at(found, data, cut_off, _replicate_by_log_rank, PsiStatistic.Z)
    return _with_interval(parts, setting.resampling(bootstrap), z=parts.checks["log_rank_z"], test="log-rank").parts


@eq.total(pad=True)
def cox_test_equation(psi: Array, data: CommonEffectData, w: Array) -> Array:
    """Wald's statistic for the arm, in Cox's model of the untreated times with the covariates."""
    return wald_statistic(*untreated(psi, data.structural), data.outcome, w)


def _replicate_by_log_rank(data: CommonEffectData, w: Array) -> Array:
    """Return a replicate's ψ by the log-rank test, as a vector of one."""
    return replicate_psi(data.structural, data.reach, w)


def _replicate_by_cox_test(data: CommonEffectData, w: Array) -> Array:
    """Return a replicate's ψ by Cox's test, as a vector of one."""
    return eq.crossing(lambda psi: cox_test_equation(psi, data, w), REPLICATE_STEP, data.reach)[None]


@hazard_ratio_method
def ipe(
    setting: Setting,
    *,
    bootstrap: int | None = None,
    recensor: bool = True,
    switcher_gain: float = 1.0,
    exposure: str = "switches",
    discontinuation: str | None = None,
    search: Interval = (-2.0, 2.0),
    distribution: str = "weibull",
) -> RatioParts:
    """Fit IPE. ψ is the fixed point of a parametric model. Its interval keeps the log-rank test, if that is sound."""
    check(distribution=distribution)
    cut_off = setting.recensoring_times(recensor)
    data = _common_effect_data(setting, cut_off, switcher_gain, exposure, discontinuation, search)
    model = "Weibull model" if distribution == "weibull" else f"{distribution} model"
    data = dataclasses.replace(data, strata_effects=setting.strata_effects(model), distribution=distribution)
    found = find_psi(ipe_equation, data, setting, search, _IPE_GRID)
    parts = _parts_at(found, data, cut_off, _replicate_by_ipe, PsiStatistic.STEP)
    aic = float(eq.evaluate(_observed_aic, data, pad=True, device=setting.device))
    parts = parts.with_checks({"first_stage_aic": aic})

    z = parts.checks["log_rank_z"]
    parts, psi_se = _with_interval(parts, setting.resampling(bootstrap), z=z, test="log-rank")
    # The equation is no test statistic, so ψ's interval needs a standard error.
    if psi_se is None:
        half_width = critical_value(setting.level) * se_keeping_the_test(found.psi, z)
    else:
        half_width = critical_value(setting.level, parts.inference.df) * psi_se
    return parts.with_stretching(psi_estimates={"both": dataclasses.replace(found, half_width=half_width)})


@eq.total(pad=True)
def ipe_equation(psi: Array, data: CommonEffectData, w: Array) -> Array:
    """−b − ψ, where b is the arm's coefficient in an accelerated failure time model of the unswitched times."""
    return -_aft_model(psi, data, w).effect - psi


def _aft_model(psi: Array | float, data: CommonEffectData, w: Array) -> AftEffect:
    """Fit the accelerated failure time model to the unswitched times at ψ, and return the arm's effect."""
    x = jnp.column_stack([data.outcome.x, jnp.asarray(data.strata_effects)])
    return aft_effect(x, *unswitched(psi, data.structural), w, data.distribution)


def _observed_aic(data: CommonEffectData, w: Array) -> Array:
    """Return the AIC of the times as observed. At each one's own ψ, the distributions would have different data."""
    return _aft_model(psi=0.0, data=data, w=w).aic


def _replicate_by_ipe(data: CommonEffectData, w: Array) -> Array:
    """Return a replicate's ψ by IPE, as a vector of one."""
    psi = eq.crossing(
        lambda psi: ipe_equation(psi, data, w), _IPE_REPLICATE_STEP, data.reach, halvings=_IPE_REPLICATE_HALVINGS
    )
    return psi[None]


def _common_effect_data(
    setting: Setting,
    cut_off: Floats,
    switcher_gain: float,
    exposure: str,
    discontinuation: str | None,
    search: Interval,
) -> CommonEffectData:
    """Check the options that both methods take, note those that change the assumptions, and return the data."""
    check_number("switcher_gain", switcher_gain)
    if switcher_gain != 1:
        warn(gain_in_words(switcher_gain), subject="switcher gain", severity="note")
    treated = time_on_treatment(setting.follow_up, exposure, discontinuation)
    note_exposure(exposure, subject="exposure")
    structural = structural_data(
        setting.follow_up,
        treated,
        cut_off=cut_off,
        switcher_gain=switcher_gain,
        compared=setting.experimental,
        stratum=setting.stratum,
    )
    return CommonEffectData(structural=structural, outcome=OutcomeData.of(setting), reach=reach_of(search))


def _parts_at(
    found: BracketedPsi,
    data: CommonEffectData,
    cut_off: Floats,
    find_psis: Callable[[CommonEffectData, Array], Array],
    statistic: PsiStatistic,
) -> RatioParts:
    """Return the hazard ratio at the ψ that was found, with the checks of a common effect."""
    setting = found.setting
    stretcher = Stretcher(
        times=functools.partial(unswitched_on_host, data.structural),
        find_psis=find_psis,
        data=data,
        cut_off=cut_off,
        log_hazard_ratio=_replicate_log_hr,
    )
    parts = counterfactual_parts(setting, stretcher, {"both": found}, may_jump=True)

    # If the model holds, the arms' untreated times have a hazard ratio of 1. They too are taken short of the root.
    time, event = untreated(found.psi * (1 - ASIDE), data.structural, np)
    died = event > 0
    counterfactual_hr = float(np.exp(fit_outcome(setting, time, died).log_hr))
    # At ψ = 0 and without recensoring, the equation is the log-rank test of the arms as randomised.
    as_randomised = dataclasses.replace(data.structural, cut_off=np.full(setting.n, np.inf))
    (log_rank_z,) = eq.tabulate(log_rank_equation, as_randomised, points=0.0, device=setting.device)

    parts = parts.with_checks({"counterfactual_hr": counterfactual_hr, "log_rank_z": float(log_rank_z)})
    return parts.with_stretching(untreated=as_rows(time, died), statistic=statistic)


def _replicate_log_hr(psis: Array, data: CommonEffectData, w: Array) -> Array:
    """Return a replicate's log hazard ratio of the unswitched times."""
    return log_hazard_ratio(*unswitched(psis[0], data.structural), data.outcome, w)


class _WithInterval(NamedTuple):
    """A hazard ratio with its final interval.

    Attributes:
        parts: The hazard ratio.
        psi_se: The bootstrap's standard error of ψ where the test-based one is not sound, and otherwise None.
    """

    parts: RatioParts
    psi_se: float | None = None


def _with_interval(parts: RatioParts, resampling: Resampling | None, *, z: float, test: str) -> _WithInterval:
    """Choose between the interval that keeps the `test`, whose statistic is `z`, and the bootstrap's.

    The bootstrap is run if it was asked for, or by default where the test-based interval is in doubt.
    """
    doubt = doubt_about(parts, z, test)
    if resampling is None or (resampling.by_default and not doubt):
        if doubt:
            warn_of_doubt(doubt)
        inference = Inference(se=se_keeping_the_test(parts.log_hr, z), kind="test-based", p=two_sided_p(z))
        return _WithInterval(dataclasses.replace(parts, inference=inference))
    parts, psis = bootstrapped(parts, resampling)
    if not doubt:
        return _WithInterval(parts)
    if resampling.by_default:
        note_the_bootstrap(doubt, resampling.replicates)
    return _WithInterval(parts, psi_se=float(psis.std(ddof=1)))
