"""The headline of a comparison: its leading method's result, at a time that the data support.

That *supported time* is the last at which both arms are followed and, for a method that needs them, patients stay on
their assigned treatment. If the horizon is later, the leading method is *refitted* to the follow-up up to that time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import eqsolve as eq

from ..messages import collected
from ..options.given import GivenOptions
from ..sentences import Sentence, Time
from ..switching.core.method import Method
from ..switching.core.milestone import Milestone
from ..switching.core.observed_follow_up import ObservedFollowUp
from ..switching.core.result import Estimate
from ..switching.core.result_table import MethodRow, ResultTable
from ..switching.core.setting import Setting
from ..switching.run import TableRequest, assembled, fitting_jobs, run_table
from ..switching.summaries.curves.curve_summaries import corrected_milestone
from . import diagnostics
from .alternative_models import UnderModel
from .as_randomised import AsRandomised, as_randomised, policy_hazard_ratio
from .diagnostics import Dropout
from .jobs import Job, or_none


@dataclasses.dataclass(frozen=True, kw_only=True)
class Headline:
    """The answer of a comparison: its leading method's result at a time that the data support.

    The attributes with a default are filled in only for the outputs that need them.

    Attributes:
        table: Every method, fitted to the horizon.
        method: The leading method's name; None if no chosen method can lead.
        time: The supported time; 0 if the data support none.
        refit: The table from the follow-up up to `time`; None if the leading method needs no refit.
        switcher_risk: How many times as fast as the experimental arm the control patients died after their switch.
        dropout: How many patients dropped out, and what predicts that.
        corrected: Survival had nobody switched, from each arm's own deaths.
        as_randomised: Survival in the arms as randomised.
        hazard_ratio: The treatment policy's hazard ratio, without covariates.
        all_randomised: Those last two for all who were randomised, if the analysis is of the complete cases.
        warnings: The warnings that came of finding the figures above.
        by_the_paper: Survival had nobody switched, from the model alone.
        notes: The warnings about `by_the_paper`.
        models: The answer under each of the leading method's alternative models.
    """

    table: ResultTable
    method: str | None
    time: float
    refit: ResultTable | None
    switcher_risk: float | None
    dropout: Dropout
    corrected: Milestone | None
    as_randomised: Milestone | None
    hazard_ratio: Estimate | None
    all_randomised: AsRandomised | None
    warnings: list[str]
    by_the_paper: Milestone | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    models: list[UnderModel] = dataclasses.field(default_factory=list)

    @property
    def analysed(self) -> AsRandomised:
        """The treatment policy's figures for the patients who were analysed."""
        return AsRandomised(self.table.trial.n, self.as_randomised, self.hazard_ratio)

    @property
    def supported(self) -> ResultTable:
        """The table at the supported time."""
        return self.refit or self.table

    @property
    def tables(self) -> list[ResultTable]:
        """The table at the supported time, and then that at the horizon if it is another."""
        return [self.refit, self.table] if self.refit else [self.table]

    @property
    def row(self) -> MethodRow | None:
        """The leading method's row at the supported time."""
        return self.supported.rows[self.method] if self.method else None

    @property
    def horizon_row(self) -> MethodRow | None:
        """The leading method's row at the horizon."""
        return self.table.rows[self.method] if self.method else None

    @property
    def lacks_stayers(self) -> bool:
        """Whether the want of patients on their assigned treatment sets `time`, and not the end of an arm."""
        follow_up = self.table.follow_up
        return self.time == follow_up.supported_until < follow_up.both_followed_until

    @property
    def extrapolates(self) -> bool:
        """Whether the leading method's result at the horizon lies past the supported time."""
        return self.row is not None and self.row.about.gives_survival_ratio and self.table.horizon > self.time


class _Leading(NamedTuple):
    """The attributes of a `Headline` that come from the leading method."""

    refit: ResultTable | None = None
    corrected: Milestone | None = None
    switcher_risk: float | None = None


