"""Two-stage estimation, simple and by g-estimation."""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import eqsolve as eq

from ....arrays import Array, Flags, Floats
from ....data.covariates.design import Covariates
from ....options.declared import check
from ....options.level import critical_value
from ....survival.risk_sets import layout
from ...core.assumptions import check_switches_last
from ...core.bootstrap import Resampling
from ...core.method import NEEDS_PROGRESSION, CannotRun
from ...core.periods import Periods
from ...core.result import Interval
from ...core.setting import Setting, standardised
from ...core.time_spacing import recording_step
from ...summaries.hazard_ratio.outcome_model import OutcomeData
from ...summaries.hazard_ratio.ratio_parts import Acceleration, PsiStatistic, RatioParts
from ...summaries.hazard_ratio.shared_steps import hazard_ratio_method
from .acceleration import Searched, adjusted_parts, reach_of, resampled_parts, roots_of
from .early_switches import SwitchTimes
from .stretched import Stretcher
from .stretching import NEAREST_TO_ZERO, one_root, search_grid
from .two_stage_equations import (
    Patients,
    Stage,
    TwoStageData,
    counterfactual,
    g_equation,
    g_statistic,
    outcome_after,
    psis_by_g_estimation,
    psis_by_regression,
    simple_first_stage,
)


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
    """ψ is the effect of switching in an accelerated failure time model of the time after progression."""
    check(distribution=distribution)
    start = _start(
        setting, recensor, first_stage, confounders, time_to_progression, offset, early_switches, from_switch
    )
    data = dataclasses.replace(start.with_stages(_simple_stages(setting, start)), distribution=distribution)
    stretcher = _stretcher(setting, start, psis_by_regression, data)
    found = _by_regression(setting, data, start.arms)
    parts = _parts(setting, start, stretcher, dict(found), stepped=False)
    fits = {f"{arm}_first_stage_aic": one.aic for arm, one in found.items()}
    parts = parts.with_checks(fits)
    start.switch_times.check_waits()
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
    """ψ is where the counterfactual time after progression no longer predicts the switch."""
    start = _start(
        setting, recensor, first_stage, confounders, time_to_progression, offset, early_switches, from_switch=True
    )
    data = start.with_stages(_decision_stages(setting, start), reach_of(search))
    stretcher = _stretcher(setting, start, psis_by_g_estimation, data)
    parts = _parts(setting, start, stretcher, _by_g_estimation(setting, data, start.arms, search), stepped=True)
    return _with_interval(parts.with_stretching(statistic=PsiStatistic.Z), setting.resampling(bootstrap))


class _Start(NamedTuple):
    """What both methods start from."""

    arms: list[str]  # those with switches
    onset: Floats  # progression, or a switch that comes before it
    switch_times: SwitchTimes
    periods: Periods
    x: Floats  # the first stage's covariates, without the confounders
    cut_off: Floats
    patients: Patients

    def with_stages(self, stages: list[Stage], reach: float = 0.0) -> TwoStageData:
        together = jax.tree.map(lambda *arrays: np.stack(arrays), *stages)
        patients = dataclasses.replace(self.patients, reach=reach)
        return TwoStageData(patients=patients, stages=together, arms=np.array(self.arms) == "experimental")


def _start(
    setting: Setting,
    recensor: bool,
    first_stage: Covariates,
    confounders: Covariates,
    time_to_progression: bool,
    offset: float | None,
    early_switches: str | None,
    from_switch: bool,
) -> _Start:
    check(offset=offset)
    if setting.progression is None:
        raise CannotRun(NEEDS_PROGRESSION)
    arms, time = setting.switching_arms(), setting.time
    switch_times = SwitchTimes(setting, arms, early_switches)
    switch_times.check_early_switches()
    onset = np.minimum(setting.progression, setting.switch)
    has_onset = np.isfinite(onset)
    if offset is None:
        offset = recording_step(np.append(setting.trial.time, onset[has_onset]))
    baseline = np.where(has_onset, onset - offset, time)
    switch = np.where(setting.switched, setting.switch, time)
    periods = Periods.of(setting, confounders)
    x = _first_stage_columns(setting, first_stage)
    if time_to_progression:
        x = np.column_stack([x, standardised(np.minimum(onset, time))])
    cut_off = setting.recensoring_times(recensor)
    in_switching_arm = np.any([setting.in_arm(arm) for arm in arms], axis=0)
    patients = Patients(
        time=time,
        event=setting.event * 1.0,
        cut_off=np.where(in_switching_arm, cut_off, np.inf),
        baseline=baseline,
        shrunk_from=np.where(setting.switched, switch - offset if from_switch else baseline, time),
        switch_time=switch,
        switched=setting.switched * 1.0,
        experimental=setting.experimental,
        x=np.column_stack([x, _confounders_at(periods, np.minimum(onset, time))]),
        outcome=OutcomeData.of(setting),
        reach=0.0,
    )
    return _Start(
        arms=arms, onset=onset, switch_times=switch_times, periods=periods, x=x, cut_off=cut_off, patients=patients
    )


def _first_stage_columns(setting: Setting, first_stage: Covariates) -> Floats:
    x = setting.x
    if first_stage is not None:
        x = standardised(setting.follow_up.covariates(first_stage, setting.stratum)[0])
    return np.column_stack([x, setting.strata_effects("first stage")])


