"""Score tests and intervals, the delta method, the bootstrap, `check` and the functional core."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from eqsolve.models import regression
from scipy import stats
from support import bootstraps_stream, close, least_squares, logistic, mean, regression_data

import eqsolve as eq
from eqsolve._inference.inversion import Inversion
from eqsolve._inference.score import Profile

DATA = regression_data()


def test_the_score_test_of_a_mean_is_students():
    fit, peer = eq.solve(mean, DATA, 0.0), stats.ttest_1samp(DATA["z"], 1.2)
    close([fit.score_test(1.2).statistic, fit.score_test(1.2).p], [peer.statistic, peer.pvalue], 1e-10)
    close(fit.confint(0.9, "score").iloc[0], peer.confidence_interval(0.9), 1e-8)


def test_the_numerator_is_the_total_even_if_it_is_no_sum():
    fit = eq.solve(eq.total(lambda mu, data, w: w @ data["z"] / w.sum() - mu), DATA, 0.0)
    close(fit.score_test(1.2).p, stats.ttest_1samp(DATA["z"], 1.2).pvalue, 1e-10)


def test_the_joint_score_test_is_hotellings():
    z = DATA["x"][:, 1:]
    squared = 200 * z.mean(0) @ np.linalg.solve(np.cov(z.T), z.mean(0))
    close(
        eq.solve(mean, {"z": z}, np.zeros(2)).score_test(0.0).p,
        stats.f.sf(squared * 198 / (2 * 199), 2, 198),
        1e-10,
    )


@pytest.mark.parametrize(("shift", "pieces"), [(3.0, 1), (0.2, 1), (0.05, 2)])
def test_the_inverted_test_of_a_ratio_is_fiellers(shift, pieces, quiet):
    y, x = DATA["z"], DATA["x"][:, 2] - DATA["x"][:, 2].mean() + shift
    moments, spread = np.array([y.mean(), x.mean()]), np.cov(y, x) * stats.t.ppf(0.975, 199) ** 2 / 200
    form = np.outer(moments, moments) - spread
    ends = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    found = regression.ratio(pd.DataFrame({"y": y, "x": x}), "y", "x").confidence_set()
    close(found, [ends] if pieces == 1 else [(-np.inf, ends[0]), (ends[1], np.inf)])


def test_an_unbounded_confidence_set_is_announced():
    with pytest.warns(eq.InferenceWarning, match="unbounded"):
        noise = DATA["x"][:, 1:] - DATA["x"][:, 1:].mean(0) + 0.01
        assert regression.ratio(pd.DataFrame(noise, columns=["y", "x"]), "y", "x").confidence_set() == [
            (-np.inf, np.inf)
        ]


def test_a_confidence_set_in_pieces_is_announced():
    fit = eq.solve(eq.equation(lambda root, unit: unit["z"] + 5 - root**2), DATA, 1.0)
    with pytest.warns(eq.InferenceWarning, match="not one interval"):
        found = fit.confidence_set()
    ends = np.sqrt(stats.ttest_1samp(DATA["z"] + 5, 0).confidence_interval())
    close(found, [-ends[::-1], ends])


def test_the_profiled_test_and_interval():
    fit, x = eq.solve(logistic, DATA, np.zeros(3)), DATA["x"]
    null = eq.solve(logistic, DATA | {"x": x[:, :2]}, np.zeros(2)).params
    p = 1 / (1 + np.exp(-x[:, :2] @ null))
    weighted = x[:, :2].T * p * (1 - p)
    efficient = (x[:, 2] - x[:, :2] @ np.linalg.solve(weighted @ x[:, :2], weighted @ x[:, 2])) * (DATA["y"] - p)
    close(fit.score_test(0.0, "beta[2]").p, stats.ttest_1samp(efficient, 0).pvalue)
    close([fit.score_test(end, 2).p for end in fit.confint(method="score").iloc[2]], [0.05, 0.05], 1e-5)


def test_the_delta_method_across_fits_equals_stacking():
    first, second = eq.solve(least_squares, DATA, np.zeros(3)), eq.solve(mean, DATA, 0.0)
    derived = eq.delta(lambda beta, mu: {"ratio": jnp.exp(beta[1]) / mu}, first, second)
    ratio = eq.equation(lambda ratio, unit, beta, mu: jnp.exp(beta[1]) / mu - ratio)
    stacked = eq.solve(
        eq.stack(beta=least_squares, mu=mean, ratio=ratio),
        DATA,
        {"beta": np.ones(3), "mu": 1.0, "ratio": 1.0},
    )
    close([derived.params["ratio"], derived.se["ratio"]], [stacked.params["ratio"], stacked.se["ratio"]], 1e-8)


def test_the_delta_method_refuses_fits_on_other_units():
    with pytest.raises(eq.DataError, match="same units"):
        eq.delta(jnp.subtract, eq.solve(mean, DATA, 0.0), eq.solve(mean, {"z": DATA["z"][:50]}, 0.0))


def test_the_delta_method_refuses_a_value_that_is_not_finite():
    fit = eq.solve(mean, DATA, 0.0)
    with pytest.raises(eq.NonFiniteError):
        eq.delta(lambda mu: jnp.log(-mu), fit)


def test_a_statistic_is_joint_in_the_data_and_a_fit():
    def third_moment(mu, data, w):
        return w @ (data["z"] - mu) ** 3 / w.sum()

    found = eq.statistic(third_moment, DATA, eq.solve(mean, DATA, 0.0))
    centred = DATA["z"] - DATA["z"].mean()
    close(found.influence[:, 0], (centred**3 - np.mean(centred**3) - 3 * centred.var() * centred) / 200, 1e-9)


def test_bands_of_independent_means_are_sidaks():
    z = np.linalg.qr(np.column_stack([np.ones(200), np.random.default_rng(0).normal(size=(200, 5))]))[0][:, 1:]
    fit = eq.solve(mean, {"z": z + np.array([0.01, 0, 0, 0, 0])}, np.zeros(5))
    close(
        (fit.bands(draws=100_000)["upper"] - fit.params) / fit.se,
        np.full(5, stats.norm.ppf(0.5 + 0.95**0.2 / 2)),
        0.01,
    )
    close(fit.sup_test(draws=100_000).p, 1 - (1 - 2 * stats.norm.sf(0.01 / fit.se[0])) ** 5, 0.03)
    close(fit.wald_test().statistic, (0.01 / fit.se[0]) ** 2, 1e-9)


@pytest.mark.parametrize("method", ["refit", "multiplier"])
def test_bootstraps_are_seeded_and_follow_clusters(method):
    twice = {key: np.repeat(value, 2, axis=0) for key, value in DATA.items()}
    fit = eq.solve(logistic, twice, np.zeros(3), cluster=np.arange(400) // 2)
    found = eq.bootstrap(fit, 600, method=method, seed=1)
    close(found.se, eq.solve(logistic, DATA, np.zeros(3)).se, 0.15)
    assert found.failed == 0
    assert found.draws.equals(eq.bootstrap(fit, 600, method=method, seed=1).draws)
    assert (found.confint()["lower"] < fit.params).all()


def test_refits_are_the_fits_of_resampled_rows():
    counts = bootstraps_stream(5).multinomial(200, np.full(200, 1 / 200))
    draws = eq.bootstrap(eq.solve(logistic, DATA, np.zeros(3)), 2, seed=5).draws
    close(draws.iloc[0], eq.solve(logistic, DATA, np.zeros(3), counts=counts).params, 1e-8)


def test_failed_replicates_are_counted():
    data = {"x": np.ones((20, 1)), "y": 1.0 * (np.arange(20) == 0)}
    with pytest.warns(eq.InferenceWarning, match="replicates failed"):
        found = eq.bootstrap(eq.solve(logistic, data, np.zeros(1)), 100, seed=0)
    random = bootstraps_stream(0)
    assert found.failed == sum(random.multinomial(20, np.full(20, 0.05))[0] == 0 for _ in range(100))


def test_check_passes_a_right_equation():
    assert eq.check(logistic, DATA, np.zeros(3)).ok


def test_check_finds_a_wrong_shape():
    assert "shape" in str(eq.check(eq.equation(lambda t, unit: unit["x"] - t[0]), DATA, np.zeros(2)))


def test_check_finds_the_units_that_are_not_finite():
    assert eq.check(mean, {"z": np.array([1, np.nan, 3, np.inf])}, 0.0).non_finite_units == [1, 3]


def test_check_finds_a_lack_of_rank():
    report = eq.check(least_squares, DATA | {"x": DATA["x"][:, [0, 1, 1]]}, np.zeros(3))
    assert (report.rank, report.unidentified) == (2, ["beta[1]", "beta[2]"])


def test_check_finds_a_step_function():
    median = eq.equation(lambda median, unit: 0.5 - (unit["z"] <= median))
    assert eq.check(median, DATA, 0.0).step_functions == ["median"]


def test_check_finds_a_sum_without_weights():
    assert "weights" in str(eq.check(eq.total(lambda mu, data, w: jnp.sum(data["z"] - mu)), DATA, 0.0))


def test_bracket_solves_a_step_function():
    z = DATA["z"][:199]
    median = eq.equation(lambda median, unit: 0.5 - (unit["z"] <= median))
    roots, none = eq.bracket(median, {"z": z}, np.linspace(-10, 10, 21), [0.0, 1000.0])
    close(roots, [np.median(z)], 0, 1e-6)
    assert len(none) == 0


def test_the_functional_core_under_vmap_gives_each_fit_its_own_status():
    sets = [regression_data(seed=seed) for seed in range(3)]
    sets[2]["y"] = 1.0 * (sets[2]["x"][:, 1] > 0)  # separated, so it has no root
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *sets)
    with jax.enable_x64():
        many = jax.jit(jax.vmap(lambda data: eq.estimate(logistic, data, np.zeros(3))))(stacked)
    many = jax.device_get(many)
    fit = eq.solve(logistic, sets[1], np.zeros(3))
    close([many.params[1], many.se[1]], [fit.params, fit.se], 1e-7)
    assert list(many.status == eq.Status.CONVERGED) == [True, True, False]
    assert np.isnan(many.params[2]).all()


def test_the_functional_cores_estimate_has_a_gradient():
    def coefficient(z):
        return eq.estimate(least_squares, DATA | {"z": z}, np.zeros(3)).params[1]

    with jax.enable_x64():
        slope = jax.jit(jax.grad(coefficient))(DATA["z"])
    close(slope, np.linalg.pinv(DATA["x"])[1], 1e-8)


def test_the_functional_cores_standard_error_has_a_gradient():
    @jax.jit
    def se_of(bend):
        return eq.estimate(logistic, DATA | {"x": DATA["x"] + bend * DATA["x"] ** 2}, np.zeros(3)).se[1]

    with jax.enable_x64():
        close(jax.jit(jax.grad(se_of))(0.1), (se_of(0.1 + 1e-5) - se_of(0.1 - 1e-5)) / 2e-5)


def test_the_functional_core_refuses_float32():
    with pytest.raises(eq.DataError, match="float64"):
        jax.jit(lambda z: eq.estimate(mean, {"z": z}, 0.0))(DATA["z"])


@pytest.mark.parametrize("bend", [1e-2, 1e-3, 3e-4, 1e-4])
def test_rounding_noise_does_not_make_a_large_samples_interval_costly(bend):
    random, tried = np.random.default_rng(0), []

    def at(z):
        tried.append(z)
        total, slope, variance = [np.expm1(bend * z) / bend, np.exp(bend * z), 1.0] + 1e-9 * random.normal(size=3)
        return Profile(np.array([total]), np.array([[slope]]), np.array([[variance]]))

    found = Inversion(at, 1.96, (-16, 16)).accepted([], find_other_roots=False)
    close(found, [np.log1p(bend * np.array([-1.96, 1.96])) / bend], 0, 1e-6)
    assert len(tried) <= 5


@pytest.fixture(scope="module")
def average():
    return eq.statistic(lambda data, w: (w @ data["z"] / w.sum(), w.sum()), DATA, has_aux=True)


def test_a_matrix_is_a_linear_function(average):
    matrix = np.arange(8.0).reshape(2, 4)
    fit = eq.solve(logistic, DATA, np.zeros(3))
    by_matrix = eq.delta(matrix, fit, average)
    by_function = eq.delta(lambda *p: matrix @ jnp.append(*p), fit, average)
    close([by_matrix.params, by_matrix.se], [by_function.params, by_function.se], 1e-12)
    with pytest.raises(eq.ShapeError, match="3 columns"):
        eq.delta(matrix, fit)


def test_a_statistics_aux_is_passed_out(average):
    assert average.aux == 200


@pytest.mark.parametrize("curved", [False, True])
def test_a_linear_total_is_evaluated_twice_unless_it_bends(curved, monkeypatch):
    def ratio(beta, data, w):
        return w @ (data["z"] - beta * data["y"] - curved * beta**3)

    def figures(linear):
        fit = eq.solve(eq.total(linear=linear)(ratio), regression_data(), 0.0)
        return [fit.params, fit.se, fit.score_test(1.0).p, *fit.confidence_set(other_roots=False)[0]], fit

    (wanted, _), (found, fit) = figures(False), figures(True)
    close(found, wanted, 1e-10)
    assert (len(fit.solution.source.evaluated) > 2) == curved


def test_resampling_keeps_the_strata():
    z = DATA["z"]
    group = np.arange(200) < 30
    counts = eq.resample(lambda data, w: w, z, 400, strata=group, seed=1)
    assert set(counts[:, group].sum(axis=1)) == {30}
    assert set(counts.sum(axis=1)) == {200}
    close(np.std(counts @ z / 200), z.std() / np.sqrt(200), 0.1)


def test_a_crossing_is_the_one_nearest_zero():
    def nearest(roots, data, w):
        return eq.crossing(lambda x: jnp.sign(jnp.prod(x - roots)), 0.1, 2.0, halvings=20)

    found = [eq.evaluate(nearest, DATA["z"], np.array(roots)) for roots in ([-0.73, 0.41], [-0.25, 1.9], [2.5, -3.0])]
    assert 0.41 - 1e-6 < found[0] <= 0.41
    assert -0.25 <= found[1] < -0.25 + 1e-6
    assert np.isnan(found[2])


def test_a_refined_bracket_finds_roots_that_lie_close():
    wiggle = eq.total(lambda x, data, w: (x - 0.312) * (x - 0.317) * (x - 0.33))
    grid = np.linspace(-1, 1, 21)
    assert len(eq.bracket(wiggle, DATA, grid)[0]) == 1
    close(eq.bracket(wiggle, DATA, grid, refine=60)[0], [0.312, 0.317, 0.33])
    close(eq.tabulate(wiggle, DATA, [0.0]), -0.312 * 0.317 * 0.33)
