"""Running a table: checking its input, fitting each method to a row, and sweeping the assumptions."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

import eqsolve as eq

from ..data.analysed_trial import time_varying, with_subsequent_from
from ..data.trial import Trial
from ..files.limits import check_cells
from ..messages import collected, message_of
from ..options.given import GivenOptions, in_table_of, method_of_table
from ..options.option import Value
from .catalogue import by_name
from .chosen_methods import Choices, methods_of, primary_of
from .core.gain_sweep import gain_sweep
from .core.method import HYPOTHETICAL, CannotRun, Family, Keywords, Method, Scale
from .core.observed_follow_up import ObservedFollowUp
from .core.result import Result
from .core.result_table import MethodRow, ResultTable
from .core.sensitivity import Sensitivity
from .core.setting import Setting, follow_up_for
from .methods.lifetime.common_effect.time_on_treatment import check_exposure
from .methods.sncstm.exposure.exposure_table import ExposureTable, exposure_contrast, tabulated
from .methods.sncstm.exposure.exposures import are_several, as_function, as_functions
from .methods.sncstm.exposure.several import (
    SeveralExposures,
    check_exposures,
    instrument_design,
    require_no_instruments,
)
from .methods.sncstm.extensions import modifier_design
from .methods.sncstm.specification import SharedShape, sharing_shape
from .methods.sncstm.terms.effects import bind_effect
from .methods.sncstm.terms.hazards import check_hazard


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableRequest:
    """A table whose input has been checked, and which is still to be run.

    Attributes:
        methods: Those of the rows, and then any extensions.
        shared_shape: The shape in which its SNCSTMs share compiled code. It stays when only some of them are run again.
    """

    scale: Scale
    setting: Setting
    methods: list[Method]
    shared_shape: SharedShape

    @classmethod
    def of(cls, scale: Scale, setting: Setting, methods: list[Method]) -> "TableRequest":
        return cls(scale=scale, setting=setting, methods=methods, shared_shape=_shared_shape(setting, methods))

    @property
    def follow_up(self) -> ObservedFollowUp:
        return self.setting.follow_up

    @property
    def options(self) -> GivenOptions:
        return self.setting.options

    @property
    def warnings(self) -> list[str]:
        return self.setting.warnings

    def fit(self, method: Method) -> Result:
        with sharing_shape(self.shared_shape):
            return self.setting.fit(method)


def requested(scale: Scale, trial: Trial, options: GivenOptions, names: Choices | None) -> TableRequest:
    """Check a table's input, so that a mistake is an error of the whole call and not a failed row.

    Without `names` the table has the usual methods.
    """
    noticed: list[str] = []
    with collected(noticed):
        setting = Setting(follow_up_for(trial, options), options)
        if scale is Scale.HAZARD_RATIO:
            setting.prepare_outcome_model()
        methods = methods_of(scale, setting.trial, options, names)
        _check_columns(setting.follow_up, options)
        if scale is Scale.ADDITIVE:
            _check_additive(setting.follow_up, options, methods)
    setting.warnings = list(dict.fromkeys([*setting.trial.warnings, *noticed]))
    return TableRequest.of(scale, setting, methods)


def _shared_shape(setting: Setting, methods: list[Method]) -> SharedShape:
    """Return what the table's SNCSTMs must know of each other in order to share compiled code."""
    most_columns = 0
    for method in methods:
        if method.family is Family.SNCSTM and not method.extension:
            keywords = method.keywords(setting.options)
            covariates = keywords.get("arm_covariates", keywords.get("covariates"))
            with collected([], show=False):  # Each fit gives its own warnings.
                _, names = setting.follow_up.covariates(covariates)
            most_columns = max(most_columns, len(names))
    return SharedShape(covariates=most_columns, departs=_is_swept_with(setting.options, methods))


def _is_swept_with(options: GivenOptions, methods: list[Method]) -> bool:
    """Say whether some of these methods may be swept."""
    is_elsewhere = _sweeps_primary_alone(options) and not any(method.is_primary for method in methods)
    return bool(options["sensitivity"]) and not is_elsewhere


def _sweeps_primary_alone(options: GivenOptions) -> bool:
    # Any other name is that of a user's own method, which is never swept.
    primary = primary_of(options) if options["primary"] in [*by_name(), *options.variants] else None
    return primary is not None and primary.is_swept and not options["detail"]


def _check_columns(follow_up: ObservedFollowUp, options: GivenOptions) -> None:
    for confounders in filter(None, options.everywhere("confounders")):
        time_varying(follow_up.trial, confounders)
    for table, values in options.own.items():
        with in_table_of(table):
            _check_own_columns(follow_up, method_of_table(table, options.variants), values)


def _check_own_columns(follow_up: ObservedFollowUp, method: str, values: Keywords) -> None:
    columns = follow_up.trial.columns
    columns.weights(values.get("weights"))
    columns.clusters(values.get("cluster"))
    check_kind_of_exposure(method, values)
    if by_name()[method].family is not Family.LIFETIME:
        _checked_exposure(follow_up, values.get("exposure"))
    if "discontinuation" in values:
        columns.times(values["discontinuation"])
    with collected([], show=False):  # A variant's fit gives its own warnings.
        follow_up.covariates(values.get("covariates"))
        for name in values.get("strata", ()):
            columns.groups(name)
        if values.get("subsequent_time"):
            with_subsequent_from(follow_up.trial, values["subsequent_time"])


