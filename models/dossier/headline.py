"""Fitting a comparison's headline."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import eqsolve as eq

from ..messages import collected, message_of, warn
from ..options.given import GivenOptions
from ..sentences import Sentence, Time
from ..switching.core.method import Method
from ..switching.core.milestone import Milestone
from ..switching.core.observed_follow_up import ObservedFollowUp
from ..switching.core.result import Estimate
from ..switching.core.result_table import ResultTable, Row
from ..switching.core.setting import Setting
from ..switching.run import TableRequest, assembled, fitting_jobs, run_table
from ..switching.summaries.curves.curve_summaries import corrected_milestone
from . import diagnostics
from .alternative_models import UnderModel
from .as_randomised import AsRandomised, as_randomised, policy_hazard_ratio
from .diagnostics import Dropout

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Headline:
    """The answer of a comparison: its leading method's result at a time that the data support.

    The attributes with a default are filled in only for the outputs that need them.
    """

    table: ResultTable
    method: str | None
    time: float  # 0 if the data support none
    refit: ResultTable | None  # from the follow-up to `time`, unless that is all of it
    switcher_risk: float | None
    dropout: Dropout
    corrected: Milestone | None  # had nobody switched, from each arm's own deaths
    as_randomised: Milestone | None
    hazard_ratio: Estimate | None  # the treatment policy's, without covariates
    all_randomised: AsRandomised | None  # the same of everyone, where those two are of the complete cases
    warnings: list[str]  # about the last four
    by_the_paper: Milestone | None = None  # had nobody switched, from the model alone
    notes: list[str] = dataclasses.field(default_factory=list)  # about that
    models: list[UnderModel] = dataclasses.field(default_factory=list)

    @property
    def analysed(self) -> AsRandomised:
        return AsRandomised(self.table.trial.n, self.as_randomised, self.hazard_ratio)

    @property
    def supported(self) -> ResultTable:
        return self.refit or self.table

    @property
    def tables(self) -> list[ResultTable]:
        """That at the supported time, and any other."""
        return [self.refit, self.table] if self.refit else [self.table]

    @property
    def row(self) -> Row | None:
        return self.supported.rows[self.method] if self.method else None

    @property
    def horizon_row(self) -> Row | None:
        return self.table.rows[self.method] if self.method else None

    @property
    def lacks_stayers(self) -> bool:
        """Whether the want of patients on their assigned treatment sets `time`, and not the end of an arm."""
        follow_up = self.table.follow_up
        return self.time == follow_up.supported_until < follow_up.both_followed_until

    @property
    def extrapolates(self) -> bool:
        return self.row is not None and self.row.about.gives_survival_ratio and self.table.horizon > self.time


class _Leading(NamedTuple):
    refit: ResultTable | None = None
    corrected: Milestone | None = None
    switcher_risk: float | None = None


def headline_of(table: ResultTable) -> Headline:
    for row in table.rows.values():
        if row.fit:  # the fit to the supported time calls the user's hazard or learner again
            row.fit.refuse_changed_code(row.about.keywords(table.options))
    request = _request_behind(table)
    leading_job: Callable[[], Any] = functools.partial(_lead, request, list(table.rows.values()))
    with collected(warnings := list[str](), show=False):
        found = eq.concurrently([leading_job, *_observing_jobs(request)], "Summarising", device=table.options["device"])
    return _headline(table, found[0], found[1:], warnings)


def run_with_headline(request: TableRequest) -> Headline:
    """The same as `headline_of` its table, but sooner: its programs are built while other methods compile."""

    def fit_and_lead(job: Callable[[], list[Row]]) -> tuple[list[Row], _Leading | None]:
        with collected([], show=False):  # each is in its row
            rows = job()
        return rows, None if _needs_refit(request) else _lead(request, rows)

    fitting: list[Callable[[], Any]] = [functools.partial(fit_and_lead, job) for job in fitting_jobs(request)]
    if _needs_refit(request):  # which need not wait for the fit to the horizon
        fitting.insert(0, lambda: ([], _lead(request, [])))
    with collected(warnings := list[str](), show=False):
        found = eq.concurrently([*fitting, *_observing_jobs(request)], "Fitting", device=request.options["device"])
    families, leads = zip(*found[: len(fitting)], strict=True)
    return _headline(assembled(request, families), next(filter(None, leads), None), found[len(fitting) :], warnings)


def other_methods_refitted(headline: Headline) -> dict[str, Row]:
    """All but the leading method, fitted again to the supported time."""
    if headline.refit is None:
        return {}
    table = headline.table
    others = [row.about for row in table.rows.values() if row.method != headline.method]
    request = dataclasses.replace(_request_behind(table), methods=others)
    return _refit(request, table.options.without("sensitivity"), headline.time).rows


def _request_behind(table: ResultTable) -> TableRequest:
    return TableRequest.of(table.scale, Setting(table.follow_up, table.options, table.warnings), table.methods)


def _headline(table: ResultTable, leading: _Leading | None, observed: list[Any], warnings: list[str]) -> Headline:
    leader, leading = _leader(table.methods), leading or _Leading()
    dropout, milestone, hazard_ratio, *of_all = observed
    return Headline(
        table=table,
        method=leader.name if leader else None,
        time=_supported_time(table.follow_up, leader),
        refit=leading.refit,
        switcher_risk=leading.switcher_risk,
        dropout=dropout,
        corrected=leading.corrected,
        as_randomised=milestone,
        hazard_ratio=hazard_ratio,
        all_randomised=AsRandomised(table.follow_up.randomised.n, *of_all) if of_all else None,
        warnings=warnings,
    )


def _leader(methods: list[Method]) -> Method | None:
    """It leads whether or not it has a result."""
    return min((one for one in methods if one.lead is not None), key=lambda one: one.lead or 0, default=None)


def _needs_refit(request: TableRequest) -> bool:
    leader = _leader(request.methods)
    if leader is None or not leader.gives_survival_ratio:
        return False
    return _supported_time(request.follow_up, leader) < request.follow_up.horizon


def _lead(request: TableRequest, rows: list[Row]) -> _Leading | None:
    """From a second fit if the horizon is past the supported time, and otherwise from the leading one of `rows`."""
    leader, refit = _leader(request.methods), None
    time = _supported_time(request.follow_up, leader)
    if leader and _needs_refit(request):
        refit = _refit(dataclasses.replace(request, methods=[leader]), request.options, time)
        rows = list(refit.rows.values())
    fit = next((row.fit for row in rows if row.about is leader), None)
    if fit is None:
        return _Leading(refit) if refit else None
    corrected = None
    if leader and leader.shows_follow_up:
        corrected = or_none("survival without switching", lambda: corrected_milestone(fit, time))
    return _Leading(refit=refit, corrected=corrected, switcher_risk=fit.own_switcher_risk())


def _observing_jobs(request: TableRequest) -> list[Callable[[], Any]]:
    """Return the job for dropout, two for the patients analysed, and two for all who were randomised if they differ."""
    follow_up, options = request.follow_up, request.options
    time = _supported_time(follow_up, _leader(request.methods))
    jobs: list[Callable[[], Any]] = [lambda: diagnostics.dropout(follow_up, options["covariates"])]
    jobs += _jobs_as_randomised(follow_up, time, options["level"])
    if follow_up.randomised.n > follow_up.trial.n:
        everyone = ObservedFollowUp(follow_up.randomised, options["horizon"], device=options["device"])
        jobs += _jobs_as_randomised(everyone, time, options["level"])
    return jobs


def _jobs_as_randomised(follow_up: ObservedFollowUp, time: float, level: float) -> list[Callable[[], Any]]:
    has_events = follow_up.event_times[0] <= time
    return [
        lambda: or_none("figures as randomised", lambda: as_randomised(follow_up, time, level)) if has_events else None,
        lambda: or_none("hazard ratio", lambda: policy_hazard_ratio(follow_up, level)),
    ]


def _supported_time(follow_up: ObservedFollowUp, leader: Method | None) -> float:
    time = min(float(follow_up.time.max()), follow_up.both_followed_until)
    return min(time, follow_up.supported_until) if leader and leader.needs_stayers else time


def _refit(request: TableRequest, options: GivenOptions, time: float) -> ResultTable:
    """As `compare` would give it with that horizon."""
    options = options.changed(horizon=time)
    follow_up = ObservedFollowUp(request.follow_up.trial, time, device=options["device"], may_be_empty=True)
    request = dataclasses.replace(request, setting=Setting(follow_up, options, request.warnings))
    if not follow_up.is_empty:
        with collected([], show=False):  # the sweeps keep their own too
            return run_table(request)
    reason = Sentence("There is no event up to {}, after which the data support no estimate.", Time(time))
    return assembled(request, [[Row(about=method, status="skipped", reason=reason) for method in request.methods]])


def or_none(name: str, job: Callable[[], T]) -> T | None:
    try:
        return job()
    except eq.EqsolveError as error:
        warn(Sentence("The summary has no {}: {}", name, message_of(error)), subject="summary")
        return None
