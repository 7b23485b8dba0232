"""The worlds in which every method is studied, and the truth in each."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from eqsolve import models

# Other people's data, which the project does not hold.
REFERENCE = Path(os.environ.get("EQSOLVE_REFERENCE", Path(__file__).parent.parent.parent / "shared" / "reference"))
LATIMER = REFERENCE / "public" / "latimer_design.csv.gz"
_LARGE, _TRUTH_SEED = 1_000_000, 2**31


class Truth(NamedTuple):
    """Had nobody switched."""

    experimental: float  # survival at the world's day
    control: float
    log_hr: float  # to which Cox's model with the covariates tends


@dataclasses.dataclass(frozen=True, kw_only=True)
class World:
    title: str
    trial: Callable  # of a seed
    truth: Callable  # of the world
    without_switching: Callable | None = None  # gives a very large trial
    covariates: list
    confounders: list | None = None
    day: float
    most_trials: int = 1_000_000


def _truth_of(large_trial, world):
    """From a very large trial in which nobody switches, and nobody is censored before the day."""
    frame = large_trial().frame.assign(treated=lambda frame: (frame["arm"] == "experimental") * 1)
    control, experimental = (frame["time"] > world.day).groupby(frame["treated"]).mean()
    return Truth(experimental, control, models.cox(frame, ["treated", *world.covariates]).coef["treated"])


def _simulated(title, simulator, without_switching, design, first_seed, **more):
    large = functools.partial(simulator, **design | without_switching | {"n": _LARGE, "seed": _TRUTH_SEED})
    return World(
        title=title,
        trial=lambda seed: simulator(seed=first_seed + seed, **design),
        truth=functools.partial(_truth_of, large),
        without_switching=large,
        **more,
    )


def _illness_death(number, title, **design):
    columns = {"covariates": ["refractory", "age"], "confounders": ["unwell"], "day": 480.0}
    first_seed = 3_000_000 + 100_000 * number
    design = {"visits": 42.0, "switch_within": 84.0, "recorded_confounding": -1.5} | design
    return _simulated(title, models.simulate_illness_death, {"switching": 0.0}, design, first_seed, **columns)


@functools.cache
def _latimer_trials():
    return [frame for _, frame in pd.read_csv(LATIMER).groupby("trial")]


def _latimer_trial(seed):
    frame = _latimer_trials()[seed]
    at_first = pd.DataFrame({"id": frame["id"], "start": 0.0, "metastasis": 0})
    later = at_first.assign(start=frame["metastasis_time"], metastasis=1)[frame["metastasis_time"] < frame["time"]]
    times = {name: name for name in ("switch_time", "progression_time", "censor_time")}
    return models.Trial(frame, long=pd.concat([at_first, later], ignore_index=True), **times)


_WANING = {"progression_ratio": 0.4, "death_ratio": 0.4, "effect_ends": 240.0}
WORLDS = {
    "additive": _simulated(
        "Additive hazards",
        models.simulate,
        {"control_switching": 0.0, "dropout": 0.0},
        {},
        0,
        covariates=["refractory", "lines", "male", "age"],
        day=600.0,
    ),
    "lifetimes": _simulated(
        "Stretched lifetimes",
        models.simulate_lifetimes,
        {"switching": 0.0},
        {"n": 300},
        0,
        covariates=["refractory", "age"],
        day=360.0,
    ),
    "hidden": _illness_death(1, "Unmeasured cause", hidden_confounding=-1.5),
    "death": _illness_death(2, "Slows death alone", progression_ratio=1.0, death_ratio=0.55),
    "progression": _illness_death(3, "Slows progression alone", progression_ratio=0.5, death_ratio=1.0),
    "late": _illness_death(4, "Starts late", progression_ratio=0.45, death_ratio=0.45, effect_starts=180.0),
    "waning": _illness_death(5, "Wanes", **_WANING),
    "no-switch": _illness_death(6, "Wanes, nobody switches", switching=0.0, **_WANING),
    "latimer": World(
        title="Latimer's design",
        trial=_latimer_trial,
        truth=lambda world: Truth(experimental=0.513, control=0.292, log_hr=-0.625),
        covariates=["poor_prognosis"],
        confounders=["metastasis"],
        day=400.0,
        most_trials=100,
    ),
}


def true_difference(truth):
    return truth.experimental - truth.control


def true_beta(truth, day):
    """The constant effect that has the true survival ratio on that day."""
    return float(np.log(truth.experimental / truth.control) / day)
