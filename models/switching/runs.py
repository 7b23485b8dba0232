"""Running the methods of a comparison, each to a row."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import eqsolve as eq

from ..data.trial import Trial
from ..messages import collected
from ..offered import with_usable_advice
from .additive import METHODS as ADDITIVE
from .additive import additive
from .comparison import Comparison, Options, Record, Row
from .follow_up import FollowUp
from .lifetime.rpsftm import cannot_run as rpsftm_obstacle
from .lifetime.rpsftm import rpsftm
from .sensitivity import Sensitivity
from .sncstm.estimator import sncstm
from .sncstm.learned import CrossFitted
from .sncstm.ying import ying
from .weighting.ipcw import PREDICTORS, ipcw
from .weighting.ipcw import cannot_run as ipcw_obstacle

_VARYING, _MODIFIED = "sncstm with B(t)", "sncstm with modifiers"
# The methods of a family share compiled code. Programs are traced one at a time, and the SNCSTM's should come before
# IPCW's long one, since the summary waits for it.
_FAMILIES = [
    ["sncstm"],
    ADDITIVE,
    ["ying"],
    [f"ipcw-{name}" for name in PREDICTORS],
    ["sncstm-unadjusted"],
    [_VARYING],
    [_MODIFIED],
    ["rpsftm"],
]


class Plan(NamedTuple):
    """A comparison whose input has been checked."""

    follow_up: FollowUp
    chosen: list[str]
    options: Options
    warnings: list[str]  # about the data


def run_methods(plan: Plan) -> Comparison:
    with collected([]):  # so that a warning that several methods share is given once
        families = eq.concurrently(fitting_jobs(plan), "Fitting", device=plan.options.device)
    return assembled(plan, families)


def fitting_jobs(plan: Plan) -> list[Callable[[], list[Row]]]:
    """One for each family of methods."""
    follow_up, options = plan.follow_up, plan.options
    wanted = [*plan.chosen, _VARYING, _MODIFIED]
    runs = {name: run for name, run in _runs(follow_up.trial, options).items() if name in wanted}
    obstacles = {f"ipcw-{name}": ipcw_obstacle(follow_up, name, options.confounders) for name in PREDICTORS}
    obstacles["rpsftm"] = rpsftm_obstacle(follow_up.trial, options.recensor)

    def in_turn(family: list[str]) -> list[Row]:
        return [_attempt(name, runs[name], obstacles.get(name)) for name in family if name in runs]

    return [functools.partial(in_turn, family) for family in _FAMILIES if runs.keys() & family]


def assembled(plan: Plan, families: Sequence[list[Row]]) -> Comparison:
    """From the results of `fitting_jobs`, with any sweeps."""
    rows, options = {row.method: row for family in families for row in family}, plan.options
    table, sweeps = (
        {name: rows[name] for name in plan.chosen},
        _sweeps(rows, options.device) if options.sensitivity else {},
    )
    record = Record(plan.follow_up, table, rows.get(_VARYING), options, plan.warnings, rows.get(_MODIFIED), sweeps)
    return Comparison(record)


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
