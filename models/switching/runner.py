"""Running methods of either scale, each to a row."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import eqsolve as eq

from ..data.selection import time_varying
from ..data.trial import Trial
from ..files.limits import check_cells
from ..messages import collected, message_of
from .catalogue import BESIDE, CATALOGUE, named, on_scale
from .choices import Options, follow_up_for, in_table_of
from .follow_up import FollowUp
from .lifetime.exposure import check_exposure
from .method import HYPOTHETICAL, CannotRun, Method, Scale
from .ratios.fitting import fit_ratio
from .ratios.setting import Setting
from .result import Result
from .sensitivity import Sensitivity
from .sncstm.effects import bind_effect
from .sncstm.exposure_table import ExposureTable, exposure_contrast, tabulated
from .sncstm.exposures import as_function
from .sncstm.hazards import check_hazard
from .sncstm.specification import Companions, among
from .sncstm.subgroups import modifier_design
from .table import Row, Table, by_name


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """A table whose input has been checked."""

    follow_up: FollowUp
    methods: list[Method]  # the rows, and then any fits beside them
    options: Options
    warnings: list[str]  # about the data and the options
    setting: Setting | None = None  # for hazard ratios
    companions: Companions

    def fit(self, method: Method) -> Result:
        keywords = method.keywords(self.options)
        if self.setting:
            return fit_ratio(method, self.setting, keywords, self.warnings)
        with among(self.companions):
            found: Result = method.run(self.follow_up.trial, **keywords)
        return found


def requested(scale: Scale, trial: Trial, options: Options, names: str | Sequence[str] | None) -> Request:
    """Bad input is an error for the whole call, and not a failed row. Without `names` it has the usual methods."""
    with collected(noticed := list[str]()):
        setting = Setting(trial, options) if scale is Scale.HAZARD_RATIO else None
        follow_up = setting.follow_up if setting else follow_up_for(trial, options)
        methods = methods_of(scale, follow_up.trial, options, names)
        _check_columns(follow_up, options)
        if scale is Scale.ADDITIVE:
            _check_additive(follow_up, options, methods)
    warnings = list(dict.fromkeys([*follow_up.trial.warnings, *noticed]))
    return request_for(follow_up, methods, options, warnings, setting)


def request_for(
    follow_up: FollowUp, methods: list[Method], options: Options, warnings: list[str], setting: Setting | None = None
) -> Request:
    covariates = 0
    for method in [method for method in methods if method.name == "sncstm"]:
        keywords = method.keywords(options)
        with collected([], show=False):  # each fit gives its own
            covariates = len(follow_up.covariates(keywords.get("arm_covariates", keywords.get("covariates")))[1])
    return Request(
        follow_up=follow_up,
        methods=methods,
        options=options,
        warnings=warnings,
        setting=setting,
        companions=Companions(covariates=covariates, departs=bool(options["sensitivity"])),
    )


def methods_of(scale: Scale, trial: Trial, options: Options, names: str | Sequence[str] | None) -> list[Method]:
    usual = [method for method in on_scale(scale).values() if method.is_default(trial)]
    beside = [method for method in fits_beside(options) if method.scale is scale]
    return [*(usual if names is None else named(scale, names)), *beside]


def fits_beside(options: Options) -> list[Method]:
    """The further fits that the given options add to a table."""
    return [method for method in BESIDE if method.added_by in options.given]


def _check_columns(follow_up: FollowUp, options: Options) -> None:
    for confounders in filter(None, options.everywhere("confounders")):
        time_varying(follow_up.trial, confounders)
    for method, values in options.own.items():
        with in_table_of(method):
            _check_own_columns(follow_up, method, values)


def _check_own_columns(follow_up: FollowUp, method: str, values: dict[str, Any]) -> None:
    trial = follow_up.trial
    trial.columns.weights(values.get("weights"))
    trial.columns.clusters(values.get("cluster"))
    check_kind_of_exposure(method, values)
    if not _stretches_lifetimes(method):
        _checked_exposure(follow_up, values.get("exposure"))
    if "discontinuation" in values:
        trial.columns.times(values["discontinuation"])


def check_kind_of_exposure(method: str | None, values: dict[str, Any]) -> None:
    """RPSFTM's option and the SNCSTM's have one name. Without a `method` the values are those for all."""
    if _stretches_lifetimes(method):
        check_exposure(values.get("exposure", "switches"), values.get("discontinuation"))
    elif "exposure" in values:
        as_function(values["exposure"])


def _stretches_lifetimes(method: str | None) -> bool:
    return any("discontinuation" in one.own_options for one in CATALOGUE if one.name == method)


def _check_additive(follow_up: FollowUp, options: Options, methods: list[Method]) -> None:
    for covariates in options.everywhere("covariates", "arm_covariates", "hazard_covariates"):
        follow_up.covariates(covariates)
    check_hazard(options["hazard"])
    modifier_design(follow_up, options["modifiers"])
    if any(method.estimand == HYPOTHETICAL for method in methods):  # these work on patients × event times
        check_cells(follow_up.trial.n, len(follow_up.event_times))
    exposure = _checked_exposure(follow_up, options.own.get("sncstm", {}).get("exposure", options["exposure"]))
    if options["effect"] is not None:
        with collected([], show=False):
            bind_effect(options["effect"], follow_up, exposure)


def _checked_exposure(follow_up: FollowUp, exposure: Any) -> ExposureTable | None:
    if exposure is None:
        return None
    with collected([], show=False):  # each fit gives its own
        table = tabulated(as_function(exposure), follow_up)
        exposure_contrast(table, follow_up)
    return table


def run(request: Request, show: bool = False) -> Table:
    """Each warning is in its row. With `show` they are given too, once however many methods share them."""
    description = "Hazard ratios" if request.setting else "Fitting"
    with collected([], show):
        families = eq.concurrently(jobs(request), description, device=request.options["device"])
    return assembled(request, families)


def jobs(request: Request) -> list[Callable[[], list[Row]]]:
    """One for each family of methods."""

    def in_turn(family: int) -> list[Row]:
        methods = [method for method in request.methods if method.family == family]
        # A family of hazard ratios shares only the outcome model's program.
        with eq.repeating(1 if request.setting else len(methods)):
            return [_attempt(request, method) for method in methods]

    families = sorted({method.family for method in request.methods})
    return [functools.partial(in_turn, family) for family in families]


def _attempt(request: Request, method: Method) -> Row:
    try:
        with np.errstate(all="ignore"):
            fit = request.fit(method)
            cells = fit.as_cells()  # intervals and ratios are found on first use, and may warn or fail
            estimate = None if method.beside else fit.as_estimate()
    except eq.EqsolveError as error:
        status = "skipped" if isinstance(error, CannotRun) else "failed"
        return Row(about=method, status=status, reason=message_of(error))
    return Row(about=method, status="ok", fit=fit, warnings=fit.warnings, estimate=estimate, cells=cells)


def assembled(request: Request, families: Sequence[list[Row]]) -> Table:
    """From the results of `jobs`, with any sweeps."""
    found = by_name(families)
    rows = {method.name: found[method.name] for method in request.methods if not method.beside}
    return Table(
        scale=Scale.HAZARD_RATIO if request.setting else Scale.ADDITIVE,
        follow_up=request.follow_up,
        options=request.options,
        rows=rows,
        beside={method.added_by: found[method.name] for method in request.methods if method.beside},
        sweeps=_sweeps(list(rows.values()), request.options),
        warnings=request.warnings,
        is_adjusted=bool(request.setting and request.setting.names),
    )


def _sweeps(rows: list[Row], options: Options) -> dict[str, Sensitivity]:
    if not options["sensitivity"]:
        return {}
    swept: dict[str, Row] = {}
    for row in rows:
        if row.fit and row.about.sweep:
            swept.setdefault(row.about.sweep, row)
    sweeps = [row.result().sensitivity for row in swept.values()]
    found = eq.concurrently(sweeps, "Sensitivity analyses", device=options["device"])
    return {row.method: sweep for row, sweep in zip(swept.values(), found, strict=True)}
