"""Hazard ratios by RPSFTM and by IPE (Branson and Whitehead): one factor stretches all time on treatment."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import eqsolve as eq

from ....arrays import AnyArray, Array, Floats, Shared, record
from ....messages import warn
from ....options.declared import check, check_number
from ....options.level import critical_value
from ....survival.aft import AftEffect, aft_effect
from ....survival.rows import Rows
from ...core.bootstrap import Resampling
from ...core.result import Interval
from ...core.sensitivity import gain_in_words
from ...core.setting import Setting
from ...summaries.hazard_ratio.outcome_model import (
    Inference,
    OutcomeData,
    fit_outcome,
    log_hazard_ratio,
    wald_statistic,
)
from ...summaries.hazard_ratio.ratio_parts import PsiStatistic, RatioParts
from ...summaries.hazard_ratio.shared_steps import hazard_ratio_method
from .acceleration import Searched, adjusted_parts, reach_of, resampled_parts, roots_of
from .exposure import exposure_of, note_exposure
from .lifetimes import (
    Lifetimes,
    lifetimes_of,
    log_rank_equation,
    replicate_psi,
    unswitched,
    unswitched_times,
    untreated,
)
from .log_rank_interval import doubt_about, keeping_the_test, note_the_bootstrap, warn_of
from .stretched import Stretcher
from .stretching import NEAREST_TO_ZERO, one_root, search_grid


@record
class CommonEffectData:
    lifetimes: Lifetimes
    outcome: OutcomeData
    reach: float
    strata_effects: AnyArray | None = None
    distribution: Shared[str] = "weibull"


@eq.total(pad=True)
def cox_test_equation(psi: Array, data: CommonEffectData, w: Array) -> Array:
    """Wald's statistic for the arm, in Cox's model of the untreated times with the covariates."""
    return wald_statistic(*untreated(psi, data.lifetimes), data.outcome, w)


def _accelerated(psi: Array | float, data: CommonEffectData, w: Array) -> AftEffect:
    x = jnp.column_stack([data.outcome.x, jnp.asarray(data.strata_effects)])
    return aft_effect(x, *unswitched(psi, data.lifetimes), w, data.distribution)


@eq.total(pad=True)
def ipe_equation(psi: Array, data: CommonEffectData, w: Array) -> Array:
    """−b − ψ, where b is the arm's coefficient in an accelerated failure time model of the unswitched times."""
    return -_accelerated(psi, data, w).effect - psi


def _first_aic(data: CommonEffectData, w: Array) -> Array:
    """Of the times as observed. At each one's own ψ, the distributions would have different data."""
    return _accelerated(0.0, data, w).aic


def _outcome_at(psis: Array, data: CommonEffectData, w: Array) -> Array:
    return log_hazard_ratio(*unswitched(psis[0], data.lifetimes), data.outcome, w)


def _psi_by_log_rank(data: CommonEffectData, w: Array) -> Array:
    return replicate_psi(data.lifetimes, data.reach, w)[None]


def _psi_by_cox_test(data: CommonEffectData, w: Array) -> Array:
    return eq.crossing(lambda psi: cox_test_equation(psi, data, w), 0.2, data.reach)[None]


