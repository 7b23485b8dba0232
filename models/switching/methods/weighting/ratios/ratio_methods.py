"""Hazard ratios by IPCW (Robins and Finkelstein) and by a marginal structural model (Hernán, Brumback and Robins)."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

import eqsolve as eq

from .....arrays import Flags
from .....data.arms import ARMS
from .....data.covariates.design import Covariates
from .....messages import Advice, Message, warn
from .....options.declared import check
from .....sentences import Sentence
from ....core.assumptions import check_switches_ignore_progression, check_switches_last
from ....core.bootstrap import resampled
from ....core.method import NEEDS_PROGRESSION, CannotRun
from ....core.periods import Periods
from ....core.setting import Setting
from ....summaries.hazard_ratio.hazard_ratio_method import hazard_ratio_method
from ....summaries.hazard_ratio.outcome_model import Inference, bootstrap_inference, efron_in_replicates
from ....summaries.hazard_ratio.ratio_parts import RatioParts, WeightingParts
from ..switch_models.cox_models import MOST_STEEP_CELLS
from ..switch_models.cox_plan import TERMS_OF_PROGRESSION
from ..switch_models.reset_data import reset_models
from ..switch_models.switch_coefficients import CoefficientLabels, coefficient_table
from ..weight_checks import (
    ADD_PROGRESSION,
    TRY_RESET,
    check_ratio_weights,
    check_weight_handed_on,
    explaining_divergence,
    note_same_day_confounders,
    warn_of_unseen_progression,
)
from .ratio_balance import ratio_balance
from .ratio_data import (
    AskedWeights,
    OutcomeRows,
    RatioData,
    SwitchHazards,
    past_the_switch,
    ratio_data,
    strata_of,
    switch_decisions,
    switch_hazards,
    until_the_switch,
)
from .ratio_equation import WeightedCoxFit, weighted_analysis, weighted_equation, weighted_replicate
from .ratio_follow_up import RatioFollowUp
from .weighted_rows import RowsByDeath, RowsByPeriod, WeightedRows


class _WeightedAnalysis(NamedTuple):
    """A fitted weighted hazard ratio, before its checks.

    Attributes:
        asked: The weights that were asked for.
        rows: The rows of the outcome model.
        data: The data that were fitted.
        estimates: The engine's result.
        labels: The labels of the coefficients of the models for the switch.
    """

    asked: AskedWeights
    rows: OutcomeRows
    data: RatioData
    estimates: eq.Estimates
    labels: CoefficientLabels

    @property
    def fit(self) -> WeightedCoxFit:
        """Return the fitted outcome model, with its weights."""
        fit: WeightedCoxFit = self.estimates.aux
        return fit


@hazard_ratio_method
def ipcw_cox(
    setting: Setting,
    *,
    bootstrap: int | None = None,
    confounders: Covariates = None,
    predictors: str | None = None,
    stabilised: bool = True,
    truncate: float | None = None,
    variance: str = "full",
) -> RatioParts:
    """End follow-up at the switch, with weights from Cox models that change at every death."""
    asked = _asked_weights(setting, confounders, predictors, stabilised, truncate, variance)
    # The hazard of a switch sees progression from its very instant, so a row must end just before that.
    just_before = np.nextafter(np.where(asked.progression > 0, asked.progression, np.inf), 0)
    periods = Periods.of(setting, confounders, cuts=just_before[:, None])
    rows = until_the_switch(setting, periods.subset(~periods.after), shares_code=False)
    hazards, labels = switch_hazards(setting, asked, rows)
    data = ratio_data(setting, asked, rows, hazards, further=[])
    with_time_since = asked.terms_of_progression == TERMS_OF_PROGRESSION["time-since-progression"]
    with explaining_divergence(with_time_since=with_time_since, with_strata=_has_strata(setting)):
        data, estimates = _estimate_steep_if_needed(setting, data)
    analysis = _WeightedAnalysis(asked=asked, rows=rows, data=data, estimates=estimates, labels=labels)
    weighted = RowsByDeath(setting, data, analysis.fit.weights)
    checks = _checks(setting, analysis, weighted, within_strata=_has_strata(setting))
    return _parts(setting, analysis, weighted, checks, bootstrap)


@hazard_ratio_method
def ipcw_logistic(
    setting: Setting,
    *,
    bootstrap: int | None = None,
    confounders: Covariates = None,
    predictors: str | None = None,
    stabilised: bool = True,
    truncate: float | None = None,
    variance: str = "full",
) -> RatioParts:
    """End follow-up at the switch, with weights from logistic models that change from one period to the next."""
    asked = _asked_weights(setting, confounders, predictors, stabilised, truncate, variance)
    rows = until_the_switch(setting, Periods.of(setting, confounders), shares_code=True)
    # The marginal structural model's terms are here too, as zeros, so that the two share compiled code.
    analysis = _by_logistic_models(setting, asked, rows, is_after=np.zeros(len(rows.owner), bool))
    weighted = RowsByPeriod(setting, rows, analysis.fit.weights)
    checks = _checks(setting, analysis, weighted, within_strata=False)
    return _parts(setting, analysis, weighted, checks, bootstrap)


@hazard_ratio_method
def msm(
    setting: Setting,
    *,
    bootstrap: int | None = None,
    confounders: Covariates = None,
    predictors: str | None = None,
    stabilised: bool = True,
    truncate: float | None = None,
    variance: str = "full",
) -> RatioParts:
    """Keep the follow-up after the switch, with the logistic models' weights and a term for having switched."""
    asked = _asked_weights(setting, confounders, predictors, stabilised, truncate, variance)
    rows = past_the_switch(setting, Periods.of(setting, confounders))
    analysis = _by_logistic_models(setting, asked, rows, is_after=np.arange(len(rows.owner)) >= setting.n)
    weighted = RowsByPeriod(setting, rows, analysis.fit.weights, switched=rows.periods.after.astype(int))
    checks = _checks(setting, analysis, weighted, within_strata=False)
    # These follow the arm and the covariates. The second is there only if both arms have switches.
    of_switching = analysis.fit.coefficients[1 + len(setting.names) :].tolist()
    checks |= dict(zip(["log_hr_switched", "log_hr_switched_in_experimental"], of_switching, strict=False))
    checks |= check_switches_last(setting.follow_up)
    return _parts(setting, analysis, weighted, checks, bootstrap)


