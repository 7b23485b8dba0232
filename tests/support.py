"""Data, reference values and small tools that the tests share."""

import functools
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime import internals, programs, tracing

ROOT = Path(__file__).parent.parent
OWN = ROOT / "tests" / "reference"
OUTSIDE = Path(os.environ.get("EQSOLVE_REFERENCE", ROOT.parent / "shared" / "reference"))
COVARIATES = ["refractory", "lines", "male", "age"]
COLUMNS = {"switch_time": "switch_time", "progression_time": "progression_time"}
TIMES = ["time", "switch_time", "progression_time", "censor_time"]
_PUBLIC_COLUMNS = {
    "michiels_example.txt": {
        "arm": "Z",
        "control": 1,
        "event": "status",
        "switch_time": "shift",
        "no_switch": 0,
    },
    "shiva.csv": {
        "arm": "bras.f",
        "control": "CT",
        "switch_time": "dco",
        "progression_time": "dpd",
        "censor_time": "dcut",
    },
    "immdef.csv": {
        "arm": "imm",
        "control": 0,
        "time": "progyrs",
        "event": "prog",
        "switch_time": "xoyrs",
        "switched": "xo",
        "censor_time": "censyrs",
    },
}
TRIALS = ["crossover.csv", "crossover_days.csv", "two_way.csv", "michiels_example.txt", "shiva.csv"]


def path_of(name):
    if (OWN / name).exists():
        return OWN / name
    if not (OUTSIDE / "public" / name).exists():
        pytest.skip(f"{name} is other people's data, and is not in the folder that EQSOLVE_REFERENCE names")
    return OUTSIDE / "public" / name


def expected(name):
    if path_of(name).parent == OWN:
        return json.loads((OWN / "expected.json").read_text())[name]
    return json.loads((OUTSIDE / "expected.json").read_text())[f"public/{name}"]


@functools.cache
def reference_trial(name):
    return models.Trial.read(path_of(name), **_PUBLIC_COLUMNS.get(name, COLUMNS))


def days_frame():
    return pd.read_csv(OWN / "crossover_days.csv")


def small_frame(seed=0, **options):
    """A trial with ties and switches in both arms, whose sizes fall in the same buckets for most seeds."""
    settings = {
        "n": 120,
        "beta": 1e-3,
        "round_to": 30.0,
        "experimental_switching": 0.2,
        "control_switching": 0.6,
    }
    return models.simulate(seed=seed, **settings | options).frame


def early_frame():
    """The same, but every control patient has switched by day 400, so that a later time is an extrapolation."""
    return small_frame(switch_by=400)


def trial_of(frame, **options):
    return models.Trial(frame, **COLUMNS | options)


def prompt_frame(seed=4):
    """Two strata, in steps of three days. Patients of both arms switch about ten days after progression."""
    halves = [models.simulate_lifetimes(480, ratio, seed=seed + k).frame for k, ratio in enumerate([0.6, 1 / 0.6])]
    control, experimental = (half[half["arm"] == "control"][:120] for half in halves)
    stretched = {name: experimental[name] * 1.5 for name in TIMES}
    frame = pd.concat([control, experimental.assign(arm="experimental", **stretched)], ignore_index=True)
    frame[TIMES] = 3 * np.ceil(frame[TIMES] / 3)
    return frame.assign(id=frame.index, site=np.where(frame.index % 2, "north", "south"))


def prompt_trial(frame, **options):
    return trial_of(frame, censor_time="censor_time", **options)


def own(function, name=None):
    return models.adjustment(title="Mine", assumes="Little.", name=name)(function)


def rows_of(trial, **columns):
    """What an adjustment returns: the trial as randomised, but for these columns."""
    return pd.DataFrame({"id": trial.ids, "time": trial.time, "event": trial.event} | columns)


@models.adjustment(title="Halved", assumes="A switch doubles the time that is left.")
def halved(trial):
    return rows_of(trial, time=(trial.time + np.minimum(trial.time, trial.switches[:, 0])) / 2)


def close(actual, wanted, rtol=1e-6, atol=0.0):
    np.testing.assert_allclose(
        np.asarray(actual, dtype=float),
        np.asarray(wanted, dtype=float),
        rtol=rtol,
        atol=atol,
        equal_nan=False,
    )


