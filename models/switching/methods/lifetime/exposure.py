"""For how long each patient counts as on the experimental treatment."""

from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ....arrays import Flags, Floats
from ....messages import DataWarning, Message, listed, warn
from ....options.declared import RPSFTM_EXPOSURES
from ....sentences import Sentence
from ...core.observed_follow_up import ObservedFollowUp

_IN_WORDS = {
    "treatment-group": "The experimental arm is taken to be on its treatment throughout.",
    "on-treatment": "The experimental treatment is taken to act only until its discontinuation.",
}


class Exposure(NamedTuple):
    on: Floats
    off: Floats
    departs: Flags  # from the assigned treatment


def check_exposure(exposure: str, discontinuation: str | None) -> None:
    if not (isinstance(exposure, str) and exposure in RPSFTM_EXPOSURES):
        remedy = Sentence("Choose from {} for {option.exposure}.", listed(map(repr, RPSFTM_EXPOSURES)))
        raise eq.DataError(Message(f"{exposure!r} is not a known exposure of RPSFTM.", remedy))
    if (exposure == "on-treatment") != bool(discontinuation):
        raise eq.DataError(
            Sentence("The exposure 'on-treatment' and {option.discontinuation}, its column of times, go together.")
        )


def exposure_of(follow_up: ObservedFollowUp, exposure: str, discontinuation: str | None) -> Exposure:
    check_exposure(exposure, discontinuation)
    control, time = follow_up.control, follow_up.time
    stopped = _discontinuations(follow_up, discontinuation) if discontinuation else np.inf
    as_assigned, other = follow_up.times_by_treatment(stopped)
    on = np.where(control, other, time if exposure == "treatment-group" else as_assigned)
    departs = np.where(control, on > 0, on < time)
    if exposure == "switches":
        departs |= np.isfinite(follow_up.switches[:, 0])
    return Exposure(on=on, off=time - on, departs=departs)


def note_exposure(exposure: str, subject: str) -> None:
    if exposure in _IN_WORDS:
        warn(_IN_WORDS[exposure], subject=subject, severity="note")


def _discontinuations(follow_up: ObservedFollowUp, column: str) -> Floats:
    """When each patient stopped the experimental treatment; infinity for never."""
    trial, switch = follow_up.trial, follow_up.switches[:, 0]
    stopped = trial.columns.times(column)
    given = np.isfinite(stopped)
    if given.any() and (stopped > trial.time)[given].mean() > 0.5:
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
