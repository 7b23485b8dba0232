"""Equations with jumps."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from support import close, least_squares, regression_data

import eqsolve as eq

Y = np.random.default_rng(0).normal(size=2000)
QUARTILE = eq.equation(lambda q, y: 0.75 - (y <= q))


def test_a_quantile_is_brown_and_wangs_closed_form():
    width = 0.1
    for _ in range(50):
        root = optimize.brentq(lambda q, width=width: np.sum(0.75 - stats.norm.cdf(q, Y, width)), -3, 3)
        width = np.linalg.norm(0.75 - (root >= Y)) / stats.norm.pdf(root, Y, width).sum()
    fit = eq.solve(QUARTILE, Y, 0.0, solver=eq.Smoothed())
    close(fit.params, root, 0, 0.01 * width)
    close(fit.se, width, 0.015)
    assert fit.solver == "Smoothed"


@pytest.mark.parametrize(("shift", "scale"), [(1e4, 1.0), (0.0, 1e-5), (-50.0, 1e3)])
def test_neither_the_start_nor_the_scale_matters(shift, scale):
    plain, moved = (eq.solve(QUARTILE, y, 0.0, solver=eq.Smoothed()) for y in (Y, shift + scale * Y))
    close((moved.params - shift) / scale, plain.params, 0, 0.01 * plain.se)
    close(moved.se / scale, plain.se, 0.02)


NORMAL_SCORES = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)


def test_the_share_below_the_mean():
    below = eq.equation(lambda t, y: jnp.array([y - t[0], (y <= t[0]) - t[1]]))
    fit = eq.solve(below, NORMAL_SCORES, [0.3, 0.0], solver=eq.Smoothed())
    close(fit.se**2 * 2000, [1, 0.25 - 0.5 / np.pi], 0.02)


def test_a_trimmed_mean():
    trimmed = eq.equation(lambda m, y: jnp.where(jnp.abs(y - m) < 1.5, y - m, 0))
    slope = 2 * stats.norm.cdf(1.5) - 1 - 3 * stats.norm.pdf(1.5)
    close(eq.solve(trimmed, NORMAL_SCORES, 0.3, solver=eq.Smoothed()).se ** 2 * 2000, 1 / slope, 0.02)


def test_quantile_regression_beside_statsmodels():
    data = regression_data(2000)
    equation = eq.equation(lambda beta, u: u["x"] * (0.3 - (u["z"] <= u["x"] @ beta)))
    fit = eq.solve(equation, data, np.zeros(3), solver=eq.Smoothed())
    peer = sm.QuantReg(data["z"], data["x"]).fit(0.3)
    close((fit.params - peer.params) / fit.se, 0, 0, 0.3)
    close(fit.se, peer.bse, 0.25)
    close(fit.score_test(fit.params[1] + 2 * fit.se[1], 1).statistic, -2, 0.2)


def test_score_intervals_and_the_bootstrap():
    fit = eq.solve(QUARTILE, Y, 0.0, solver=eq.Smoothed(draws=256))
    close(fit.confint(method="score"), fit.confint(), 0, 0.5 * fit.se)
    close(eq.bootstrap(fit, 20).se, fit.se, 0.5)


def test_a_linear_equation_is_left_as_it_is():
    plain, smooth = (eq.solve(least_squares, regression_data(), np.zeros(3), solver=s) for s in (None, eq.Smoothed()))
    close([smooth.params, smooth.se], [plain.params, plain.se], 1e-8)


def test_ties_at_the_root_are_an_error():
    with pytest.raises(eq.ConvergenceError, match=r"tie[sd]"):
        eq.solve(QUARTILE, np.round(Y), 0.0, solver=eq.Smoothed(draws=256))


def test_an_unused_parameter_is_an_error():
    with pytest.raises(eq.SingularJacobianError, match=r"t\[1\] cannot be identified"):
        eq.solve(eq.equation(lambda t, y: jnp.array([y - t[0], y**2 - t[0]])), Y, np.zeros(2), solver=eq.Smoothed(32))


def test_a_correction_for_leverage_is_refused():
    with pytest.raises(eq.DataError, match="no leverage"):
        eq.solve(QUARTILE, Y, 0.0, solver=eq.Smoothed(), correction="HC3")


def test_the_default_solver_points_to_smoothing():
    with pytest.raises(eq.SingularJacobianError, match=r"eq.Smoothed\(\)"):
        eq.solve(QUARTILE, Y, 0.0)