@hazard_ratio_method
def ipcw_reset(
    setting: Setting,
    *,
    bootstrap: int | None = None,
    confounders: Covariates = None,
    truncate: float | None = None,
    variance: str = "full",
) -> RatioParts:
    """End follow-up at the switch, whose chance is modelled on the clock of time since progression."""
    asked = _asked_weights(
        setting, confounders, "time-since-progression", stabilised=False, truncate=truncate, variance=variance
    )
    # These models keep the confounders' changes themselves, so the outcome model has one row for each patient.
    periods = Periods.of(setting, confounders=None, cuts=np.empty((setting.n, 0)))
    rows = until_the_switch(setting, periods.subset(~periods.after), shares_code=False)
    models, labels = reset_models(setting, asked.arms, confounders)
    data = ratio_data(setting, asked, rows, models, further=[])
    with explaining_divergence(with_time_since=False, with_strata=_has_strata(setting), instead=()):
        estimates = _estimate(setting, data)
    analysis = _WeightedAnalysis(asked=asked, rows=rows, data=data, estimates=estimates, labels=labels)
    weighted = RowsByDeath(setting, data, analysis.fit.weights)
    checks = _checks(setting, analysis, weighted, within_strata=False, instead=())
    return _parts(setting, analysis, weighted, checks, bootstrap)


def _asked_weights(
    setting: Setting,
    confounders: Covariates,
    predictors: str | None,
    stabilised: bool,
    truncate: float | None,
    variance: str,
) -> AskedWeights:
    """Return the options of the weights, checked against the trial."""
    if predictors is None:
        predictors = "baseline" if setting.progression is None and confounders else "time-since-progression"
    check(predictors=predictors, variance=variance, truncate=truncate)
    if predictors != "baseline" and setting.progression is None:
        raise CannotRun(NEEDS_PROGRESSION)
    arms = setting.switching_arms()
    note_same_day_confounders(setting, confounders)
    if predictors == "baseline" and not confounders:  # Confounders may hold progression.
        check_switches_ignore_progression(setting.follow_up, ADD_PROGRESSION)
    return AskedWeights(
        arms=arms,
        progression=np.full(setting.n, np.inf) if setting.progression is None else setting.progression,
        terms_of_progression=TERMS_OF_PROGRESSION[predictors],
        stabilised=stabilised,
        truncate=truncate,
        hold_weights=variance == "plug-in",
        confounders=confounders,
    )


def _has_strata(setting: Setting) -> bool:
    return bool(strata_of(setting).any())


def _by_logistic_models(setting: Setting, asked: AskedWeights, rows: OutcomeRows, is_after: Flags) -> _WeightedAnalysis:
    """Fit with the logistic models' weights. `is_after` marks the outcome model's units that lie after a switch."""
    decisions, labels = switch_decisions(setting, asked, rows.periods)
    if asked.terms_of_progression:
        warn_of_unseen_progression(rows.periods, asked.progression)
    further = [is_after]
    if len(asked.arms) == len(ARMS):
        further.append(is_after & setting.experimental[rows.owner])
    data = ratio_data(setting, asked, rows, decisions, further)
    with explaining_divergence(with_time_since=False, with_strata=_has_strata(setting)):
        estimates = _estimate(setting, data)
    return _WeightedAnalysis(asked=asked, rows=rows, data=data, estimates=estimates, labels=labels)


