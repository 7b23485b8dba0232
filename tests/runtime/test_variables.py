"""The answer follows whatever a user's function reads from outside."""

import dataclasses
import functools
import os
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from support import close, regression_data, small_frame, trial_of

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime import tiers
from eqsolve._runtime.fingerprint import fingerprint

DATA = {"z": regression_data()["z"]}
MEAN = DATA["z"].mean()
PRELUDE = """
import dataclasses, functools, os, sys, types
import jax, numpy as np, pandas as pd
"""
# How to make `penalty()`, and how to set it to `value`.
WAYS = {
    "global": ("p = 0.0\ndef penalty(): return p", "p = value"),
    "closure": (
        "def make():\n p = 0.0\n def put(v):\n  nonlocal p\n  p = v\n return (lambda: p), put\npenalty, put = make()",
        "put(value)",
    ),
    "array in place": ("p = np.zeros(2000)\ndef penalty(): return p[1000]", "p[1000] = value"),
    "nested dict": ("p = {'a': [0.0]}\ndef penalty(): return p['a'][0]", "p['a'][0] = value"),
    "default": ("def penalty(p=[0.0]): return p[0]", "penalty.__defaults__[0][0] = value"),
    "function attribute": ("def penalty(): return penalty.p", "penalty.p = value"),
    "redefined helper": ("def penalty(): return helper()", "exec(f'def helper(): return {value}')"),
    "partial": ("def penalty(): return helper()", "helper = functools.partial(max, value, 0.0)"),
    "method": ("class A:\n def get(self): return self.p\na = A()\npenalty = a.get", "a.p = value"),
    "slots": ("class A:\n __slots__ = ['p']\na = A()\ndef penalty(): return a.p", "a.p = value"),
    "base class": ("class A: p = 0\nclass B(A): pass\nb = B()\ndef penalty(): return b.p", "A.p = value"),
    "property": ("class A:\n q = property(lambda _: p)\na = A()\ndef penalty(): return a.q", "p = value"),
    "dataclass": (
        "A = dataclasses.make_dataclass('A', [('p', float)])\na = A(0.0)\ndef penalty(): return a.p",
        "a.p = value",
    ),
    "namespace": ("a = types.SimpleNamespace()\ndef penalty(): return a.p", "a.p = value"),
    "module passed on": (
        "m = types.ModuleType('settings')\ndef get(x): return x.p\ndef penalty(): return get(m)",
        "m.p = value",
    ),
    "getattr": ("m = types.ModuleType('settings')\ndef penalty(): return getattr(m, 'p')", "m.p = value"),
    "import inside": (
        "def penalty():\n import own_settings\n return own_settings.p",
        "sys.modules['own_settings'].p = value",
    ),
    "table": ("t = pd.DataFrame({'p': [0.0]})\ndef penalty(): return t['p'][0]", "t.loc[0, 'p'] = value"),
    "environment": ("def penalty(): return float(os.environ['PENALTY'])", "os.environ['PENALTY'] = str(value)"),
    "file": ("def penalty(): return np.load(path)", "np.save(path, value)"),
    "jit": ("@jax.jit\ndef penalty(): return p", "p = value"),
    "scan": (
        "def step(c, _): return c + p / 2, None\ndef penalty(): return jax.lax.scan(step, 0.0, length=2)[0]",
        "p = value",
    ),
    "callback": (
        "def penalty():\n q = float(os.environ['PENALTY'])\n"
        " return jax.pure_callback(lambda: np.int32(q), jax.ShapeDtypeStruct((), 'int32'))",
        "os.environ['PENALTY'] = str(value)",
    ),
}
UNKNOWABLE = {"getattr", "import inside", "environment", "file", "callback"}


@pytest.mark.parametrize("way", WAYS)
def test_the_answer_follows_a_variable_in_memory_and_on_disk(way, builds, tmp_path, monkeypatch):
    monkeypatch.setenv("PENALTY", "0")
    monkeypatch.setitem(sys.modules, "own_settings", types.ModuleType("own_settings"))
    scope = {"__name__": __name__, "path": str(tmp_path / "p.npy")}
    exec(f"{PRELUDE}\n{WAYS[way][0]}\ndef mean(data, w): return data['z'].mean() / (1 + penalty())", scope)

    def answer(value):
        scope["value"] = value
        exec(WAYS[way][1], scope)
        close(eq.evaluate(scope["mean"], DATA), MEAN / (1 + value), 1e-12)

    for value in (0.0, 1.0, 0.0, 1.0):
        answer(value)
    assert len(builds.compiled) == (4 if way == "callback" else 2)
    builds.restart()
    answer(1.0)
    answer(0.0)
    assert len(builds.compiled) == (2 if way == "callback" else 0)
    assert len(builds.traced) == (2 if way in UNKNOWABLE else 0)


