"""What the simulators share: the patients' covariates, their entry, and the step from a frame to a `Trial`.

A seed must keep giving the same trial. So no simulator may change what it draws, nor the order of its draws.
"""

import dataclasses

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats
from ..trial import Trial

REFRACTORY_SHARE = 0.3
MEAN_AGE = 63
AGE_SD = 9
# Dividing by this in place of a rate of 0 gives a time that is never reached, and no warning.
LEAST_RATE = 1e-300


def draw_ages(random: np.random.Generator, n: int) -> Floats:
    return np.clip(random.normal(MEAN_AGE, AGE_SD, n), 35, 90).round(1)


def draw_control_arm(random: np.random.Generator, n: int) -> Flags:
    """Mark a random half of the patients."""
    return random.permutation(n) < n // 2


def draw_cut_offs(random: np.random.Generator, n: int, follow_up: float) -> Floats:
    """Return the whole days from each patient's entry to the cut-off. Patients enter over the first third."""
    return np.ceil(follow_up * random.uniform(2 / 3, 1, n))


def simulated_trial(frame: pd.DataFrame, seed: int, long: pd.DataFrame | None = None) -> Trial:
    """Read a simulator's frame as a trial that remembers its seed."""
    trial = Trial(
        frame,
        switch_time="switch_time",
        progression_time="progression_time",
        censor_time="censor_time",
        long=long,
        time_unit="days",
    )
    trial.source = dataclasses.replace(trial.source, simulation_seed=seed)
    return trial
