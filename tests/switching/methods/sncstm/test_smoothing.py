"""A spline with a penalty, against its two limits, scipy's roughness and dense linear algebra."""

import json

import numpy as np
import pytest
from eqsolve.models.cli.main import app
from scipy import integrate, interpolate, optimize, stats
from support import close, noticed, small_frame, trial_of
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame()
TRIAL = trial_of(FRAME)
KNOTS = [200, 400, 600]
TIMES = [150, 450, 750]


def fitted(penalty, trial=TRIAL, **options):
    return models.sncstm(trial, ["refractory", "age"], effect=models.Spline(KNOTS, penalty=penalty), **options)


def basis(times):
    """The spline's own, as (times, parameters)."""
    return np.array([[models.Spline(KNOTS, 900)(float(t), row) for row in np.eye(4)] for t in times], float)


def test_the_roughness_is_the_integral_of_the_squared_second_derivative():
    theta = np.array([1.0, -2.0, 3.0, 0.5]) / 900
    edges = np.array([0, *KNOTS, 900])
    second = interpolate.CubicSpline(edges / 900, basis(edges) @ theta, bc_type="natural").derivative(2)
    wanted, _ = integrate.quad(lambda u: second(u) ** 2, 0, 1, points=edges[1:-1] / 900)
    close(theta @ models.Spline(KNOTS, 900).roughness() @ theta, wanted, 1e-5)


def test_no_penalty_is_the_plain_spline_and_a_huge_one_a_line():
    plain, none, huge = fitted(None), fitted(0), fitted(1e9)
    close(none.cumulative_effect(TIMES), plain.cumulative_effect(TIMES), 1e-5)
    close([none.effective_df, plain.effective_df, huge.effective_df], [4, 4, 1], 1e-6)
    slopes = huge.cumulative_effect(TIMES)["B"] / TIMES
    close(slopes, slopes.mean(), 1e-6)
    close([none.p, huge.p], plain.p)


def test_the_size_the_root_and_the_band_follow_from_the_plain_spline():
    fit = fitted("auto")
    constant = np.r_[models.sncstm(TRIAL, ["refractory", "age"]).beta, 0, 0, 0]
    plain = fitted(None).estimates
    free = plain.refit(eq.AtRoot(np.inf), constant)
    information, P = np.linalg.inv(free.cov), models.Spline(KNOTS, 900).roughness()

    def deviance(log_size):
        covariance = free.cov[1:, 1:] + np.linalg.inv(np.exp(log_size) * P[1:, 1:])
        return -2 * stats.multivariate_normal.logpdf(1e3 * free.one_step(constant)[1:], cov=1e6 * covariance)

    def effective_df(log_size):
        return np.trace(np.linalg.solve(information + np.exp(log_size) * P, information))

    most = optimize.brentq(lambda x: effective_df(x) - 2, -20, 20)
    best = optimize.minimize_scalar(deviance, bounds=(-10, most), method="bounded").x
    close([fit.penalty, fit.effective_df], [np.exp(best), effective_df(np.log(fit.penalty))], 0.03)
    at_root = plain.refit(eq.AtRoot(np.inf), fit.beta)
    total = at_root.jacobian @ (fit.beta - at_root.one_step(fit.beta))
    close(-information @ np.linalg.solve(free.jacobian, total), fit.penalty * P @ fit.beta, 1e-5, 1e-5)

    least = optimize.minimize_scalar(deviance, bounds=(-10, 20), method="bounded")
    roughest = np.exp(optimize.brentq(lambda x: deviance(x) - least.fun - 3.841, -20, least.x))
    lost = np.linalg.solve(information + fit.penalty * P, fit.penalty * P)[:, 1:]
    covariance = fit.cov + lost @ np.linalg.inv(roughest * P[1:, 1:]) @ lost.T
    X = basis(TIMES)
    curve = fit.cumulative_effect(TIMES)
    close(curve["se"], np.sqrt(np.diag(X @ covariance @ X.T)), 0.02)
    assert (curve["band_upper"] > curve["upper"]).all()
    close(np.log(fit.survival_ratio(450).ci), curve.loc[450, ["lower", "upper"]])
    close(np.diff(fit.ci)[:, 0], 2 * 1.98 * np.sqrt(np.diag(covariance)), 0.02)
    assert noticed(fit, "smooths B.t. to 2.\\d effective degrees")


def test_another_penalty_or_other_knots_compile_nothing(monkeypatch):
    fitted(1.0).cumulative_effect(TIMES)
    monkeypatch.setattr("eqsolve._runtime.tracing.Request.trace", lambda *_: pytest.fail("It was traced again."))
    sizes = [fitted(penalty) for penalty in (0.1, 10, 1000)]
    assert np.all(np.diff([fit.effective_df for fit in sizes]) < 0)
    sizes[0].cumulative_effect(TIMES)
    models.sncstm(TRIAL, ["refractory", "age"], effect=models.Spline([150, 300, 700], penalty="auto"))


def test_by_default_it_places_its_knots():
    deaths = FRAME["time"][FRAME["event"] == 1]
    knots = np.quantile(deaths, np.arange(1, len(deaths) // 20 + 1) / (len(deaths) // 20 + 1), method="lower")
    own, given = (
        models.sncstm(TRIAL, ["age"], effect=e) for e in (models.Spline(), models.Spline(knots, penalty="auto"))
    )
    close(own.beta, given.beta)
    with pytest.raises(eq.DataError, match="too few, or too tied"):
        models.sncstm(TRIAL, effect=models.Spline(), horizon=90)


@pytest.mark.parametrize("penalty", [-1, "gcv", True, np.nan])
def test_a_penalty_that_is_none(penalty):
    with pytest.raises(eq.DataError, match="penalty must be"):
        models.Spline(penalty=penalty)


@pytest.mark.parametrize("options", [{"modifiers": ["male"]}, {"solver": eq.OneStep()}])
def test_options_that_a_penalty_cannot_take(options):
    with pytest.raises(eq.DataError, match="with a penalty takes neither"):
        fitted(1.0, **options)


@pytest.mark.slow
def test_the_flag_needs_no_knots(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    flags = "--switch-time switch_time --covariates age --methods sncstm --spline --json --times 450"
    result = CliRunner().invoke(
        app, ["analyze", str(tmp_path / "t.csv"), *flags.split(), "--report", str(tmp_path / "r.html")]
    )
    found = json.loads(result.stdout)["results"][0]["effect"]
    fit = models.sncstm(TRIAL, ["age"], effect=models.Spline())
    close(
        [found["effective_df"], found["cumulative_effect"][0]["se"]],
        [fit.effective_df, fit.cumulative_effect(450)["se"].item()],
    )
    assert "effective degrees of freedom" in (tmp_path / "r.html").read_text()


def test_the_engine_allows_for_a_bias():
    y = np.random.default_rng(0).normal(size=(50, 2))
    means = eq.statistic(lambda y, w: w @ y / w.sum(), y)
    allowing = means.with_bias([[0.3, 0.0], [0.4, 0.1]])
    close(allowing.cov, means.cov + np.array([[0.25, 0.04], [0.04, 0.01]]))
    assert (allowing.bands()["upper"] > means.bands()["upper"]).all()
    with pytest.raises(eq.DataError, match="Derive first"):
        eq.delta(np.eye(2), allowing)
    with pytest.raises(eq.ShapeError, match="a column for each"):
        means.with_bias([1.0])
