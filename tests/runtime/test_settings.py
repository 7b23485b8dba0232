"""JAX's settings: the engine works under each, and a program is never used under another that could change it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, mean, regression_data, small_frame, trial_of

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime import disk_cache, jax_settings

DATA = regression_data()
CONTEXTS = {
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "disable_jit": jax.disable_jit,
    "set_mesh": lambda: jax.set_mesh(jax.make_mesh((2,), ("x",))),
}


def everything():
    geometric = eq.equation(lambda mu, unit: jnp.log(jnp.abs(unit["z"]) / mu))
    fit = eq.solve(geometric, DATA, 100.0)  # whose first step leaves the domain
    weights = eq.EstimatedWeights(lambda mu, unit: mu + unit["y"], fit)
    others = [
        eq.delta(lambda mu: jnp.log(mu), fit),
        eq.statistic(lambda mu, data, w: mu * (w @ data["z"]) / w.sum(), DATA, fit),
        eq.solve(mean, DATA, 0.0, weights=weights),
        eq.solve(mean, DATA, 0.0, device=jax.devices()[:2]),
        eq.bootstrap(fit, 4),
    ]
    curve = models.sncstm(trial_of(small_frame()), horizon=600).survival([300])
    return np.hstack([fit.params, fit.confidence_set()[0], *(one.se for one in others), curve.iloc[0]])


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", CONTEXTS)
def test_the_answers_are_the_same_under(name):
    with CONTEXTS[name]():
        found = everything()
    close(found, everything(), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTEXTS)
def test_a_first_compile_and_the_functional_core_work_under(name, builds):
    geometric = eq.equation(lambda mu, y: jnp.log(y / mu))
    with CONTEXTS[name](), jax.enable_x64():
        close([run(geometric, np.array([2.0, 8.0]), 100.0).params for run in (eq.solve, eq.estimate)], 4.0)


@pytest.mark.parametrize(
    ("name", "value"), [("jax_default_matmul_precision", "highest"), ("jax_threefry_partitionable", False)]
)
def test_a_setting_makes_another_program(name, value, builds):
    def answer():
        return eq.evaluate(lambda data, w: jax.random.uniform(jax.random.key(0), w.shape) @ data["z"], DATA)

    before = answer()
    with jax_settings.under({name: value}):
        with jax.enable_x64():
            wanted = jax.random.uniform(jax.random.key(0), (200,)) @ DATA["z"]
        close(answer(), wanted, 1e-12)
    assert answer() == before
    assert len(builds.compiled) == 2


def test_unoptimised_code_serves_no_later_run(builds):
    jax.config.update("jax_optimization_level", "O0")
    try:
        eq.solve(mean, DATA, 0.0)
    finally:
        jax.config.update("jax_optimization_level", "UNKNOWN")
    builds.restart()
    eq.solve(mean, DATA, 0.0)
    assert len(builds.compiled) == 2


@pytest.mark.parametrize("relative", ["", "cache", "~/.cache"])
def test_a_relative_cache_home_is_ignored(relative, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", relative)
    disk_cache.save("key", 1)
    assert not list((tmp_path / "work").iterdir())
    assert list(tmp_path.rglob("*.program"))
