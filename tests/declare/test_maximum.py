"""`eq.maximum` goes uphill, and is differentiated as the root of its slope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import by_weight, close

import eqsolve as eq

Y = np.random.default_rng(0).standard_t(3, 200) * 2 + 5


def t_fit(y, w):
    def likelihood(theta):
        return -w @ (theta["log scale"] + 2 * jnp.log1p(((y - theta["centre"]) / jnp.exp(theta["log scale"])) ** 2 / 3))

    return eq.maximum(likelihood, {"centre": 100.0, "log scale": -2.0})


def test_from_a_start_that_is_not_concave_it_finds_scipys_fit_with_its_influence():
    def by_scipy(w):
        def loss(theta):
            return -w @ stats.t.logpdf(Y, 3, theta[0], np.exp(theta[1]))

        return optimize.minimize(loss, [5, 1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-12}).x

    found = eq.statistic(t_fit, Y)
    close([found.params["centre"], found.params["log scale"]], by_scipy(np.ones(200)))
    close(found.influence[7], by_weight(by_scipy, 200, 7, step=0.1), 1e-3)


def climbed(f, start):
    with jax.enable_x64():
        return np.asarray(eq.maximum(f, np.array(start)))


def test_it_passes_by_a_nearer_minimum_and_keeps_to_where_the_function_is_defined():
    close(climbed(lambda x: jnp.sin(x[0]), [-1.4]), [np.pi / 2], 1e-12)
    close(climbed(lambda x: jnp.log(x[0]) - x[0], [50.0]), [1], 1e-12)
    close(climbed(lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2, [-1.2, 1.0]), [1, 1], 1e-10)


@pytest.mark.parametrize(
    "f",
    [lambda x: x[0] ** 2 - x[1] ** 2, lambda x: -jnp.exp(-x[0]) - x[1] ** 2, lambda x: -(x.sum() ** 2), jnp.sum],
    ids=["saddle", "asymptote", "ridge", "slope"],
)
def test_without_a_maximum_there_is_no_number(f):
    assert np.isnan(climbed(f, [0.0, 0.0])).all()


def test_its_second_derivative_is_the_closed_forms():
    def top(a):
        return eq.maximum(lambda x: a * x - jnp.exp(x), 0.0)

    with jax.enable_x64():
        close([top(3.0), jax.grad(top)(3.0), jax.grad(jax.grad(top))(3.0)], [np.log(3), 1 / 3, -1 / 9], 1e-9)


def test_a_failed_search_is_named():
    with pytest.raises(eq.ConvergenceError, match="summit"):
        eq.statistic(lambda y, w: eq.maximum(lambda x: x * (w @ y), 0.0, name="summit"), Y)
