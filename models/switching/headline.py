"""The answer of a comparison: its leading method's result at a time that the data support."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pandas as pd

import eqsolve as eq

from ..messages import collected, message_of, warn
from ..sentences import Sentence, Time
from .analysis import RatioResult
from .comparison import Comparison
from .follow_up import FollowUp
from .method import POLICY, Method
from .milestone import Milestone
from .observed import as_randomised, followed_until, policy_hazard_ratio
from .runs import Plan, assembled, fitting_jobs, run_methods
from .sncstm.fit import SncstmFit
from .sncstm.learned import require_same_learner
from .sncstm.unswitched import without_switching
from .table import Row

# The first that was asked for leads, whether or not it has a result. A naive analysis never does.
_LEADERS = ["sncstm", "sncstm-unadjusted", "ipcw-time-since-progression", "ipcw-progression", "ipcw-baseline"]
_LEADERS += ["ying", "rpsftm", POLICY]
# These compare the randomised arms over all of the follow-up, however few stay on their treatment.
_NEED_NO_STAYERS = {"rpsftm", POLICY}


@dataclasses.dataclass(frozen=True)
class Headline:
    comparison: Comparison
    method: str | None
    time: float  # 0 if the data support none
    supported: Comparison  # from the follow-up to `time`; `comparison` itself if that is all of it
    without_switching: Milestone | None
    as_randomised: Milestone | None
    hazard_ratio: RatioResult | None  # the treatment policy's, without covariates
    warnings: list[str]  # about the last three

    @property
    def row(self) -> Row | None:
        return self.supported.record.rows[self.method] if self.method else None

    @property
    def horizon_row(self) -> Row | None:
        return self.comparison.record.rows[self.method] if self.method else None

    @property
    def is_refitted(self) -> bool:
        return self.supported is not self.comparison

    @property
    def lacks_stayers(self) -> bool:
        """Whether the want of patients on their assigned treatment sets `time`, and not the end of an arm."""
        follow_up = self.comparison.record.follow_up
        return self.time == follow_up.supported_until < _both_followed_until(follow_up)

    @property
    def extrapolates(self) -> bool:
        return self.method not in ("rpsftm", None) and self.comparison.horizon > self.time

    def tables(self) -> dict[str, pd.DataFrame]:
        """Its figures and the sweeps in full precision, by a name for their file."""
        milestones = {"without_switching": self.without_switching, "as_randomised": self.as_randomised}
        tables = {name: one.table(self.time) for name, one in milestones.items() if one}
        tables |= _sweep_tables(self.comparison, "sensitivity")
        if self.is_refitted:
            tables["results_at_supported_time"] = self.supported.summary()
            tables |= _sweep_tables(self.supported, "sensitivity_at_supported_time")
        return tables


def _sweep_tables(comparison: Comparison, name: str) -> dict[str, pd.DataFrame]:
    """With the time of their ratios, which RPSFTM's have not, and the end of the follow-up that they are from."""
    return {
        f"{method}_{name}": sweep.summary().assign(time=sweep.time, follow_up=comparison.horizon)
        for method, sweep in comparison.sensitivity.items()
    }


class _Leading(NamedTuple):
    refit: Comparison | None = None
    without_switching: Milestone | None = None


def headline_of(comparison: Comparison) -> Headline:
    record = comparison.record
    _require_same_hazard(comparison)
    plan = Plan(record.follow_up, [row.about for row in record.rows.values()], record.options, record.warnings)
    jobs: list[Callable[[], Any]] = [functools.partial(_lead, plan, list(record.rows.values())), *_observing_jobs(plan)]
    with collected(warnings := list[str](), show=False):
        leading, *observed = eq.concurrently(jobs, "Summarising", device=record.options.device)
    return _headline(comparison, leading, observed, warnings)


def _require_same_hazard(comparison: Comparison) -> None:
    """The fit to the supported time calls the user's hazard or learner again."""
    hazard = comparison.record.options.hazard
    for row in comparison.record.rows.values():
        if isinstance(row.fit, SncstmFit):
            row.fit.estimates.require_unchanged()
            model = row.fit.record.statistics.model
            if model.learned is not None:
                require_same_learner(hazard, model.follow_up, model.hazard_columns, model.learned)


