"""Hazard ratios by IPCW (Robins and Finkelstein) and by a marginal structural model (Hernán, Brumback and Robins)."""

import dataclasses

import numpy as np

import eqsolve as eq

from ....arrays import Flags
from ....data.covariates.design import Covariates
from ....messages import Advice, Message, warn
from ....options.declared import check
from ....sentences import Sentence
from ...core.assumptions import check_switches_ignore_progression, check_switches_last
from ...core.bootstrap import resampled
from ...core.method import NEEDS_PROGRESSION, CannotRun
from ...core.periods import Periods
from ...core.setting import Setting
from ...summaries.hazard_ratio.outcome_model import Inference, bootstrap_inference, efron_in_replicates
from ...summaries.hazard_ratio.ratio_parts import RatioParts, WeightingParts
from ...summaries.hazard_ratio.shared_steps import hazard_ratio_method
from .coefficients import Described, coefficient_table
from .ratio_checks import check_handed_on, check_weights, note_same_day_confounders, warn_of_unseen_progression
from .ratio_data import (
    AskedWeights,
    OutcomeRows,
    decisions,
    past_the_switch,
    strata_of,
    switch_hazards,
    until_the_switch,
    weighted_data,
)
from .reset_data import reset_models
from .reweighted import Reweighted
from .steep_switch_model import MOST_CELLS
from .switch_models import ADD_PROGRESSION, TRY_RESET, explaining_divergence
from .switch_plan import TERMS_OF_PROGRESSION
from .weighted_cox import Found, weighted_analysis, weighted_equation, weighted_replicate
from .weighted_data import SwitchHazards, WeightedData
from .weighted_rows import ByDeath, ByPeriod, WeightedRows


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
    """Follow-up ends at the switch, and the weights change at every death."""
    weighting = _weighting(setting, confounders, predictors, stabilised, truncate, variance)
    # The hazard of a switch sees progression from its very instant.
    just_before = np.nextafter(np.where(weighting.progression > 0, weighting.progression, np.inf), 0)
    periods = Periods.of(setting, confounders, just_before[:, None])
    rows = until_the_switch(setting, periods.subset(~periods.after), shares_code=False)
    hazards, described = switch_hazards(setting, weighting, rows)
    data = weighted_data(setting, weighting, rows, hazards, further=[])
    has_strata = bool(strata_of(setting).any())
    with explaining_divergence(with_time_since=weighting.terms_of_progression == 2, with_strata=has_strata):
        data, estimates = _estimate_steep_if_needed(setting, data)
    weighted = ByDeath(setting, data, estimates.aux.weights)
    checks = _checks(setting, weighting, rows, weighted, estimates.aux, within_strata=has_strata)
    adjustment = Reweighted.by_death(setting, data, estimates.aux.weights, weighted)
    return _parts(setting, data, estimates, weighted, adjustment, described, checks, bootstrap)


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
    """Follow-up ends at the switch, and the weights change from one period to the next."""
    weighting = _weighting(setting, confounders, predictors, stabilised, truncate, variance)
    rows = until_the_switch(setting, Periods.of(setting, confounders), shares_code=True)
    # The marginal structural model's terms are here too, as zeros, so that the two share compiled code.
    data, estimates, described = _by_logistic_models(setting, weighting, rows, after=np.zeros(len(rows.owner), bool))
    weighted = ByPeriod(setting, rows, rows.kept, estimates.aux.weights)
    checks = _checks(setting, weighting, rows, weighted, estimates.aux, within_strata=False)
    adjustment = Reweighted.by_period(setting, data, rows, estimates.aux.weights)
    return _parts(setting, data, estimates, weighted, adjustment, described, checks, bootstrap)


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
    """Follow-up goes on after the switch, which has a term in the outcome model."""
    weighting = _weighting(setting, confounders, predictors, stabilised, truncate, variance)
    rows = past_the_switch(setting, Periods.of(setting, confounders))
    data, estimates, described = _by_logistic_models(
        setting, weighting, rows, after=np.arange(len(rows.owner)) >= setting.n
    )
    weighted = ByPeriod(setting, rows, rows.kept, estimates.aux.weights, switched=rows.periods.after * 1)
    checks = _checks(setting, weighting, rows, weighted, estimates.aux, within_strata=False)
    of_switching = estimates.aux.coefficients[1 + len(setting.names) :].tolist()
    checks |= dict(zip(["log_hr_switched", "log_hr_switched_in_experimental"], of_switching, strict=False))
    checks |= check_switches_last(setting.follow_up)
    adjustment = Reweighted.by_period(setting, data, rows, estimates.aux.weights)
    return _parts(setting, data, estimates, weighted, adjustment, described, checks, bootstrap)


