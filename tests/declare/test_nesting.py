"""Nuisances, stacks and roots inside equations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import by_weight, close, least_squares, logistic, mean, regression_data

import eqsolve as eq

DATA = regression_data()


@eq.equation
def weighted_mean(mu, unit, gamma):
    return unit["y"] * unit["z"] / jax.nn.sigmoid(unit["x"] @ gamma) - mu


@eq.equation
def innermost(c, unit, b, a):
    return unit["z"] + 0.1 * a * b - c - 0.1 * c**3


@eq.equation(nuisances={"c": eq.Nuisance(innermost, 0.0)})
def middle(b, unit, outer, c):
    return unit["y"] + 0.3 * jnp.tanh(c * outer) - b


@eq.equation(nuisances={"b": eq.Nuisance(middle, lambda data: data["y"].mean())})
def three_deep(a, unit, b):
    return unit["x"][1] + b * unit["z"] - 2 * a


def test_nested_and_stacked_agree():
    nested = eq.equation(weighted_mean.__wrapped__, nuisances={"gamma": eq.Nuisance(logistic, np.zeros(3))})
    inside = eq.solve(nested, DATA, 0.0)
    stacked = eq.solve(eq.stack(mu=weighted_mean, gamma=logistic), DATA, {"mu": 0.0, "gamma": np.zeros(3)})
    close([inside.params, inside.se], [stacked.params["mu"], stacked.se["mu"]], 1e-8)
    scores = DATA["y"] * DATA["z"] * (1 + np.exp(-DATA["x"] @ stacked.params["gamma"]))
    close(eq.solve(nested, DATA, 0.0, variance="plug-in").se, scores.std() / np.sqrt(200), 1e-9)


def test_three_levels_that_depend_on_the_outer_parameters():
    @eq.equation
    def flat(t, unit):
        return jnp.array(
            [three_deep(t[0], unit, t[1]), middle(t[1], unit, t[0], t[2]), innermost(t[2], unit, t[1], t[0])]
        )

    fit, stacked = eq.solve(three_deep, DATA, 0.0), eq.solve(flat, DATA, np.zeros(3))
    close([fit.params, fit.se], [stacked.params[0], stacked.se[0]], 1e-8)
    close(fit.influence[5, 0], by_weight(lambda w: eq.solve(three_deep, DATA, 0.0, weights=w).params, 200, 5))


def test_a_nuisance_may_use_its_sibling():
    @eq.equation
    def spread(s, unit, centre):
        return (unit["z"] - centre) ** 2 - s

    @eq.equation(nuisances={"s": eq.Nuisance(spread, 1.0), "centre": eq.Nuisance(mean, 0.0)})
    def variation(cv, unit, s, centre):
        return jnp.sqrt(s) / centre - cv

    close(eq.solve(variation, DATA, 0.0).params, DATA["z"].std() / DATA["z"].mean(), 1e-10)


def test_fixed_parameters_leave_their_equations_out():
    fit = eq.solve(least_squares, DATA, np.zeros(3), fixed={"beta[1]": 2.0})
    reduced = eq.solve(least_squares, {"x": DATA["x"][:, ::2], "z": DATA["z"] - 2 * DATA["x"][:, 1]}, np.zeros(2))
    close(fit.params, [reduced.params[0], 2.0, reduced.params[1]], 1e-10)
    close(fit.se, [reduced.se[0], 0.0, reduced.se[1]], 1e-10)
    close(fit.confint(method="score").iloc[2], reduced.confint(method="score").iloc[1])


def test_fixing_needs_equations_that_are_paired_with_their_parameters():
    with pytest.raises(eq.ShapeError, match="which equation"):
        eq.solve(
            eq.equation(lambda t, u: jnp.array([u["z"] - t["b"], u["y"] - t["a"]])),
            DATA,
            {"b": 0.0, "a": 0.0},
            fixed=["a"],
        )


@pytest.mark.parametrize(
    "loop",
    [functools.partial(eq.sweep, width=2**15), functools.partial(eq.sweep, width=1), lambda *a: jax.lax.scan(*a)[1]],
    ids=["sweep in blocks", "small sweep", "scan"],
)
def test_a_root_has_second_derivatives_inside_a_loop(loop):
    def total(a):
        return loop(lambda _, c: (None, eq.root(lambda x: x**3 - a * c, 1.0)), None, jnp.arange(1.0, 8.0)).sum()

    with jax.enable_x64():
        roots = np.sum(np.arange(1, 8) ** (1 / 3))
        close(jax.jit(jax.grad(jax.grad(total)))(2.0), -2 / 9 * 2 ** (-5 / 3) * roots, 1e-8)


def test_a_sequential_sweep_is_a_scan():
    with jax.enable_x64():
        sums = eq.sweep(lambda total, x: (total + x, total + x), 0.0, jnp.arange(101.0), width=1)
    close(sums, np.cumsum(np.arange(101.0)), 0)


@pytest.mark.parametrize("seed", range(4))
def test_an_inner_root_ignores_scale(seed):
    scale = 10.0 ** np.random.default_rng(seed).uniform(-8, 8, 3)
    with jax.enable_x64():
        found = eq.estimate(logistic, DATA | {"x": DATA["x"] * scale}, np.zeros(3))
    close(np.asarray(found.params) * scale, eq.solve(logistic, DATA, np.zeros(3)).params, 1e-9)


def predicted_mean(singular):
    @eq.total
    def equation(mu, data, w):
        x = data["x"]
        gamma = eq.root(
            lambda g: (w * (data["y"] - jax.nn.sigmoid(x @ g))) @ x,
            jnp.zeros(x.shape[1]),
            singular=singular,
            name="gamma",
        )
        return w @ (jax.nn.sigmoid(x @ gamma) * data["z"] - mu)

    return equation


ALIASED = DATA | {"x": np.column_stack([DATA["x"], DATA["x"][:, 1]])}


def test_a_singular_inner_root_is_named():
    with pytest.raises(eq.SingularJacobianError, match=r"inner equation 'gamma' \(in gamma\[1\], gamma\[3\]\)"):
        eq.solve(predicted_mean("raise"), ALIASED, 0.0)


def test_an_inner_limit_is_reported_and_changes_nothing():
    with pytest.warns(eq.LimitWarning, match=r"gamma\[1\], gamma\[3\]"):
        limit = eq.solve(predicted_mean("limit"), ALIASED, 0.0)
    plain = eq.solve(predicted_mean("raise"), DATA, 0.0)
    close([limit.params, limit.se], [plain.params, plain.se], 1e-9)


def test_a_separated_inner_root_is_named():
    with pytest.raises(eq.ConvergenceError, match="inner equation 'gamma'"):
        eq.solve(predicted_mean("raise"), DATA | {"y": 1.0 * (DATA["x"][:, 1] > 0)}, 0.0)


@pytest.mark.parametrize("singular", ["raise", "limit"])
def test_an_inner_equation_without_a_root_is_an_error(singular):
    @eq.total
    def outer(mu, data, w):
        return w @ (data["z"] - mu) + eq.root(lambda x: x**2 + 1, 1.0, singular=singular)

    with pytest.raises(eq.ConvergenceError, match="inner equation"):
        eq.solve(outer, DATA, 0.0)


@pytest.mark.parametrize("start", [4.0, 9.0, 15.0])
def test_an_overshoot_is_never_taken_for_a_limit(start):
    def score(gamma):
        return (DATA["y"] - jax.nn.sigmoid(DATA["x"] @ gamma)) @ DATA["x"]

    wanted, far = eq.solve(logistic, DATA, np.zeros(3)).params, np.array([start, -1.0, 1.0])
    close(eq.solve(logistic, DATA, far, solver=eq.Newton(singular="limit")).params, wanted, 1e-9)
    with jax.enable_x64():
        close(eq.root(score, far, singular="limit"), wanted, 1e-9)


def test_a_linear_root_needs_no_search_and_refuses_a_curved_equation():
    matrix, target = np.array([[2.0, 1e-6], [3e6, -1.0]]), np.array([1.0, 2.0])

    def roots(data, w):
        options = {"linear": True, "full_output": True}
        plain = eq.root(lambda x: matrix @ x - target, np.zeros(2), **options)
        aliased = eq.root(lambda x: np.ones((2, 2)) @ x - 1, np.zeros(2), **options)
        return plain.value, aliased.status, eq.root(lambda x: x**3 - 8, 1.0, **options).status

    value, aliased, curved = eq.evaluate(roots, DATA)
    close(value, np.linalg.solve(matrix, target), 1e-12)
    assert aliased == eq.Status.SINGULAR
    assert curved == eq.Status.NO_ROOT


def test_a_known_root_has_its_derivative_and_no_search():
    def cube_root(a, known=None):
        return eq.root(lambda x: {"x": x["x"] ** 3 - a}, {"x": 1.0}, full_output=True, known=known)

    with jax.enable_x64():
        found = jax.jit(cube_root)(8.0)
        slope = jax.grad(lambda a: cube_root(a, found).value["x"])
        close(jax.jit(slope)(8.0), 1 / 12)
        close(jax.jit(jax.grad(slope))(8.0), -2 / 9 * 8 ** (-5 / 3))
        assert "while" not in str(jax.make_jaxpr(slope)(8.0))


def test_a_known_root_that_failed_is_still_not_a_number():
    def impossible(known=None):
        return eq.root(lambda x: x**2 + 1, 1.0, full_output=True, known=known)

    with jax.enable_x64():
        assert np.isnan(jax.jit(lambda: impossible(impossible()).value)())