class _FittedQueue(NamedTuple):
    """The rows of one queue of methods, and what the headline takes from the leading method if that is among them."""

    rows: list[MethodRow]
    leading: _Leading | None


class _PolicyJobs:
    """The jobs that find the treatment policy's figures for one set of patients."""

    def __init__(self, follow_up: ObservedFollowUp, time: float, level: float) -> None:
        has_events = follow_up.event_times[0] <= time

        def milestone() -> Milestone | None:
            if not has_events:
                return None
            return or_none("figures as randomised", lambda: as_randomised(follow_up, time, level))

        self.milestone = Job(milestone)
        self.hazard_ratio = Job(lambda: or_none("hazard ratio", lambda: policy_hazard_ratio(follow_up, level)))


class _ObservedJobs:
    """The jobs that describe the trial as it was observed, and so need no method's fit.

    Attributes:
        dropout: The job that models dropout.
        analysed: The jobs for the patients who were analysed.
        all_randomised: The jobs for all who were randomised, if they are more.
        jobs: All of these, in the order in which they start.
    """

    def __init__(self, request: TableRequest) -> None:
        follow_up = request.follow_up
        options = request.options
        time = _supported_time(follow_up, _leader(request.methods))
        self.dropout = Job(lambda: diagnostics.dropout(follow_up, options["covariates"]))
        self.analysed = _PolicyJobs(follow_up, time, options["level"])
        self.jobs: list[Callable[[], None]] = [self.dropout, self.analysed.milestone, self.analysed.hazard_ratio]
        self.all_randomised = None
        if follow_up.randomised.n > follow_up.trial.n:
            everyone = ObservedFollowUp(follow_up.randomised, options["horizon"], device=options["device"])
            self.all_randomised = _PolicyJobs(everyone, time, options["level"])
            self.jobs += [self.all_randomised.milestone, self.all_randomised.hazard_ratio]


def headline_of(table: ResultTable) -> Headline:
    """Find the headline of a table that has been fitted."""
    for row in table.rows.values():
        if row.fit:  # the refit calls the user's hazard or learner again
            row.fit.refuse_changed_code(row.about.keywords(table.options))
    request = _request_behind(table)
    leading = Job(functools.partial(_leading, request, list(table.rows.values())))
    warnings: list[str] = []
    with collected(warnings, show=False):
        observed = _ObservedJobs(request)
        jobs: list[Callable[[], None]] = [leading, *observed.jobs]
        eq.concurrently(jobs, "Summarising", device=table.options["device"])
    return _headline(table, leading.result, observed, warnings)


def run_with_headline(request: TableRequest) -> Headline:
    """Fit a table and find its headline.

    The result is that of `headline_of`, but comes sooner, since its programs are built while other methods compile.
    """
    needs_refit = _needs_refit(request)

    def fit_queue(fit_rows: Callable[[], list[MethodRow]]) -> _FittedQueue:
        with collected([], show=False):  # each warning is in its row
            rows = fit_rows()
        return _FittedQueue(rows, leading=None if needs_refit else _leading(request, rows))

    queues = [Job(functools.partial(fit_queue, job)) for job in fitting_jobs(request)]
    if needs_refit:  # a refit need not wait for the fit to the horizon, so it is a job of its own
        queues.insert(0, Job(lambda: _FittedQueue(rows=[], leading=_leading(request, []))))
    warnings: list[str] = []
    with collected(warnings, show=False):
        observed = _ObservedJobs(request)
        jobs: list[Callable[[], None]] = [*queues, *observed.jobs]
        eq.concurrently(jobs, "Fitting", device=request.options["device"])
    table = assembled(request, [queue.result.rows for queue in queues])
    leading = next((queue.result.leading for queue in queues if queue.result.leading), None)
    return _headline(table, leading, observed, warnings)


def shows_additive_checks(methods: list[Method], options: GivenOptions) -> bool:
    """Say whether the outputs check the additive methods, as they do unless each of those is to have just a row."""
    return any(method.is_shown_in_full(options) for method in methods)


