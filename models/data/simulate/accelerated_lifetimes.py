"""Simulated trials with accelerated failure times, and a known hazard ratio."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Floats
from ...options.counts import whole_counts
from ..trial import Trial
from .common import LEAST_RATE, MEAN_AGE, REFRACTORY_SHARE, draw_ages, draw_control_arm, draw_cut_offs, simulated_trial

# Hazards per day, for a typical patient on control treatment.
_DEATH_RATE = 1 / 500
_PROGRESSION_RATE = 1 / 300
# The hazard of switching falls at this rate per day after progression.
_SWITCH_FADING = 1 / 10


@whole_counts
def simulate_lifetimes(
    n: int = 400,
    hazard_ratio: float = 0.6,
    *,
    seed: int = 0,
    follow_up: float = 900.0,
    switching: float = 0.6,
    switcher_gain: float = 1.0,
    hidden_confounding: float = 0.0,
) -> Trial:
    """Simulate a trial, in whole days, in which control patients may switch soon after progression.

    Given `refractory` and `age`, the lifetime on control is exponential, and so is its part after progression.
    Experimental treatment stretches the time on it by 1 / `hazard_ratio`. So without switching that is the hazard
    ratio given the covariates, and its logarithm is ψ. Patients enter over the first third of the follow-up.

    Args:
        n: The number of patients.
        hazard_ratio: Of experimental over control treatment.
        seed: The same seed gives the same trial.
        follow_up: The cut-off of the first patient to enter.
        switching: The chance that a typical control patient switches after progression, if alive to do so.
        switcher_gain: What multiplies ψ for those who switch.
        hidden_confounding: How much likelier a switch is with a better prognosis that no column shows: the log ratio
            of its hazard, from the worst such prognosis to the best.
    """
    if n < 4 or not (hazard_ratio > 0 and follow_up > 0 and 0 <= switching < 1):
        raise eq.DataError(
            "Simulate at least 4 patients, with a positive hazard_ratio and follow_up, and switching below 1."
        )
    random = np.random.default_rng(seed)
    refractory = random.binomial(1, REFRACTORY_SHARE, n)
    age = draw_ages(random, n)
    control = draw_control_arm(random, n)
    risk = np.exp(0.6 * (refractory - REFRACTORY_SHARE) + 0.02 * (age - MEAN_AGE))

    # Each patient's course on control treatment. Counting progression back from death leaves both parts exponential.
    lifetime = random.exponential(size=n) / (_DEATH_RATE * risk)
    after_progression = random.exponential(size=n) / (_PROGRESSION_RATE * risk)
    progression = np.where(after_progression < lifetime, lifetime - after_progression, np.inf)

    # Among those who progress, this rank of the time left is uniform from −0.5 to 0.5.
    prognosis = 0.5 - np.exp(-after_progression * risk * (_DEATH_RATE + _PROGRESSION_RATE))
    # The hazard of switching fades, and so has a finite total. A patient who needs more than all of it never switches.
    switch_risk = np.exp(hidden_confounding * prognosis - 0.4 * (refractory - REFRACTORY_SHARE))
    total_hazard = -np.log1p(-switching) * switch_risk
    share_needed = random.exponential(size=n) / np.maximum(total_hazard, LEAST_RATE)
    would_switch = share_needed < 1
    wait = -np.log1p(-np.where(would_switch, share_needed, 0.0)) / _SWITCH_FADING
    switched = control & would_switch & (progression + wait < lifetime)
    switch = np.where(switched, progression + wait, np.inf)

    # Experimental treatment stretches the time after a switch, and all the time of the experimental arm.
    on_control = np.minimum(switch, lifetime)
    lifetime = on_control + (lifetime - on_control) / hazard_ratio**switcher_gain
    lifetime = np.where(control, lifetime, lifetime / hazard_ratio)
    progression = np.where(control, progression, progression / hazard_ratio)
    cut_off = draw_cut_offs(random, n, follow_up)

    def recorded(times: Floats) -> Floats:
        return np.where(times <= cut_off, np.ceil(times), np.nan)

    frame = pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "arm": np.where(control, "control", "experimental"),
            "time": np.minimum(np.ceil(lifetime), cut_off),
            "event": (lifetime <= cut_off).astype(int),
            "switch_time": recorded(switch),
            "progression_time": recorded(progression),
            "censor_time": cut_off,
            "refractory": refractory,
            "age": age,
        }
    )
    return simulated_trial(frame, seed)
