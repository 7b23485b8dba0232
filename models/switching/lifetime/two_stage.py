"""Two-stage estimation, simple and by g-estimation."""

import dataclasses
import operator

import jax
import numpy as np

import eqsolve as eq

from ...arrays import Flags, Floats
from ...data.design import Covariates
from ...devices import Devices
from ...messages import warn
from ...sentences import Duration, Sentence
from ...survival.padding import coarse_size, padded
from ..analysis import Interval
from ..method import NEEDS_PROGRESSION, CannotRun
from ..ratios.outcome import NORMAL, OutcomeData, Resampling, bootstrap_inference
from ..ratios.periods import Periods
from ..ratios.result import Acceleration, Parts
from ..ratios.setting import Setting, standardised
from ..ratios.spacing import recording_step
from .acceleration import Searched, adjusted_parts, roots_of, search_grid
from .two_stage_equations import (
    Patients,
    Stage,
    TwoStageData,
    counterfactual,
    g_equation,
    g_replicate,
    g_statistic,
    simple_first_stage,
    simple_replicate,
)

_LONG_WAIT = 0.1  # of the time that switchers are followed after progression


@dataclasses.dataclass
class _Fitted:
    """ψ as minus the coefficient of switching."""

    psi: float
    se: float
    roots: list[float]

    def interval(self) -> Interval:
        return self.psi - NORMAL * self.se, self.psi + NORMAL * self.se

    def statistic(self, psi: Floats) -> Floats:
        return (self.psi - psi) / self.se


def two_stage(
    method: str,
    setting: Setting,
    efron: bool,
    resampling: Resampling | None,
    *,
    recensor: bool = True,
    first_stage: Covariates = None,
    confounders: Covariates = None,
    time_to_progression: bool = True,
    from_switch: bool = False,
    offset: float | None = None,
    search: Interval = (-2.0, 2.0),
) -> Parts:
    if setting.progression is None:
        raise CannotRun(NEEDS_PROGRESSION)
    by_g, arms, time = method == "two-stage-g", setting.switching_arms(), setting.time
    onset = np.minimum(setting.progression, setting.switch)
    has_onset = np.isfinite(onset)
    if offset is None:
        offset = recording_step(np.append(setting.trial.time, onset[has_onset]))
    baseline, switch = np.where(has_onset, onset - offset, time), np.where(setting.switched, setting.switch, time)
    periods = Periods.of(setting, confounders)
    x = (
        setting.x
        if first_stage is None
        else standardised(setting.follow_up.covariates(first_stage, setting.stratum)[0])
    )
    strata_effects = setting.strata_effects("first stage")
    x = np.column_stack([x, strata_effects, *[standardised(np.minimum(onset, time))] * time_to_progression])
    at_onset = periods.confounders[periods.start <= np.minimum(onset, time)[periods.patient]]
    latest = np.cumsum(np.bincount(periods.patient, periods.start <= np.minimum(onset, time)[periods.patient])) - 1
    cut_off = setting.recensoring_times(recensor)
    patients = Patients(
        time,
        setting.event * 1.0,
        np.where(np.any([setting.in_arm(arm) for arm in arms], axis=0), cut_off, np.inf),
        baseline,
        np.where(setting.switched, switch - offset if by_g or from_switch else baseline, time),
        switch,
        setting.switched * 1.0,
        setting.experimental,
        np.column_stack([x, at_onset[latest.astype(int)]]),
        OutcomeData.of(setting, efron),
        float(np.abs(search).max()),
    )
    if by_g:
        deciding = periods.subset(periods.decisions & (periods.stop >= onset[periods.patient]))
        stages = _decision_stages(setting, arms, deciding, x)
    else:
        stages = _weibull_stages(setting, arms, time > baseline)
    together = jax.tree.map(lambda *arrays: np.stack(arrays), *stages)
    data = TwoStageData(patients, together, np.array(arms) == "experimental")
    found = _by_g_estimation(data, arms, search, setting.device) if by_g else _by_weibull(data, arms, setting.device)

    def times(psi: dict[str, float]) -> tuple[Floats, Flags]:
        time, event = counterfactual(sum(setting.in_arm(arm) * value for arm, value in psi.items()), patients, np)
        return time, event > 0

    parts = adjusted_parts(setting, times, found, efron, cut_off, stepped=by_g)
    parts = dataclasses.replace(parts, checks=parts.checks | _waits(setting, arms, onset, warning=not by_g))
    if resampling is None:
        return parts
    draws = resampling.draws(g_replicate if by_g else simple_replicate, data, setting)
    return dataclasses.replace(parts, inference=bootstrap_inference(draws))


