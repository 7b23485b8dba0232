"""Hazard ratios by RPSFTM and by IPE (Branson and Whitehead): one factor stretches all time on treatment."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import eqsolve as eq

from ...arrays import AnyArray, Array, Flags, Floats, record
from ...messages import warn
from ...survival.accelerated import weibull_effect
from ...survival.rows import Rows
from ..level import critical_value
from ..options import check_number
from ..ratios.outcome import Inference, OutcomeData, Resampling, bootstrap_inference, fit_outcome, log_hazard_ratio
from ..ratios.parts import Parts, PsiStatistic
from ..ratios.setting import Setting
from ..result import Interval
from ..sensitivity import gain_in_words
from .acceleration import Searched, adjusted_parts, reach_of, roots_of
from .exposure import exposure_of, note_exposure
from .lifetimes import Lifetimes, lifetimes_of, log_rank_equation, unswitched, untreated
from .log_rank_interval import doubt_about, keeping_the_test, note_the_bootstrap, warn_of
from .stretching import NEAREST_TO_ZERO, one_root, search_grid


@record
class CommonEffectData:
    lifetimes: Lifetimes
    outcome: OutcomeData
    reach: float
    strata_effects: AnyArray | None = None


@eq.total(pad=True)
def ipe_equation(psi: Array, data: CommonEffectData, w: Array) -> Array:
    """−b − ψ, where b is the arm's coefficient in a Weibull model of the unswitched times."""
    x = jnp.column_stack([data.outcome.x, jnp.asarray(data.strata_effects)])
    return -weibull_effect(x, *unswitched(psi, data.lifetimes), w)[0] - psi


def _rpsftm_replicate(data: CommonEffectData, w: Array) -> Array:
    """The log hazard ratio and ψ."""
    psi = eq.crossing(lambda psi: log_rank_equation(psi, data.lifetimes, w), 0.2, data.reach)
    return jnp.stack([log_hazard_ratio(*unswitched(psi, data.lifetimes), data.outcome, w), psi])


def _ipe_replicate(data: CommonEffectData, w: Array) -> Array:
    psi = eq.crossing(lambda psi: ipe_equation(psi, data, w), 1.0, data.reach, halvings=10)
    return jnp.stack([log_hazard_ratio(*unswitched(psi, data.lifetimes), data.outcome, w), psi])


def rpsftm_ratio(
    setting: Setting,
    resampling: Resampling | None,
    *,
    recensor: bool = True,
    switcher_gain: float = 1.0,
    exposure: str = "switches",
    discontinuation: str | None = None,
    search: Interval = (-2.0, 2.0),
) -> Parts:
    """ψ zeroes the log-rank statistic of the untreated times, which also gives its interval."""
    cut_off = setting.recensoring_times(recensor)
    data = _data(setting, cut_off, switcher_gain, exposure, discontinuation, search)
    roots = roots_of(log_rank_equation, data.lifetimes, search_grid(search, 0.04), 40, "ψ", setting.device)
    psi = one_root(roots, "ψ", NEAREST_TO_ZERO)
    found = Searched(
        psi=psi, roots=roots, equation=log_rank_equation, data=data.lifetimes, search=search, setting=setting
    )
    parts = _parts(setting, data.lifetimes, found, cut_off, PsiStatistic.Z)
    return _with_interval(parts, _rpsftm_replicate, data, resampling).parts


def ipe(
    setting: Setting,
    resampling: Resampling | None,
    *,
    recensor: bool = True,
    switcher_gain: float = 1.0,
    exposure: str = "switches",
    discontinuation: str | None = None,
    search: Interval = (-2.0, 2.0),
) -> Parts:
    """ψ is the fixed point of Weibull's model. Its interval keeps the log-rank test, where that is sound."""
    cut_off = setting.recensoring_times(recensor)
    data = _data(setting, cut_off, switcher_gain, exposure, discontinuation, search)
    data = dataclasses.replace(data, strata_effects=setting.strata_effects("Weibull model"))
    roots = roots_of(ipe_equation, data, search_grid(search, 0.125), 8, "ψ", setting.device)
    psi = one_root(roots, "ψ", NEAREST_TO_ZERO)
    found = Searched(psi=psi, roots=roots, equation=ipe_equation, data=data, search=search, setting=setting)
    parts = _parts(setting, data.lifetimes, found, cut_off, PsiStatistic.STEP)
    parts, psi_se = _with_interval(parts, _ipe_replicate, data, resampling)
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


def _parts(setting: Setting, data: Lifetimes, found: Searched, cut_off: Floats, statistic: PsiStatistic) -> Parts:
    def times(psi: dict[str, float]) -> tuple[Floats, Flags]:
        time, event = unswitched(psi["both"], data, np)
        return time, event > 0

    parts = adjusted_parts(setting, times, {"both": found}, cut_off, stepped=True)
    time, event = untreated(found.psi * (1 - 1e-8), data, np)
    as_randomised = dataclasses.replace(data, cut_off=np.full(setting.n, np.inf))
    checks = {
        "counterfactual_hr": float(np.exp(fit_outcome(setting, time, event > 0).log_hr)),
        "log_rank_z": float(eq.tabulate(log_rank_equation, as_randomised, 0.0, device=setting.device)[0]),
    }
    rows = Rows(None, time, event > 0, None, None)
    return dataclasses.replace(parts, checks=parts.checks | checks, untreated=rows, psi_statistic=statistic)


class _Inferred(NamedTuple):
    parts: Parts
    psi_se: float | None = None  # the bootstrap's, where the test-based one is not sound


def _with_interval(
    parts: Parts,
    replicate: Callable[[CommonEffectData, Array], Array],
    data: CommonEffectData,
    resampling: Resampling | None,
) -> _Inferred:
    z = parts.checks["log_rank_z"]
    doubt = doubt_about(parts, z)
    if resampling is None or (resampling.by_default and not doubt):
        if doubt:
            warn_of(doubt)
        inference = Inference(se=keeping_the_test(parts.log_hr, z), kind="test-based")
        return _Inferred(dataclasses.replace(parts, inference=inference, p=float(2 * special.ndtr(-abs(z)))))
    log_hrs, psis = resampling.draws(replicate, data, parts.setting).T
    parts = dataclasses.replace(parts, inference=bootstrap_inference(log_hrs))
    if not doubt:
        return _Inferred(parts)
    if resampling.by_default:
        note_the_bootstrap(doubt, resampling.replicates)
    return _Inferred(parts, psi_se=float(psis[np.isfinite(log_hrs)].std(ddof=1)))
