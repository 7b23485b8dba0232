"""The solvers that `solve` takes by name, and what they say when they fail."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from support import close, least_squares, logistic, mean, python, regression_data

import eqsolve as eq

DATA = regression_data()
PEER = sm.Logit(DATA["y"], DATA["x"]).fit(disp=0, cov_type="HC0", tol=1e-12)


@pytest.mark.parametrize(
    "solver", [eq.Newton(), eq.Optax(), eq.Optax(optax.adam(0.05), 300)], ids=["newton", "lbfgs", "adam"]
)
@pytest.mark.parametrize("start", [0.0, 8.0])
def test_every_solver_finds_the_logistic_fit(solver, start):
    fit = eq.solve(logistic, DATA, np.full(3, start), solver=solver)
    close(fit.params, PEER.params, 1e-9)
    close(fit.cov, PEER.cov_params(), 1e-7)
    close(fit.cov, fit.influence.T @ fit.influence, 1e-12)


def test_one_step_is_one_newton_step():
    start, x = np.array([0.2, 0.8, -0.4]), DATA["x"]
    p = 1 / (1 + np.exp(-x @ start))
    wanted = start + np.linalg.solve(x.T * p * (1 - p) @ x, x.T @ (DATA["y"] - p))
    close(eq.solve(logistic, DATA, start, solver=eq.OneStep()).params, wanted, 1e-12)
    close(eq.solve(logistic, DATA, np.zeros(3)).one_step(start), wanted, 1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_newton_ignores_the_scale_of_parameters(seed):
    scale = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, 3)
    fit = eq.solve(logistic, DATA | {"x": DATA["x"] * scale}, np.zeros(3))
    close(fit.params * scale, PEER.params, 1e-9)
    close(fit.se * scale, PEER.bse, 1e-7)


def test_optax_leaves_a_start_with_a_singular_jacobian():
    @eq.equation
    def product(theta, unit):
        return jnp.array([unit["z"] - theta[0], unit["y"] - theta[0] * theta[1]])

    with pytest.raises(eq.SingularJacobianError, match=r"theta\[1\]"):
        eq.solve(product, DATA, np.zeros(2), solver=eq.Newton())
    fit = eq.solve(product, DATA, np.zeros(2), solver=eq.Optax())
    close(fit.params, [DATA["z"].mean(), DATA["y"].mean() / DATA["z"].mean()], 1e-10)


def test_data_that_fit_exactly_are_solved_though_no_standard_error_is_left():
    @eq.equation
    def decay(theta, unit):
        return jax.grad(lambda t: (unit["y"] - t[0] * jnp.exp(t[1] * unit["t"])) ** 2)(theta)

    t = np.linspace(0, 2, 30)
    close(eq.solve(decay, {"t": t, "y": 2 * np.exp(-t)}, [1.9, -0.9], guards=False).params, [2, -1], 1e-10)


def test_pytrees_dataframes_and_starts_from_the_data():
    @eq.equation
    def moments(theta, unit):
        return {
            "variance": (unit["z"] - theta["mean"]) ** 2 - theta["variance"],
            "mean": unit["z"] - theta["mean"],
        }

    frame = pd.DataFrame({"z": DATA["z"], "label": "text"})
    fit = eq.solve(moments, frame, lambda data: {"variance": 1.0, "mean": data["z"].median()})
    close(fit.summary().loc[["mean", "variance"], "estimate"], [DATA["z"].mean(), DATA["z"].var()], 1e-12)
    close(fit.se["mean"], DATA["z"].std() / np.sqrt(200), 1e-12)
    assert fit.params["mean"].dtype == np.float64
    assert "variance" in fit._repr_html_()


def test_blocks_change_nothing():
    with eq.memory_budget(0.004):
        blocked = eq.solve(logistic, DATA, np.zeros(3))
    close(blocked.cov, PEER.cov_params(), 1e-7)


def test_a_supplied_root_is_checked():
    close(eq.solve(logistic, DATA, PEER.params, solver=eq.AtRoot()).se, PEER.bse, 1e-9)
    with pytest.raises(eq.ConvergenceError, match="not a root"):
        eq.solve(logistic, DATA, PEER.params + 0.1, solver=eq.AtRoot())


@pytest.mark.parametrize("solver", [eq.Newton(), eq.Optax(max_steps=100)], ids=["newton", "lbfgs"])
@pytest.mark.parametrize(
    "score",
    [
        lambda t, z: t**2 + 1 + 0 * z,
        lambda t, z: jnp.exp(t) * z**2,
        lambda t, z: z - DATA["z"].mean() + jnp.exp(t),
    ],
    ids=["minimum", "asymptote", "asymptote in noise"],
)
def test_an_equation_without_a_root_is_an_error(score, solver):
    with pytest.raises((eq.ConvergenceError, eq.SingularJacobianError), match="theta") as caught:
        eq.solve(eq.equation(lambda theta, unit: score(theta, unit["z"])), DATA, 0.7, solver=solver)
    assert "theta" in caught.value.trace


def test_separation_names_the_parameter_and_has_a_limit():
    rare = (np.arange(200) < 20) & (DATA["y"] == 1)
    data = DATA | {"x": np.column_stack([DATA["x"], rare])}
    with pytest.raises(eq.NoRootError, match=r"beta\[3\] run off"):
        eq.solve(logistic, data, np.zeros(4))
    with pytest.warns(eq.LimitWarning, match=r"beta\[3\]"):
        fit = eq.solve(logistic, data, np.zeros(4), solver=eq.Newton(singular="limit"))
    rest = sm.Logit(DATA["y"][~rare], DATA["x"][~rare]).fit(disp=0, cov_type="HC0")
    assert fit.dropped == ["beta[3]"]
    assert np.isnan(fit.se[3])
    close(fit.params[:3], rest.params)
    close(fit.se[:3], rest.bse)


def test_too_few_steps_is_an_error_with_a_trace():
    with pytest.raises(eq.ConvergenceError, match="2 steps") as caught:
        eq.solve(logistic, DATA, np.zeros(3), solver=eq.Newton(max_steps=2))
    assert len(caught.value.trace) == 3
    assert caught.value.trace["largest_residual"].is_monotonic_decreasing


def test_collinear_parameters_are_named():
    data = DATA | {"x": np.column_stack([DATA["x"], 1e6 * DATA["x"][:, 1]])}
    with pytest.raises(eq.SingularJacobianError, match=r": beta\[1\], beta\[3\] cannot"):
        eq.solve(least_squares, data, np.zeros(4))


def test_non_finite_units_are_named():
    frame = pd.DataFrame({"z": [1.0, 2.0, np.nan, 4.0]}, index=list("abcd"))
    with pytest.raises(eq.NonFiniteError, match=r"units involved: c\."):
        eq.solve(mean, frame, 0.0)
    with pytest.raises(eq.NonFiniteError, match=r"units involved: c\."):
        eq.solve(eq.total(lambda mu, data, w: w @ (data["z"] - mu)), frame, 0.0)


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        (
            {"equation": eq.equation(lambda beta, unit: unit["z"] - beta[0]), "start": np.zeros(2)},
            eq.ShapeError,
            "shape",
        ),
        (
            {"equation": eq.equation(lambda t, unit: {"b": unit["z"] - t["a"]}), "start": {"a": 0.0}},
            eq.ShapeError,
            "shape",
        ),
        ({"equation": eq.equation(lambda mu, unit: unit["zz"] - mu)}, eq.DataError, "'zz'"),
        ({"equation": eq.equation(lambda mu, unit: np.exp(mu) - unit["z"])}, eq.EqsolveError, "jnp"),
        ({"equation": lambda mu, unit: mu}, eq.DataError, "Decorate"),
        ({"data": {"z": np.ones(3), "t": np.ones(4)}}, eq.DataError, "Shared"),
        ({"weights": -np.ones(200)}, eq.DataError, "rows 0, 1"),
        ({"counts": np.full(200, 0.5)}, eq.DataError, "whole"),
        ({"cluster": np.zeros(200)}, eq.DataError, "2 clusters"),
        ({"variance": "robust"}, eq.DataError, "plug-in"),
        ({"solver": "newton"}, eq.DataError, "eq.Newton"),
        ({"device": "abacus"}, eq.DataError, "not available"),
    ],
)
def test_misuse_is_explained(arguments, kind, words):
    with pytest.raises(kind, match=words):
        eq.solve(**{"equation": mean, "data": DATA, "start": 0.0} | arguments)


def test_float32_data_on_the_host_are_summed_in_float64():
    narrow = DATA["z"].astype(np.float32)
    close(eq.solve(mean, {"z": narrow}, jnp.zeros(())).params, narrow.astype(float).mean(), 1e-14)


def test_data_that_jax_has_already_rounded_get_a_warning():
    with pytest.warns(eq.PrecisionWarning, match="'z'"):
        eq.solve(mean, {"z": jnp.asarray(DATA["z"])}, 0.0)


def test_a_float32_constant_gets_a_warning():
    constant = jnp.array([0.1, 0.2])
    with pytest.warns(eq.PrecisionWarning, match="float32"):
        eq.solve(eq.equation(lambda mu, unit: unit["z"] * constant - mu), DATA, np.zeros(2))


def test_no_global_setting_changes():
    script = """