def by_weight(function, n, unit, step=1e-4):
    """The central difference of function(weights) in one unit's weight."""
    bump = step * (np.arange(n) == unit)
    return (np.asarray(function(1 + bump)) - np.asarray(function(1 - bump))) / (2 * step)


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )


def require_r(*packages):
    """Skip without R and these packages, or fail where .ci/run has installed them."""
    loads = "; ".join(f'loadNamespace("{name}")' for name in ["base", *packages])
    if shutil.which("Rscript") and not subprocess.run(["Rscript", "-e", loads], capture_output=True).returncode:
        return
    stop = pytest.fail if os.environ.get("EQSOLVE_REQUIRE_R") else pytest.skip
    stop(f"this needs {', '.join(['Rscript on the PATH', *packages])}")


class Builds:
    def __init__(self, folder, monkeypatch):
        self.folder, self.monkeypatch = folder, monkeypatch
        trace, compile_with = tracing.Request.trace, internals.compile_with

        def counted_trace(request, *arguments):
            self.traced.append(request)
            return trace(request, *arguments)

        def counted_compile(lowered, options):
            self.compiled.append({0: "quick", 1: "middle", None: "full"}[options.get("xla_backend_optimization_level")])
            return compile_with(lowered, options)

        monkeypatch.setattr(tracing.Request, "trace", counted_trace)
        monkeypatch.setattr(programs, "compile_with", counted_compile)
        self.restart()

    def restart(self):
        """Forget what a new process would not know."""
        self.monkeypatch.setattr(programs, "_programs", type(programs._programs)())
        self.traced, self.compiled = [], []


def regression_data(n=200, seed=0):
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), random.normal(size=(n, 2))])
    binary = random.binomial(1, 1 / (1 + np.exp(-x @ [0.3, 1.0, -0.5]))) * 1.0
    return {
        "x": x,
        "y": binary,
        "z": x @ [1.0, 2.0, 0.5] + binary + random.normal(size=n) * (1 + np.abs(x[:, 1])),
    }


@eq.equation
def logistic(beta, unit):
    return unit["x"] * (unit["y"] - jax.nn.sigmoid(unit["x"] @ beta))


@eq.equation
def least_squares(beta, unit):
    return unit["x"] * (unit["z"] - unit["x"] @ beta)


@eq.equation
def mean(mu, unit):
    return unit["z"] - mu


def noticed(result, pattern):
    """The one warning that a trial or a fit carries with these words."""
    (found,) = [warning for warning in result.warnings if re.search(pattern, warning)]
    return found


def content(trial, covariates=COVARIATES):
    """Everything that an analysis takes from a trial."""
    parts = [trial.in_control, trial.time, trial.event, trial.switches, trial.progression]
    return np.column_stack([*parts, trial.columns.design(covariates).matrix])


def findings(run, *arguments, **options):
    """The result of `eq.solve` or `eq.statistic`, and what the guards said."""
    with eq.collect_warnings(caught := []):
        result = run(*arguments, **options)
    return result, [str(one) for one in caught if type(one) is eq.EquationWarning]


def bootstraps_stream(seed):
    """The random numbers of `eq.bootstrap`."""
    return np.random.default_rng([int.from_bytes(b"eqsolve"), *np.random.default_rng(seed).integers(2**32, size=4)])


def life_table(men=5e-5, women=3e-5, slope=0.09):
    """A simulated life table, whose hazard follows Gompertz's law."""
    ages = np.arange(111)
    rates = {"male": men * np.exp(slope * ages), "female": women * np.exp(slope * ages)}
    return pd.concat(
        [pd.DataFrame({"age": ages, "sex": sex, "mx": mx}) for sex, mx in rates.items()], ignore_index=True
    )


def with_sexes(frame):
    return frame.assign(sex=np.where(frame.index % 3, "M", "F"))


def progression_free_frame(frame):
    """The same patients, followed to progression or death."""
    progressed = frame["progression_time"].notna()
    time = frame["progression_time"].where(progressed, frame["time"])
    switch_time = frame["switch_time"].where(frame["switch_time"] < time)
    event = (progressed | (frame["event"] == 1)).astype(int)
    return frame.assign(time=time, event=event, switch_time=switch_time, progression_time=np.nan)
