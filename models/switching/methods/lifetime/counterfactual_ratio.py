"""The hazard ratio of the counterfactual times, once a method has found its ψ: Cox's model, checks and bootstrap."""

import dataclasses

import numpy as np

from ....arrays import Flags, Floats
from ....data.arms import ARMS
from ....messages import warn
from ...core.bootstrap import Draws, Resampling
from ...core.setting import Setting
from ...summaries.hazard_ratio.outcome_model import Inference, bootstrap_inference, fit_outcome
from ...summaries.hazard_ratio.ratio_parts import PsiEstimate, RatioParts, StretchingParts, cox_parts
from .counterfactual_follow_up import CounterfactualFollowUp, Stretcher
from .psi_search import beyond, short_of

# A smaller jump in the log hazard ratio moves the ratio by under 0.1%, which its three decimals would barely show.
_NOTABLE_JUMP = 1e-3


def counterfactual_parts(
    setting: Setting, stretcher: Stretcher, psi_estimates: dict[str, PsiEstimate], *, may_jump: bool
) -> RatioParts:
    """Fit the outcome model to the counterfactual times. Its interval is Cox's own, which ignores ψ's uncertainty.

    A ψ that was found by bracketing `may_jump`: it often lies just where recensoring removes a death. The model is
    then fitted just short of it, and once more just beyond it for comparison.
    """
    psis = np.array([estimate.psi for estimate in psi_estimates.values()])
    time, event = stretcher.times(short_of(psis) if may_jump else psis)
    outcome = fit_outcome(setting, time, event)
    log_other_side = outcome.log_hr
    if may_jump:
        log_other_side = fit_outcome(setting, *stretcher.times(beyond(psis))).log_hr
        _note_a_jump(outcome.log_hr, log_other_side)
    checks = _check_deaths_lost(setting, event)
    parts = cox_parts(
        setting,
        outcome,
        observed_time=setting.time[outcome.patient],
        observed_event=setting.event[outcome.patient].astype(int),
    )
    return dataclasses.replace(
        parts,
        inference=Inference(se=outcome.model_se, kind="too narrow"),
        adjustment=CounterfactualFollowUp(setting.follow_up, setting.bootstrap_scheme, stretcher, time, event),
        checks=checks,
        stretching=StretchingParts(
            psi_estimates=psi_estimates, log_other_side=log_other_side, recensored=stretcher.recensors
        ),
    )


def bootstrapped(parts: RatioParts, resampling: Resampling) -> tuple[RatioParts, Floats]:
    """Return the parts with the bootstrap's interval, and the ψ of the replicates that have an estimate."""
    assert isinstance(parts.adjustment, CounterfactualFollowUp)
    draws = Draws(resampling.replicates, resampling.seed)
    log_hrs = parts.adjustment.log_hazard_ratios(draws)
    psis = parts.adjustment.psis(draws)[np.isfinite(log_hrs)]
    return dataclasses.replace(parts, inference=bootstrap_inference(log_hrs)), psis


def _note_a_jump(log_hr: float, log_other_side: float) -> None:
    """Say so if the hazard ratio depends on the side of the root that it is taken on."""
    if abs(log_other_side - log_hr) > _NOTABLE_JUMP:
        warn(
            f"ψ lies at a jump of its equation, just beyond which the hazard ratio is {np.exp(log_other_side):.3f} "
            f"and not {np.exp(log_hr):.3f}.",
            subject="psi",
            severity="note",
        )


def _check_deaths_lost(setting: Setting, counterfactual_event: Flags) -> dict[str, float]:
    """Count each arm's deaths that recensoring removes, and warn where they are over half."""
    checks = {}
    for arm in ARMS:
        died = setting.event & setting.in_arm(arm)
        deaths = died.sum()
        lost = float(np.sum(died & ~counterfactual_event))
        checks[f"{arm}_deaths_lost"] = lost
        if lost > deaths / 2:
            warn(
                f"Recensoring removes {lost:.0f} of the {arm} arm's {deaths} deaths, so the result rests on early "
                "follow-up alone.",
                subject="recensoring",
                remedy="Show it beside the result without recensoring.",
            )
    return checks
