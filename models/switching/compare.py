"""The paper's whole table in one call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import eqsolve as eq

from ..data.design import Covariates
from ..data.selection import time_varying
from ..data.trial import Trial
from ..files.limits import check_cells
from ..messages import choose, collected, option
from ..offered import own_options, with_usable_advice
from .additive import METHODS as ADDITIVE
from .additive import additive
from .comparison import Comparison, Options, Record, Row
from .follow_up import FollowUp
from .lifetime.rpsftm import cannot_run as rpsftm_obstacle
from .lifetime.rpsftm import rpsftm
from .methods import METHODS
from .sensitivity import Sensitivity
from .sncstm import hazards
from .sncstm.effects import bind_effect
from .sncstm.estimator import sncstm
from .sncstm.extensions import Extensions
from .sncstm.learned import CrossFitted
from .sncstm.subgroups import modifier_design
from .sncstm.ying import ying
from .weighting.ipcw import PREDICTORS, check_truncation, ipcw
from .weighting.ipcw import cannot_run as ipcw_obstacle

_BY_DEFAULT: Any = type("ByDefault", (), {"__repr__": lambda _: "default"})()
_VARYING, _MODIFIED = "sncstm with B(t)", "sncstm with modifiers"
# The methods of a family share compiled code. The families that take longest come first.
_FAMILIES = [
    [f"ipcw-{name}" for name in PREDICTORS],
    ["sncstm"],
    ["sncstm-unadjusted"],
    [_VARYING],
    [_MODIFIED],
    ADDITIVE,
    ["ying"],
    ["rpsftm"],
]


@own_options
def compare(
    trial: Trial,
    covariates: Covariates = None,
    *,
    as_published: bool = False,
    methods: Sequence[str] | None = None,
    horizon: float | None = None,
    solver: Any = None,
    hazard: Any = _BY_DEFAULT,
    variance: str | None = None,
    arm_covariates: Covariates = None,
    hazard_covariates: Covariates = None,
    effect: Any = None,
    start: Any = "recursion",
    confounders: Covariates = None,
    truncate: float | None = None,
    recensor: bool = True,
    device: Any = None,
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
    if hazard is _BY_DEFAULT:
        hazard = "monotone-aalen" if as_published else "aalen"
    options = Options(
        covariates=covariates,
        as_published=as_published,
        methods=methods,
        horizon=horizon,
        solver=solver or (eq.OneStep() if as_published else eq.Newton()),
        hazard=hazard,
        variance=variance or ("plug-in" if as_published else "full"),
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
        modifiers=modifiers or None,
        dropout_weights=dropout_weights or None,
        sensitivity=sensitivity or None,
    )
    warnings: list[str] = []
    with collected(warnings):
        follow_up = FollowUp(trial, horizon, covariates, arm_covariates, hazard_covariates, modifiers, device=device)
        trial, chosen = follow_up.trial, _chosen(methods, follow_up.trial)
        _check_input(follow_up, chosen, options)
    warnings[:0] = [text for text in trial.warnings if text not in warnings]

    runs = {name: run for name, run in _runs(trial, options).items() if name in [*chosen, _VARYING, _MODIFIED]}
    obstacles = {f"ipcw-{name}": ipcw_obstacle(follow_up, name, confounders) for name in PREDICTORS}
    obstacles["rpsftm"] = rpsftm_obstacle(trial, recensor)
    with collected([]):  # so that a warning that several methods share is given once
        rows = _attempt_all(runs, obstacles, device)
    table, sweeps = {name: rows[name] for name in chosen}, _sweeps(rows, device) if sensitivity else {}
    return Comparison(Record(follow_up, table, rows.get(_VARYING), options, warnings, rows.get(_MODIFIED), sweeps))


def _sweeps(rows: dict[str, Row], device: Any) -> dict[str, Sensitivity]:
    """Of the main SNCSTM and of RPSFTM, where they have a result."""
    fits = {name: row.fit for name, row in rows.items() if row.fit}
    main = "sncstm" if "sncstm" in fits else "sncstm-unadjusted"
    names = [name for name in (main, "rpsftm") if name in fits]
    found = eq.concurrently([fits[name].sensitivity for name in names], "Sweeping", device=device)
    return dict(zip(names, found, strict=True))


def _runs(trial: Trial, options: Options) -> dict[str, Callable[[], Any]]:
    """How to run each method."""

    def bound(method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Callable[[], Any]:
        return functools.partial(method, trial, *arguments, horizon=options.horizon, device=options.device, **keywords)

    published = options.as_published
    unadjusted = {
        "solver": options.solver,
        "hazard": options.hazard,
        "variance": options.variance,
        "start": options.start,
    }
    unadjusted |= options.extensions()
    adjusted = unadjusted | {"arm_covariates": options.arm_covariates, "hazard_covariates": options.hazard_covariates}
    if isinstance(options.hazard, CrossFitted):  # without covariates there is nothing to learn
        unadjusted["hazard"] = "aalen"
    weighting = {"confounders": options.confounders, "truncate": options.truncate, "variance": options.variance}
    runs = {name: bound(additive, name, as_published=published) for name in ADDITIVE}
    runs["ying"] = bound(ying, as_published=published)
    runs["sncstm"] = bound(sncstm, options.covariates, **adjusted)
    runs["sncstm-unadjusted"] = bound(sncstm, **unadjusted)
    for name in PREDICTORS:
        runs[f"ipcw-{name}"] = bound(ipcw, options.covariates, name, adjust=not published, **weighting)
    runs["rpsftm"] = bound(rpsftm, recensor=options.recensor, switcher_gain=unadjusted.get("switcher_gain", 1.0))
    if options.effect is not None:
        runs[_VARYING] = bound(sncstm, options.covariates, effect=options.effect, **adjusted)
    if options.modifiers is not None:
        further = {"effect": options.effect, "modifiers": options.modifiers}
        runs[_MODIFIED] = bound(sncstm, options.covariates, **further, **adjusted)
    return runs


def _chosen(methods: Sequence[str] | None, trial: Trial) -> list[str]:
    if methods is None:
        return [name for name in METHODS if name != "rpsftm" or trial.cut_off is not None]
    methods = [methods] if isinstance(methods, str) else list(methods)
    for name in methods or [""]:
        choose("method", name, METHODS)
    return [name for name in METHODS if name in methods]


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
        raise eq.DataError(f"No chosen method uses {option(asked)}. Add sncstm to the {option('methods')}.")
    choose("variance", options.variance, ["full", "plug-in"])
    choose("start", str(options.start), ["recursion", "adjusted-recursion"])
    check_truncation(options.truncate)
    if set(chosen) - {*ADDITIVE, "rpsftm"}:
        check_cells(follow_up.trial.n, len(follow_up.event_times))
    if options.effect is not None:
        bind_effect(options.effect, follow_up)
    if options.confounders:
        time_varying(follow_up.trial, options.confounders)


def _attempt_all(runs: dict[str, Callable[[], Any]], obstacles: dict[str, str | None], device: Any) -> dict[str, Row]:
    def in_turn(family: list[str]) -> list[Row]:
        return [_attempt(name, runs[name], obstacles.get(name)) for name in family if name in runs]

    jobs = [functools.partial(in_turn, family) for family in _FAMILIES if runs.keys() & family]
    return {row.method: row for rows in eq.concurrently(jobs, "Fitting", device=device) for row in rows}


def _attempt(method: str, run: Callable[[], Any], obstacle: str | None) -> Row:
    if obstacle:
        return Row(method, "skipped", reason=with_usable_advice(obstacle))
    try:
        with np.errstate(all="ignore"):
            fit = run()
            fit.summary()  # intervals and ratios are found on first use, and may warn or fail
            return Row(method, "ok", fit)
    except eq.EqsolveError as error:
        return Row(method, "failed", reason=with_usable_advice(str(error)))