def compare_with_headline(plan: Plan) -> Headline:
    """The same as `headline_of` the comparison, but sooner: its programs are built while other methods compile."""

    def fit_and_lead(job: Callable[[], list[Row]]) -> tuple[list[Row], _Leading | None]:
        with collected([], show=False):  # each is in its row
            rows = job()
        return rows, None if _needs_refit(plan) else _lead(plan, rows)

    fitting: list[Callable[[], Any]] = [functools.partial(fit_and_lead, job) for job in fitting_jobs(plan)]
    if _needs_refit(plan):  # which need not wait for the fit to the horizon
        fitting.insert(0, lambda: ([], _lead(plan, [])))
    with collected(warnings := list[str](), show=False):
        found = eq.concurrently([*fitting, *_observing_jobs(plan)], "Fitting", device=plan.options.device)
    families, leads = zip(*found[: len(fitting)], strict=True)
    return _headline(assembled(plan, families), next(filter(None, leads), None), found[len(fitting) :], warnings)


def with_every_method(headline: Headline) -> Headline:
    """With all the methods, and not the leading one alone, fitted again to the supported time."""
    if not headline.is_refitted:
        return headline
    record, own = headline.comparison.record, headline.supported.record
    others = [row.about for row in record.rows.values() if row.method not in own.rows]
    plan = Plan(record.follow_up, others, dataclasses.replace(record.options, sensitivity=None), record.warnings)
    rows = _refit(plan, headline.time).record.rows | own.rows
    in_order = dataclasses.replace(own, rows={name: rows[name] for name in record.rows})
    return dataclasses.replace(headline, supported=Comparison(in_order))


def _headline(comparison: Comparison, leading: _Leading | None, observed: list[Any], warnings: list[str]) -> Headline:
    method, (refit, unswitched) = _leader(row.about for row in comparison.record.rows.values()), leading or _Leading()
    time = _supported_time(comparison.record.follow_up, method)
    return Headline(comparison, method, time, refit or comparison, unswitched, observed[0], observed[1], warnings)


def _leader(chosen: Iterable[Method]) -> str | None:
    names = {method.name for method in chosen}
    return next((name for name in _LEADERS if name in names), None)


def _needs_refit(plan: Plan) -> bool:
    method = _leader(plan.chosen)
    return method not in ("rpsftm", None) and _supported_time(plan.follow_up, method) < plan.follow_up.horizon


def _lead(plan: Plan, rows: list[Row]) -> _Leading | None:
    """From a second fit if the horizon is past the supported time, and otherwise from the leading one of `rows`."""
    method = _leader(plan.chosen)
    time, refit = _supported_time(plan.follow_up, method), None
    if _needs_refit(plan):
        refit = _refit(plan._replace(chosen=[one for one in plan.chosen if one.name == method]), time)
        rows = list(refit.record.rows.values())
    fit = next((row.fit for row in rows if row.method == method), None)
    if not isinstance(fit, SncstmFit):
        return _Leading(refit) if refit else None
    return _Leading(refit, _or_none("survival without switching", lambda: without_switching(fit, time)))


def _observing_jobs(plan: Plan) -> list[Callable[[], Any]]:
    follow_up, time = plan.follow_up, _supported_time(plan.follow_up, _leader(plan.chosen))
    has_events = follow_up.event_times[0] <= time
    return [
        lambda: _or_none("figures as randomised", lambda: as_randomised(follow_up, time)) if has_events else None,
        lambda: _or_none("hazard ratio", lambda: policy_hazard_ratio(follow_up)),
    ]


def _both_followed_until(follow_up: FollowUp) -> float:
    return min(followed_until(follow_up, arm) for arm in (follow_up.control, ~follow_up.control))


def _supported_time(follow_up: FollowUp, method: str | None) -> float:
    time = min(float(follow_up.time.max()), _both_followed_until(follow_up))
    return time if method is None or method in _NEED_NO_STAYERS else min(time, follow_up.supported_until)


def _refit(plan: Plan, time: float) -> Comparison:
    """As `compare` would give it with that horizon."""
    options = dataclasses.replace(plan.options, horizon=time, effect=None, modifiers=None)
    follow_up = FollowUp(plan.follow_up.trial, time, device=options.device, may_be_empty=True)
    plan = plan._replace(follow_up=follow_up, options=options)
    if follow_up.is_empty:
        reason = Sentence("There is no event up to {}, after which the data support no estimate.", Time(time))
        return assembled(plan, [[Row(method, "skipped", reason=reason) for method in plan.chosen]])
    with collected([], show=False):  # each is in its row
        return run_methods(plan)


def _or_none(name: str, job: Callable[[], Any]) -> Any:
    try:
        return job()
    except eq.EqsolveError as error:
        warn(Sentence("The summary has no {}: {}", name, message_of(error)), subject="summary")
        return None
