"""What both kinds of two-stage estimation start from: each patient's secondary baseline, and the covariates there.

The secondary baseline B is progression, or a switch that comes before it. Patients are taken to be at a like stage of
their disease there, so that those who switch can be compared with those who do not.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .....arrays import AnyArray, Array, Floats, Ints, Shared, record
from .....data.covariates.design import Covariates
from .....options.declared import check
from .....survival.risk_sets import layout
from ....core.method import NEEDS_PROGRESSION, CannotRun
from ....core.periods import Periods
from ....core.setting import Setting, standardised
from ....core.time_spacing import recording_step
from ....summaries.hazard_ratio.outcome_model import OutcomeData
from .switch_timing import SwitchTiming


@record
class TwoStagePatients:
    """What both stages need of each patient.

    Attributes:
        time: T, the end of follow-up.
        event: 1 if it ends in death.
        cut_off: C, the time at which follow-up would have ended anyway; infinite where there is no recensoring.
        baseline: B; or T for a patient who has none.
        shrunk_from: The time from which ψ acts: B or the switch. It is T for a patient who did not switch.
        switch_time: The time of the switch, or else T.
        switched: 1 for a patient who switched.
        experimental: Whether the patient is in the experimental arm.
        x: The simple method's first-stage covariates, with the confounders as they stood at progression.
        outcome: The arm, covariates and strata of the second stage.
        reach: For g-estimation, how far from 0 a replicate searches for ψ.
    """

    time: AnyArray
    event: AnyArray
    cut_off: AnyArray
    baseline: AnyArray
    shrunk_from: AnyArray
    switch_time: AnyArray
    switched: AnyArray
    experimental: AnyArray
    x: AnyArray
    outcome: OutcomeData
    reach: float


@record
class SwitchDecisionRows:
    """The padded rows of g-estimation: one arm's periods, from progression on, at whose ends a patient could switch.

    Attributes:
        member: The position of the row's patient among the first stage's members.
        counted: 1, or 0 for padding.
        switch: 1 if the row ends in the switch.
        stop: The time at which it ends.
        x: The intercept, the first stage's covariates, and the row's confounders.
    """

    member: AnyArray
    counted: AnyArray
    switch: AnyArray
    stop: AnyArray
    x: AnyArray


@record
class FirstStageSample:
    """The patients from whom one arm's ψ is estimated, who are called its members. They are padded.

    Attributes:
        patient: Each member's number in the trial.
        counted: 1, or 0 for padding.
        decisions: For g-estimation, the members' chances to switch.
    """

    patient: AnyArray
    counted: AnyArray
    decisions: SwitchDecisionRows | None = None

    def members(self, patients: TwoStagePatients, w: Array) -> tuple[TwoStagePatients, Array]:
        """Return the members' own data and case weights, from those of the whole trial."""
        own = jax.tree.map(lambda field: field[self.patient] if field.ndim else field, patients)
        return own, w[self.patient] * self.counted


@record
class TwoStageData:
    """The data of both stages, for the estimate and for a replicate.

    Attributes:
        patients: The whole trial.
        samples: The first stage's sample of each arm with switches, stacked along a leading axis. For the equation of
            one arm's ψ, that arm's alone.
        is_experimental: Whether each of those arms is the experimental one.
        distribution: That of the simple method's first stage.
    """

    patients: TwoStagePatients
    samples: Shared[FirstStageSample]
    is_experimental: Shared[AnyArray]
    distribution: Shared[str] = "weibull"


