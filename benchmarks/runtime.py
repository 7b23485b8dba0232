"""What each of the runtime's shortcuts gains: python benchmarks/runtime.py [shortcut ...].

A figure is the time without the shortcut over the time with it. New processes take turns, and the least time counts.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import warnings

import jax
import numpy as np
from speed import COVARIATES, timed

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime import code, concurrency, placement, programs, tiers, tracing

ROUNDS = 3


def first_fit():
    trial = models.simulate(200)
    return timed(lambda: models.sncstm(trial, COVARIATES))[1]


def first_table():
    trial = models.simulate(200)
    return timed(lambda: models.compare(trial, COVARIATES))[1]


def large_fit():
    trial = models.simulate(5780)
    return timed(lambda: models.sncstm(trial, COVARIATES), 4)[1]


def regression(n, repeats):
    random = np.random.default_rng(0)
    x = random.normal(size=(n, 10))
    data = {"x": x, "y": 1.0 * (random.logistic(size=n) < x[:, 0])}
    logistic = eq.equation(lambda beta, unit: unit["x"] * (unit["y"] - jax.nn.sigmoid(unit["x"] @ beta)))
    return timed(lambda: eq.solve(logistic, data, np.zeros(10)), repeats)[1]


def without_option(name):
    options = tiers.compiler_options
    programs.compiler_options = lambda *given: {key: value for key, value in options(*given).items() if key != name}


def unaligned():
    padded = placement.Placement.padded

    def shifted(self, array, fill):
        longer = padded(self, array[:1], fill)
        memory = np.empty(longer.nbytes + 64, np.uint8)
        longer = memory[(16 - memory.ctypes.data) % 64 :][: longer.nbytes].view(array.dtype).reshape(longer.shape)
        longer[: len(array)], longer[len(array) :] = array, fill
        return longer

    placement.Placement.padded = shifted


def without_fingerprints():
    fingerprint = code.fingerprint
    code.fingerprint = lambda value: fingerprint(value)._replace(digest=None)


# What is timed, and how to take the shortcut away.
SHORTCUTS = {
    "cache": (first_fit, lambda: None),
    "fingerprint": (lambda: regression(500, 50), without_fingerprints),
    "tiers": (first_fit, lambda: setattr(programs, "tier_for", lambda *_: tiers.Tier.FULL)),
    "emitters": (first_fit, lambda: without_option("xla_cpu_use_fusion_emitters")),
    "threads": (first_table, lambda: setattr(concurrency, "cores", lambda: 1)),
    "turns": (first_table, lambda: setattr(tracing, "_one_at_a_time", contextlib.nullcontext())),
    "sigmoid": (large_fit, lambda: setattr(tracing, "sigmoid", None)),
    "alignment": (lambda: regression(1_000_000, 4), unaligned),
    "host arguments": (
        lambda: regression(500, 500),
        lambda: setattr(placement.Placement, "passed", placement.Placement.put),
    ),
}


def in_new_process(name, side, folder):
    environment = {"EQSOLVE_NO_CACHE": "1"}
    if name == "cache" and side == "with":
        environment = {"XDG_CACHE_HOME": folder}
    elif name == "cache":  # JAX's own, in the place of ours
        environment |= {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    command = [sys.executable, __file__, "--time", name, side]
    return float(subprocess.run(command, env=os.environ | environment, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--time"]:
        run, take_away = SHORTCUTS[sys.argv[2]]
        if sys.argv[3] == "without":
            take_away()
        print(run())
        sys.exit()
    for name in sys.argv[1:] or SHORTCUTS:
        with tempfile.TemporaryDirectory() as folder:
            times = [[in_new_process(name, side, folder) for side in ("with", "without")] for _ in range(ROUNDS)]
        quick, slow = np.min(times, axis=0)
        print(f"| {name} | {quick:.3g} s | {slow:.3g} s | {slow / quick:.2f} |", flush=True)