def _psi_by_ipe(data: CommonEffectData, w: Array) -> Array:
    return eq.crossing(lambda psi: ipe_equation(psi, data, w), 1.0, data.reach, halvings=10)[None]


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
    """ψ zeroes the test's statistic for the untreated times, which also gives its interval."""
    check(test=test)
    cut_off = setting.recensoring_times(recensor)
    data = _data(setting, cut_off, switcher_gain, exposure, discontinuation, search)
    by_cox = test == "cox"
    equation = cox_test_equation if by_cox else log_rank_equation
    tested = dataclasses.replace(data, outcome=dataclasses.replace(data.outcome, efron=float(setting.efron)))
    own = tested if by_cox else data.lifetimes
    roots = roots_of(equation, own, search_grid(search, 0.04), 40, "ψ", setting.device)
    psi = one_root(roots, "ψ", NEAREST_TO_ZERO)
    found = Searched(psi=psi, roots=roots, equation=equation, data=own, search=search, setting=setting)
    stretcher = _stretcher(data, _psi_by_cox_test if by_cox else _psi_by_log_rank, cut_off)
    parts = _parts(setting, stretcher, found, PsiStatistic.Z)
    if by_cox:
        policy = fit_outcome(setting, setting.time, setting.event)
        parts = parts.with_checks({"cox_z": policy.log_hr / policy.model_se})
    return _with_interval(parts, setting.resampling(bootstrap), test).parts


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
    """ψ is the fixed point of a parametric model. Its interval keeps the log-rank test, where that is sound."""
    check(distribution=distribution)
    cut_off = setting.recensoring_times(recensor)
    data = _data(setting, cut_off, switcher_gain, exposure, discontinuation, search)
    model = "Weibull model" if distribution == "weibull" else f"{distribution} model"
    data = dataclasses.replace(data, strata_effects=setting.strata_effects(model), distribution=distribution)
    roots = roots_of(ipe_equation, data, search_grid(search, 0.125), 8, "ψ", setting.device)
    psi = one_root(roots, "ψ", NEAREST_TO_ZERO)
    found = Searched(psi=psi, roots=roots, equation=ipe_equation, data=data, search=search, setting=setting)
    parts = _parts(setting, _stretcher(data, _psi_by_ipe, cut_off), found, PsiStatistic.STEP)
    aic = float(eq.evaluate(_first_aic, data, pad=True, device=setting.device))
    parts = parts.with_checks({"first_stage_aic": aic})
    parts, psi_se = _with_interval(parts, setting.resampling(bootstrap), "log-rank")
    if psi_se is None:
        found.half_width = critical_value(setting.level) * keeping_the_test(psi, parts.checks["log_rank_z"])
    else:
        found.half_width = critical_value(setting.level, parts.inference.df) * psi_se
    return parts


def _data(
    setting: Setting, cut_off: Floats, gain: float, exposure: str, discontinuation: str | None, search: Interval
) -> CommonEffectData:
    check_number("switcher_gain", gain)
    if gain != 1:
        warn(gain_in_words(gain), subject="switcher gain", severity="note")
    exposed = exposure_of(setting.follow_up, exposure, discontinuation)
    note_exposure(exposure, "exposure")
    lifetimes = lifetimes_of(
        setting.follow_up, exposed, cut_off=cut_off, gain=gain, compared=setting.experimental, stratum=setting.stratum
    )
    return CommonEffectData(lifetimes=lifetimes, outcome=OutcomeData.of(setting), reach=reach_of(search))


def _stretcher(
    data: CommonEffectData, find_psi: Callable[[CommonEffectData, Array], Array], cut_off: Floats
) -> Stretcher:
    times = functools.partial(unswitched_times, data.lifetimes)
    return Stretcher(times=times, find_psis=find_psi, data=data, cut_off=cut_off, log_hazard_ratio=_outcome_at)


def _parts(setting: Setting, stretcher: Stretcher, found: Searched, statistic: PsiStatistic) -> RatioParts:
    data: Lifetimes = stretcher.data.lifetimes
    parts = adjusted_parts(setting, stretcher, {"both": found}, stepped=True)
    time, event = untreated(found.psi * (1 - 1e-8), data, np)
    as_randomised = dataclasses.replace(data, cut_off=np.full(setting.n, np.inf))
    checks = {
        "counterfactual_hr": float(np.exp(fit_outcome(setting, time, event > 0).log_hr)),
        "log_rank_z": float(eq.tabulate(log_rank_equation, as_randomised, 0.0, device=setting.device)[0]),
    }
    rows = Rows(None, time, event > 0, None, None)
    return parts.with_checks(checks).with_stretching(untreated=rows, statistic=statistic)


class _Inferred(NamedTuple):
    parts: RatioParts
    psi_se: float | None = None  # the bootstrap's, where the test-based one is not sound


def _with_interval(parts: RatioParts, resampling: Resampling | None, test: str) -> _Inferred:
    z = parts.checks["cox_z" if test == "cox" else "log_rank_z"]
    doubt = doubt_about(parts, z, "Cox" if test == "cox" else test)
    if resampling is None or (resampling.by_default and not doubt):
        if doubt:
            warn_of(doubt)
        inference = Inference(
            se=keeping_the_test(parts.log_hr, z), kind="test-based", p=float(2 * special.ndtr(-abs(z)))
        )
        return _Inferred(dataclasses.replace(parts, inference=inference))
    parts, psis = resampled_parts(parts, resampling)
    if not doubt:
        return _Inferred(parts)
    if resampling.by_default:
        note_the_bootstrap(doubt, resampling.replicates)
    return _Inferred(parts, psi_se=float(psis.std(ddof=1)))
