"""Simulated trials in which the SNCSTM holds, with a known effect."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import HostArray
from ..trial import Trial

_PROGRESSION_RATE = 1 / 235
_SWITCH_DELAY = 30.0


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
    """A simulated trial, in days. By default it resembles HELIOS: about 63% of control patients switch.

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
    refractory, lines, male = (random.binomial(1, share, n) for share in (0.3, 0.5, 0.65))
    age = np.clip(random.normal(63, 9, n), 35, 90).round(1)
    frailty = random.gamma(2.0, 0.5, n)
    control = random.permutation(n) < n // 2
    if allocation_by_covariates:
        control = random.random(n) < 1 / (1 + np.exp(-allocation_by_covariates * (refractory - 0.3)))

    progression = random.exponential(size=n) / (_PROGRESSION_RATE * frailty)
    chance = 1 - (1 - np.where(control, control_switching, experimental_switching)) ** frailty
    switch = np.where(random.random(n) < chance, progression + random.exponential(_SWITCH_DELAY, n), np.inf)
    if switch_by is not None:
        switch = np.where(control, np.minimum(switch, random.uniform(0.5, 1, n) * switch_by), switch)

    steady = 2.5e-4 * refractory + 4e-5 * lines + 2e-5 * male + 1.5e-6 * (age - 30) + 5e-5 * frailty
    steady += nonlinear_prognosis * ((age - 63) / 9) ** 2 + abs(direct_effect) * (control == (direct_effect > 0))
    after_progression = progression + random.exponential(size=n) / (2.2e-4 * frailty)
    needed = random.exponential(size=n) / np.where(refractory, max(refractory_effect, 1e-100), 1.0)
    treatment = _death_from_treatment(needed, beta, follow_up, control, switch, switcher_gain)
    death = np.minimum.reduce([random.exponential(size=n) / steady, after_progression, treatment])
    leaving = dropout * np.exp(dropout_by_covariates * (refractory - 0.3 + (age - 63) / 10))
    end = np.minimum(random.exponential(size=n) / np.maximum(leaving, 1e-300), follow_up)
    if dropout_after_progression:
        discouraged = progression + random.exponential(1 / dropout_after_progression, n)
        end = np.where(control, np.minimum(end, discouraged), end)
    time = np.minimum(death, end)

    def recorded(times: HostArray) -> HostArray:
        rounded = np.minimum(np.ceil(times / round_to) * round_to, follow_up) if round_to else times
        return np.where(times <= time, rounded, np.nan)

    frame = pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "arm": np.where(control, "control", "experimental"),
            "time": recorded(time),
            "event": (death <= end).astype(int),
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


def simulated_trial(frame: pd.DataFrame, seed: int, long: pd.DataFrame | None = None) -> Trial:
    columns: dict[str, Any] = {name: name for name in ("switch_time", "progression_time", "censor_time")}
    trial = Trial(frame, time_unit="days", long=long, **columns)
    trial.source = dataclasses.replace(trial.source, simulation_seed=seed)
    return trial


def _death_from_treatment(
    needed: HostArray,
    beta: float | Callable[[HostArray], HostArray],
    follow_up: float,
    control: HostArray,
    switch: HostArray,
    gain: float,
) -> HostArray:
    """Death from the extra hazard |dB(t)| of being on the worse treatment, once it sums to `needed`."""
    days = np.linspace(0, follow_up, 4001)
    effect = np.asarray(beta(days), dtype=np.float64) if callable(beta) else beta * days
    sign = 1 if effect[-1] >= 0 else -1
    if effect[0] != 0 or not np.all(sign * np.diff(effect) >= 0):
        raise eq.DataError("The simulator needs an effect B(t) that starts at 0 and is monotone.")
    extra, before, after = sign * effect, control * 1.0, np.where(control, 1 - gain, 1.0)
    if sign < 0:
        before, after = 1 - before, 1 - after
    at_switch = np.interp(switch, days, extra)
    with np.errstate(divide="ignore"):
        level = np.where(
            needed <= before * at_switch, needed, at_switch + (needed - before * at_switch) / np.abs(after)
        )
    return np.where(level < extra[-1], np.interp(level, extra, days), np.inf)
