"""For how long each patient counts as on the experimental treatment, under the option `exposure`.

With "switches" the recorded switches decide. With "treatment-group" the experimental arm counts as on its treatment
throughout. With "on-treatment" the time on treatment also ends at the patient's discontinuation.
"""

from typing import NamedTuple

import numpy as np

import eqsolve as eq

from .....arrays import Flags, Floats
from .....messages import DataWarning, Message, listed, warn
from .....options.declared import RPSFTM_EXPOSURES
from .....sentences import Sentence
from ....core.observed_follow_up import ObservedFollowUp

_IN_WORDS = {
    "treatment-group": "The experimental arm is taken to be on its treatment throughout.",
    "on-treatment": "The experimental treatment is taken to act only until its discontinuation.",
}


class TimeOnTreatment(NamedTuple):
    """Each patient's follow-up, divided by treatment.

    Attributes:
        on: The time on experimental treatment.
        off: The rest of follow-up.
        departs: Whether the patient departs from the assigned treatment.
    """

    on: Floats
    off: Floats
    departs: Flags


def check_exposure(exposure: str, discontinuation: str | None) -> None:
    """Raise unless the exposure is known, and has a column of discontinuations just if it needs one."""
    if not (isinstance(exposure, str) and exposure in RPSFTM_EXPOSURES):
        remedy = Sentence("Choose from {} for {option.exposure}.", listed(map(repr, RPSFTM_EXPOSURES)))
        raise eq.DataError(Message(f"{exposure!r} is not a known exposure of RPSFTM.", remedy))
    if (exposure == "on-treatment") != bool(discontinuation):
        raise eq.DataError(
            Sentence("The exposure 'on-treatment' and {option.discontinuation}, its column of times, go together.")
        )


def time_on_treatment(follow_up: ObservedFollowUp, exposure: str, discontinuation: str | None) -> TimeOnTreatment:
    """Divide each patient's follow-up into the time on experimental treatment and the time off it."""
    check_exposure(exposure, discontinuation)
    control = follow_up.control
    time = follow_up.time
    stopped = _discontinuations(follow_up, discontinuation) if discontinuation else np.inf
    on_assigned, on_other = follow_up.times_by_treatment(stopped)
    in_experimental_arm = time if exposure == "treatment-group" else on_assigned
    on = np.where(control, on_other, in_experimental_arm)
    departs = np.where(control, on > 0, on < time)
    if exposure == "switches":
        # A switch counts even if no follow-up comes after it.
        departs |= np.isfinite(follow_up.switches[:, 0])
    return TimeOnTreatment(on=on, off=time - on, departs=departs)


def note_exposure(exposure: str, subject: str) -> None:
    """Note what the exposure assumes, unless it is the default."""
    if exposure in _IN_WORDS:
        warn(_IN_WORDS[exposure], subject=subject, severity="note")


def _discontinuations(follow_up: ObservedFollowUp, column: str) -> Floats:
    """Return when each patient stopped the experimental treatment, or infinity. Warn of times that look mistaken."""
    trial = follow_up.trial
    switch = follow_up.switches[:, 0]
    stopped = trial.columns.times(column)
    given = np.isfinite(stopped)
    is_after_follow_up = (stopped > trial.time)[given]
    if is_after_follow_up.sum() > given.sum() / 2:
        warn(
            f"Column {column!r} is after the end of follow-up for most patients who have a value, so their "
            "discontinuation does not count.",
            DataWarning,
            subject=column,
            remedy="Give it in the unit of the trial's other times, and counted from the same origin.",
            severity="serious",
        )
    too_early = follow_up.control & np.isfinite(switch) & (stopped <= switch)
    if too_early.any():
        warn(
            f"Column {column!r} is not after the switch for {too_early.sum()} control patients who switched (id "
            f"{listed(trial.columns.patient_ids()[too_early])}). It is taken as the end of their control "
            "treatment, so they count as on experimental treatment from the switch to the end of follow-up.",
            DataWarning,
            subject=column,
            remedy="For those who switch, give the time at which they stopped the experimental treatment.",
        )
    return np.where(too_early, np.inf, stopped)
