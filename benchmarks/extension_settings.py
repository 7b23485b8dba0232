"""The settings in which the options beyond the paper are studied."""

import runpy
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eqsolve import models

RESULTS = Path(__file__).with_name("extension_results.json")
BETA, CURVATURE = 2.5e-4, 6e-4
COARSE = {"round_to": 15.0}  # fewer event times, for the options that cost more
splines = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "spline_learner.py"))["splines"]


class Analysis(NamedTuple):
    truths: dict  # for each parameter, its row's label and its true value
    options: dict


class Setting(NamedTuple):
    title: str
    simulation: dict
    analyses: list


def beside_the_paper(title, simulation, **options):
    truth, label = simulation.get("beta", BETA), ", ".join(f"`{name}={value!r}`" for name, value in options.items())
    return Setting(title, simulation, [Analysis({"paper": truth}, {}), Analysis({label: truth}, options)])


def true_shape(x, time, event, new_x, times):
    """What a perfect learner would find of the measured covariates, over the overall hazard."""

    def excess(rows):
        return 2.5e-4 * rows[:, 0] + 1.5e-6 * rows[:, 1] + CURVATURE * ((rows[:, 1] - 63) / 9) ** 2

    return np.outer(excess(new_x) + (event.sum() - excess(x) @ time) / time.sum(), times)


def learned(title, simulation, **learners):
    covariates = {"covariates": ["refractory", "age"]}
    analyses = [
        Analysis({name.replace("_", " "): BETA}, covariates | {"hazard": models.CrossFitted(learner)})
        for name, learner in learners.items()
    ]
    return Setting(title, simulation, [Analysis({"paper": BETA}, covariates), *analyses])


SETTINGS = {
    "default": beside_the_paper("Default", {}, time_weights="contrast"),
    "early": beside_the_paper("All switch by day 400", {"switch_by": 400.0}, time_weights="contrast"),
    "null": beside_the_paper("No effect", {"beta": 0.0}, time_weights="contrast"),
    "gain": beside_the_paper("Switchers gain half", COARSE | {"switcher_gain": 0.5}, switcher_gain=0.5),
    "direct": beside_the_paper("A direct effect", COARSE | {"direct_effect": 1e-4}, direct_effect=1e-4),
    "modified": Setting(
        "Three times the effect if refractory",
        COARSE | {"refractory_effect": 3.0},
        [
            Analysis({"paper": BETA}, {"covariates": ["refractory"]}),
            Analysis({"`modifiers`: θ₀": BETA, "`modifiers`: interaction": 2 * BETA}, {"modifiers": ["refractory"]}),
        ],
    ),
    "dropout": beside_the_paper(
        "Dropout after progression", COARSE | {"dropout_after_progression": 2e-3}, dropout_weights=True
    ),
    "curved": learned(
        "Prognosis U-shaped in age", COARSE | {"nonlinear_prognosis": CURVATURE}, splines=splines, true_shape=true_shape
    ),
    "linear": learned("Linear prognosis", COARSE, splines=splines),
}


def truths(name):
    """The true value of each row of a setting."""
    return {label: truth for analysis in SETTINGS[name].analyses for label, truth in analysis.truths.items()}
