"""JAX's internals stay in one module, and the engine works without them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, close, logistic, regression_data

import eqsolve as eq
from eqsolve._guards import guards
from eqsolve._runtime import internals


def test_one_module_uses_them():
    internal = re.compile(
        r"jax\.(core|extend|experimental|interpreters|_src\.(?!config\"))|make_jaxpr|\.jaxpr|user_context"
    )
    sources = [path for folder in ("eqsolve", "models") for path in (ROOT / folder).rglob("*.py")]
    assert [path.name for path in sources if internal.search(path.read_text())] == ["internals.py"]


def test_the_fallbacks_give_the_same_numbers(builds, monkeypatch):
    data = regression_data()
    data["x"] = np.column_stack([data["x"], data["x"][:, 1] ** 2])

    @eq.total
    def nested(mu, data, w):
        return w @ (data["z"] * eq.root(lambda s: w @ (data["y"] - jnp.exp(s * mu)), 0.0) + mu)

    def figures():
        fits = eq.solve(logistic, data, np.zeros(4)), eq.solve(nested, data, 1.0)
        return np.hstack([np.hstack([fit.params, fit.se]) for fit in fits])

    with eq.compile_cache(False):
        wanted = figures()
    builds.restart()
    monkeypatch.setattr(internals, "_find", lambda module, name: None)
    monkeypatch.setattr(internals, "_steps", None)
    close(figures(), wanted, 1e-10)
    assert set(builds.compiled) == {"full"}


def test_a_tracer_is_known_without_its_class(monkeypatch):
    monkeypatch.setattr(internals, "_find", lambda module, name: None)
    assert jax.jit(internals.is_traced)(1.0)
    assert not internals.is_traced(1.0)


@pytest.mark.usefixtures("quiet")
def test_supplied_derivatives_have_their_fallbacks(builds, monkeypatch):
    def square(x):
        return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="broadcast_all")

    y = regression_data()["z"] ** 2
    monkeypatch.setattr(internals, "_find", lambda module, name: None)
    monkeypatch.setattr(internals, "_steps", None)
    fit = eq.solve(eq.equation(lambda root, y: y - square(root)), y, 1.0)
    back = eq.delta(square, fit)
    close([fit.params, fit.se], [y.mean() ** 0.5, y.std() / np.sqrt(200) / (2 * y.mean() ** 0.5)])
    close(back.se, y.std() / np.sqrt(200))
    assert fit.derivatives == back.derivatives == "central differences"


def test_guards_that_cannot_read_a_program_say_so_once(builds, monkeypatch):
    def said(shift):
        with eq.collect_warnings(caught := []):
            eq.solve(eq.total(lambda mu, y, w: w @ (y - mu) + shift * w.sum()), np.arange(8.0), 0.0)
        return [one.subject for one in caught]

    guards._say_that_they_are_off.cache_clear()
    assert said(0.0) == []
    monkeypatch.setattr(internals, "_inline", None)
    assert [said(1.0), said(2.0)] == [["guards"], []]
    guards._say_that_they_are_off.cache_clear()
    guards.memory._readings.clear()  # as in the next process
    assert said(1.0) == ["guards"]


def test_the_fallback_context_makes_jax_trace_again(monkeypatch):
    cleared = []
    monkeypatch.setattr(internals, "_find", lambda module, name: None)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(context.value))
    context = internals.tracing_context("outside")
    with context("inside"), context("inside"):
        assert context.value == "inside"
        assert len(cleared) == 1
    assert context.value == "outside"
    assert len(cleared) == 2