@hazard_ratio_method
def ipcw_reset(
    setting: Setting,
    *,
    bootstrap: int | None = None,
    confounders: Covariates = None,
    truncate: float | None = None,
    variance: str = "full",
) -> RatioParts:
    """Follow-up ends at the switch, whose chance is modelled on the clock of time since progression."""
    weighting = _weighting(setting, confounders, "time-since-progression", False, truncate, variance)
    whole = Periods.of(setting, None, cuts=np.empty((setting.n, 0)))
    rows = until_the_switch(setting, whole.subset(~whole.after), shares_code=False)  # a row for each patient
    models, described = reset_models(setting, weighting.arms, confounders)
    data = weighted_data(setting, weighting, rows, models, further=[])
    with explaining_divergence(with_time_since=False, with_strata=bool(strata_of(setting).any()), instead=()):
        estimates = _estimate(setting, data)
    weighted = ByDeath(setting, data, estimates.aux.weights)
    checks = _checks(setting, weighting, rows, weighted, estimates.aux, within_strata=False, instead=())
    adjustment = Reweighted.by_death(setting, data, estimates.aux.weights, weighted)
    return _parts(setting, data, estimates, weighted, adjustment, described, checks, bootstrap)


def _weighting(
    setting: Setting,
    confounders: Covariates,
    predictors: str | None,
    stabilised: bool,
    truncate: float | None,
    variance: str,
) -> AskedWeights:
    if predictors is None:
        predictors = "baseline" if setting.progression is None and confounders else "time-since-progression"
    check(predictors=predictors, variance=variance, truncate=truncate)
    if predictors != "baseline" and setting.progression is None:
        raise CannotRun(NEEDS_PROGRESSION)
    arms = setting.switching_arms()
    note_same_day_confounders(setting, confounders)
    if predictors == "baseline" and not confounders:  # which may hold progression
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


def _by_logistic_models(
    setting: Setting, weighting: AskedWeights, rows: OutcomeRows, after: Flags
) -> tuple[WeightedData, eq.Estimates, Described]:
    """`after` marks the outcome model's units that lie after a switch."""
    switches, described = decisions(setting, weighting, rows.periods)
    if weighting.terms_of_progression:
        warn_of_unseen_progression(rows.periods, weighting.progression)
    further = [after]
    if len(weighting.arms) == 2:
        further.append(after & setting.experimental[rows.owner])
    data = weighted_data(setting, weighting, rows, switches, further)
    with explaining_divergence(with_time_since=False, with_strata=bool(strata_of(setting).any())):
        return data, _estimate(setting, data), described


def _checks(
    setting: Setting,
    weighting: AskedWeights,
    rows: OutcomeRows,
    weighted: WeightedRows,
    found: Found,
    within_strata: bool,
    instead: Advice = TRY_RESET,
) -> dict[str, float]:
    if found.weights.limit:
        cause = "A switch model was taken in the limit: some of its terms are aliased, or tell who does not switch."
        warn(cause, eq.LimitWarning, subject="switch model")
    checks = check_weights(weighting.arms, weighted, instead)
    return checks | check_handed_on(setting, weighting.arms, rows.periods, found.weights.by_row, within_strata, instead)


def _parts(
    setting: Setting,
    data: WeightedData,
    estimates: eq.Estimates,
    weighted: WeightedRows,
    adjustment: Reweighted,
    described: Described,
    checks: dict[str, float],
    bootstrap: int | None,
) -> RatioParts:
    found: Found = estimates.aux
    inference = Inference(se=float(estimates.se), kind="robust")
    if bootstrap:  # the sandwich is sound, so there is none by default
        warm = _for_replicates(setting, data, found)
        draws = resampled(weighted_replicate, warm, setting.drawing, bootstrap, setting.seed, setting.device)
        inference = bootstrap_inference(draws)
    return RatioParts(
        setting=setting,
        log_hr=float(estimates.params),
        inference=inference,
        adjusted=weighted.brief,
        adjustment=adjustment,
        estimates=estimates,
        checks=checks,
        weighting=WeightingParts(
            rows=weighted,
            switch_models=coefficient_table(described, found.weights.coefficients),
            equation=weighted_equation,
            data=data,
        ),
    )


def _for_replicates(setting: Setting, data: WeightedData, found: Found) -> WeightedData:
    """They search from the estimates, unless those are a limit, which lies too far out."""
    value, _, dropped = found.weights.coefficients
    switch_start = None
    if isinstance(data.switches, SwitchHazards):
        is_limit = np.any(dropped * data.switches.models.columns, axis=1, keepdims=True)
        switch_start = np.where(is_limit | dropped, 0.0, value)
    return dataclasses.replace(
        data,
        start=np.where(found.dropped, 0.0, found.coefficients),
        switch_start=switch_start,
        efron=np.array(float(efron_in_replicates(setting))),
    )


def _estimate_steep_if_needed(setting: Setting, data: WeightedData) -> tuple[WeightedData, eq.Estimates]:
    try:
        return data, _estimate(setting, data)
    except eq.ConvergenceError:
        switches = data.switches
        if not isinstance(switches, SwitchHazards) or len(data.patient) * len(switches.rows.clock) > MOST_CELLS:
            raise
    steep = dataclasses.replace(data, switches=dataclasses.replace(switches, steep=True))
    return steep, _estimate(setting, steep)


def _estimate(setting: Setting, data: WeightedData) -> eq.Estimates:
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
