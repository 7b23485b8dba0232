"""Whatever a process or the disk remembers, the answer is that of a fresh process without a cache."""

import json
import os
import pickle
import re
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, mean, python, regression_data, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
DATA, TRIAL = regression_data(), trial_of(small_frame())


# With that setting, JAX 0.10 leaves large arrays out of a program's text, as later versions always do.
@pytest.mark.slow
@pytest.mark.parametrize("setting", [{}, {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}])
def test_each_habit_in_one_process_and_across_two(setting, tmp_path):
    def run(*shifts, **more):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)} | setting | more
        done = python(Path(__file__).with_name("habits.py"), *shifts, env=environment)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    (fresh,) = run(2, EQSOLVE_NO_CACHE="1")
    assert fresh == pytest.approx(dict.fromkeys(fresh, 6.0), rel=1e-12)
    first, second, again = run(1, 2, 1)
    assert second == fresh
    assert first == again == pytest.approx(dict.fromkeys(fresh, 5.0), rel=1e-12)
    assert run(2, 1) == [fresh, first]


def test_a_fit_keeps_an_array_that_is_then_written_to():
    offsets = np.zeros(400)
    fit = eq.solve(eq.equation(lambda mu, u: u["z"] + jnp.asarray(offsets)[u["y"].astype(int)] - mu), DATA, 0.0)
    offsets[:] = 5
    close(fit.score_test(1.0).statistic, eq.solve(mean, DATA, 0.0).score_test(1.0).statistic)
    close(fit.refit().params, fit.params + 5)


def test_a_callback_that_now_gives_something_else_is_refused():
    state = {"shift": 0}

    def shifted(mu, unit):
        return unit["z"] + jax.pure_callback(lambda: np.int32(state["shift"]), jax.ShapeDtypeStruct((), "int32")) - mu

    fit = eq.solve(eq.equation(shifted), DATA, 0.0)
    fit.confidence_set()
    state["shift"] = 1
    for later in (fit.score_test, fit.confidence_set, lambda: eq.bootstrap(fit, 4), fit.require_unchanged):
        with pytest.raises(eq.DataError, match="changed since this fit"):
            later()
    close(fit.refit().params, fit.params + 1)


@pytest.mark.slow
def test_an_effect_and_a_hazard_keep_their_values():
    def made(lag, level):
        settings = {"lag": lag, "level": np.array([level])}
        effect = models.Effect(lambda t, theta: theta[0] * jnp.maximum(t - settings["lag"], 0), [0.0])
        fit = models.sncstm(TRIAL, effect=effect, hazard=lambda _: lambda j: settings["level"][0], horizon=600)
        return fit, settings

    def later(fit):
        again = eq.solve(fit.equation, fit.data, fit.beta).params
        return np.hstack([fit.cumulative_effect([300]).iloc[0], fit.survival([300]).iloc[0], again])

    fit, settings = made(60.0, 0.01)
    settings["lag"], settings["level"][0] = 150.0, 0.03
    close(later(fit), later(made(60.0, 0.01)[0]), 1e-9)
    close(fit.cumulative_effect([300])["B"], fit.beta * 240)


def test_what_cannot_be_kept_is_refused():
    settings = types.ModuleType("settings")
    settings.lag = 60.0
    effect = models.Effect(lambda t, theta: theta[0] * jnp.maximum(t - settings.lag, 0), [0.0])
    fit = models.sncstm(TRIAL, effect=effect, horizon=600)
    weights = eq.EstimatedWeights(lambda mu, unit: settings.lag + mu * unit["y"], eq.solve(mean, DATA, 0.0))
    settings.lag = 150.0
    for later in (
        lambda: fit.cumulative_effect([300]),
        lambda: fit.survival([300]),
        lambda: fit.data,
        lambda: eq.solve(mean, DATA, 0.0, weights=weights),
    ):
        with pytest.raises(eq.DataError, match="changed since this fit"):
            later()


def test_estimated_weights_keep_their_values():
    fit, kept = eq.solve(mean, DATA, 0.0), []
    for power in (1.0, 2.0):
        kept.append(eq.EstimatedWeights(lambda mu, unit: (mu**2 + unit["y"]) ** power, fit))  # noqa: B023
    for weights, power in zip(pickle.loads(pickle.dumps(kept)) + kept, (1, 2, 1, 2), strict=True):
        wanted = np.average(DATA["z"], weights=(fit.params**2 + DATA["y"]) ** power)
        close(eq.solve(mean, DATA, 0.0, weights=weights).params, wanted)


def test_a_frozen_function_keeps_what_it_reads():
    class Scale:
        def __init__(self):
            self.by = [2.0]

        def __call__(self, x):
            return self.by[0] * x

    def function(x, extra=np.ones(1)):  # noqa: B008
        return scale(x) + offset + extra[0] + (function(x - 1) if x > 1 else 0)

    scale, offset = Scale(), 10.0
    kept, before = eq.frozen(function), function(2)
    scale.by[0], offset, function.__defaults__[0][0] = 3.0, 20.0, 5.0
    assert kept(2) == before == 28 != function(2)


@pytest.mark.slow
@pytest.mark.parametrize("is_copied", [True, False])
def test_a_report_has_its_comparisons_learner_or_is_refused(is_copied, tmp_path):
    settings = types.SimpleNamespace() if is_copied else types.ModuleType("settings")

    def learner(x, time, event, new_x, times):
        return settings.rate * np.outer(new_x[:, 0] ** 2, times)

    def report(rate_later):
        settings.rate = 1e-7
        table = models.compare(TRIAL, ["age"], methods=["sncstm"], hazard=models.CrossFitted(learner))
        settings.rate = rate_later
        models.write_report(table, tmp_path / "report.html")
        return re.findall(r"<td.*?</td>", (tmp_path / "report.html").read_text())

    if is_copied:
        assert report(1e-6) == report(1e-7) != []
    else:
        with pytest.raises(eq.DataError, match="learner reads something"):
            report(1e-6)
