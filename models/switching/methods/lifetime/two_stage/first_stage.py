"""The first stage of simple two-stage estimation (Latimer and colleagues, 2017).

In each arm with switches, an accelerated failure time model is fitted to the time from the secondary baseline, T − B.
ψ is minus its coefficient of ever switching.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from .....arrays import Array, Floats
from .....options.level import critical_value
from .....survival.aft import AftEffect, aft_coefficients, aft_effect
from ....core.method import CannotRun
from ....core.result import Interval
from ....core.setting import Setting
from .first_stage_table import FirstStageCovariates, FirstStageTerm, first_stage_table
from .secondary_baseline import FirstStageSample, SecondaryBaseline, TwoStageData

_Found = TypeVar("_Found")


@dataclasses.dataclass(kw_only=True)
class RegressionPsi:
    """One arm's ψ, as minus the coefficient of switching.

    Attributes:
        psi: The estimate.
        se: Its standard error, from the model's own information.
        aic: Akaike's criterion of the model.
        roots: The estimate alone, since there is no search that could find others.
        level: The confidence level.
    """

    psi: float
    se: float
    aic: float
    roots: list[float]
    level: float

    def interval(self) -> Interval:
        """Return Wald's interval."""
        half_width = critical_value(self.level) * self.se
        return self.psi - half_width, self.psi + half_width

    def statistic(self, psi: Floats) -> Floats:
        """Return Wald's statistic for each `psi`."""
        return (self.psi - psi) / self.se


def regression_samples(setting: Setting, baseline: SecondaryBaseline) -> list[FirstStageSample]:
    """Return, for each arm with switches, the patients who are followed past their secondary baseline."""
    is_eligible = (setting.time > baseline.patients.baseline) & ~baseline.timing.left_out
    samples = []
    for arm in baseline.arms:
        is_member = setting.in_arm(arm) & is_eligible
        dead_had_switched = setting.switched[is_member & setting.event]
        if dead_had_switched.all() or not dead_had_switched.any():
            raise CannotRun(f"After progression in the {arm} arm, deaths are needed both with and without a switch.")
        members = baseline.select_members(setting, np.flatnonzero(is_member))
        samples.append(FirstStageSample(patient=members.rows, counted=members.counted))
    return samples


def fit_by_regression(setting: Setting, data: TwoStageData, arms: list[str]) -> dict[str, RegressionPsi]:
    """Fit the first stage, and return each arm's ψ."""
    failure = "The effect of switching cannot be told from the first stage's covariates and strata. Use fewer."
    try:
        effects = eq.evaluate(_effects_of_switching, data, pad=True, device=setting.device)
    except eq.ConvergenceError as error:
        raise eq.ConvergenceError(
            f"The first stage's {data.distribution} model has no finite fit. {failure}"
        ) from error
    if not np.isfinite(effects).all():
        raise eq.NoRootError(failure)
    estimates = {}
    for arm, (effect, se, aic) in zip(arms, np.transpose(effects).tolist(), strict=True):
        estimates[arm] = RegressionPsi(psi=-effect, se=se, aic=aic, roots=[-effect], level=setting.level)
    return estimates


def regression_table(
    setting: Setting, data: TwoStageData, estimates: dict[str, RegressionPsi], covariates: FirstStageCovariates
) -> pd.DataFrame:
    """Return each arm's coefficients, which are log ratios of the time from the secondary baseline."""
    coef, se = map(np.array, eq.evaluate(_coefficients, data, pad=True, device=setting.device))
    # This second fit may differ from the first in the last digit, and the table must show the very ψ that was used.
    coef[:, 0] = [-estimate.psi for estimate in estimates.values()]
    return first_stage_table(list(estimates), [FirstStageTerm("switched"), *covariates.terms(setting)], coef, se)


def replicate_by_regression(data: TwoStageData, w: Array) -> Array:
    """Return a replicate's ψ for each arm with switches."""
    return -_effects_of_switching(data, w).effect


def _effects_of_switching(data: TwoStageData, w: Array) -> AftEffect:
    """Return each arm's effect of switching, which is −ψ, on the time from the secondary baseline."""
    return _in_each_arm(aft_effect, data, w)


def _coefficients(data: TwoStageData, w: Array) -> tuple[Array, Array]:
    """Return the coefficients and their standard errors, each as (arms, columns)."""
    return _in_each_arm(aft_coefficients, data, w)


def _in_each_arm(fit: Callable[..., _Found], data: TwoStageData, w: Array) -> _Found:
    """Return what `fit` finds in each arm's model, whose first column is the switch."""

    def of_arm(sample: FirstStageSample) -> _Found:
        members, counts = sample.members(data.patients, w)
        x = jnp.column_stack([members.switched, members.x])
        return fit(x, members.time - members.baseline, members.event, counts, data.distribution)

    found: _Found = eq.each(of_arm, data.samples)
    return found
