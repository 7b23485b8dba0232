"""The sandwich, its corrections and GMM, against statsmodels and their formulas."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.sandbox.regression.gmm import LinearIVGMM
from support import close, least_squares, logistic, mean, regression_data

import eqsolve as eq

DATA = regression_data()
X, Z, GROUPS = DATA["x"], DATA["z"], np.random.default_rng(1).integers(0, 25, 200)


def ols(**options):
    return eq.solve(least_squares, DATA, np.zeros(3), **options)


@pytest.mark.parametrize("correction", ["HC1", "HC3"])
def test_corrections_match_statsmodels(correction):
    peer, fit = sm.OLS(Z, X).fit(cov_type=correction, use_t=True), ols(correction=correction)
    close(fit.cov, peer.cov_params())
    close(fit.confint(), peer.conf_int())
    close(fit.summary()["p"], peer.pvalues)
    close(fit.wald_test([1, 2]).p, peer.f_test(np.eye(3)[1:]).pvalue)


@pytest.mark.parametrize("corrected", [False, True])
def test_clusters_match_statsmodels(corrected):
    peer = sm.OLS(Z, X).fit(
        cov_type="cluster", cov_kwds={"groups": GROUPS, "use_correction": corrected}, use_t=corrected
    )
    fit = ols(cluster=[f"site {g}" for g in GROUPS], correction="HC1" if corrected else None)
    close(fit.cov, peer.cov_params())
    close(fit.confint(), peer.conf_int())


def test_cluster_leverage_corrections_match_their_formulas():
    bread = np.linalg.inv(X.T @ X)
    residual, mancl, fay = Z - X @ bread @ X.T @ Z, [], []
    for rows in (g == GROUPS for g in range(25)):
        x, e = X[rows], residual[rows]
        mancl.append(x.T @ np.linalg.solve(np.eye(len(x)) - x @ bread @ x.T, e))
        fay.append(x.T @ e / np.sqrt(1 - np.minimum(0.75, np.diag(x.T @ x @ bread))))
    for name, scores in {"mancl-derouen": np.array(mancl), "fay-graubard": np.array(fay)}.items():
        fit = ols(cluster=GROUPS, correction=name)
        close(fit.cov, bread @ scores.T @ scores @ bread, 1e-9)
        assert fit.df == 22


def test_leverage_runs_through_a_nested_root():
    @eq.total
    def partialled(slope, data, w):
        x, z = data["x"], data["z"] - slope * data["x"][:, 1]
        level = eq.root(lambda level: w @ (z - level), 0.0)
        return w @ (x[:, 1] * (z - level))

    x = X[:, 1] - X[:, 1].mean()
    e = sm.OLS(Z, X[:, :2]).fit().resid
    close(eq.solve(partialled, DATA, 0.0, correction="HC3").se, np.linalg.norm(x * e / (x @ x - x**2)), 1e-8)


@pytest.mark.parametrize("correction", [None, "centred", "HC1", "HC3", "fay-graubard"])
@pytest.mark.parametrize("clustered", [False, True])
def test_counts_are_repeated_rows(correction, clustered):
    counts = np.random.default_rng(2).integers(0, 4, 200)
    rows = np.repeat(np.arange(200), counts)
    options = {"start": np.zeros(3), "correction": correction}
    fit = eq.solve(logistic, DATA, counts=counts, cluster=GROUPS if clustered else None, **options)
    repeated = eq.solve(
        logistic,
        {k: v[rows] for k, v in DATA.items()},
        cluster=GROUPS[rows] if clustered else None,
        **options,
    )
    close(fit.summary(), repeated.summary(), 1e-7)
    close(fit.score_test(0.1, 2).p, repeated.score_test(0.1, 2).p, 1e-7)


def test_sampling_weights_match_statsmodels_and_have_no_scale():
    w = np.random.default_rng(3).uniform(0.2, 3, 200)
    close(ols(weights=w).cov, sm.WLS(Z, X, w).fit(cov_type="HC0").cov_params())
    close(ols(weights=w * 1e-6, correction="HC3").cov, sm.WLS(Z, X, w).fit(cov_type="HC3").cov_params())


def test_too_few_units_or_clusters():
    with pytest.raises(eq.DataError, match="too few"):
        eq.solve(least_squares, {k: v[:3] for k, v in DATA.items()}, np.zeros(3), correction="HC1")
    with pytest.raises(eq.DataError, match="too few"):
        ols(cluster=GROUPS % 3, correction="HC3")
    with pytest.warns(eq.InferenceWarning, match="too few"):
        assert (ols(cluster=GROUPS % 3).se >= 0).all()


def test_hc3_refuses_a_unit_with_leverage_1():
    with pytest.raises(eq.DataError, match="Units 7 have leverage 1"):
        eq.solve(
            least_squares,
            DATA | {"x": np.column_stack([X, np.arange(200) == 7])},
            np.zeros(4),
            correction="HC3",
        )


@eq.equation
def instrumented(beta, unit):
    return unit["instruments"] * (unit["z"] - unit["x"] @ beta)


INSTRUMENTS = np.column_stack([X, X[:, 1] ** 3, DATA["y"] * X[:, 2]])


@pytest.mark.parametrize(("iterate", "rounds"), [(False, 2), (True, 200)])
def test_gmm_matches_statsmodels(iterate, rounds):
    peer = LinearIVGMM(Z, X, INSTRUMENTS).fit(
        np.zeros(3), maxiter=rounds, inv_weights=np.eye(5), wargs={"centered": False}
    )
    fit = eq.solve(instrumented, DATA | {"instruments": INSTRUMENTS}, np.zeros(3), solver=eq.GMM(iterate))
    close(fit.params, peer.params)
    close(fit.se, peer.bse)
    close([fit.j_test.statistic, fit.j_test.p, fit.j_test.df], peer.jtest())


def test_nonlinear_gmm_minimises_its_criterion():
    @eq.equation
    def poisson_moments(log_rate, y):
        return jnp.array([y - jnp.exp(log_rate), (y == 0) - jnp.exp(-jnp.exp(log_rate))])

    y = np.random.default_rng(4).poisson(1.5, 300)
    fit = eq.solve(poisson_moments, y, 0.0, solver=eq.GMM(iterate=True))
    rate = np.exp(fit.params)
    moments, slope = (
        np.column_stack([y - rate, (y == 0) - np.exp(-rate)]),
        300 * np.array([-rate, rate * np.exp(-rate)]),
    )
    direction = np.linalg.solve(moments.T @ moments, slope)
    close(fit.se, (direction @ slope) ** -0.5)
    assert abs(direction @ moments.sum(axis=0)) * fit.se < 1e-6
    close(eq.bootstrap(fit, 150).se, fit.se, 0.2)


def test_extra_equations_need_gmm():
    with pytest.raises(eq.ShapeError, match="GMM"):
        eq.solve(instrumented, DATA | {"instruments": INSTRUMENTS}, np.zeros(3))
    with pytest.raises(eq.ShapeError, match="GMM"):
        eq.solve(instrumented, DATA | {"instruments": INSTRUMENTS}, np.zeros(3), solver=eq.GMM()).refit(eq.Newton())


def test_gmm_without_extra_equations_has_no_j_test():
    assert eq.solve(mean, DATA, 0.0, solver=eq.GMM()).j_test is None
