"""`HazardRatio`, the result that a user gets from any of the hazard-ratio methods."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

import eqsolve as eq

from ....arrays import Floats
from ....data.arms import ARMS
from ....messages import collected, message_of
from ....options.level import critical_value
from ....result_mixins import Composable
from ....sentences import Sentence
from ....survival.medians import median_of
from ....survival.tally import curves_of
from ...core.adjustment import Adjustment
from ...core.method import Family, Scale
from ...core.result import Assessment, Estimate, Interval, Quantity, Result
from ...core.time_spacing import kept_apart
from .outcome_model import Inference
from .proportionality import proportionality_p
from .ratio_charts import charts_of, log_cumulative_hazards
from .ratio_parts import RatioParts

# Follow-up holds the instant 0, so an exported row must start before that if any row ends there.
_JUST_BEFORE_ZERO = -1e-300


class HazardRatio(Composable, Result):
    """The hazard on experimental treatment over that on control. Below 1 favours the experimental treatment.

    Attributes:
        method: Its name.
        hr: The hazard ratio.
        ci: Its interval.
        level: The confidence level.
        p: The p-value for a ratio of 1.
        se: The standard error of log `hr` that the interval rests on.
        interval: How that was found: `"model"`, `"robust"`, `"test-based"`, `"bootstrap"`, or `"too narrow"` for
            Cox's where it ignores the estimation of ψ. Your own `adjustment` has `"none"` without a bootstrap, and
            then `ci`, `p` and `se` are NaN.
        replicates: The bootstrap's log hazard ratios, with NaN for those that failed; or None.
        failed: How many failed.
        events: The deaths in the outcome model, on control and on experimental treatment.
        psi: For the methods that stretch lifetimes, ψ by the arm that it adjusts; `"both"` for RPSFTM and IPE.
        roots: Every root of each. The one nearest 0 is `psi`.
        hr_other_side: Where ψ lies at a jump, the hazard ratio just beyond it. Otherwise `hr`, or without ψ None.
        recensored: Whether the times were recensored; None for a method that has no such step.
        without_recensoring: For a recensored result, the same without that step and without a bootstrap; or None.
        checks: The method's usual checks, by name.
        switch_models: For the weighting methods, the coefficients of the models for the switch, by arm, part and term,
            without those of time and strata. One that diverges is ±inf. Otherwise None.
        warnings: The text of every warning about this result.
    """

    hr: float
    ci: Interval

    def __init__(
        self, method: str, parts: RatioParts, warnings: list[str], companion: "HazardRatio | None" = None
    ) -> None:
        self.method = method
        self.record = parts
        self.warnings = warnings
        self.without_recensoring = companion
        self.follow_up = parts.setting.follow_up
        self.level = parts.setting.level
        self.checks = dict(parts.checks)
        self._set_inference(parts.log_hr, parts.inference)

        died = parts.adjusted.rows.event
        treated = parts.adjusted.treated
        self.events = (int(died[~treated].sum()), int(died[treated].sum()))

        self.psi = {arm: found.psi for arm, found in parts.psi_estimates.items()}
        self.roots = {arm: list(found.roots) for arm, found in parts.psi_estimates.items()}
        self.hr_other_side = float(np.exp(parts.stretching.log_other_side)) if parts.stretching else None
        self.recensored = parts.stretching.recensored if parts.stretching else None
        self.switch_models = parts.weighting.switch_models.copy() if parts.weighting else None

    def _set_inference(self, log_hr: float, inference: Inference) -> None:
        """Set the hazard ratio with its interval and p-value, and the bootstrap's replicates."""
        self.se = inference.se
        self.interval = inference.kind
        half_width = self.se * critical_value(self.level, inference.df)
        with np.errstate(over="ignore"):
            self.hr = float(np.exp(log_hr))
            self.ci = (float(np.exp(log_hr - half_width)), float(np.exp(log_hr + half_width)))
        self.p = _p_value(log_hr, inference)
        self.replicates = None if inference.draws is None else inference.draws.copy()
        self.failed = 0 if inference.draws is None else int(np.sum(~np.isfinite(inference.draws)))

    @property
    def estimates(self) -> eq.Estimates:  # type: ignore[override]
        """The engine's result for the outcome model. For the weighting methods it is log `hr`.

        Where the method has a ψ, or is your own, this holds the adjustment fixed, and so comes with a warning.
        """
        remedy = "Use the fit's own `ci`, or fit with bootstrap= and use its `replicates`."
        if self.record.setting.method.family is Family.OWN:
            eq.warn(
                f"The engine's result for {self.method} is Cox's model of the function's rows, which it holds fixed. "
                "Its standard errors, and those of eq.delta and eq.bootstrap, ignore what the function estimated.",
                eq.InferenceWarning,
                subject="own function",
                severity="serious",
                remedy=remedy,
            )
        if self.psi:
            eq.warn(
                f"The engine's result for {self.method} is Cox's model of the adjusted times, with ψ held fixed. Its "
                "standard errors, and those of eq.delta and eq.bootstrap, ignore that ψ was estimated.",
                eq.InferenceWarning,
                subject="psi",
                severity="serious",
                remedy=remedy,
            )
        return self.record.estimates

    @property
    def psi_ci(self) -> dict[str, Interval]:
        """The interval of each ψ. An end beyond the search is infinite."""
        return {arm: found.interval() for arm, found in self.record.psi_estimates.items()}

    def statistic(self, psi: ArrayLike) -> pd.DataFrame:
        """Return, at each `psi`, what is 0 at the estimate: Z(ψ), or for IPE the next ψ less this one."""
        psi = np.atleast_1d(np.asarray(psi, dtype=float))
        by_arm = {arm: found.statistic(psi) for arm, found in self.record.psi_estimates.items()}
        return pd.DataFrame(by_arm, index=pd.Index(psi, name="psi"))

    def adjusted(self) -> pd.DataFrame:
        """Return the adjusted data set: `id`, `arm`, (`start`, `time`] rows with `event` and `weight`, and covariates.

        Times that differ by less than other programs can tell are moved apart, by about a millionth of their size.
        """
        weighting = self.record.weighting
        adjusted = weighting.rows.in_full() if weighting else self.record.adjusted
        rows = adjusted.rows
        assert rows.start is not None
        assert rows.weights is not None
        kept = (rows.start < rows.stop) & (rows.stop >= 0) & (rows.weights > 0)
        origin = _JUST_BEFORE_ZERO if np.any(rows.stop[kept] == 0) else 0.0
        start = np.where(rows.start < 0, origin, rows.start)
        start, stop = kept_apart(start[kept], rows.stop[kept])
        columns = {"event": rows.event.astype(int), "weight": rows.weights} | adjusted.further
        kept_columns = {name: values[kept] for name, values in columns.items()}
        return self.record.setting.table(adjusted.patient[kept], start=start, time=stop, **kept_columns)

    def survival(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return the adjusted curves, each NaN past its last follow-up. `adjusted_survival` adds their intervals."""
        adjustment = self.record.adjustment
        if times is None:
            deaths_and_ends = [np.append(rows.event_times, rows.end) for rows in adjustment.followed]
            times = np.unique(np.concatenate(deaths_and_ends))
        else:
            times = adjustment.checked(times)
        curves = self._curves_at(times)
        # A curve that has reached 0 is known from then on.
        curves[(times[:, None] > adjustment.ends) & (curves > 0)] = np.nan
        return pd.DataFrame(curves, index=pd.Index(times, name="time"), columns=list(ARMS))

    @property
    def medians(self) -> tuple[float, float]:
        """The medians of the adjusted curves, control first. NaN where one is not reached."""
        times = self.record.adjustment.tally().times
        control, experimental = (median_of(times, curve) for curve in self._curves_at(times).T)
        return control, experimental

    def _curves_at(self, times: Floats) -> Floats:
        """Return the adjusted curves, as (times, arms)."""
        tally = self.record.adjustment.tally()
        curves: Floats = curves_of(tally, np)[np.searchsorted(tally.times, times, side="right")]
        return curves

    @property
    def _solved(self) -> eq.Fit:
        """The outcome model as a solved equation. A weighting method's is evaluated here, at its known root."""
        weighting = self.record.weighting
        if weighting is None:
            return super()._solved
        sampling = self.record.setting.follow_up.sampling
        return eq.solve(weighting.equation, weighting.data, self.record.log_hr, solver=eq.AtRoot(), **sampling)

    def summary(self) -> pd.DataFrame:
        """Return one row with the hazard ratio, its interval and p-value, and the deaths and medians.

        It also has the ratio without recensoring, and ψ. `psi` is the common one, or the control arm's. Two-stage
        estimation may have an `experimental_psi` too.
        """
        hr_without_recensoring = self.without_recensoring.hr if self.without_recensoring else np.nan
        psi = self.psi.get("both", self.psi.get("control", np.nan))
        experimental_psi = self.psi.get("experimental", np.nan)
        row = [self.hr, *self.ci, self.p, self.interval, *self.events, *self.medians]
        row += [hr_without_recensoring, psi, experimental_psi]
        return pd.DataFrame([row], index=pd.Index([self.method], name="method"), columns=Scale.HAZARD_RATIO.columns)

    def for_study(self) -> pd.DataFrame:
        """Return what `eq.study` judges: the logarithm of the hazard ratio, with the method's own interval."""
        with np.errstate(divide="ignore"):
            lower, upper = np.log(self.ci)
        row = {"estimate": self.record.log_hr, "se": self.se, "lower": lower, "upper": upper}
        return pd.DataFrame(row, index=["log hr"])

    def as_estimate(self) -> Estimate:
        return Estimate(quantity=Quantity.HAZARD_RATIO, ratio=self.hr, ci=self.ci, p=self.p)

    def as_json(self) -> dict[str, Any]:
        keys = _main_keys(self) | {"medians": self.medians, "checks": self.checks, "bootstrap": None}
        if self.replicates is not None:
            keys["bootstrap"] = {"replicates": len(self.replicates), "failed": self.failed}
        if self.switch_models is not None:
            keys["switch_models"] = self.switch_models.assign(diverging=np.isinf(self.switch_models["coef"]))
        if self.psi:
            keys |= {"psi_ci": self.psi_ci, "psi_roots": self.roots, "hr_other_side": self.hr_other_side}
            keys["recensored"] = self.recensored
            keys["without_recensoring"] = None
            if companion := self.without_recensoring:
                keys["without_recensoring"] = _main_keys(companion) | {"warnings": companion.warnings}
        return keys

    def own_tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        try:
            tables["data"] = self.adjusted()
        except eq.DataError as error:
            self.warnings.append(Sentence("There is no file of adjusted data. {}", message_of(error)))
        tables["survival"] = self.survival()
        if self.switch_models is not None:
            tables["switch_models"] = self.switch_models
        if companion := self.without_recensoring:
            tables |= {f"not_recensored_{name}": table for name, table in companion.own_tables().items()}
        return tables

    def own_adjustment(self, bootstrap: int | None = None, seed: int | None = None) -> Adjustment:
        # By default the curves take the fit's own replicates, whose ψ are already found.
        if bootstrap is None and self.replicates is not None:
            bootstrap = len(self.replicates)
        return self.record.adjustment.with_bootstrap(bootstrap, self.record.setting.seed if seed is None else seed)

    def own_figures(self) -> dict[str, Callable[..., Any]]:
        return charts_of(self.record)

    def own_assessment(self) -> Assessment:
        parts = self.record
        first_stage = parts.stretching.first_stage if parts.stretching else None
        # The fit has already warned of its weights, and of any coefficient that diverges.
        with collected([], show=False), np.errstate(all="ignore"):
            return Assessment(
                proportionality_p=proportionality_p(parts),
                proportionality_chart=log_cumulative_hazards(parts),
                first_stage=first_stage() if first_stage else None,
                balance=parts.weighting.balance() if parts.weighting else None,
            )


def _p_value(log_hr: float, inference: Inference) -> float:
    """Return the p-value for a ratio of 1: the method's own if it has one, and otherwise Wald's."""
    if inference.p is not None:
        return inference.p
    statistic = -abs(log_hr) / inference.se if inference.se else np.nan
    tail = special.stdtr(inference.df, statistic) if np.isfinite(inference.df) else special.ndtr(statistic)
    return float(2 * tail)


def _main_keys(fit: HazardRatio) -> dict[str, Any]:
    """Return the keys of the JSON that a result and its companion without recensoring both have."""
    keys = {name: getattr(fit, name) for name in ("hr", "ci", "p", "se", "interval", "events")}
    if fit.psi:
        keys["psi"] = fit.psi
    return keys
