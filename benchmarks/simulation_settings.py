"""The settings of the simulation study, and the true curves in each."""

import dataclasses
import functools

import numpy as np

from eqsolve import models

COVARIATES = ["refractory", "lines", "male", "age"]
WITHOUT_CONFOUNDER = COVARIATES[1:]
KNOTS = [300.0]
TIMES = np.arange(120.0, 841.0, 120.0)
BETA = 2.5e-4


def waning(t):
    """The effect falls to a fifth after day 300."""
    return 7.5e-4 * np.minimum(t, 300) + 1.5e-4 * np.maximum(t - 300, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    title: str
    simulation: dict
    curves: bool = True
    sup_tests: bool = False
    double_robustness: bool = False
    arm_covariates: list = dataclasses.field(default_factory=COVARIATES.copy)
    hazard_covariates: list = dataclasses.field(default_factory=COVARIATES.copy)

    def effect(self, t):
        beta = self.simulation.get("beta", BETA)
        return beta(t) if callable(beta) else beta * t

    @property
    def true_beta(self):
        """For an effect that changes, its mean slope to day 900."""
        return float(self.effect(900.0) / 900)


def confounded(title, **wrong):
    return Setting(title, {"allocation_by_covariates": 2.0}, curves=False, double_robustness=True, **wrong)


SETTINGS = {
    "default": Setting("HELIOS-like default", {}, sup_tests=True),
    "null": Setting("No effect", {"beta": 0.0}, sup_tests=True),
    "large": Setting("A large effect", {"beta": 1e-3}),
    "ties": Setting("Heavy ties: times in 30-day steps", {"round_to": 30.0}),
    "small": Setting("150 patients", {"n": 150}),
    "both-arms": Setting("Switches in both arms", {"control_switching": 0.7, "experimental_switching": 0.25}),
    "early": Setting("Every control patient switches by day 400", {"switch_by": 400.0}),
    "waning": Setting("An effect that wanes", {"beta": waning}, sup_tests=True),
    "dropout": Setting("Dropout depends on covariates", {"dropout": 4e-4, "dropout_by_covariates": 0.7}),
    "unequal-gain": Setting(
        "Broken assumption: those who switch gain half as much", {"switcher_gain": 0.5}, curves=False
    ),
    "arm-wrong": confounded("Allocation by covariates: the arm model is wrong", arm_covariates=WITHOUT_CONFOUNDER),
    "hazard-wrong": confounded(
        "Allocation by covariates: the hazard model is wrong", hazard_covariates=WITHOUT_CONFOUNDER
    ),
    "both-wrong": confounded(
        "Allocation by covariates: both models are wrong",
        arm_covariates=WITHOUT_CONFOUNDER,
        hazard_covariates=WITHOUT_CONFOUNDER,
    ),
}


@functools.cache
def _survival_on_experimental():
    """By day, from two million simulated patients on whom treatment has no effect and who never drop out."""
    frame = models.simulate(2_000_000, 0.0, seed=2**31, dropout=0.0).frame
    return 1 - np.cumsum(np.bincount(frame["time"].astype(int), frame["event"], 901)) / len(frame)


@functools.cache
def true_survival(setting):
    """Survival at TIMES on each treatment, and the gain in restricted mean to the last of them."""
    step, days = int(setting.simulation.get("round_to", 1)), np.arange(int(TIMES[-1])) + 0.5
    daily = _survival_on_experimental()
    on_experimental = daily[TIMES.astype(int)]
    gain = daily[days.astype(int) // step * step] @ (1 - np.exp(-setting.effect(days)))
    return on_experimental, on_experimental * np.exp(-setting.effect(TIMES)), gain