def _confounders_at(periods: Periods, times: Floats) -> Floats:
    """Each patient's, in the last row that has begun by then."""
    has_begun = periods.start <= times[periods.patient]
    latest = np.cumsum(np.bincount(periods.patient, has_begun)).astype(int) - 1
    return periods.confounders[has_begun][latest]


def _stretcher(
    setting: Setting, start: _Start, find_psis: Callable[[TwoStageData, Array], Array], data: TwoStageData
) -> Stretcher:
    def times(psi: Floats) -> tuple[Floats, Flags]:
        by_patient = psi @ [setting.in_arm(arm) for arm in start.arms]
        time, event = counterfactual(by_patient, start.patients, np)
        return time, event > 0

    return Stretcher(times=times, find_psis=find_psis, data=data, cut_off=start.cut_off, log_hazard_ratio=outcome_after)


def _parts(
    setting: Setting, start: _Start, stretcher: Stretcher, found: dict[str, Acceleration], stepped: bool
) -> RatioParts:
    parts = adjusted_parts(setting, stretcher, found, stepped)
    checks = start.switch_times.checks() | check_switches_last(setting.follow_up)
    return parts.with_checks(checks).with_stretching(waits=start.switch_times.waits)


def _with_interval(parts: RatioParts, resampling: Resampling | None) -> RatioParts:
    return parts if resampling is None else resampled_parts(parts, resampling)[0]


def _largest_arm(setting: Setting, arms: list[str]) -> int:
    return max(setting.least_lengths.arm, *(int(setting.in_arm(arm).sum()) for arm in arms))


def _simple_stages(setting: Setting, start: _Start) -> list[Stage]:
    stages = []
    for arm in start.arms:
        members = setting.in_arm(arm) & (setting.time > start.patients.baseline) & ~start.switch_times.left_out
        if len(set(setting.switched[members & setting.event])) < 2:
            raise CannotRun(f"After progression in the {arm} arm, deaths are needed both with and without a switch.")
        chosen = layout.select(np.flatnonzero(members), like=_largest_arm(setting, start.arms))
        stages.append(Stage(member=chosen.rows, real=chosen.counted))
    return stages


@dataclasses.dataclass(kw_only=True)
class _Fitted:
    """ψ as minus the coefficient of switching."""

    psi: float
    se: float
    aic: float
    roots: list[float]
    level: float

    def interval(self) -> Interval:
        reach = critical_value(self.level) * self.se
        return self.psi - reach, self.psi + reach

    def statistic(self, psi: Floats) -> Floats:
        return (self.psi - psi) / self.se


def _by_regression(setting: Setting, data: TwoStageData, arms: list[str]) -> dict[str, _Fitted]:
    failure = "The effect of switching cannot be told from the first stage's covariates and strata. Use fewer."
    try:
        found = eq.evaluate(simple_first_stage, data, pad=True, device=setting.device)
    except eq.ConvergenceError as error:
        raise eq.ConvergenceError(
            f"The first stage's {data.distribution} model has no finite fit. {failure}"
        ) from error
    if not np.isfinite(found).all():
        raise eq.NoRootError(failure)
    return {
        arm: _Fitted(psi=-effect, se=se, aic=aic, roots=[-effect], level=setting.level)
        for arm, (effect, se, aic) in zip(arms, np.transpose(found).tolist(), strict=True)
    }


def _decision_stages(setting: Setting, start: _Start) -> list[Stage]:
    periods = start.periods
    has_begun = periods.stop >= start.onset[periods.patient]
    deciding = periods.subset(periods.decisions & has_begun & ~start.switch_times.left_out[periods.patient])
    by_arm = [deciding.subset(setting.in_arm(arm)[deciding.patient]) for arm in start.arms]
    most_rows = max(len(own.patient) for own in by_arm)
    least_rows = setting.least_lengths.doubled_until(most_rows)
    stages = []
    for arm, own in zip(start.arms, by_arm, strict=True):
        if own.switch.all():
            raise CannotRun(f"In the {arm} arm everyone switched at once, so none can be compared.")
        member, owner = np.unique(own.patient, return_inverse=True)
        design = np.column_stack([np.ones(len(owner)), start.x[own.patient], own.confounders])
        # As for a whole arm, since a bootstrap sample's tied events are counted along this axis.
        members = layout.select(member, like=_largest_arm(setting, start.arms))
        rows, counted = layout.select(np.arange(len(owner)), like=most_rows, varies=True, least=least_rows)
        stages.append(
            Stage(
                member=members.rows,
                real=members.counted,
                owner=owner[rows],
                counted=counted,
                switch=own.switch[rows] * 1.0,
                stop=own.stop[rows],
                x=design[rows],
            )
        )
    return stages


def _by_g_estimation(
    setting: Setting, data: TwoStageData, arms: list[str], search: Interval
) -> dict[str, Acceleration]:
    found: dict[str, Acceleration] = {}
    for k, arm in enumerate(arms):
        own = dataclasses.replace(
            data, stages=jax.tree.map(operator.itemgetter(k), data.stages), arms=data.arms[k, ...]
        )
        what = f"the {arm} arm's ψ"
        roots = roots_of(g_equation, own, search_grid(search, 0.04), 80, what, setting.device)
        psi = one_root(roots, what, NEAREST_TO_ZERO)
        found[arm] = Searched(
            psi=psi, roots=roots, equation=g_statistic, data=own, search=search, setting=setting, refine=40
        )
    return found
