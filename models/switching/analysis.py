"""What every analysis of a switching trial returns."""

import copy
import html
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..composable import Composable
from ..messages import ExtrapolationWarning, collected, warn
from ..portable import Portable
from ..sentences import Sentence, Time
from .follow_up import FollowUp

Interval = tuple[float, float]
# The search for an interval's end stops at a survival ratio of exp(±10) over the follow-up.
_LARGEST_LOG_RATIO = 10.0


def within_reason(last_event: float, se: float) -> float:
    """How far from its estimate β is searched for."""
    return max(_LARGEST_LOG_RATIO / last_event, 8 * se)


class Ratio(float):
    """A number that carries its confidence interval as `ci`."""

    ci: Interval

    def __new__(cls, value: float, ci: Interval) -> "Ratio":
        ratio = super().__new__(cls, value)
        ratio.ci = ci
        return ratio

    def __getnewargs__(self) -> tuple[float, Interval]:  # type: ignore[override]
        return float(self), self.ci

    def __repr__(self) -> str:
        return f"{self:.4g} (95% interval {self.ci[0]:.4g} to {self.ci[1]:.4g})"


class RatioResult(NamedTuple):
    """A ratio of any kind, with its 95% interval and the p-value for no effect."""

    ratio: float
    ci: Interval
    p: float


class Record(NamedTuple):
    """What an analysis keeps for its intervals and tests, and for the plots."""

    follow_up: FollowUp
    tests: eq.Fit | None  # None where inference is Wald's
    statistics: Any = None  # the SNCSTM's curves


class Analysis(Composable, Portable):
    """An estimate of β, the hazard that control treatment adds. β > 0 favours the experimental treatment.

    Attributes:
        method: Its name in the comparison.
        beta: The estimate, per unit of time.
        se: Its standard error.
        p: The p-value for no effect.
        horizon: The end of the analysis, and the time of the reported survival ratio.
        supported_until: The time after which few patients of one arm are still on their assigned treatment.
        warnings: The text of every warning about this result. Each also has the attributes of `eq.EqsolveWarning`,
            and its class as `kind`.
        estimates: The engine's result, for `eq.delta`, `eq.bootstrap` and further tests.
    """

    def __init__(
        self,
        method: str,
        follow_up: FollowUp,
        estimates: eq.Estimates,
        tests: eq.Fit | None,
        warnings: list[str],
    ) -> None:
        self.method, self.estimates, self.warnings = method, estimates, warnings
        self.record = Record(follow_up, tests)
        self._ci_set: Any = None
        self.horizon, self.supported_until = follow_up.horizon, follow_up.supported_until
        self.beta: Any = estimates.params if np.ndim(estimates.params) else float(estimates.params)
        self.se: Any = estimates.se if np.ndim(estimates.se) else float(estimates.se)
        warnings[:0] = [text for text in follow_up.trial.warnings if text not in warnings]
        self.p = self._no_effect_p()
        with collected(warnings, show=False):
            self._warn_past_support(self.horizon)

    def _no_effect_p(self) -> float:
        return self.p_value(0.0)

    def p_value(self, beta: Any) -> float:
        """The p-value for the hypothesis that the effect is `beta`. The interval holds the values above 0.05."""
        return (self.record.tests.score_test(beta) if self.record.tests else self.estimates.wald_test(value=beta)).p

    @property
    def ci_set(self) -> Any:
        """The 95% confidence set, as a list of pairs. For several parameters, one such list for each."""
        if self._ci_set is None:  # a cached_property would make other threads' fits wait, in Python 3.11
            self._ci_set = self._confidence_set()
        return copy.deepcopy(self._ci_set)

    def _confidence_set(self) -> Any:
        if self.record.tests is None:
            return [tuple(map(float, self.estimates.confint().iloc[0]))]
        with collected(self.warnings):
            if np.size(self.beta) > 1:
                return [self.record.tests.confidence_set(k, bounds=self._bounds(k)) for k in range(len(self.beta))]
            pieces = self.record.tests.confidence_set(bounds=self._bounds(0), other_roots=False)
        return [pieces] if np.ndim(self.beta) else pieces

    def _bounds(self, k: int) -> Interval:
        assert self.record.tests
        centre, se = np.ravel(self.record.tests.params)[k], np.ravel(self.record.tests.se)[k]
        reach = within_reason(self.record.follow_up.event_times[-1], se)
        return centre - reach, centre + reach

    @property
    def ci(self) -> Any:
        """The hull of `ci_set`, whose ends may be infinite. For several parameters, an array of pairs."""
        return np.array([hull(pieces) for pieces in self.ci_set]) if np.ndim(self.beta) else hull(self.ci_set)

    def survival_ratio(self, time: float | None = None) -> Ratio:
        """Survival on experimental treatment over survival on control at `time`, by default the horizon.

        The result is a float, with its 95% interval as `.ci`.
        """
        time = self.horizon if time is None else time
        if np.ndim(time) or not 0 <= time < np.inf:
            raise eq.DataError(f"The survival ratio needs one finite time of 0 or more, not {time!r}.")
        with collected(self.warnings):
            self._warn_past_support(time)
        with np.errstate(over="ignore"):
            value, lower, upper = np.exp(self._log_ratio(time) if time else np.zeros(3)).tolist()
        return Ratio(value, (lower, upper))

    def _log_ratio(self, time: float) -> Any:
        return time * np.array([self.beta, *self.ci])

    def _warn_past_support(self, time: float) -> None:
        policy = self.method == "treatment-policy"
        if policy and time > (end := self.record.follow_up.time.max()):
            warn(
                Sentence("Follow-up ends at {}, so the result at {} is an extrapolation.", Time(end), Time(time)),
                ExtrapolationWarning,
                subject="horizon",
            )
        if not policy and time > self.supported_until:
            warn(
                Sentence(
                    "Extrapolation: after {}, fewer than {}, so a result at {} rests on the model and not on the data.",
                    Time(self.supported_until),
                    self.record.follow_up.shortest_support.stayers,
                    Time(time),
                ),
                ExtrapolationWarning,
                subject="horizon",
                remedy=f"Prefer a horizon of at most {self.supported_until:g}.",
            )

    def summary(self) -> pd.DataFrame:
        """β with its standard error, interval and p-value, and the survival ratio at the horizon."""
        ratio = self.survival_ratio()
        row = {"beta": self.beta, "se": self.se, "lower": self.ci[0], "upper": self.ci[1], "p": self.p}
        row |= {
            "horizon": self.horizon,
            "survival_ratio": float(ratio),
            "ratio_lower": ratio.ci[0],
            "ratio_upper": ratio.ci[1],
        }
        return pd.DataFrame([row], index=[self.method])

    def __repr__(self) -> str:
        return "\n".join([quiet_summary(self).to_string(), *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        return notebook_view(quiet_summary(self), self.warnings)


def quiet_summary(fit: Analysis) -> pd.DataFrame:
    """The summary, with its warnings kept in the fit and not given."""
    with collected(fit.warnings, show=False):
        return fit.summary()


def hull(pieces: list[Interval]) -> Interval:
    return (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)


def with_notes(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """As objects, since a column of strings would forget how each is worded for other readers."""
    return table.assign(notes=pd.Series(notes, table.index, object))


def notebook_view(table: pd.DataFrame, warnings: list[str]) -> str:
    """A table and its warnings, as HTML."""
    notes = "".join(f"<p><b>Warning.</b> {html.escape(text)}</p>" for text in warnings)
    return str(table.to_html(float_format="{:.4g}".format, na_rep="")) + notes