def other_methods_refitted(headline: Headline) -> dict[str, MethodRow]:
    """Refit every method but the leading one to the supported time, and return their rows."""
    if headline.refit is None:
        return {}
    table = headline.table
    others = [row.about for row in table.rows.values() if row.method != headline.method]
    request = dataclasses.replace(_request_behind(table), methods=others)
    return _refit(request, table.options.without("sensitivity"), headline.time).rows


def _request_behind(table: ResultTable) -> TableRequest:
    """Return the request that would give this table again."""
    return TableRequest.of(table.scale, Setting(table.follow_up, table.options, table.warnings), table.methods)


def _headline(table: ResultTable, leading: _Leading | None, observed: _ObservedJobs, warnings: list[str]) -> Headline:
    """Put the headline together, once its jobs have run."""
    leader = _leader(table.methods)
    leading = leading or _Leading()
    all_randomised = None
    if observed.all_randomised:
        all_randomised = AsRandomised(
            patients=table.follow_up.randomised.n,
            milestone=observed.all_randomised.milestone.result,
            hazard_ratio=observed.all_randomised.hazard_ratio.result,
        )
    return Headline(
        table=table,
        method=leader.name if leader else None,
        time=_supported_time(table.follow_up, leader),
        refit=leading.refit,
        switcher_risk=leading.switcher_risk,
        dropout=observed.dropout.result,
        corrected=leading.corrected,
        as_randomised=observed.analysed.milestone.result,
        hazard_ratio=observed.analysed.hazard_ratio.result,
        all_randomised=all_randomised,
        warnings=warnings,
    )


def _leader(methods: list[Method]) -> Method | None:
    """Return the method that leads the summary, which it does whether or not it has a result."""
    candidates = [method for method in methods if method.is_primary or method.lead is not None]
    return min(candidates, key=lambda method: (not method.is_primary, method.lead or 0), default=None)


def _supported_time(follow_up: ObservedFollowUp, leader: Method | None) -> float:
    time = min(float(follow_up.time.max()), follow_up.both_followed_until)
    return min(time, follow_up.supported_until) if leader and leader.needs_stayers else time


def _needs_refit(request: TableRequest) -> bool:
    leader = _leader(request.methods)
    if leader is None or not leader.gives_survival_ratio:
        return False
    return _supported_time(request.follow_up, leader) < request.follow_up.horizon


def _leading(request: TableRequest, rows: list[MethodRow]) -> _Leading | None:
    """Take the leading method's figures from a refit if it needs one, and otherwise from its fit among `rows`.

    Return None if there is neither.
    """
    leader = _leader(request.methods)
    time = _supported_time(request.follow_up, leader)
    refit = None
    if leader and _needs_refit(request):
        refit = _refit(dataclasses.replace(request, methods=[leader]), request.options, time)
        rows = list(refit.rows.values())
    fit = next((row.fit for row in rows if row.about is leader), None)
    if fit is None:
        return _Leading(refit=refit) if refit else None
    corrected = None
    if leader and leader.shows_follow_up and shows_additive_checks(request.methods, request.options):
        corrected = or_none("survival without switching", lambda: corrected_milestone(fit, time))
    return _Leading(refit=refit, corrected=corrected, switcher_risk=fit.own_switcher_risk())


def _refit(request: TableRequest, options: GivenOptions, time: float) -> ResultTable:
    """Return the table as `compare` would give it with `time` as its horizon."""
    options = options.changed(horizon=time)
    follow_up = ObservedFollowUp(request.follow_up.trial, time, device=options["device"], may_be_empty=True)
    request = dataclasses.replace(request, setting=Setting(follow_up, options, request.warnings))
    if follow_up.is_empty:
        reason = Sentence("There is no event up to {}, after which the data support no estimate.", Time(time))
        skipped = [MethodRow(about=method, status="skipped", reason=reason) for method in request.methods]
        return assembled(request, [skipped])
    with collected([], show=False):  # the rows and the sweeps keep their own warnings
        return run_table(request)
