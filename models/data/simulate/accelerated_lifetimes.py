"""Simulated trials with accelerated failure times, and a known hazard ratio."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Floats
from ..trial import Trial
from .additive_hazards import simulated_trial

_DEATH_RATE, _PROGRESSION_RATE = 1 / 500, 1 / 300
_SWITCH_FADING = 1 / 10  # how fast the hazard of switching falls after progression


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
    """A simulated trial, in whole days, in which control patients may switch soon after progression.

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
    refractory, age = random.binomial(1, 0.3, n), np.clip(random.normal(63, 9, n), 35, 90).round(1)
    control, pace = random.permutation(n) < n // 2, np.exp(0.6 * (refractory - 0.3) + 0.02 * (age - 63))
    # Counted back from death, the time since progression leaves both parts exponential.
    lifetime, remaining = (random.exponential(size=n) / (rate * pace) for rate in (_DEATH_RATE, _PROGRESSION_RATE))
    progression = np.where(remaining < lifetime, lifetime - remaining, np.inf)
    prognosis = 0.5 - np.exp(-remaining * pace * (_DEATH_RATE + _PROGRESSION_RATE))
    total = -np.log1p(-switching) * np.exp(hidden_confounding * prognosis - 0.4 * (refractory - 0.3))
    share = random.exponential(size=n) / np.maximum(total, 1e-300)
    wait = -np.log1p(-np.where(share < 1, share, 0.0)) / _SWITCH_FADING
    switched = control & (share < 1) & (progression + wait < lifetime)
    switch = np.where(switched, progression + wait, np.inf)
    before = np.minimum(switch, lifetime)
    lifetime = before + (lifetime - before) / hazard_ratio**switcher_gain
    lifetime, progression = (np.where(control, one, one / hazard_ratio) for one in (lifetime, progression))
    cut_off = np.ceil(follow_up * random.uniform(2 / 3, 1, n))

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
