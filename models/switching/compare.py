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
from ..messages import choose, collected
from ..offered import own_options, with_usable_advice
from .additive import METHODS as ADDITIVE
from .additive import additive
from .comparison import Comparison, Options, Record, Row
from .follow_up import FollowUp
from .lifetime.rpsftm import cannot_run as rpsftm_obstacle
from .lifetime.rpsftm import rpsftm
from .methods import METHODS
from .sncstm import hazards
from .sncstm.effects import bind_effect
from .sncstm.estimator import sncstm
from .sncstm.ying import ying
from .weighting.ipcw import PREDICTORS, check_truncation, ipcw
from .weighting.ipcw import cannot_run as ipcw_obstacle

_BY_DEFAULT: Any = type("ByDefault", (), {"__repr__": lambda _: "default"})()
_VARYING = "sncstm with B(t)"
# The methods of a family share compiled code. The families that take longest come first.
_FAMILIES = [
    [f"ipcw-{name}" for name in PREDICTORS],
    ["sncstm"],
    ["sncstm-unadjusted"],
    [_VARYING],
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
        confounders: As for `ipcw`.
        truncate: As for `ipcw`.
        recensor: As for `rpsftm`.
        device: As for `eq.solve`.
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
    )
    warnings: list[str] = []
    with collected(warnings):
        follow_up = FollowUp(trial, horizon, covariates, arm_covariates, hazard_covariates, device=device)
        trial, chosen = follow_up.trial, _chosen(methods, follow_up.trial)
        _check_input(follow_up, chosen, options)
    warnings[:0] = [text for text in trial.warnings if text not in warnings]

    runs = {name: run for name, run in _runs(trial, options).items() if name in [*chosen, _VARYING]}
    obstacles = {f"ipcw-{name}": ipcw_obstacle(follow_up, name, confounders) for name in PREDICTORS}
    obstacles["rpsftm"] = rpsftm_obstacle(trial, recensor)
    with collected([]):  # so that a warning that several methods share is given once
        rows = _attempt_all(runs, obstacles, device)
    return Comparison(Record(follow_up, {name: rows[name] for name in chosen}, rows.get(_VARYING), options, warnings))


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
    adjusted = unadjusted | {"arm_covariates": options.arm_covariates, "hazard_covariates": options.hazard_covariates}
    weighting = {"confounders": options.confounders, "truncate": options.truncate, "variance": options.variance}
    runs = {name: bound(additive, name, as_published=published) for name in ADDITIVE}
    runs["ying"] = bound(ying, as_published=published)
    runs["sncstm"] = bound(sncstm, options.covariates, **adjusted)
    runs["sncstm-unadjusted"] = bound(sncstm, **unadjusted)
    for name in PREDICTORS:
        runs[f"ipcw-{name}"] = bound(ipcw, options.covariates, name, adjust=not published, **weighting)
    runs["rpsftm"] = bound(rpsftm, recensor=options.recensor)
    if options.effect is not None:
        runs[_VARYING] = bound(sncstm, options.covariates, effect=options.effect, **adjusted)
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
    if not callable(options.hazard):
        choose("hazard model", options.hazard, hazards.NAMES)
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