import jax
before = dict(jax.config.values)
import eqsolve as eq
eq.solve(eq.equation(lambda mu, y: y - mu), [1.0, 2.0, 4.0], 0.0)
print(before == dict(jax.config.values), jax.numpy.zeros(1).dtype)"""
    assert python("-c", script).stdout.split() == ["True", "float32"]


def test_the_jacobian_through_a_bottleneck_is_the_finite_difference():
    random = np.random.default_rng(0)
    data, offset = {"x": random.normal(size=(200, 9)), "z": DATA["z"]}, random.normal(size=9) / 9

    @eq.equation
    def location_and_scale(theta, unit):
        residual, scale = unit["z"] - unit["x"] @ (theta["beta"] + offset), jnp.exp(theta["log_scale"])
        pull = jnp.where(residual > 0, 0.7, 0.3) * residual / scale
        return {"beta": unit["x"] * pull, "log_scale": pull**2 - 1}

    weights = random.uniform(0.5, 2, 200)
    fit = eq.solve(location_and_scale, data, {"beta": np.zeros(9), "log_scale": 0.0}, weights=weights)

    def total(flat):
        residual = data["z"] - data["x"] @ (flat[:9] + offset)
        pull = np.where(residual > 0, 0.7, 0.3) * residual / np.exp(flat[9])
        return weights @ np.column_stack([data["x"] * pull[:, None], pull**2 - 1])

    root = fit.summary()["estimate"].to_numpy()
    close(fit.jacobian.T, [(total(root + step) - total(root - step)) / 2e-6 for step in 1e-6 * np.eye(10)], 1e-6, 1e-6)


@pytest.mark.parametrize("start", [-1.0, 0.0, 2.0, 6.0])
def test_interpolated_steps_find_the_same_root_no_later(start):
    z = regression_data()["z"]
    log_mean = eq.equation(lambda a, z: z - jnp.exp(a))
    plain, bent = (eq.solve(log_mean, z, start, solver=eq.Newton(interpolate=bend)) for bend in (False, True))
    close([plain.params, bent.params], np.log(z.mean()), 1e-12)
    assert len(bent.trace) <= len(plain.trace)


def test_a_carry_is_predicted_from_the_points_seen():
    @eq.total(carry=lambda data: {"square": np.zeros(()), "given": np.zeros(())})
    def cubic(theta, data, w, last):
        return w @ (data["z"] - theta - theta**3), {"square": theta**2, "given": last["square"]}

    fit = eq.solve(cubic, regression_data(), 0.0)
    for value in (-2.0, 3.0, 5.0):
        fit.score_test(value)
    close(fit.refit(eq.AtRoot(np.inf), 4.0).carry["given"], 16.0, 1e-10)


def test_newton_soon_gives_up_at_a_least_score_above_zero():
    lifted = eq.equation(lambda x, z: 1 + (x - z) ** 2 / 1e4 + 0 * z)
    with pytest.raises(eq.NoRootError) as caught:
        eq.solve(lifted, np.linspace(-1, 1, 50), 300.0, solver=eq.Newton())
    assert len(caught.value.trace) < 45