def _weibull_stages(setting: Setting, arms: list[str], has_baseline: Flags) -> list[Stage]:
    room, stages = max(int(setting.in_arm(arm).sum()) for arm in arms), []
    for arm in arms:
        members = setting.in_arm(arm) & has_baseline
        if len(set(setting.switched[members & setting.event])) < 2:
            raise CannotRun(f"After progression in the {arm} arm, deaths are needed both with and without a switch.")
        stages.append(Stage(padded(np.flatnonzero(members), None, room), padded(np.ones(members.sum()), 0.0, room)))
    return stages


def _by_weibull(data: TwoStageData, arms: list[str], device: Devices) -> dict[str, Acceleration]:
    failure = "The effect of switching cannot be told from the first stage's covariates and strata. Use fewer."
    try:
        psi, se = eq.evaluate(simple_first_stage, data, pad=True, device=device)
    except eq.ConvergenceError as error:
        raise eq.ConvergenceError(f"The first stage's Weibull model has no finite fit. {failure}") from error
    if not np.isfinite([psi, se]).all():
        raise eq.NoRootError(failure)
    return {arm: _Fitted(float(psi[k]), float(se[k]), [float(psi[k])]) for k, arm in enumerate(arms)}


def _by_g_estimation(data: TwoStageData, arms: list[str], search: Interval, device: Devices) -> dict[str, Acceleration]:
    found: dict[str, Acceleration] = {}
    for k, arm in enumerate(arms):
        own = TwoStageData(data.patients, jax.tree.map(operator.itemgetter(k), data.stages), data.arms[k])
        roots = roots_of(g_equation, own, search_grid(search, 0.04), 80, f"the {arm} arm's ψ", device)
        found[arm] = Searched(roots[0], sorted(roots), g_statistic, own, search, device, refine=40)
    return found


def _decision_stages(setting: Setting, arms: list[str], rows: Periods, x: Floats) -> list[Stage]:
    by_arm = [rows.subset(setting.in_arm(arm)[rows.patient]) for arm in arms]
    room = coarse_size(max(len(own.patient) for own in by_arm))
    # Room for a whole arm, since a bootstrap sample's tied events are counted in it.
    members_room = max(int(setting.in_arm(arm).sum()) for arm in arms)
    stages = []
    for arm, own in zip(arms, by_arm, strict=True):
        if own.switch.all():
            raise CannotRun(f"In the {arm} arm everyone switched at once, so none can be compared.")
        member, owner = np.unique(own.patient, return_inverse=True)
        design = np.column_stack([np.ones(len(owner)), x[own.patient], own.confounders])
        by_row = [padded(owner, None, room), padded(np.ones(len(owner)), 0.0, room)]
        by_row += [padded(one, None, room) for one in (own.switch * 1.0, own.stop, design)]
        stages.append(
            Stage(padded(member, None, members_room), padded(np.ones(len(member)), 0.0, members_room), *by_row)
        )
    return stages


def _waits(setting: Setting, arms: list[str], onset: Floats, warning: bool) -> dict[str, float]:
    """The median time from progression to the switch. For the simple method it is immortal time."""
    waits = {}
    for arm in arms:
        own = setting.in_arm(arm) & setting.switched
        waits[f"{arm}_median_wait"] = wait = float(np.median(setting.switch[own] - onset[own]))
        if warning and wait > _LONG_WAIT * np.median(setting.time[own] - onset[own]):
            warn(
                Sentence(
                    "In the {} arm, switchers waited a median time of {} after progression. They had to "
                    "survive that long, which exaggerates the effect of switching.",
                    arm,
                    Duration(wait),
                ),
                subject="wait",
                remedy="Prefer two-stage-g.",
            )
    return waits
