"""The answer of a comparison: its leading method's result at a time that the data support."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..messages import collected, warn
from .analysis import RatioResult
from .comparison import Comparison, Row
from .follow_up import FollowUp
from .methods import POLICY
from .milestone import Milestone
from .observed import as_randomised, followed_until, policy_hazard_ratio
from .runs import run_methods
from .sncstm.fit import SncstmFit
from .sncstm.unswitched import without_switching

# The first that was asked for leads, whether or not it has a result. A naive analysis never does.
_LEADERS = ["sncstm", "sncstm-unadjusted", "ipcw-time-since-progression", "ipcw-progression", "ipcw-baseline"]
_LEADERS += ["ying", "rpsftm", POLICY]
# These compare the randomised arms over all of the follow-up, however few stay on control treatment.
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
        """Whether it is the want of patients on control treatment that sets `time`, and not the end of an arm."""
        return self.time == self.comparison.record.follow_up.supported_until

    @property
    def extrapolates(self) -> bool:
        return self.method not in ("rpsftm", None) and self.comparison.horizon > self.time

    def of_leading_method(self) -> "Headline":
        """Without the other methods' second fits."""
        if not (self.is_refitted and self.row):
            return self
        record = dataclasses.replace(self.supported.record, rows={self.row.method: self.row})
        return dataclasses.replace(self, supported=Comparison(record))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Its figures in full precision, by a name for their file."""
        milestones = {"without_switching": self.without_switching, "as_randomised": self.as_randomised}
        tables = {name: one.table(self.time) for name, one in milestones.items() if one}
        return tables | ({"results_at_supported_time": self.supported.summary()} if self.is_refitted else {})


def headline_of(comparison: Comparison, every_method: bool = False) -> Headline:
    """A horizon past the supported time calls for a second fit: of the leading method, or of `every_method`."""
    record = comparison.record
    method = next((name for name in _LEADERS if name in record.rows), None)
    time, supported = _supported_time(record.follow_up, method), comparison
    if method not in ("rpsftm", None) and time < comparison.horizon:
        supported = _refit(comparison, time, list(record.rows) if every_method else [str(method)])
    fit = supported.record.fit_or_none(method or "")
    parts: dict[str, Callable[[], Any]] = {
        "survival without switching": lambda: without_switching(fit, time) if isinstance(fit, SncstmFit) else None,
        "figures as randomised": lambda: as_randomised(record.follow_up, time) if time else None,
        "hazard ratio": lambda: policy_hazard_ratio(record.follow_up),
    }
    jobs = [functools.partial(_or_none, name, part) for name, part in parts.items()]
    with collected(warnings := list[str](), show=False):
        unswitched, observed, ratio = eq.concurrently(jobs, "Summarising", device=record.options.device)
    return Headline(comparison, method, time, supported, unswitched, observed, ratio, warnings)


def _supported_time(follow_up: FollowUp, method: str | None) -> float:
    followed = [followed_until(follow_up, arm) for arm in (follow_up.control, ~follow_up.control)]
    time = min(float(follow_up.time.max()), *followed)
    return time if method is None or method in _NEED_NO_STAYERS else min(time, follow_up.supported_until)


def _refit(comparison: Comparison, time: float, methods: Sequence[str]) -> Comparison:
    """As `compare` would give it with that horizon."""
    record = comparison.record
    options = dataclasses.replace(record.options, horizon=time, effect=None, modifiers=None)
    events = record.follow_up.event_times
    if not np.any((events > 0) & (events <= time)):
        reason = f"There is no event up to time {time:g}, after which the data support no estimate."
        rows = {name: Row(name, "skipped", reason=reason) for name in methods}
        return Comparison(dataclasses.replace(record, rows=rows, varying=None, modified=None, sweeps={}))
    with collected([], show=False):  # each is in its row
        follow_up = FollowUp(comparison.trial, time, device=options.device)
        return run_methods(follow_up, methods, options, record.warnings)


def _or_none(name: str, job: Callable[[], Any]) -> Any:
    try:
        return job()
    except eq.EqsolveError as error:
        warn(f"The summary has no {name}: {error}", subject="summary")
        return None
