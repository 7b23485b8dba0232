"""The bootstrap of statistics and of functions of fits, and clusters in the functional core."""

import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from support import bootstraps_stream, close, least_squares, mean, regression_data

import eqsolve as eq

DATA = regression_data()
CLUSTER = np.random.default_rng(3).integers(40, size=200)


def spread_of_residuals(beta, data, w):
    return {"variance": w @ (data["z"] - data["x"] @ beta) ** 2 / w.sum(), "slope": beta[1]}


def by_hand(w, fitted_w):
    beta = sm.WLS(DATA["z"], DATA["x"], fitted_w).fit().params
    return [beta[1], np.average((DATA["z"] - DATA["x"] @ beta) ** 2, weights=w)]


@pytest.mark.parametrize("cluster", [None, CLUSTER], ids=["units", "clusters"])
def test_a_statistic_is_refitted_with_its_fits(cluster):
    """The statistic leaves out some units, which its fit must still draw."""
    codes = np.arange(200) if cluster is None else np.argsort(list(dict.fromkeys(cluster)))[cluster]
    kept, size = 1.0 * (codes % 4 > 0), codes.max() + 1
    fit = eq.solve(least_squares, DATA, np.zeros(3), cluster=cluster)
    found = eq.statistic(spread_of_residuals, DATA, fit, weights=kept, cluster=cluster)
    random = bootstraps_stream(5)
    counts = [random.multinomial(size, np.full(size, 1 / size))[codes] for _ in range(3)]
    wanted = np.array([by_hand(one * kept, one) for one in counts])
    close(eq.bootstrap(found, 3, seed=5).draws, wanted, 1e-8)
    close(eq.bootstrap(pickle.loads(pickle.dumps(found)), 3, seed=5).draws, wanted, 1e-8)
    ratio = eq.delta(lambda own, beta: jnp.log(own["variance"]) + own["slope"] - beta[1], found, fit)
    close(eq.bootstrap(ratio, 3, seed=5).draws.iloc[:, 0], np.log(wanted[:, 1]), 1e-8)
    close(eq.bootstrap(eq.delta(np.array([[2.0, -1.0]]), found), 3, seed=5).draws.iloc[:, 0], wanted @ [2, -1], 1e-8)


def test_a_replicate_in_which_a_statistic_is_not_finite_is_counted():
    data = {"z": 1.0 * (np.arange(20) == 0)}
    logarithm = eq.statistic(lambda data, w: jnp.log(w @ data["z"] / w.sum()), data)
    random = bootstraps_stream(0)
    empty = sum(random.multinomial(20, np.full(20, 0.05))[0] == 0 for _ in range(50))
    for result in (logarithm, eq.delta(jnp.exp, logarithm)):
        with pytest.warns(eq.InferenceWarning, match=f"{empty} of 50 .* non finite"):
            assert np.isfinite(eq.bootstrap(result, 50).draws).all(axis=None)


def test_a_refit_never_uses_changed_variables():
    scale = [2.0]
    fit = eq.solve(mean, DATA, 0.0)
    direct = eq.statistic(lambda data, w: scale[0] * (w @ data["z"]) / w.sum(), DATA)
    derived = eq.delta(lambda mu: scale[0] * mu, fit)
    scale[0] = 3.0
    close(eq.bootstrap(derived, 3).draws, 2 * eq.bootstrap(fit, 3).draws)
    with pytest.raises(eq.DataError, match="changed"):
        eq.bootstrap(direct, 3)


def test_a_result_whose_function_cannot_be_pickled_still_can():
    lock = threading.Lock()
    found = eq.delta(lambda mu: mu * (1 + lock.locked()), eq.solve(mean, DATA, 0.0))
    copy = pickle.loads(pickle.dumps(found))
    close(copy.se, found.se)
    with pytest.raises(eq.DataError, match="lacks its function"):
        eq.bootstrap(copy, 3)


def test_the_functional_core_takes_clusters():
    peer = sm.OLS(DATA["z"], DATA["x"]).fit(cov_type="cluster", cov_kwds={"groups": CLUSTER, "use_correction": False})
    influence = eq.solve(least_squares, DATA, np.zeros(3), cluster=CLUSTER).influence

    def estimate(cluster, data=DATA):
        return eq.estimate(least_squares, data, np.zeros(3), cluster=cluster)

    with jax.enable_x64():
        named = jax.device_get(jax.jit(lambda: estimate("site", DATA | {"site": CLUSTER.astype(str)}))())
        traced = jax.device_get(jax.jit(jax.vmap(estimate))(np.stack([CLUSTER * 7 - 3, 0 * CLUSTER])))
        with pytest.raises(eq.DataError, match="cluster has shape"):
            estimate(CLUSTER[1:])
    close([named.se, traced.se[0]], [peer.bse, peer.bse])
    close(named.influence, influence, 1e-7)
    close(traced.influence[0], np.vstack([influence, np.zeros((160, 3))]), 1e-7)
    assert traced.status[1] != eq.Status.CONVERGED
    assert np.isnan(traced.se[1]).all()


@pytest.mark.parametrize("method", ["refit", "multiplier"])
@pytest.mark.parametrize("law", ["random", "standard_normal"])
def test_a_bootstrap_shares_no_random_numbers_with_data_of_the_same_seed(method, law):
    fit = eq.solve(mean, {"z": getattr(np.random.default_rng(0), law)(200)}, 0.0)
    found = eq.bootstrap(fit, 64, method=method, seed=0)
    assert np.abs(found.draws - fit.params).max(axis=None) < 4 * fit.se
    assert found.draws.equals(eq.bootstrap(fit, 64, method=method, seed=0).draws)
