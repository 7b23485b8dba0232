"""The treatment-policy analysis and the three naive ones, on both scales.

Each only chooses which follow-up counts. The additive scale then fits Lin and Ying's model, and the other Cox's.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array, Devices, Flags, Floats, Ints, Shared, record
from ...data.analysed_trial import with_subsequent_as_switch
from ...data.trial import Trial
from ...messages import collected, require_choice
from ...options.declared import USUAL_LEVEL, check, declared_options
from ...survival.aalen import lin_ying
from ...survival.risk_sets import layout
from ...survival.risk_sets.sets import RiskSets
from ..core.analysis import Analysis
from ..core.assumptions import (
    check_dropout_ignores_progression,
    check_survival_to_the_switch,
    check_switches_ignore_progression,
)
from ..core.counted_rows import CountedRows, spells_of
from ..core.observed_follow_up import ObservedFollowUp
from ..core.setting import Setting
from ..summaries.hazard_ratio.hazard_ratio import HazardRatio
from ..summaries.hazard_ratio.hazard_ratio_method import hazard_ratio_method
from ..summaries.hazard_ratio.outcome_model import fit_outcome
from ..summaries.hazard_ratio.ratio_parts import RatioParts, cox_parts


class _Counted(NamedTuple):
    """The follow-up that an analysis counts.

    Attributes:
        time: When each patient's follow-up ends.
        event: Whether it ends in death.
        changes: When the treatment changes, as (patients, switches). Infinite unless the analysis follows it.
        kept: Whether the patient counts at all.
    """

    time: Floats
    event: Flags
    changes: Floats
    kept: Flags


def _as_randomised(follow_up: ObservedFollowUp) -> _Counted:
    """Count all the follow-up, by the assigned treatment."""
    never = np.full_like(follow_up.switches, np.inf)
    return _Counted(time=follow_up.time, event=follow_up.event, changes=never, kept=np.ones(len(never), bool))


def _per_protocol(follow_up: ObservedFollowUp) -> _Counted:
    """Count only the patients who never switch."""
    check_survival_to_the_switch(follow_up)
    first_switch = follow_up.switches[:, 0]
    return _as_randomised(follow_up)._replace(kept=np.isinf(first_switch))


def _censored_at_switch(follow_up: ObservedFollowUp) -> _Counted:
    """Count each patient's follow-up until the first switch."""
    check_switches_ignore_progression(follow_up)
    first_switch = follow_up.switches[:, 0]
    time = np.minimum(follow_up.time, first_switch)
    event = follow_up.event & np.isinf(first_switch)
    return _as_randomised(follow_up)._replace(time=time, event=event)


def _as_treated(follow_up: ObservedFollowUp) -> _Counted:
    """Count all the follow-up, by the treatment that is being taken."""
    check_switches_ignore_progression(follow_up)
    return _as_randomised(follow_up)._replace(changes=follow_up.switches)


_METHODS = {
    "treatment-policy": _as_randomised,
    "per-protocol": _per_protocol,
    "censor-at-switch": _censored_at_switch,
    "as-treated": _as_treated,
}


@record
class AdditiveData:
    """The data of Lin and Ying's equation. A spell is the follow-up between two changes of treatment.

    Attributes:
        sets: The risk sets, with each patient's spells.
        x: 1 for a spell on control treatment, as (patients, spells).
        published: Whether the baseline hazard is taken from the experimental treatment alone, as in the paper's test.
    """

    sets: RiskSets
    x: AnyArray
    published: Shared[bool] = False


@eq.total(pad=True, linear=True)
def additive_equation(beta: Array, data: AdditiveData, w: Array) -> Array:
    """Lin and Ying's equation. As published, the baseline hazard is the experimental arm's."""
    by_spell = jnp.broadcast_to(w[:, None], data.x.shape)
    baseline_w = by_spell * (1 - data.x) if data.published else None
    return lin_ying(beta[None], data.x[..., None], data.sets, by_spell, baseline_w)[0]


