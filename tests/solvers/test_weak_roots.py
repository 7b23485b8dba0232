"""A search that runs away, and a root that is barely identified, say so."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import logistic, regression_data

import eqsolve as eq

Y = np.random.default_rng(0).normal(size=200)
Y -= Y.mean()
SATURATING = eq.equation(lambda b, y: y - jnp.tanh(b))


def said(*arguments, **options):
    with eq.collect_warnings(caught := []):
        eq.solve(*arguments, **options)
    return " ".join(map(str, caught))


def test_a_search_that_runs_away_does_not_blame_the_data():
    fading = eq.equation(lambda b, y: y + 1 / jnp.sqrt(b) + jnp.where(b > 1e9, jnp.nan, 0.0))
    with pytest.raises(eq.NoRootError, match="The search ran away, to b = 1") as caught:
        eq.solve(fading, Y, 1.0, solver=eq.Newton())
    assert "data" not in str(caught.value)


@pytest.mark.parametrize("solver", [eq.Newton(), eq.OneStep()])
def test_a_search_that_meets_an_edge_blames_only_data_that_are_missing(solver):
    bounded = eq.equation(lambda b, y: y - 1 - b + jnp.where(b < 0, jnp.nan, 0.0))
    with pytest.raises(eq.NonFiniteError, match="The search came to b = ") as caught:
        eq.solve(bounded, Y, 1.0, solver=solver)
    assert "data" not in str(caught.value)
    with pytest.raises(eq.NonFiniteError, match="missing values in the data"):
        eq.solve(bounded, np.append(Y[1:], np.nan), 1.0, solver=solver)


def test_a_root_on_a_plateau_gets_a_warning():
    assert "b is barely identified" in said(SATURATING, Y + 0.97, 0.0)
    assert not said(SATURATING, Y + 0.97, 0.0, guards=False)
    assert not said(SATURATING, Y + 0.5, 0.0)
    assert not said(logistic, regression_data(), np.zeros(3))


def test_a_year_and_its_square_are_no_sign():
    year = 2000 + 5 * regression_data()["x"][:, 1]
    assert not said(logistic, regression_data() | {"x": year[:, None] ** np.arange(3)}, np.zeros(3))


@pytest.mark.parametrize(("strength", "is_weak"), [(0.0, True), (0.6, False)])
def test_a_weak_instrument_gets_a_warning(strength, is_weak):
    z, u, noise = np.random.default_rng(1).normal(size=(3, 200))
    x = strength * z + u + noise
    instrumented = eq.equation(lambda b, unit: unit["z"] * (unit["y"] - b * unit["x"]))
    assert ("barely identified" in said(instrumented, {"z": z, "x": x, "y": x + u}, 0.0)) == is_weak
