"""The second stage of two-stage estimation: shrink the switchers' times by their arm's ψ, and compare the arms.

A switcher's counterfactual time is

    U = S + exp(ψ) (T − S),

where S is the secondary baseline or the switch. All of an arm with switches is recensored at C min(1, exp(ψ)).
"""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from .....arrays import AnyArray, Array, Flags, Floats
from ....core.assumptions import check_switches_last
from ....core.setting import Setting
from ....summaries.hazard_ratio.outcome_model import log_hazard_ratio
from ....summaries.hazard_ratio.ratio_parts import PsiEstimate, RatioParts
from ..counterfactual_follow_up import Stretcher
from ..counterfactual_ratio import counterfactual_parts
from ..recensoring import TimesAndEvents, recensored
from .secondary_baseline import SecondaryBaseline, TwoStageData, TwoStagePatients


def fit_second_stage(
    setting: Setting,
    baseline: SecondaryBaseline,
    data: TwoStageData,
    psi_estimates: Mapping[str, PsiEstimate],
    *,
    find_psis: Callable[[TwoStageData, Array], Array],
    may_jump: bool,
) -> RatioParts:
    """Return the hazard ratio at the first stage's ψ, with its checks. `find_psis` finds ψ in a replicate."""
    stretcher = Stretcher(
        times=functools.partial(_counterfactual_on_host, data),
        find_psis=find_psis,
        data=data,
        cut_off=baseline.cut_off,
        log_hazard_ratio=_replicate_log_hr,
    )
    parts = counterfactual_parts(setting, stretcher, dict(psi_estimates), may_jump=may_jump)
    checks = baseline.timing.checks() | check_switches_last(setting.follow_up)
    return parts.with_checks(checks).with_stretching(waits=baseline.timing.waits)


def shrunk_times(psi: AnyArray, patients: TwoStagePatients, xp: ModuleType) -> AnyArray:
    """Return U, before recensoring. For a patient who did not switch it is T."""
    time: AnyArray = patients.shrunk_from + xp.exp(psi) * (patients.time - patients.shrunk_from)
    return time


def _counterfactual(psis: AnyArray, data: TwoStageData, xp: ModuleType) -> TimesAndEvents:
    """Return each patient's U and its event, recensored, from the ψ of each arm with switches."""
    patients = data.patients
    in_arm = patients.experimental[:, None] == data.is_experimental  # (patients, arms with switches)
    psi = xp.where(in_arm, psis, 0.0).sum(axis=1)
    return recensored(shrunk_times(psi, patients, xp), patients.event, patients.cut_off, xp.exp(psi), xp)


def _counterfactual_on_host(data: TwoStageData, psis: Floats) -> tuple[Floats, Flags]:
    """Return `_counterfactual` in NumPy's arrays."""
    time, event = _counterfactual(psis, data, np)
    return time, event > 0


def _replicate_log_hr(psis: Array, data: TwoStageData, w: Array) -> Array:
    """Return a replicate's log hazard ratio of the counterfactual times."""
    return log_hazard_ratio(*_counterfactual(psis, data, jnp), data.patients.outcome, w)