def _checks(
    setting: Setting,
    analysis: _WeightedAnalysis,
    weighted: WeightedRows,
    *,
    within_strata: bool,
    instead: Advice = TRY_RESET,
) -> dict[str, float]:
    """Check the weights, and return their figures. The keywords are those of `check_weight_handed_on`."""
    weights = analysis.fit.weights
    if weights.is_limit:
        cause = "A switch model was taken in the limit: some of its terms are aliased, or tell who does not switch."
        warn(cause, eq.LimitWarning, subject="switch model")
    checks: dict[str, float] = {}
    for arm in analysis.asked.arms:
        checks |= check_ratio_weights(arm, weighted.moments(arm), instead)
    patient = analysis.rows.periods.patient
    for arm in analysis.asked.arms:
        checks[f"{arm}_weight_handed_on"] = check_weight_handed_on(
            setting.follow_up, arm, patient, weights.by_row, within_strata=within_strata, instead=instead
        )
    return checks


def _parts(
    setting: Setting,
    analysis: _WeightedAnalysis,
    weighted: WeightedRows,
    checks: dict[str, float],
    bootstrap: int | None,
) -> RatioParts:
    """Return all that the method found, with its adjusted follow-up and any bootstrap."""
    data = analysis.data
    weights = analysis.fit.weights
    if isinstance(weighted, RowsByDeath):
        adjustment = RatioFollowUp.by_death(setting, data, weights, weighted)
    else:
        adjustment = RatioFollowUp.by_period(setting, data, weights, analysis.rows)
    inference = Inference(se=float(analysis.estimates.se), kind="robust")
    if bootstrap:  # The sandwich is sound, so there is none by default.
        warm = _for_replicates(setting, data, analysis.fit)
        draws = resampled(weighted_replicate, warm, setting.bootstrap_scheme, bootstrap, setting.seed, setting.device)
        inference = bootstrap_inference(draws)
    terms = {"covariates": setting.covariates, "confounders": analysis.asked.confounders}
    return RatioParts(
        setting=setting,
        log_hr=float(analysis.estimates.params),
        inference=inference,
        adjusted=weighted.brief,
        adjustment=adjustment,
        estimates=analysis.estimates,
        checks=checks,
        weighting=WeightingParts(
            rows=weighted,
            switch_models=coefficient_table(analysis.labels, weights.coefficients),
            equation=weighted_equation,
            data=data,
            balance=functools.partial(ratio_balance, setting, analysis.rows.periods, data, weights, **terms),
        ),
    )


def _for_replicates(setting: Setting, data: RatioData, fit: WeightedCoxFit) -> RatioData:
    """Return data whose searches start at the estimates, unless those are a limit, which lies too far out."""
    switch_start = None
    if isinstance(data.switches, SwitchHazards):
        coefficients = fit.weights.coefficients
        is_limit = np.any(coefficients.dropped * data.switches.models.columns, axis=1, keepdims=True)
        switch_start = np.where(is_limit | coefficients.dropped, 0.0, coefficients.value)
    return dataclasses.replace(
        data,
        start=np.where(fit.dropped, 0.0, fit.coefficients),
        switch_start=switch_start,
        efron=np.array(float(efron_in_replicates(setting))),
    )


def _estimate_steep_if_needed(setting: Setting, data: RatioData) -> tuple[RatioData, eq.Estimates]:
    """Return the data that could be fitted, and the result. If the search fails, a small trial tries logarithms."""
    switches = data.switches
    assert isinstance(switches, SwitchHazards)
    try:
        return data, _estimate(setting, data)
    except eq.ConvergenceError:
        if len(data.patient) * len(switches.rows.clock) > MOST_STEEP_CELLS:
            raise
    steep = dataclasses.replace(data, switches=dataclasses.replace(switches, steep=True))
    return steep, _estimate(setting, steep)


def _estimate(setting: Setting, data: RatioData) -> eq.Estimates:
    """Return the log hazard ratio with its sandwich, and with the whole fit as its `aux`."""
    try:
        return eq.statistic(
            weighted_analysis, data, pad=True, has_aux=True, names=["log hr"], **setting.follow_up.sampling
        )
    except eq.NonFiniteError:
        raise eq.NonFiniteError(
            Message(
                "The weighted model has no finite hazard ratio: a few patients may carry all the weight.",
                Sentence("Use fewer predictors, or {option.truncate}."),
            )
        ) from None
