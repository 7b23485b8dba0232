"""The default solver from poor starts, on badly scaled designs, and at near-jumps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import solver_problems
import statsmodels.api as sm
from eqsolve.models import regression
from scipy import optimize
from support import close, least_squares, logistic, regression_data

import eqsolve as eq

DATA = regression_data()


@pytest.mark.slow
def test_the_four_parameter_curve_from_random_starts():
    problem = solver_problems.four_parameter_curve(40)
    x, y = problem.data["x"], problem.data["y"]
    wanted = optimize.curve_fit(
        lambda x, a, b, c, d: a + (b - a) / (1 + (c / x) ** d), x, y, problem.truth, ftol=1e-14
    )[0]
    fits = [eq.solve(problem.equation, problem.data, start) for start in problem.far]
    assert {"Newton", "Levenberg-Marquardt"} <= {fit.solver for fit in fits}
    close([problem.loss(fit.params) for fit in fits], problem.loss(wanted), 1e-9)
    start = next(start for start, fit in zip(problem.far, fits, strict=True) if fit.solver != "Newton")
    with pytest.raises(eq.EqsolveError, match=r"singular|No root was found from this start"):
        eq.solve(problem.equation, problem.data, start, solver=eq.Newton())


@pytest.mark.parametrize("name", ["Two-stage logistic model", "Coefficient of variation"])
def test_a_stack_is_solved_block_by_block(name):
    problem = solver_problems.stacks()[name]
    near, *far = (eq.solve(problem.equation, problem.data, start) for start in (problem.near, *problem.far))
    assert "block by block" in [fit.solver for fit in far]
    for fit in far:
        close(fit.summary(), near.summary(), 1e-6)


def test_a_start_that_is_singular():
    product = eq.equation(lambda t, u: jnp.array([u["z"] - t[0], u["y"] - t[0] * t[1]]))
    close(eq.solve(product, DATA, np.zeros(2)).params, [DATA["z"].mean(), DATA["y"].mean() / DATA["z"].mean()], 1e-10)


def test_a_start_that_has_no_derivative():
    close(eq.solve(eq.equation(lambda t, u: u["y"] - jnp.sqrt(t)), DATA, 0.0).params, DATA["y"].mean() ** 2, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "score",
    [
        lambda t, z: t**2 + 1 + 0 * z,
        lambda t, z: jnp.exp(t) * z**2,
        lambda t, z: z - DATA["z"].mean() + jnp.exp(t),
        lambda t, z: z**2 / t,
    ],
    ids=["minimum", "asymptote", "asymptote in noise", "pole"],
)
def test_no_fallback_returns_a_point_that_is_no_root(score):
    with pytest.raises(eq.EqsolveError, match="found no root from this start either"):
        eq.solve(eq.equation(lambda theta, unit: score(theta, unit["z"])), DATA, 0.7)


def test_no_root_is_found_in_the_rounding_noise_of_a_likelihood():
    """Counts with less than Poisson's variance send a negative binomial's size to where its gammas cancel."""
    fit = regression.negative_binomial(pd.DataFrame({"y": np.arange(200) % 9}), "y ~ 1")
    with pytest.raises(eq.ConvergenceError, match="No root was found"):
        eq.solve(fit.equation, dataclasses.replace(fit.data, y=DATA["y"]), fit.start)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 0.01, -3.0])
@pytest.mark.parametrize("power", [0.003, 0.0])
def test_a_root_at_a_near_jump(power, start):
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 3))
    data = {"x": x, "z": 2 * x[:, 0] + random.normal(size=200)}
    lasso = eq.equation(lambda t, u: least_squares(t, u) - 0.2 * (jnp.abs(t) ** power if power else 1) * jnp.sign(t))
    with pytest.warns(eq.InferenceWarning, match=r"t\[1\], t\[2\] all but jumps.*sandwich does not hold"):
        fit = eq.solve(lasso, data, np.full(3, start))
    wanted = optimize.brentq(lambda b: x[:, 0] @ (data["z"] - b * x[:, 0]) - 40 * b**power, 1, 3)
    close(fit.params, [wanted, 0, 0], 1e-8, 1e-8)
    assert fit.solver == "brackets"
    assert fit.se[0] > 0
    assert np.isnan(fit.se[1:]).all()


YEAR = 2015.0 + np.arange(200) % 5
CENTRED = np.column_stack([DATA["x"][:, :2], YEAR - 2017, (YEAR - 2017) ** 2])
RAW = np.column_stack([DATA["x"][:, :2], YEAR, YEAR**2])
TO_RAW = np.array([[1, 0, -2017, 2017**2], [0, 1, 0, 0], [0, 0, 1, -4034], [0, 0, 0, 1]])


@pytest.mark.parametrize("solver", [None, eq.Newton(), eq.Newton(singular="limit")])
def test_year_and_its_square(solver):
    for equation, peer in ((least_squares, sm.OLS(DATA["z"], CENTRED)), (logistic, sm.Logit(DATA["y"], CENTRED))):
        fit = eq.solve(equation, DATA | {"x": RAW}, np.zeros(4), solver=solver)
        wanted = peer.fit(disp=0, cov_type="HC0")
        close(fit.params, TO_RAW @ wanted.params)
        close(fit.se, np.sqrt(np.diag(TO_RAW @ wanted.cov_params() @ TO_RAW.T)))
        assert not fit.dropped


def test_what_follows_a_badly_scaled_fit():
    raw, centred = (eq.solve(logistic, DATA | {"x": x}, np.zeros(4), correction="HC3") for x in (RAW, CENTRED))
    close(raw.se[[1, 3]], centred.se[[1, 3]], 1e-4)
    close(raw.score_test(0.0, 1).statistic, centred.score_test(0.0, 1).statistic, 1e-4)
    close(eq.bootstrap(raw, 5).se[[1, 3]], eq.bootstrap(centred, 5).se[[1, 3]])


def test_a_badly_scaled_design_that_is_also_aliased():
    data = DATA | {"x": np.column_stack([RAW, 3 * RAW[:, 1]])}
    with pytest.raises(eq.SingularJacobianError):
        eq.solve(least_squares, data, np.zeros(5))
    with pytest.warns(eq.LimitWarning):
        fit = eq.solve(least_squares, data, np.zeros(5), solver=eq.Newton(singular="limit"))
    wanted = sm.OLS(DATA["z"], CENTRED).fit(cov_type="HC0")
    assert fit.dropped == ["beta[1]", "beta[4]"]
    close([fit.params[3], fit.se[3]], [wanted.params[3], wanted.bse[3]])


def test_badly_scaled_nuisances_of_the_built_in_models():
    frame = pd.DataFrame({"a": DATA["y"], "z": DATA["z"], "year": YEAR})
    terms = ("year + I(year**2)", "I(year - 2017) + I((year - 2017)**2)")
    raw, centred = (regression.aipw(frame, f"z ~ a + {one}", f"a ~ {one}") for one in terms)
    close([raw.params, raw.se], [centred.params, centred.se])


def test_divergence_is_not_called_the_lack_of_a_root():
    x = np.tile([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 4)
    data = {"x": x, "y": 200 * x / (0.06 + x) + np.random.default_rng(0).normal(0, 10, 24)}
    kinetics = eq.equation(lambda t, u: jax.grad(lambda t: (u["y"] - t[0] * u["x"] / (t[1] + u["x"])) ** 2)(t))
    with pytest.raises(eq.NoRootError, match="No root was found from this start"):
        eq.solve(kinetics, data, [200.0, 0.2], solver=eq.Newton())
    wanted = optimize.curve_fit(lambda x, a, b: a * x / (b + x), x, data["y"], [200, 0.06], ftol=1e-14)[0]
    close(eq.solve(kinetics, data, [200.0, 0.2]).params, wanted)


RARE = np.arange(200) < 9
WITHOUT_EVENTS_AT_THE_REFERENCE = DATA | {"x": np.column_stack([DATA["x"], ~RARE]), "y": DATA["y"] * ~RARE}


def test_parameters_that_run_off_together_are_no_root():
    with pytest.raises(eq.NoRootError):
        eq.solve(logistic, WITHOUT_EVENTS_AT_THE_REFERENCE, np.zeros(4), solver=eq.Newton())


def test_parameters_that_run_off_together_have_a_limit():
    with pytest.warns(eq.LimitWarning):
        fit = eq.solve(logistic, WITHOUT_EVENTS_AT_THE_REFERENCE, np.zeros(4), solver=eq.Newton(singular="limit"))
    close(fit.params[1:3], sm.Logit(DATA["y"][~RARE], DATA["x"][~RARE]).fit(disp=0).params[1:])
    assert np.isnan(fit.se).tolist() == [True, False, False, True]