def check_kind_of_exposure(method: str | None, values: Keywords) -> None:
    """Check `exposure`, which means one thing to RPSFTM and another to the SNCSTM.

    Without a `method` the values are those for all methods, of which only the SNCSTM takes an exposure.
    """
    if method and by_name()[method].family is Family.LIFETIME:
        check_exposure(values.get("exposure", "switches"), values.get("discontinuation"))
    elif "exposure" in values and not are_several(values["exposure"]):
        as_function(values["exposure"])


def _check_additive(follow_up: ObservedFollowUp, options: GivenOptions, methods: list[Method]) -> None:
    for covariates in options.everywhere("covariates", "arm_covariates", "hazard_covariates"):
        follow_up.covariates(covariates)
    check_hazard(options["hazard"])
    modifier_design(follow_up, options["modifiers"])
    if any(method.estimand == HYPOTHETICAL for method in methods):  # These work on patients × event times.
        check_cells(follow_up.trial.n, len(follow_up.event_times))
    own = options.own.get("sncstm", {})
    given = own.get("exposure", options["exposure"])
    if are_several(given):
        _check_several(follow_up, given, options["instruments"])
    else:
        require_no_instruments(options["instruments"])
    exposure = _checked_exposure(follow_up, given)
    if options["effect"] is not None:
        with collected([], show=False):
            bind_effect(options["effect"], follow_up, exposure)


def _check_several(follow_up: ObservedFollowUp, exposure: Value, instruments: Value) -> None:
    functions = as_functions(exposure)
    with collected([], show=False):  # The fit gives its own warnings.
        instrument_design(follow_up, instruments, len(functions))
        check_exposures(SeveralExposures.of(functions, follow_up), follow_up)


def _checked_exposure(follow_up: ObservedFollowUp, exposure: Value) -> ExposureTable | None:
    """Return the one exposure that replaces the treatment taken, if there is one."""
    if exposure is None or are_several(exposure):
        return None
    with collected([], show=False):  # Each fit gives its own warnings.
        table = tabulated(as_function(exposure), follow_up)
        exposure_contrast(table, follow_up)
    return table


def run_table(request: TableRequest, show: bool = False) -> ResultTable:
    """Fit every method. Each warning is in its row; with `show` it is given too, once however many rows share it."""
    stage = "Hazard ratios" if request.scale is Scale.HAZARD_RATIO else "Fitting"
    with collected([], show):
        queues = eq.concurrently(fitting_jobs(request), stage, device=request.options["device"])
    return assembled(request, queues)


def fitting_jobs(request: TableRequest) -> list[Callable[[], list[MethodRow]]]:
    """Return a job for each queue of methods."""

    def in_turn(queue: int) -> list[MethodRow]:
        methods = [method for method in request.methods if method.queue == queue]
        # Hazard ratios of one queue share only the outcome model's program.
        repeats = 1 if request.scale is Scale.HAZARD_RATIO else len(methods)
        with eq.repeating(repeats):
            return [_attempt(request, method) for method in methods]

    queues = sorted({method.queue for method in request.methods})
    return [functools.partial(in_turn, queue) for queue in queues]


def _attempt(request: TableRequest, method: Method) -> MethodRow:
    """Fit one method. An error of ours becomes the row's reason, so that it stops no other method."""
    try:
        with np.errstate(all="ignore"):
            fit = request.fit(method)
            cells = fit.as_cells()  # Intervals and ratios are found on first use, and may warn or fail.
            estimate = None if method.extension else fit.as_estimate()
    except eq.EqsolveError as error:
        status = "skipped" if isinstance(error, CannotRun) else "failed"
        return MethodRow(about=method, status=status, reason=message_of(error))
    return MethodRow(about=method, status="ok", fit=fit, warnings=fit.warnings, estimate=estimate, cells=cells)


def assembled(request: TableRequest, queues: Sequence[list[MethodRow]]) -> ResultTable:
    """Put the results of `fitting_jobs` in the table's order, and run any sweeps."""
    found = {row.method: row for queue in queues for row in queue}
    rows = {method.name: found[method.name] for method in request.methods if not method.extension}
    extensions = {method.extension.added_by: found[method.name] for method in request.methods if method.extension}
    return ResultTable(
        scale=request.scale,
        follow_up=request.follow_up,
        options=request.options,
        rows=rows,
        extensions=extensions,
        sweeps=_sweeps(list(rows.values()), request.setting),
        warnings=request.warnings,
        is_adjusted=request.scale is Scale.HAZARD_RATIO and bool(request.setting.names),
    )


def _sweeps(rows: list[MethodRow], setting: Setting) -> dict[str, Sensitivity]:
    """Sweep one row of each family: the primary method, or else the first with a result."""
    options = setting.options
    if not options["sensitivity"]:
        return {}
    swept: dict[Family, MethodRow] = {}
    for row in sorted(rows, key=lambda row: not row.about.is_primary):
        if row.fit and row.about.is_swept and (row.about.is_primary or not _sweeps_primary_alone(options)):
            swept.setdefault(row.about.family, row)

    def sweep(row: MethodRow) -> Sensitivity:
        if row.about.scale is Scale.HAZARD_RATIO:
            return gain_sweep(setting, row.about)
        found: Sensitivity = row.result().sensitivity()
        return found

    jobs = [functools.partial(sweep, row) for row in swept.values()]
    found = eq.concurrently(jobs, "Sensitivity analyses", device=options["device"])
    return {row.method: one for row, one in zip(swept.values(), found, strict=True)}
