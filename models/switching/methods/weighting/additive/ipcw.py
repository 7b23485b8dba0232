"""IPCW on the additive scale: censor at the switch, and reweight those who remain."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from .....arrays import Devices
from .....data.analysed_trial import with_subsequent_as_switch
from .....data.covariates.design import Covariates
from .....data.trial import Trial
from .....messages import collected, listed, warn
from .....options.declared import USUAL_LEVEL, check, declared_options
from .....sentences import Sentence
from ....core.analysis import Analysis
from ....core.assumptions import check_dropout_ignores_progression, check_switches_ignore_progression
from ....core.method import NEEDS_PROGRESSION, NOBODY_SWITCHED, CannotRun
from ....core.observed_follow_up import ObservedFollowUp
from ....core.result import Assessment
from ..balance import StayerLogWeights, balance_table
from ..switch_models.cox_plan import CoxModelPlan
from ..switch_models.switch_coefficients import CoefficientLabels, SwitchCoefficients, coefficient_table
from ..weight_checks import ADD_PROGRESSION, check_additive_weights, check_weight_handed_on, explaining_divergence
from .ipcw_equation import IpcwData, IpcwWeighting, ipcw_equation
from .ipcw_follow_up import IpcwFollowUp
from .ipcw_rows import IpcwRows
from .ipcw_weights import IpcwWeights, truncation_limits

_LARGEST_OFFSET = 1e10  # A log weight is a difference of two such numbers, and then still keeps six decimals.


class IpcwFit(Analysis):
    """An IPCW analysis. It has all of `Analysis`.

    Attributes:
        switch_models: The Cox models for the switch, by arm, part of the weight and term, with model-based
            standard errors. A coefficient that diverges is ±inf, and one that cannot be estimated is NaN.
        weight_summary: For each arm with switches, the weights over person-time: quartiles, maximum,
            coefficient of variation, and the effective sample size, patients / (1 + cv²). Its last column,
            `handed_on`, is the share of the switchers' weight that reaches those who stay.
    """

    def __init__(
        self,
        *,
        method: str,
        follow_up: ObservedFollowUp,
        fit: eq.Fit,
        level: float,
        warnings: list[str],
        models: pd.DataFrame,
        summary: pd.DataFrame,
        weights: IpcwWeights,
        adjust: Callable[[], IpcwFollowUp],
        balance: Callable[[], pd.DataFrame] | None,
    ) -> None:
        super().__init__(
            method=method, follow_up=follow_up, estimates=fit, tests=fit, level=level, warnings=warnings, adjust=adjust
        )
        self.switch_models = models
        self.weight_summary = summary
        self._weights = weights
        self._balance = balance

    def weights_over_time(self) -> pd.DataFrame:
        """Return the weights of those at risk, by arm and time: extremes, quartiles and effective sample size."""
        by_arm = {}
        for arm in self.weight_summary.index:
            values = pd.DataFrame(self._weights.sampled(arm), columns=pd.Index(self._weights.times, name="time"))
            values = values.dropna(axis=1, how="all")
            spread = values.quantile([0, 0.25, 0.5, 0.75, 1]).T.set_axis(["min", "q1", "median", "q3", "max"], axis=1)
            effective_sample_size = values.sum() ** 2 / (values**2).sum()
            by_arm[arm] = spread.assign(at_risk=values.count(), effective_sample_size=effective_sample_size)
        return pd.concat(by_arm, names=["arm"])

    def as_json(self) -> dict[str, Any]:
        models = self.switch_models.assign(diverging=np.isinf(self.switch_models["coef"]))
        return super().as_json() | {"switch_models": models, "weights": self.weight_summary}

    def own_tables(self) -> dict[str, pd.DataFrame]:
        return {"switch_models": self.switch_models, "weights": self.weight_summary}

    def own_figures(self) -> dict[str, Callable[..., Any]]:
        return super().own_figures() | {"weights": self.weights_over_time}

    def own_assessment(self) -> Assessment:
        return Assessment(balance=self._balance() if self._balance else None)


@declared_options
def ipcw(
    trial: Trial,
    covariates: Covariates = None,
    predictors: str = "progression",
    *,
    confounders: Covariates = None,
    truncate: float | None = None,
    adjust: bool = True,
    variance: str = "full",
    horizon: float | None = None,
    device: Devices = None,
    level: float = USUAL_LEVEL,
) -> IpcwFit:
    """Estimate the effect without switching, assuming that the predictors hold every confounder of the switch.

    It is inverse probability of censoring weighting (Robins and Finkelstein, 2000), with an additive outcome model.

    Args:
        trial: The trial. Switches may be in both arms; each arm gets its own weight models.
        covariates: Baseline predictors of the switch: a list of columns, or a formula.
        predictors: `"baseline"` for those alone, unstabilised. `"progression"` adds whether the disease has
            progressed, and `"time-since-progression"` also how long ago; both are stabilised on the covariates.
        confounders: Columns of the trial's long table, added to the two stabilised methods' denominators.
        truncate: A share such as 0.01: weights are cut back to that quantile and to 1 minus it.
        adjust: Keep the numerator's covariates in the outcome model, where they are still confounders.
        variance: `"full"` accounts for estimating the weights, and `"plug-in"` holds them fixed.
        horizon: As for `sncstm`.
        device: As for `eq.solve`.
        level: As for `sncstm`.

    Examples:
        >>> trial = models.simulate(120, 1e-3, seed=2, round_to=30)
        >>> print(models.ipcw(trial, ["refractory", "age"], "baseline").survival_ratio(600))
        1.351 (95% interval 1.013 to 1.902)
    """
    check(predictors=predictors, variance=variance, truncate=truncate, level=level)
    warnings: list[str] = []
    with collected(warnings):
        trial = with_subsequent_as_switch(trial)
        follow_up = ObservedFollowUp(trial, horizon, covariates, confounders=confounders, device=device)
        follow_up.require_one_process("IPCW")
        _require_switches(follow_up, predictors, confounders)
        check_dropout_ignores_progression(follow_up)
        if predictors == "baseline":
            check_switches_ignore_progression(follow_up, ADD_PROGRESSION)
        if confounders and predictors == "baseline":
            cause = Sentence("These weights rest on the baseline covariates alone, and not on {option.confounders}.")
            warn(cause, subject="confounders", severity="note")
        rows = IpcwRows(follow_up, covariates, confounders)
        plans = rows.plans(predictors)
        arms = list(dict.fromkeys(plan.arm for plan in plans))
        data = rows.data(plans, adjusted=adjust and predictors != "baseline", hold_weights=variance == "plug-in")
        with explaining_divergence(with_time_since=predictors == "time-since-progression", with_strata=False):
            fit = _solve(follow_up, data)
        _require_accurate(fit.carry)
        if truncate:
            data = dataclasses.replace(data, log_limits=truncation_limits(rows, arms, truncate, fit.carry))
            fit = _solve(follow_up, data)
        weights = IpcwWeights(rows, fit.carry, data.log_limits)
        summary = weights.summary(arms)
        models = _coefficients(rows, plans, fit.carry)
        summary["handed_on"] = _handed_on(rows, plans, fit.carry)
        check_additive_weights(summary)
    return IpcwFit(
        method=f"ipcw-{predictors}",
        follow_up=follow_up,
        fit=fit,
        level=level,
        warnings=warnings,
        models=models,
        summary=summary,
        weights=weights,
        adjust=functools.partial(IpcwFollowUp, rows, data, fit.carry.root, arms, truncate),
        # Truncation cuts back the stabilised weights, whose balance those without a numerator would not show.
        balance=None if truncate else functools.partial(_balance, rows, plans, fit.carry, covariates, confounders),
    )


def _solve(follow_up: ObservedFollowUp, data: IpcwData) -> eq.Fit:
    """Solve for the arm's coefficient, from a start of no effect."""
    return eq.solve(ipcw_equation, data, 0.0, solver=eq.Newton(), correction="centred", **follow_up.sampling)


