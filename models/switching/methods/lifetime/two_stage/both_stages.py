"""Run two-stage estimation, simple or by g-estimation, from the secondary baseline to the hazard ratio's interval."""

import dataclasses
import functools

from .....data.covariates.design import Covariates
from .....options.declared import check
from ....core.bootstrap import Resampling
from ....core.result import Interval
from ....core.setting import Setting
from ....summaries.hazard_ratio.hazard_ratio_method import hazard_ratio_method
from ....summaries.hazard_ratio.ratio_parts import PsiStatistic, RatioParts
from ..counterfactual_ratio import bootstrapped
from ..psi_search import reach_of
from .first_stage import fit_by_regression, regression_samples, regression_table, replicate_by_regression
from .first_stage_by_g_estimation import (
    fit_by_g_estimation,
    g_estimation_samples,
    g_estimation_table,
    replicate_by_g_estimation,
)
from .first_stage_table import FirstStageCovariates
from .second_stage import fit_second_stage
from .secondary_baseline import secondary_baseline


@hazard_ratio_method
def two_stage(
    setting: Setting,
    *,
    bootstrap: int | None = None,
    recensor: bool = True,
    first_stage: Covariates = None,
    confounders: Covariates = None,
    time_to_progression: bool = True,
    from_switch: bool = False,
    offset: float | None = None,
    distribution: str = "weibull",
    early_switches: str | None = None,
) -> RatioParts:
    """Fit the simple method. ψ is from an accelerated failure time model of the time after progression."""
    check(distribution=distribution)
    baseline = secondary_baseline(
        setting,
        recensor=recensor,
        first_stage=first_stage,
        confounders=confounders,
        time_to_progression=time_to_progression,
        offset=offset,
        early_switches=early_switches,
        from_switch=from_switch,
    )
    data = baseline.with_samples(regression_samples(setting, baseline))
    data = dataclasses.replace(data, distribution=distribution)
    estimates = fit_by_regression(setting, data, baseline.arms)
    parts = fit_second_stage(setting, baseline, data, estimates, find_psis=replicate_by_regression, may_jump=False)
    parts = parts.with_checks({f"{arm}_first_stage_aic": estimate.aic for arm, estimate in estimates.items()})
    covariates = FirstStageCovariates(first_stage, confounders, time_to_progression)
    parts = parts.with_stretching(first_stage=functools.partial(regression_table, setting, data, estimates, covariates))
    baseline.timing.check_waits()
    return _with_interval(parts, setting.resampling(bootstrap))


@hazard_ratio_method
def two_stage_g(
    setting: Setting,
    *,
    bootstrap: int | None = None,
    recensor: bool = True,
    first_stage: Covariates = None,
    confounders: Covariates = None,
    time_to_progression: bool = True,
    offset: float | None = None,
    search: Interval = (-2.0, 2.0),
    early_switches: str | None = None,
) -> RatioParts:
    """Fit by g-estimation. ψ is where the counterfactual time after progression no longer predicts the switch."""
    baseline = secondary_baseline(
        setting,
        recensor=recensor,
        first_stage=first_stage,
        confounders=confounders,
        time_to_progression=time_to_progression,
        offset=offset,
        early_switches=early_switches,
        from_switch=True,
    )
    data = baseline.with_samples(g_estimation_samples(setting, baseline), reach_of(search))
    estimates = fit_by_g_estimation(setting, data, baseline.arms, search)
    parts = fit_second_stage(setting, baseline, data, estimates, find_psis=replicate_by_g_estimation, may_jump=True)
    covariates = FirstStageCovariates(first_stage, confounders, time_to_progression)
    table = functools.partial(g_estimation_table, setting, data, baseline.arms, covariates)
    parts = parts.with_stretching(statistic=PsiStatistic.Z, first_stage=table)
    return _with_interval(parts, setting.resampling(bootstrap))


def _with_interval(parts: RatioParts, resampling: Resampling | None) -> RatioParts:
    """Return the parts with the bootstrap's interval. Without a bootstrap they keep Cox's, which is too narrow."""
    if resampling is None:
        return parts
    parts, _psis = bootstrapped(parts, resampling)
    return parts
