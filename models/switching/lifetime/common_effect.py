"""RPSFTM (Robins and Tsiatis) and IPE (Branson and Whitehead): one factor stretches all time on treatment."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

import eqsolve as eq

from ...arrays import AnyArray, Array, Floats, record
from ...messages import DataWarning, choose, listed, warn
from ...sentences import Sentence
from ...survival.accelerated import weibull_effect
from ...survival.log_rank import log_rank_z
from ...survival.ranking import ranked
from ...survival.rows import Rows
from ..analysis import Interval
from ..ratios.outcome import (
    NORMAL,
    Inference,
    OutcomeData,
    Resampling,
    bootstrap_inference,
    fit_outcome,
    log_hazard_ratio,
)
from ..ratios.result import Parts
from ..ratios.setting import Setting
from ..sensitivity import GAIN, check_departure, gain_in_words
from .acceleration import Searched, adjusted_parts, roots_of, search_grid
from .log_rank_interval import doubt_about, keeping_the_test, note_the_bootstrap, warn_of
from .stretching import recensored, without_noise

EXPOSURES = ["switches", "treatment-group", "on-treatment"]


@record
class Lifetimes:
    experimental: AnyArray
    event: AnyArray
    on: AnyArray  # the time on experimental treatment
    off: AnyArray
    cut_off: AnyArray  # infinite where there is no recensoring
    gain: AnyArray  # what multiplies ψ
    outcome: OutcomeData
    strata_effects: AnyArray
    reach: float


def untreated(psi: Any, data: Lifetimes, xp: Any = jnp) -> tuple[Any, Any]:
    """U = T_off + exp(kψ) T_on and its event, recensored at C min(1, exp(kψ))."""
    factor = xp.exp(data.gain * psi)
    return recensored(data.off + factor * data.on, data.event, data.cut_off, factor, xp)


def unswitched(psi: Any, data: Lifetimes, xp: Any = jnp) -> tuple[Any, Any]:
    """Each patient's lifetime on the assigned treatment throughout."""
    treated = recensored(data.on + xp.exp(-psi) * data.off, data.event, data.cut_off, xp.exp(-psi), xp)
    time, event = (xp.where(data.experimental, a, b) for a, b in zip(treated, untreated(psi, data, xp), strict=True))
    return time, event


@eq.total(pad=True)
def rpsftm_equation(psi: Array, data: Lifetimes, w: Array) -> Array:
    """The experimental arm's log-rank statistic of the untreated times."""
    sets = ranked(*untreated(psi, data), data.outcome.stratum)
    return without_noise(log_rank_z(sets, data.experimental * 1.0, w))


@eq.total(pad=True)
def ipe_equation(psi: Array, data: Lifetimes, w: Array) -> Array:
    """−b − ψ, where b is the arm's coefficient in a Weibull model of the unswitched times."""
    x = jnp.column_stack([data.outcome.x, data.strata_effects])
    return -weibull_effect(x, *unswitched(psi, data), w)[0] - psi


def _rpsftm_replicate(data: Lifetimes, w: Array) -> Array:
    """The log hazard ratio and ψ."""
    psi = eq.crossing(lambda psi: rpsftm_equation(psi, data, w), 0.2, data.reach)
    return jnp.stack([log_hazard_ratio(*unswitched(psi, data), data.outcome, w), psi])


def _ipe_replicate(data: Lifetimes, w: Array) -> Array:
    psi = eq.crossing(lambda psi: ipe_equation(psi, data, w), 1.0, data.reach, halvings=10)
    return jnp.stack([log_hazard_ratio(*unswitched(psi, data), data.outcome, w), psi])


