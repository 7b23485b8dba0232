"""The paper's whole table in one call."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import eqsolve as eq

from ..arrays import Solver
from ..data.design import Covariates
from ..data.selection import time_varying
from ..data.trial import Trial
from ..devices import Devices
from ..files.limits import check_cells
from ..messages import choose, collected, own_options
from ..sentences import Keyword, Sentence
from .additive import METHODS as ADDITIVE
from .catalogue import named, on_scale
from .comparison import Comparison
from .follow_up import FollowUp
from .method import Method, Scale
from .options import BY_DEFAULT, Options
from .runs import Plan, run_methods
from .sncstm import hazards
from .sncstm.effects import bind_effect
from .sncstm.extensions import Extensions
from .sncstm.subgroups import modifier_design
from .weighting.ipcw import check_truncation


@own_options
def compare(
    trial: Trial,
    covariates: Covariates = None,
    *,
    as_published: bool = False,
    methods: Sequence[str] | None = None,
    horizon: float | None = None,
    solver: Solver | None = None,
    hazard: Any = BY_DEFAULT,
    variance: str | None = None,
    arm_covariates: Covariates = None,
    hazard_covariates: Covariates = None,
    effect: Any = None,
    start: Any = "recursion",
    confounders: Covariates = None,
    truncate: float | None = None,
    recensor: bool = True,
    device: Devices = None,
    time_weights: str | None = None,
    switcher_gain: float | None = None,
    direct_effect: float | None = None,
    modifiers: Covariates = None,
    dropout_weights: bool = False,
    sensitivity: bool = False,
) -> Comparison:
    """Run every method on the same patients. One that cannot run or fails gets a row that says why.

    Args:
        trial: The trial. RPSFTM is included when it has a `censor_time`.
        covariates: Baseline covariates, for the SNCSTM and IPCW.
        as_published: The paper's choices: the one-step estimate, the plug-in variance, the monotone Aalen
            hazard, IPCW outcome models with the arm alone, and its tests for the treatment policy and the
            recursion. `solver`, `hazard` and `variance` still override them.
        methods: Which rows to run; by default all.
        horizon: As for `sncstm`.
        solver: As for `sncstm`.
        hazard: As for `sncstm`.
        variance: As for `sncstm` and `ipcw`.
        arm_covariates: As for `sncstm`.
        hazard_covariates: As for `sncstm`.
        effect: Also fit the SNCSTM with this effect, as `time_varying`. The rows keep the constant one.
        start: `"recursion"` or `"adjusted-recursion"`, as for `sncstm`.
        confounders: As for `ipcw`, and with `dropout_weights` for `sncstm`.
        truncate: As for `ipcw`.
        recensor: As for `rpsftm`.
        device: As for `eq.solve`.
        time_weights: As for `sncstm`, in its rows alone.
        switcher_gain: As for `sncstm` and `rpsftm`.
        direct_effect: As for `sncstm`.
        modifiers: Also fit the SNCSTM with these modifiers, and any `effect`, as `modified`.
        dropout_weights: As for `sncstm`.
        sensitivity: Also sweep the assumptions of the SNCSTM and RPSFTM over their default grids.
    """
    options = Options(
        covariates=covariates,
        as_published=as_published,
        methods=methods,
        horizon=horizon,
        solver=solver,
        hazard=hazard,
        variance=variance,
        arm_covariates=arm_covariates,
        hazard_covariates=hazard_covariates,
        effect=effect,
        start=start,
        confounders=confounders,
        truncate=truncate,
        recensor=recensor,
        device=device,
        time_weights=time_weights,
        switcher_gain=switcher_gain,
        direct_effect=direct_effect,
        modifiers=modifiers,
        dropout_weights=dropout_weights,
        sensitivity=sensitivity,
    )
    kept = dataclasses.replace(options, hazard=eq.frozen(hazard), effect=eq.frozen(effect))  # for the report's fits
    record = run_methods(planned(trial, options)).record
    return Comparison(dataclasses.replace(record, options=kept))


def planned(trial: Trial, options: Options) -> Plan:
    with collected(warnings := list[str]()):
        follow_up = FollowUp(
            trial, options.horizon, *options.every_covariate(), confounders=options.confounders, device=options.device
        )
        chosen = _chosen(options.methods, follow_up.trial)
        _check_input(follow_up, [method.name for method in chosen], options)
    warnings[:0] = [text for text in follow_up.trial.warnings if text not in warnings]
    return Plan(follow_up, chosen, options, warnings)


def _chosen(methods: Sequence[str] | None, trial: Trial) -> list[Method]:
    if methods is None:
        return [method for method in on_scale(Scale.ADDITIVE).values() if method.is_default(trial)]
    return named(Scale.ADDITIVE, methods)


def _check_input(follow_up: FollowUp, chosen: list[str], options: Options) -> None:
    """Bad input is an error for the whole call, and not a failed row."""
    for covariates in (options.covariates, options.arm_covariates, options.hazard_covariates):
        follow_up.covariates(covariates)
    hazards.check_hazard(options.hazard)
    Extensions(**options.extensions())
    modifier_design(follow_up, options.modifiers)
    served = {"rpsftm"} if options.extensions().keys() <= {"switcher_gain"} else set()
    if (options.extensions() or options.sensitivity) and not {"sncstm", "sncstm-unadjusted", *served} & set(chosen):
        asked = next(iter(options.extensions()), "sensitivity")
        raise eq.DataError(Sentence("No chosen method uses {}. Add sncstm to {option.methods}.", Keyword(asked)))
    choose("variance", options.variance, ["full", "plug-in"])
    choose("start", str(options.start), ["recursion", "adjusted-recursion"])
    check_truncation(options.truncate)
    if set(chosen) - {*ADDITIVE, "rpsftm"}:
        check_cells(follow_up.trial.n, len(follow_up.event_times))
    if options.effect is not None:
        bind_effect(options.effect, follow_up)
    if options.confounders:
        time_varying(follow_up.trial, options.confounders)
