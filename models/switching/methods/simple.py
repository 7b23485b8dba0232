"""The treatment-policy analysis and the three naive ones, on both scales.

Each only chooses which follow-up counts. The additive scale then fits Lin and Ying's model, and the other Cox's.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array, Devices, Flags, Floats, Shared, record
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
from ..summaries.hazard_ratio.outcome_model import fit_outcome
from ..summaries.hazard_ratio.ratio_parts import RatioParts, cox_parts
from ..summaries.hazard_ratio.shared_steps import hazard_ratio_method


class _Counted(NamedTuple):
    """The follow-up that an analysis counts."""

    time: Floats
    event: Flags
    changes: Floats  # when the treatment changes, for an analysis that follows it; otherwise infinite
    kept: Flags


def _as_randomised(follow_up: ObservedFollowUp) -> _Counted:
    """Count all the follow-up, by the assigned treatment."""
    never = np.full_like(follow_up.switches, np.inf)
    return _Counted(time=follow_up.time, event=follow_up.event, changes=never, kept=np.ones(len(never), bool))


def _per_protocol(follow_up: ObservedFollowUp) -> _Counted:
    check_survival_to_the_switch(follow_up)
    return _as_randomised(follow_up)._replace(kept=np.isinf(follow_up.switches[:, 0]))


def _censored_at_switch(follow_up: ObservedFollowUp) -> _Counted:
    check_switches_ignore_progression(follow_up)
    switch = follow_up.switches[:, 0]
    time, event = np.minimum(follow_up.time, switch), follow_up.event & np.isinf(switch)
    return _as_randomised(follow_up)._replace(time=time, event=event)


def _as_treated(follow_up: ObservedFollowUp) -> _Counted:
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
    sets: RiskSets  # with a spell between each two switches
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
    """One of the additive-hazards analyses without covariates, by the estimator of Lin and Ying (1994).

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
        if len(set(follow_up.control[counted.kept & (counted.time > 0)])) < 2 or not counted.event[counted.kept].any():
            raise eq.DataError(
                f"The {method} analysis is left with only one arm, or with no events. Use another method."
            )
        data = _spells(follow_up, counted)
        weights = follow_up.trial.columns.weights(counted.kept * 1.0)[1]
        options: dict[str, Any] = {"weights": weights, "solver": eq.Newton(), "correction": "centred", "device": device}
        fit = tests = eq.solve(additive_equation, data, 0.0, **options)
        if as_published and method == "treatment-policy":
            tests = eq.solve(
                additive_equation, dataclasses.replace(data, published=True), 0.0, variance="plug-in", **options
            )
    adjust = functools.partial(_counted_rows, follow_up, counted)
    return Analysis(
        method=method, follow_up=follow_up, estimates=fit, tests=tests, level=level, warnings=warnings, adjust=adjust
    )


def _counted_rows(follow_up: ObservedFollowUp, counted: _Counted) -> CountedRows:
    rows, treated = spells_of(follow_up, counted.time, counted.event, counted.kept, counted.changes)
    return CountedRows(follow_up, rows, treated)


def _spells(follow_up: ObservedFollowUp, counted: _Counted) -> AdditiveData:
    """The four analyses' data have one shape, so that they share compiled code."""
    times = _every_time(follow_up)
    # Each time has two slots, the interval before it and the instant itself: the new treatment holds from the
    # instant of a switch, for everyone at risk then.
    end = 2 * np.searchsorted(times, counted.time) + 2
    changes = 2 * np.searchsorted(times, counted.changes) + 1
    like = 2 * max(len(_every_time(follow_up.whole or follow_up)), 2 * follow_up.least_lengths.patients)
    # Those left out are never at risk, so that the equation is right without the fit's weights too.
    end, event = np.where(counted.kept, end, 0), counted.event & counted.kept
    sets = layout.sets_in_spells(changes, end, event, np.repeat(times, 2), like)
    on_control = follow_up.control[:, None] ^ (np.arange(changes.shape[1] + 1) % 2 == 1)
    return AdditiveData(sets=sets, x=on_control * 1.0)


def _every_time(follow_up: ObservedFollowUp) -> Floats:
    switches = follow_up.switches
    return np.unique(np.concatenate([follow_up.time, switches[np.isfinite(switches)]]))


def simple_ratio(method: str) -> Callable[..., HazardRatio]:
    """Return the `run` of one analysis. Nothing is estimated before Cox's model, so its own interval holds."""
    return hazard_ratio_method(functools.partial(_cox_parts, method))


def _cox_parts(method: str, setting: Setting) -> RatioParts:
    counted = _METHODS[method](setting.follow_up)
    outcome = fit_outcome(setting, counted.time, counted.event, kept=counted.kept, changes=counted.changes)
    if method != "as-treated":
        return cox_parts(setting, outcome)
    return cox_parts(setting, outcome, treatment=np.array(setting.trial.arms)[outcome.treated.astype(int)])
