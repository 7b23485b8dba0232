"""Simulated trials in which the SNCSTM holds, with a known effect."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Flags, Floats, HostArray
from ...options.counts import whole_counts
from ..trial import Trial
from .common import AGE_SD, LEAST_RATE, MEAN_AGE, REFRACTORY_SHARE, draw_ages, draw_control_arm, simulated_trial

# Hazards per day at a frailty of 1: that of progression, and what progression adds to that of death.
_PROGRESSION_RATE = 1 / 235
_DEATH_RATE_FROM_PROGRESSION = 2.2e-4
# The mean number of days from progression to a switch.
_SWITCH_DELAY = 30.0
# This stands in for a `refractory_effect` of 0, which is divided by.
_LEAST_EFFECT = 1e-100
# B(t) is inverted by interpolation between this many times.
_GRID_POINTS = 4001


@whole_counts
def simulate(
    n: int = 578,
    beta: float | Callable[[HostArray], HostArray] = 2.5e-4,
    *,
    seed: int = 0,
    follow_up: float = 900.0,
    control_switching: float = 0.9,
    experimental_switching: float = 0.0,
    switch_by: float | None = None,
    switcher_gain: float = 1.0,
    dropout: float = 1e-4,
    dropout_by_covariates: float = 0.0,
    allocation_by_covariates: float = 0.0,
    round_to: float | None = 1.0,
    direct_effect: float = 0.0,
    refractory_effect: float = 1.0,
    dropout_after_progression: float = 0.0,
    nonlinear_prognosis: float = 0.0,
) -> Trial:
    """Simulate a trial, in days. By default it resembles HELIOS: about 63% of control patients switch.

    An unmeasured frailty speeds progression, makes a switch after it more likely, and raises the hazard.
    The hazard is additive in the covariates `refractory`, `lines`, `male` and `age`. Being on control
    treatment adds `beta` to it, and changes nothing else.

    Args:
        n: The number of patients.
        beta: The effect per day, or a function of an array of times that gives a monotone B(t).
        seed: The same seed gives the same trial.
        follow_up: The day of the data cut-off.
        control_switching: The chance that a control patient of average frailty switches after progression.
        experimental_switching: The same in the experimental arm.
        switch_by: If given, every control patient still alive has switched by this day.
        switcher_gain: The share of the benefit that those who switch from control get. Other than 1, it
            breaks the SNCSTM's assumptions.
        dropout: The hazard of dropping out.
        dropout_by_covariates: The log hazard ratio of dropout for `refractory`, and for ten years of age.
        allocation_by_covariates: The log odds ratio of the control arm for `refractory`.
        round_to: Times are rounded up to multiples of this; None leaves them continuous.
        direct_effect: A hazard that the control arm adds, whatever is taken.
        refractory_effect: The effect is so many times as large in `refractory` patients.
        dropout_after_progression: A further hazard of dropping out, for control patients who have progressed.
        nonlinear_prognosis: The hazard gains this times the square of (age − 63) / 9.
    """
    if n < 4 or not follow_up > 0 or not (0 <= control_switching <= 1 and 0 <= experimental_switching <= 1):
        raise eq.DataError("Simulate at least 4 patients, with a positive follow_up and chances between 0 and 1.")
    if not min(refractory_effect, dropout_after_progression, nonlinear_prognosis) >= 0:
        raise eq.DataError("refractory_effect, dropout_after_progression and nonlinear_prognosis cannot be negative.")
    random = np.random.default_rng(seed)
    refractory = random.binomial(1, REFRACTORY_SHARE, n)
    lines = random.binomial(1, 0.5, n)
    male = random.binomial(1, 0.65, n)
    age = draw_ages(random, n)
    frailty = random.gamma(shape=2.0, scale=0.5, size=n)
    control = draw_control_arm(random, n)
    if allocation_by_covariates:
        control = random.random(n) < 1 / (1 + np.exp(-allocation_by_covariates * (refractory - REFRACTORY_SHARE)))

    progression = random.exponential(size=n) / (_PROGRESSION_RATE * frailty)
    typical_chance = np.where(control, control_switching, experimental_switching)
    would_switch = random.random(n) < 1 - (1 - typical_chance) ** frailty
    switch = np.where(would_switch, progression + random.exponential(_SWITCH_DELAY, n), np.inf)
    if switch_by is not None:
        switch = np.where(control, np.minimum(switch, random.uniform(0.5, 1, n) * switch_by), switch)

    # Hazards add up, so death is the first of three: from progression, from treatment, and from a steady hazard.
    # No hazard can be negative, so a negative effect of the control arm is a positive one of the other.
    is_harmed = control == (direct_effect > 0)
    from_arm = np.where(is_harmed, abs(direct_effect), 0.0)
    steady_rate = 2.5e-4 * refractory + 4e-5 * lines + 2e-5 * male + 1.5e-6 * (age - 30) + 5e-5 * frailty
    steady_rate += nonlinear_prognosis * ((age - MEAN_AGE) / AGE_SD) ** 2 + from_arm
    from_progression = progression + random.exponential(size=n) / (_DEATH_RATE_FROM_PROGRESSION * frailty)
    effect_size = np.where(refractory, max(refractory_effect, _LEAST_EFFECT), 1.0)
    needed = random.exponential(size=n) / effect_size
    from_treatment = _death_from_treatment(needed, beta, follow_up, control, switch, switcher_gain)
    from_steady = random.exponential(size=n) / steady_rate
    death = np.minimum.reduce([from_steady, from_progression, from_treatment])

    dropout_rate = dropout * np.exp(dropout_by_covariates * (refractory - REFRACTORY_SHARE + (age - MEAN_AGE) / 10))
    censoring = np.minimum(random.exponential(size=n) / np.maximum(dropout_rate, LEAST_RATE), follow_up)
    if dropout_after_progression:
        discouraged = progression + random.exponential(1 / dropout_after_progression, n)
        censoring = np.where(control, np.minimum(censoring, discouraged), censoring)
    time = np.minimum(death, censoring)

    def recorded(times: Floats) -> Floats:
        rounded = np.minimum(np.ceil(times / round_to) * round_to, follow_up) if round_to else times
        return np.where(times <= time, rounded, np.nan)

    frame = pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "arm": np.where(control, "control", "experimental"),
            "time": recorded(time),
            "event": (death <= censoring).astype(int),
            "switch_time": recorded(switch),
            "progression_time": recorded(progression),
            "censor_time": float(follow_up),
            "refractory": refractory,
            "lines": lines,
            "male": male,
            "age": age,
        }
    )
    trial = simulated_trial(frame, seed)
    trial.true_beta = None if callable(beta) or refractory_effect != 1 else float(beta)
    return trial


def _death_from_treatment(
    needed: Floats,
    beta: float | Callable[[HostArray], HostArray],
    follow_up: float,
    control: Flags,
    switch: Floats,
    gain: float,
) -> Floats:
    """Return when the extra hazard |dB(t)| of the worse treatment sums to `needed`; infinity if not by `follow_up`."""
    days = np.linspace(0, follow_up, _GRID_POINTS)
    effect = np.asarray(beta(days), dtype=np.float64) if callable(beta) else beta * days
    control_is_worse = effect[-1] >= 0
    extra = effect if control_is_worse else -effect
    if effect[0] != 0 or not np.all(np.diff(extra) >= 0):
        raise eq.DataError("The simulator needs an effect B(t) that starts at 0 and is monotone.")

    # These are the shares of the extra hazard that a patient bears before a switch, and after it.
    before = np.where(control, 1.0, 0.0)
    after = np.where(control, 1 - gain, 1.0)
    if not control_is_worse:
        before = 1 - before
        after = 1 - after

    at_switch = np.interp(switch, days, extra)
    borne_by_switch = before * at_switch
    # A share of 0 after the switch gives infinity, which is right: that death never comes.
    with np.errstate(divide="ignore"):
        if_after_switch = at_switch + (needed - borne_by_switch) / np.abs(after)
    at_death = np.where(needed <= borne_by_switch, needed, if_after_switch)
    return np.where(at_death < extra[-1], np.interp(at_death, extra, days), np.inf)
