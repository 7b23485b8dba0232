"""The assumptions that a trial's data can show to be false, with counts of the patients who break them.

These checks are our own addition to the methods. They fit no model, so that every fit can afford them.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...data.arms import ARMS
from ...messages import Advice, warn
from ...sentences import Sentence
from .dropout import dropped_out
from .observed_follow_up import ObservedFollowUp

_MANY = 0.1  # A check fails only if more than this share break the assumption.
# An excess counts only beyond so many standard deviations, which chance gives in under one arm of a thousand.
_BEYOND_CHANCE = 3.3
_ADJUST = "Prefer a method that adjusts for switching."


def are_many(count: float, among: float) -> bool:
    """Say whether so many patients are enough to fail a check."""
    return bool(count > _MANY * among)


def check_survival_to_the_switch(follow_up: ObservedFollowUp) -> None:
    """Fail an analysis that leaves out the switchers, if many had to survive in order to become one."""
    switch = follow_up.switches[:, 0]
    for arm, own in zip(ARMS, follow_up.arms, strict=True):
        survivors = int(np.sum(own & np.isfinite(switch) & (switch > 0)))
        if are_many(survivors, own.sum()):
            template = "{} of the {} arm's {} patients are left out for a switch that they had to survive until."
            warn(Sentence(template, survivors, arm, own.sum()), subject="assumption", remedy=_ADJUST)


def check_switches_ignore_progression(follow_up: ObservedFollowUp, remedy: Advice = _ADJUST) -> None:
    """Fail a method that takes the switch to be unrelated to progression, if for many switches it is not."""
    switch = follow_up.switches[:, 0]
    end = np.minimum(switch, follow_up.time)
    for arm, found in _after_progression(follow_up, end, np.isfinite(switch)).items():
        if found.is_beyond_chance and are_many(found.excess, found.events):
            cause = Sentence(
                "Switching depends on progression in the {} arm: {} of its {} switches followed it, where chance would "
                "give {:.0f}.",
                arm,
                found.observed,
                found.events,
                found.expected,
            )
            warn(cause, subject="assumption", remedy=remedy)


def check_dropout_ignores_progression(follow_up: ObservedFollowUp) -> None:
    """Fail a method that takes dropout to be uninformative, if it goes by progression for many of an arm's patients."""
    for arm, found in _after_progression(follow_up, follow_up.time, dropped_out(follow_up)).items():
        patients = getattr(follow_up.arms, arm).sum()
        if found.is_beyond_chance and are_many(found.excess, patients):
            cause = Sentence(
                "Of the {} patients who dropped out of the {} arm, {} had progressed, where chance would give {:.0f}. "
                "So dropout is informative.",
                found.events,
                arm,
                found.observed,
                found.expected,
            )
            remedy = Sentence("The SNCSTM allows for it with {sncstm.dropout_weights}.")
            warn(cause, subject="dropout", remedy=remedy)


def check_switches_last(follow_up: ObservedFollowUp) -> dict[str, float]:
    """Count those who switch back, whom a method with one effect of switching takes to stay on the new treatment."""
    switches = np.isfinite(follow_up.switches).sum(axis=1)
    checks = {}
    for arm, own in zip(ARMS, follow_up.arms, strict=True):
        switched = np.sum(switches[own] > 0)
        back = np.sum(switches[own] > 1)
        if not back:
            continue
        checks[f"{arm}_switched_back"] = float(back)
        template = "In the {} arm, {} of {} switchers switched back. They are taken to stay on the other treatment."
        warn(
            Sentence(template, arm, back, switched),
            subject="switches",
            remedy="RPSFTM and the SNCSTM follow every switch.",
            severity=None if are_many(back, switched) else "note",
        )
    return checks


class _AfterProgression(NamedTuple):
    """An arm's switches or dropouts, and how many of them came after progression.

    Attributes:
        events: The number of switches or dropouts.
        observed: How many of them came after progression.
        expected: How many would have, if progression made no difference to their hazard.
        variance: The variance of that number.
    """

    events: int
    observed: int
    expected: float
    variance: float

    @property
    def excess(self) -> float:
        return abs(self.observed - self.expected)

    @property
    def is_beyond_chance(self) -> bool:
        return bool(self.excess > _BEYOND_CHANCE * np.sqrt(self.variance))


def _after_progression(follow_up: ObservedFollowUp, end: Floats, event: Flags) -> dict[str, _AfterProgression]:
    """Compare those who have progressed with the others at risk, as the log-rank test does (Mantel and Byar)."""
    progression = follow_up.trial.progression
    if progression is None:
        return {}
    has_progressed = progression <= end
    found = {}
    for arm, own in zip(ARMS, follow_up.arms, strict=True):
        times = end[own & event]
        at_risk = _at_least(end[own], times)
        progressors = own & has_progressed
        still_to_progress = progressors.sum() - np.searchsorted(np.sort(progression[progressors]), times, "right")
        progressed_at_risk = _at_least(end[progressors], times) - still_to_progress
        share = progressed_at_risk / at_risk
        found[arm] = _AfterProgression(
            events=len(times),
            observed=int(np.sum(progressors & event)),
            expected=float(share.sum()),
            variance=float(np.sum(share * (1 - share))),
        )
    return found


def _at_least(ends: Floats, times: Floats) -> Floats:
    """Count the `ends` that are at or after each time."""
    return len(ends) - np.searchsorted(np.sort(ends), times).astype(float)
