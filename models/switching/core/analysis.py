"""The result of an analysis on the additive scale."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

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
from .adjustment import Adjustment, LazyAdjustment
from .observed_follow_up import ObservedFollowUp
from .result import Estimate, FigureSources, Interval, JsonKeys, Parameter, PValues, Quantity, Result, hull

# The search for an interval's end stops at a survival ratio of exp(±10) over the follow-up.
_LARGEST_LOG_RATIO = 10.0
_LEAST_REACH = 8  # It goes at least so many standard errors from the estimate.
# The p-value function is drawn through so many points, and over at least so many standard errors on each side.
_POINTS_OF_P = 41
_LEAST_WIDTH_OF_P = 3.5

# A figure of an effect with one parameter, or else an array or a list with one such figure for each parameter.
ByParameter: TypeAlias = Any


def search_distance(last_event: float, se: float) -> float:
    """Return how far from its estimate a search for β may go."""
    return max(_LARGEST_LOG_RATIO / last_event, _LEAST_REACH * se)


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
        ratio.ci = ci
        ratio._level = level
        return ratio

    def __getnewargs__(self) -> tuple[float, Interval]:  # type: ignore[override]
        return float(self), self.ci

    def __repr__(self) -> str:
        return f"{self:.4g} ({percent(self._level)} interval {self.ci[0]:.4g} to {self.ci[1]:.4g})"


class AnalysisRecord(NamedTuple):
    """What an analysis keeps for its intervals and tests.

    Attributes:
        tests: The fit whose score test is inverted, or None where inference is Wald's.
    """

    tests: eq.Fit | None


class Analysis(Composable, Result):
    """An estimate of β, the hazard that control treatment adds. β > 0 favours the experimental treatment."""

    method: str
    """Its name in the comparison."""
    beta: ByParameter
    """The estimate, per unit of time."""
    se: ByParameter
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
        self._adjustment = LazyAdjustment(adjust) if adjust else None
        self.method = method
        self.estimates = estimates
        self.warnings = warnings
        self.follow_up = follow_up
        self.level = level
        self.record = AnalysisRecord(tests)
        self._ci_set: ByParameter = None
        self.horizon = follow_up.horizon
        self.supported_until = follow_up.supported_until
        self.beta = estimates.params if np.ndim(estimates.params) else float(estimates.params)
        self.se = estimates.se if np.ndim(estimates.se) else float(estimates.se)
        warnings[:0] = [text for text in follow_up.trial.warnings if text not in warnings]
        self.p = self._no_effect_p()
        with collected(warnings, show=False):
            self.warn_past_support(self.horizon)

    def _no_effect_p(self) -> float:
        return self.p_value(0.0)

    def p_value(self, beta: ArrayLike) -> float:
        """Return the p-value for the hypothesis that the effect is `beta`.

        The interval holds the values whose p-value is above 1 − `level`.
        """
        if self.record.tests:
            return self.record.tests.score_test(beta).p
        return self.estimates.wald_test(value=beta).p

    @property
    def ci_set(self) -> ByParameter:
        """The confidence set, as a list of pairs. For several parameters, one such list for each."""
        # In Python 3.11 a cached_property would make other threads' fits wait.
        if self._ci_set is None:
            self._ci_set = self._confidence_set()
        return copy.deepcopy(self._ci_set)

    def _confidence_set(self) -> ByParameter:
        tests = self.record.tests
        if tests is None:
            lower, upper = self.estimates.confint(self.level).iloc[0]
            return [(float(lower), float(upper))]
        with collected(self.warnings):
            if np.size(self.beta) > 1:
                return [tests.confidence_set(k, self.level, bounds=self._bounds(k)) for k in range(len(self.beta))]
            pieces = tests.confidence_set(level=self.level, bounds=self._bounds(0), other_roots=False)
        return [pieces] if np.ndim(self.beta) else pieces

    def _bounds(self, k: int) -> Interval:
        """Return the range in which the ends of parameter k's interval are searched for."""
        assert self.record.tests
        centre = np.ravel(self.record.tests.params)[k]
        se = np.ravel(self.record.tests.se)[k]
        reach = search_distance(self.follow_up.event_times[-1], se)
        return centre - reach, centre + reach

    @property
    def ci(self) -> ByParameter:
        """The hull of `ci_set`, whose ends may be infinite. For several parameters, an array of pairs."""
        return np.array([hull(pieces) for pieces in self.ci_set]) if np.ndim(self.beta) else hull(self.ci_set)

    def survival_ratio(self, time: float | None = None) -> Ratio:
        """Return survival on experimental treatment over survival on control at `time`, by default the horizon.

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
        """Return the logarithm of the survival ratio, and the ends of its interval."""
        return time * np.array([self.beta, *self.ci])

    def warn_past_support(self, time: float) -> None:
        """Warn if a result at `time` is an extrapolation. The treatment policy needs nobody to stay on treatment."""
        if self.method != "treatment-policy":
            warn_past_stayers(self.follow_up, time)
            return
        end = self.follow_up.time.max()
        if time > end:
            warn(
                Sentence("Follow-up ends at {}, so the result at {} is an extrapolation.", Time(end), Time(time)),
                ExtrapolationWarning,
                subject="horizon",
            )

    def summary(self) -> pd.DataFrame:
        """Return β with its standard error, interval and p-value, and the survival ratio at the horizon."""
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
        """Return the summary, with its warnings kept in the fit and not given."""
        with collected(self.warnings, show=False):
            return self.summary()

    def for_study(self) -> pd.DataFrame:
        """Return what `eq.study` judges: β, or each parameter, with its interval."""
        lower, upper = np.atleast_2d(self.ci).T
        columns = {"estimate": np.ravel(self.beta), "se": np.ravel(self.se), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.estimates.names if np.ndim(self.beta) else ["beta"])

    def as_estimate(self) -> Estimate:
        with collected(self.warnings, show=False):
            ratio = self.survival_ratio()
        parameter = None if np.ndim(self.beta) else Parameter(value=self.beta, se=self.se, ci=self.ci)
        return Estimate(Quantity.SURVIVAL_RATIO, ratio=float(ratio), ci=ratio.ci, p=self.p, parameter=parameter)

    def as_json(self) -> JsonKeys:
        keys = {"beta": self.beta, "se": self.se, "p": self.p, "ci": self.ci, "ci_set": self.ci_set}
        return keys | self._ratio_keys()

    def _ratio_keys(self) -> JsonKeys:
        estimate = self.as_estimate()
        return {"survival_ratio": estimate.ratio, "survival_ratio_ci": estimate.ci}

    def own_adjustment(self, bootstrap: int | None = None, seed: int | None = None) -> Adjustment | None:
        return self._adjustment.with_bootstrap(bootstrap, seed) if self._adjustment else None

    def own_figures(self) -> FigureSources:
        return {} if np.ndim(self.beta) else {"p_values": self._p_value_function}

    def _p_value_function(self) -> PValues:
        """Return the p-value as a function of β, around the estimate and out to 0."""
        reach = max(_LEAST_WIDTH_OF_P, critical_value(self.level) + 1) * self.se
        betas = np.linspace(min(self.beta - reach, 0), max(self.beta + reach, 0), _POINTS_OF_P)
        tests = self.record.tests

        def p_value(beta: float) -> float:
            try:
                return tests.score_test(beta, diagnose=False).p if tests else self.p_value(beta)
            except eq.EqsolveError:
                return np.nan

        betas = np.union1d(betas, [0.0, self.beta])
        curve = pd.Series([p_value(beta) for beta in betas], pd.Index(betas, name="beta"), name="p")
        return PValues(curve=curve, se=self.se)