@pytest.mark.slow
def test_every_entry_point_follows_a_variable():
    plain = eq.equation(lambda mu, unit: unit["z"] - mu)
    shrunk = eq.equation(lambda mu, unit: unit["z"] - mu - penalty * mu)
    nested = eq.equation(lambda a, unit, mu: mu - a, nuisances={"mu": eq.Nuisance(shrunk, 0.0)})
    through_data = eq.equation(lambda mu, unit: unit["z"] - unit["scale"](mu))
    data, first = DATA | {"scale": eq.Shared(lambda mu: mu + penalty * mu)}, eq.solve(plain, DATA, 0.0)
    shrink = jax.jit(lambda mu: mu / (1 + penalty))
    jitted = eq.equation(lambda mu, unit: shrink(unit["z"]) - mu)

    def average(data, w):
        return shrink(w @ data["z"] / w.sum())

    for penalty in (0.0, 1.0):
        fit = eq.solve(shrunk, DATA, 0.0)
        fits = [fit, eq.solve(nested, DATA, 0.0), eq.solve(through_data, data, 0.0), eq.statistic(average, DATA)]
        with jax.enable_x64():
            fits += [eq.delta(shrink, first), eq.estimate(jitted, DATA, 0.0)]
        close([[one.params, one.se] for one in fits], np.outer([1] * 6, [MEAN, first.se]) / (1 + penalty), 1e-9)
        close(eq.bracket(shrunk, DATA, [0.0, 5.0])[0], [MEAN / (1 + penalty)], 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
def test_an_effect_and_a_hazard_follow_a_variable():
    trial, effect = trial_of(small_frame()), models.Effect(lambda t, theta: theta[0] * t * scale, [0.0])

    def hazard(cohort):
        return lambda j: level

    found = []
    for scale, level in ((1.0, 0.01), (2.0, 0.02)):
        fit = models.sncstm(trial, effect=effect, start=0.0, hazard=None)
        curve = fit.survival([30], hazard=hazard, raw=True).iloc[0]
        found.append(
            [fit.beta[0] * scale, curve["control"] / curve["experimental"], curve["experimental"] ** (1 / level)]
        )
    close(found[1], found[0], 1e-7)


def test_an_optimiser_follows_a_variable(builds):
    optimiser, cube = optax.sgd(lambda _: rate), eq.equation(lambda mu, unit: unit["z"] - mu**3)
    ends = []
    for rate in (0.0, 1e-3):  # noqa: B007
        ends.append(eq.solve(cube, DATA, 1.0, solver=eq.Optax(optimiser, 5)).trace["mu"][1])
    assert ends[0] == 1 < ends[1]


@pytest.mark.parametrize("hidden", [False, True])
def test_an_earlier_fit_keeps_its_own_values_or_refuses(hidden, builds, monkeypatch):
    store = os.environ if hidden else {}
    monkeypatch.setitem(store, "PENALTY", "0")
    shrunk = eq.equation(lambda mu, unit: unit["z"] - mu - float(store["PENALTY"]) * mu)
    fit = eq.solve(shrunk, DATA, 0.0)
    store["PENALTY"] = "1"
    monkeypatch.setattr(tiers, "CELLS_PER_STEP", 0)  # the full compile would need a new trace
    close(fit.score_test(1.0).statistic, (MEAN - 1) / DATA["z"].std(ddof=1) * np.sqrt(200), 1e-10)
    with pytest.raises(eq.DataError, match="changed since this fit"):
        eq.bootstrap(fit, 10)
    close(fit.refit().params, MEAN / 2, 1e-10)


def test_a_function_that_counts_its_own_calls_still_compiles_once(builds):
    calls = []

    @eq.equation
    def mean(mu, unit):
        calls.append(None)
        return unit["z"] - mu

    close([eq.solve(mean, DATA, 0.0).params for _ in range(3)], MEAN, 1e-12)
    assert len(builds.compiled) == 2  # the total with its slope, and the units' scores


def test_random_numbers_in_an_equation_are_refused():
    random = np.random.default_rng(0)
    with pytest.raises(eq.DataError, match="random number"):
        eq.solve(eq.equation(lambda mu, unit: unit["z"] * random.uniform() - mu), DATA, 0.0)


def test_an_equal_function_shares_a_program(builds):
    for _ in range(3):
        eq.solve(eq.equation(lambda mu, unit: jnp.tanh(unit["z"] - mu)), DATA, 0.0)
    assert len(builds.traced) == 2


def test_one_equation_on_two_columns_is_two_programs():
    data = {"a": np.arange(5.0), "b": np.arange(5.0) + 10, "c": np.zeros(5)}
    equation = eq.equation(lambda mu, unit: unit[column] - mu)
    for column, mean in (("a", 2), ("b", 12)):  # noqa: B007
        close(eq.solve(equation, data, 0.0).params, mean, 1e-12)


def test_fingerprints_tell_apart_what_python_calls_equal():
    pair = dataclasses.make_dataclass("pair", ["a"])
    values = [1, 1.0, True, "1", b"1", 0.0, -0.0, [1], (1,), {1}, {1: 1}, [[1], 1], [[1, 1]], pair(1), pair(2)]
    values += [np.ones(2), np.ones((2, 1)), np.ones(2, int), np.float64(1), jnp.exp, jnp.log, np.exp, jax.nn.relu]
    values += [pd.Series([1.0]), pd.Series([1.0], [1]), functools.partial(max, 1), functools.partial(max, 2)]
    digests = {fingerprint(value).digest for value in values}
    assert len(digests) == len(values)
    assert None not in digests