def _require_switches(follow_up: ObservedFollowUp, predictors: str, confounders: Covariates) -> None:
    """Refuse a trial without switches, or without the progression that is to predict them."""
    needs_progression = predictors == "time-since-progression" or (predictors == "progression" and not confounders)
    if needs_progression and follow_up.trial.progression is None:
        raise CannotRun(NEEDS_PROGRESSION)
    if not np.isfinite(follow_up.switches).any():
        raise CannotRun(NOBODY_SWITCHED)


def _require_accurate(weighting: IpcwWeighting) -> None:
    """Refuse weights whose digits would be lost to rounding."""
    if np.abs(weighting.log_weights.offset).max() > _LARGEST_OFFSET:
        raise eq.NonFiniteError(
            "The hazard of a switch changes too steeply with the time since progression for its weights to be "
            "computed. Use the weights with progression alone, ipcw-progression."
        )


def _handed_on(rows: IpcwRows, plans: list[CoxModelPlan], weighting: IpcwWeighting) -> list[float]:
    """Check and return the weight handed on in each arm with switches."""
    return [
        check_weight_handed_on(rows.follow_up, plan.arm, rows.patient, by_row)
        for plan, by_row in zip(plans, weighting.by_row, strict=True)
        if plan.part == "denominator"
    ]


def _balance(
    rows: IpcwRows, plans: list[CoxModelPlan], weighting: IpcwWeighting, covariates: Covariates, confounders: Covariates
) -> pd.DataFrame:
    """Return the table of balance, under the weights without a numerator."""
    trial = rows.follow_up.trial
    is_denominator = np.array([plan.part == "denominator" for plan in plans])
    by_row = np.asarray(weighting.by_row)[is_denominator, : len(rows.patient)].sum(axis=0)
    progression = np.full(trial.n, np.inf) if trial.progression is None else trial.progression
    is_before = rows.first < np.searchsorted(rows.grid, progression)[rows.patient]
    log_weights = StayerLogWeights(
        before_progression=np.bincount(rows.patient, by_row * is_before, trial.n).astype(float),
        at_the_end=np.bincount(rows.patient, by_row, trial.n).astype(float),
    )
    return balance_table(rows.follow_up, log_weights, covariates, confounders, strata=())


def _coefficients(rows: IpcwRows, plans: list[CoxModelPlan], weighting: IpcwWeighting) -> pd.DataFrame:
    """Return the table of the models for the switch, and warn of each that has a diverging coefficient."""
    labels = CoefficientLabels(models=plans, terms=rows.terms)
    table = coefficient_table(labels, SwitchCoefficients.of(weighting.root))
    infinite = table.index[np.isinf(table["coef"])]
    for plan in plans:
        diverging = [term for arm, part, term in infinite if arm == plan.arm and part == plan.part]
        if not diverging:
            continue
        who = "Nobody there switched before progression, so only progressed" if plan.only_progressed else "Only some"
        warn(
            f"In the {plan.arm} arm's switch model ({plan.part}), the coefficient of {listed(diverging)} is "
            f"diverging. {who} patients can switch; the weights are the limit.",
            eq.LimitWarning,
            subject="switch model",
        )
    return table