class SecondaryBaseline(NamedTuple):
    """The trial as it stands at the secondary baseline, on the host.

    Attributes:
        arms: The names of the arms with switches.
        onset: Each patient's progression, or a switch that comes before it; infinite for neither.
        timing: When the switches came, against progression.
        periods: The follow-up, cut wherever a patient could switch.
        x: The first stage's covariates, without the confounders.
        cut_off: Each patient's cut-off, in either arm; infinite without recensoring.
        patients: The same trial as the equations take it.
    """

    arms: list[str]
    onset: Floats
    timing: SwitchTiming
    periods: Periods
    x: Floats
    cut_off: Floats
    patients: TwoStagePatients

    def select_members(self, setting: Setting, patients: Ints) -> layout.Selection:
        """Return these patients as one arm's members. The axis allows for the largest arm, so that the arms stack."""
        sizes = [int(setting.in_arm(arm).sum()) for arm in self.arms]
        return layout.select(patients, like=max(setting.least_lengths.arm, *sizes))

    def with_samples(self, samples: list[FirstStageSample], reach: float = 0.0) -> TwoStageData:
        """Return the equations' data, given the first stage's sample of each of `arms`."""
        return TwoStageData(
            patients=dataclasses.replace(self.patients, reach=reach),
            samples=jax.tree.map(lambda *by_arm: np.stack(by_arm), *samples),
            is_experimental=np.array(self.arms) == "experimental",
        )


def secondary_baseline(
    setting: Setting,
    *,
    recensor: bool,
    first_stage: Covariates,
    confounders: Covariates,
    time_to_progression: bool,
    offset: float | None,
    early_switches: str | None,
    from_switch: bool,
) -> SecondaryBaseline:
    """Check that two-stage estimation can run, and find each patient's secondary baseline."""
    check(offset=offset)
    if setting.progression is None:
        raise CannotRun(NEEDS_PROGRESSION)
    arms = setting.switching_arms()
    timing = SwitchTiming(setting, arms, early_switches)
    timing.check_early_switches()

    time = setting.time
    onset = np.minimum(setting.progression, setting.switch)
    has_onset = np.isfinite(onset)
    # B lies one step before the onset, so that a patient who dies on that day still has some time after it.
    if offset is None:
        offset = recording_step(np.append(setting.trial.time, onset[has_onset]))
    baseline = np.where(has_onset, onset - offset, time)
    switch_time = np.where(setting.switched, setting.switch, time)
    effect_begins = switch_time - offset if from_switch else baseline

    periods = Periods.of(setting, confounders)
    onset_or_end = np.minimum(onset, time)
    x = _baseline_columns(setting, first_stage)
    if time_to_progression:
        x = np.column_stack([x, standardised(onset_or_end)])

    cut_off = setting.recensoring_times(recensor)
    in_switching_arm = np.any([setting.in_arm(arm) for arm in arms], axis=0)
    patients = TwoStagePatients(
        time=time,
        event=setting.event.astype(float),
        cut_off=np.where(in_switching_arm, cut_off, np.inf),
        baseline=baseline,
        shrunk_from=np.where(setting.switched, effect_begins, time),
        switch_time=switch_time,
        switched=setting.switched.astype(float),
        experimental=setting.experimental,
        x=np.column_stack([x, _confounders_at(periods, onset_or_end)]),
        outcome=OutcomeData.of(setting),
        reach=0.0,
    )
    return SecondaryBaseline(
        arms=arms, onset=onset, timing=timing, periods=periods, x=x, cut_off=cut_off, patients=patients
    )


def _baseline_columns(setting: Setting, first_stage: Covariates) -> Floats:
    """Return the first stage's own covariates, or else the outcome model's, followed by the strata."""
    x = setting.x
    if first_stage is not None:
        own, _names = setting.follow_up.covariates(first_stage, setting.stratum)
        x = standardised(own)
    return np.column_stack([x, setting.strata_effects("first stage")])


def _confounders_at(periods: Periods, times: Floats) -> Floats:
    """Return each patient's confounders at their own time, from the last period that has begun by then."""
    has_begun = periods.start <= times[periods.patient]
    begun_by_patient = np.bincount(periods.patient, weights=has_begun)
    latest = np.cumsum(begun_by_patient).astype(int) - 1
    return periods.confounders[has_begun][latest]