def common_effect(
    method: str,
    setting: Setting,
    efron: bool,
    resampling: Resampling | None,
    *,
    recensor: bool = True,
    switcher_gain: float = 1.0,
    exposure: str = "switches",
    discontinuation: str | None = None,
    search: Interval = (-2.0, 2.0),
) -> Parts:
    choose("exposure", exposure, EXPOSURES)
    check_departure(GAIN, switcher_gain)
    if switcher_gain != 1:
        warn(gain_in_words(switcher_gain), subject="switcher gain", severity="note")
    on = _time_on_treatment(setting, exposure, discontinuation)
    departs = np.where(setting.experimental, on < setting.time, on > 0) | (setting.switched & (exposure == "switches"))
    in_changed_arm = np.where(
        setting.experimental, departs[setting.experimental].any(), departs[~setting.experimental].any()
    )
    cut_off = setting.recensoring_times(recensor)
    is_ipe = method == "ipe"
    data = Lifetimes(
        setting.experimental,
        setting.event * 1.0,
        on,
        setting.time - on,
        np.where(in_changed_arm, cut_off, np.inf),
        np.where(setting.experimental, 1.0, switcher_gain),
        OutcomeData.of(setting, efron),
        setting.strata_effects("Weibull model") if is_ipe else np.empty((setting.n, 0)),
        float(np.abs(search).max()),
    )
    equation, step, refine = (ipe_equation, 0.125, 8) if is_ipe else (rpsftm_equation, 0.04, 40)
    roots = roots_of(equation, data, search_grid(search, step), refine, "ψ", setting.device)
    unchanged = dataclasses.replace(data, cut_off=np.full(setting.n, np.inf))
    z = float(eq.tabulate(rpsftm_equation, unchanged, 0.0, device=setting.device)[0])
    found = Searched(
        roots[0],
        sorted(roots),
        equation,
        data,
        search,
        setting.device,
        NORMAL * keeping_the_test(roots[0], z) if is_ipe else None,
    )

    def times(psi: dict[str, float]) -> tuple[Floats, Any]:
        time, event = unswitched(psi["both"], data, np)
        return time, event > 0

    parts = adjusted_parts(setting, times, {"both": found}, efron, cut_off, stepped=True)
    time, event = untreated(found.psi * (1 - 1e-8), data, np)
    checks = parts.checks | {"counterfactual_hr": float(np.exp(fit_outcome(setting, time, event > 0, efron).log_hr))}
    parts = dataclasses.replace(
        parts, checks=checks | {"log_rank_z": z}, untreated=Rows(None, time, event > 0, None, None)
    )
    doubt = doubt_about(parts, z, efron)
    if resampling is None or (resampling.by_default and not doubt):
        if doubt:
            warn_of(doubt)
        inference = Inference(keeping_the_test(parts.log_hr, z), "test-based")
        return dataclasses.replace(parts, inference=inference, p=float(2 * special.ndtr(-abs(z))))
    log_hrs, psis = resampling.draws(_ipe_replicate if is_ipe else _rpsftm_replicate, data, setting).T
    inference = bootstrap_inference(log_hrs)
    if doubt and resampling.by_default:
        note_the_bootstrap(doubt, resampling.replicates)
    if doubt and is_ipe:
        found.half_width = float(special.stdtrit(inference.df, 0.975) * psis[np.isfinite(log_hrs)].std(ddof=1))
    return dataclasses.replace(parts, inference=inference)


def _time_on_treatment(setting: Setting, exposure: str, discontinuation: str | None) -> Floats:
    if (exposure == "on-treatment") != bool(discontinuation):
        raise eq.DataError(
            Sentence("The exposure 'on-treatment' and {option.discontinuation}, its column of times, go together.")
        )
    stopped = _discontinuations(setting, discontinuation) if discontinuation else np.inf
    as_assigned, other = setting.follow_up.times_by_treatment(stopped)
    return np.where(setting.experimental, setting.time if exposure == "treatment-group" else as_assigned, other)


def _discontinuations(setting: Setting, column: str) -> Floats:
    """When each patient stopped the experimental treatment; infinity for never."""
    stopped = setting.trial.columns.times(column)
    given = np.isfinite(stopped)
    if given.any() and (stopped > setting.trial.time)[given].mean() > 0.5:
        warn(
            f"Column {column!r} is after the end of follow-up for most patients who have a value, so their "
            "discontinuation does not count.",
            DataWarning,
            subject=column,
            remedy="Give it in the unit of the trial's other times, and counted from the same origin.",
            severity="serious",
        )
    too_early = ~setting.experimental & setting.switched & (stopped <= setting.switch)
    if too_early.any():
        warn(
            f"Column {column!r} is not after the switch for {too_early.sum()} control patients who switched (id "
            f"{listed(setting.trial.columns.patient_ids()[too_early])}). It is taken as the end of their control "
            "treatment, so they count as on experimental treatment from the switch to the end of follow-up.",
            DataWarning,
            subject=column,
            remedy="For those who switch, give the time at which they stopped the experimental treatment.",
        )
    return np.where(too_early, np.inf, stopped)