@declared_options
def additive(
    trial: Trial,
    method: str = "treatment-policy",
    *,
    horizon: float | None = None,
    as_published: bool = False,
    device: Devices = None,
    level: float = USUAL_LEVEL,
) -> Analysis:
    """Run one of the additive-hazards analyses without covariates, by the estimator of Lin and Ying (1994).

    Args:
        trial: The trial.
        method: `"treatment-policy"` compares the arms as randomised. `"per-protocol"` leaves out those who
            switch, `"censor-at-switch"` ends their follow-up at the switch, and `"as-treated"` compares the
            treatments taken; these three are prone to selection bias.
        horizon: As for `sncstm`.
        as_published: The treatment-policy test takes the baseline hazard from the experimental arm, as in the paper.
        device: As for `eq.solve`.
        level: As for `sncstm`.
    """
    require_choice("method", method, _METHODS)
    check(level=level)
    warnings: list[str] = []
    with collected(warnings):
        if method in ("per-protocol", "censor-at-switch"):
            trial = with_subsequent_as_switch(trial)
        follow_up = ObservedFollowUp(trial, horizon, device=device)
        follow_up.require_one_process(method)
        check_dropout_ignores_progression(follow_up)
        counted = _METHODS[method](follow_up)
        arms_at_risk = set(follow_up.control[counted.kept & (counted.time > 0)])
        if len(arms_at_risk) < 2 or not counted.event[counted.kept].any():
            raise eq.DataError(
                f"The {method} analysis is left with only one arm, or with no events. Use another method."
            )
        data = _additive_data(follow_up, counted)
        _, weights = follow_up.trial.columns.weights(counted.kept.astype(float))
        solve = functools.partial(eq.solve, weights=weights, solver=eq.Newton(), correction="centred", device=device)
        no_effect = 0.0
        fit = solve(additive_equation, data, no_effect)
        tests = fit
        if as_published and method == "treatment-policy":
            tests = solve(additive_equation, dataclasses.replace(data, published=True), no_effect, variance="plug-in")
    adjust = functools.partial(_counted_rows, follow_up, counted)
    return Analysis(
        method=method, follow_up=follow_up, estimates=fit, tests=tests, level=level, warnings=warnings, adjust=adjust
    )


def _counted_rows(follow_up: ObservedFollowUp, counted: _Counted) -> CountedRows:
    """Return the counted follow-up as an adjustment, for the curves and tails."""
    rows, treated = spells_of(follow_up, counted.time, counted.event, counted.kept, counted.changes)
    return CountedRows(follow_up, rows, treated)


def _additive_data(follow_up: ObservedFollowUp, counted: _Counted) -> AdditiveData:
    """Return the equation's data. The four analyses' data have one shape, so that they share compiled code."""
    times = _every_time(follow_up)
    # Each time has two slots, the interval before it and the instant itself: the new treatment holds from the
    # instant of a switch, for everyone at risk then.
    slot_times = np.repeat(times, 2)
    end = _slot_of_instant(times, counted.time) + 1
    changes = _slot_of_instant(times, counted.changes)
    # Those left out are never at risk, so that the equation is right without the fit's weights too.
    end = np.where(counted.kept, end, 0)
    event = counted.event & counted.kept
    # The slots allow for the whole trial's times, and in a small trial for an end and a switch of every patient.
    most_times = max(len(_every_time(follow_up.without_horizon or follow_up)), 2 * follow_up.least_lengths.patients)
    sets = layout.sets_in_spells(changes, end, event, slot_times, like=2 * most_times)

    spell = np.arange(changes.shape[1] + 1)
    on_other_treatment = spell % 2 == 1
    on_control = follow_up.control[:, None] ^ on_other_treatment
    return AdditiveData(sets=sets, x=on_control.astype(float))


def _slot_of_instant(times: Floats, instants: Floats) -> Ints:
    """Return the second of the two slots that each of `instants` has among the `times`."""
    return 2 * np.searchsorted(times, instants) + 1


def _every_time(follow_up: ObservedFollowUp) -> Floats:
    """Return the distinct times at which a patient's follow-up ends or treatment changes, in order."""
    switches = follow_up.switches
    return np.unique(np.concatenate([follow_up.time, switches[np.isfinite(switches)]]))


def simple_ratio(method: str) -> Callable[..., HazardRatio]:
    """Return the `run` of one analysis. Nothing is estimated before Cox's model, so its own interval holds."""
    return hazard_ratio_method(functools.partial(_cox_parts, method))


def _cox_parts(method: str, setting: Setting) -> RatioParts:
    """Fit Cox's model to the follow-up that the analysis counts."""
    counted = _METHODS[method](setting.follow_up)
    outcome = fit_outcome(setting, counted.time, counted.event, kept=counted.kept, changes=counted.changes)
    if method != "as-treated":
        return cox_parts(setting, outcome)
    # As treated, a row's treatment may not be its arm's, so the adjusted data set names it.
    treatment = np.array(setting.trial.arms)[outcome.treated.astype(int)]
    return cox_parts(setting, outcome, treatment=treatment)
