"""The result of an analysis on the additive scale."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ...arrays import Floats
from ...messages import ExtrapolationWarning, collected, warn
from ...options.declared import USUAL_LEVEL
from ...options.level import critical_value, percent
from ...result_mixins import Composable
from ...sentences import Sentence, Time
from .adjustment import Adjustment, OnFirstUse
from .observed_follow_up import ObservedFollowUp
from .result import Estimate, Interval, Parameter, PValues, Quantity, Result, hull

# The search for an interval's end stops at a survival ratio of exp(±10) over the follow-up.
_LARGEST_LOG_RATIO = 10.0
_POINTS_OF_P = 41


def within_reason(last_event: float, se: float) -> float:
    """How far from its estimate β is searched for."""
    return max(_LARGEST_LOG_RATIO / last_event, 8 * se)


def warn_past_stayers(follow_up: ObservedFollowUp, time: float) -> None:
    """Warn of a result at a time by which too few patients are still on their assigned treatment."""
    if time > follow_up.supported_until:
        warn(
            Sentence(
                "Extrapolation: after {}, fewer than {}, so a result at {} rests on the model and not on the data.",
                Time(follow_up.supported_until),
                follow_up.shortest_support.stayers,
                Time(time),
            ),
            ExtrapolationWarning,
            subject="horizon",
            remedy=f"Prefer a horizon of at most {follow_up.supported_until:g}.",
        )


class Ratio(float):
    """A number that carries its confidence interval as `ci`."""

    ci: Interval
    _level: float

    def __new__(cls, value: float, ci: Interval, level: float = USUAL_LEVEL) -> "Ratio":
        ratio = super().__new__(cls, value)
        ratio.ci, ratio._level = ci, level
        return ratio

    def __getnewargs__(self) -> tuple[float, Interval]:  # type: ignore[override]
        return float(self), self.ci

    def __repr__(self) -> str:
        return f"{self:.4g} ({percent(self._level)} interval {self.ci[0]:.4g} to {self.ci[1]:.4g})"


class Record(NamedTuple):
    """What an analysis keeps for its intervals and tests."""

    tests: eq.Fit | None  # None where inference is Wald's


class Analysis(Composable, Result):
    """An estimate of β, the hazard that control treatment adds. β > 0 favours the experimental treatment."""

    method: str
    """Its name in the comparison."""
    beta: Any
    """The estimate, per unit of time."""
    se: Any
    """Its standard error."""
    p: float
    """The p-value for no effect."""
    level: float
    """The confidence level of its intervals."""
    horizon: float
    """The end of the analysis, and the time of the reported survival ratio."""
    supported_until: float
    """The time after which few patients of one arm are still on their assigned treatment."""
    warnings: list[str]
    """The text of every warning. Each also has the attributes of `eq.EqsolveWarning`, and its class as `kind`."""
    estimates: eq.Estimates
    """The engine's result, for `eq.delta`, `eq.bootstrap` and further tests."""

    def __init__(
        self,
        *,
        method: str,
        follow_up: ObservedFollowUp,
        estimates: eq.Estimates,
        tests: eq.Fit | None,
        level: float,
        warnings: list[str],
        adjust: Callable[[], Adjustment] | None = None,
    ) -> None:
        self._adjustment = adjust and OnFirstUse(adjust)
        self.method, self.estimates, self.warnings = method, estimates, warnings
        self.follow_up, self.level, self.record = follow_up, level, Record(tests)
        self._ci_set: Any = None
        self.horizon, self.supported_until = follow_up.horizon, follow_up.supported_until
        self.beta = estimates.params if np.ndim(estimates.params) else float(estimates.params)
        self.se = estimates.se if np.ndim(estimates.se) else float(estimates.se)
        warnings[:0] = [text for text in follow_up.trial.warnings if text not in warnings]
        self.p = self._no_effect_p()
        with collected(warnings, show=False):
            self.warn_past_support(self.horizon)

    def _no_effect_p(self) -> float:
        return self.p_value(0.0)

    def p_value(self, beta: ArrayLike) -> float:
        """The p-value for the hypothesis that the effect is `beta`. The interval holds the values above 1 − `level`."""
        return (self.record.tests.score_test(beta) if self.record.tests else self.estimates.wald_test(value=beta)).p

    @property
    def ci_set(self) -> Any:
        """The confidence set, as a list of pairs. For several parameters, one such list for each."""
        if self._ci_set is None:  # a cached_property would make other threads' fits wait, in Python 3.11
            self._ci_set = self._confidence_set()
        return copy.deepcopy(self._ci_set)

    def _confidence_set(self) -> Any:
        if self.record.tests is None:
            return [tuple(map(float, self.estimates.confint(self.level).iloc[0]))]
        with collected(self.warnings):
            if np.size(self.beta) > 1:
                return [
                    self.record.tests.confidence_set(k, self.level, bounds=self._bounds(k))
                    for k in range(len(self.beta))
                ]
            pieces = self.record.tests.confidence_set(level=self.level, bounds=self._bounds(0), other_roots=False)
        return [pieces] if np.ndim(self.beta) else pieces

    def _bounds(self, k: int) -> Interval:
        assert self.record.tests
        centre, se = np.ravel(self.record.tests.params)[k], np.ravel(self.record.tests.se)[k]
        reach = within_reason(self.follow_up.event_times[-1], se)
        return centre - reach, centre + reach

    @property
    def ci(self) -> Any:
        """The hull of `ci_set`, whose ends may be infinite. For several parameters, an array of pairs."""
        return np.array([hull(pieces) for pieces in self.ci_set]) if np.ndim(self.beta) else hull(self.ci_set)

    def survival_ratio(self, time: float | None = None) -> Ratio:
        """Survival on experimental treatment over survival on control at `time`, by default the horizon.

        The result is a float, with its interval as `.ci`.
        """
        time = self.horizon if time is None else time
        if np.ndim(time) or not 0 <= time < np.inf:
            raise eq.DataError(f"The survival ratio needs one finite time of 0 or more, not {time!r}.")
        with collected(self.warnings):
            self.warn_past_support(time)
        with np.errstate(over="ignore"):
            value, lower, upper = np.exp(self._log_ratio(time) if time else np.zeros(3)).tolist()
        return Ratio(value, (lower, upper), self.level)

    def _log_ratio(self, time: float) -> Floats:
        return time * np.array([self.beta, *self.ci])

    def warn_past_support(self, time: float) -> None:
        policy = self.method == "treatment-policy"
        if policy and time > (end := self.follow_up.time.max()):
            warn(
                Sentence("Follow-up ends at {}, so the result at {} is an extrapolation.", Time(end), Time(time)),
                ExtrapolationWarning,
                subject="horizon",
            )
        if not policy:
            warn_past_stayers(self.follow_up, time)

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

    def _shown(self) -> pd.DataFrame:
        """The summary, with its warnings kept in the fit and not given."""
        with collected(self.warnings, show=False):
            return self.summary()

    def for_study(self) -> pd.DataFrame:
        """What `eq.study` judges: β, or each parameter, with its interval."""
        lower, upper = np.atleast_2d(self.ci).T
        columns = {"estimate": np.ravel(self.beta), "se": np.ravel(self.se), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.estimates.names if np.ndim(self.beta) else ["beta"])

    def as_estimate(self) -> Estimate:
        with collected(self.warnings, show=False):
            ratio = self.survival_ratio()
        parameter = None if np.ndim(self.beta) else Parameter(value=self.beta, se=self.se, ci=self.ci)
        return Estimate(Quantity.SURVIVAL_RATIO, ratio=float(ratio), ci=ratio.ci, p=self.p, parameter=parameter)

    def as_json(self) -> dict[str, Any]:
        keys = {"beta": self.beta, "se": self.se, "p": self.p, "ci": self.ci, "ci_set": self.ci_set}
        return keys | self._ratio_keys()

    def _ratio_keys(self) -> dict[str, Any]:
        estimate = self.as_estimate()
        return {"survival_ratio": estimate.ratio, "survival_ratio_ci": estimate.ci}

    def own_adjustment(self, bootstrap: int | None = None, seed: int | None = None) -> Adjustment | None:
        return self._adjustment.drawn(bootstrap, seed) if self._adjustment else None

    def own_figures(self) -> dict[str, Callable[..., Any]]:
        return {} if np.ndim(self.beta) else {"p_values": self._p_value_function}

    def _p_value_function(self) -> PValues:
        """The p-value as a function of β, around the estimate and out to 0."""
        reach = max(3.5, critical_value(self.level) + 1) * self.se
        betas = np.linspace(min(self.beta - reach, 0), max(self.beta + reach, 0), _POINTS_OF_P)
        tests = self.record.tests

        def p_value(beta: float) -> float:
            try:
                return tests.score_test(beta, diagnose=False).p if tests else self.p_value(beta)
            except eq.EqsolveError:
                return np.nan

        betas = np.union1d(betas, [0.0, self.beta])
        return PValues(pd.Series([p_value(beta) for beta in betas], pd.Index(betas, name="beta"), name="p"), self.se)
