"""Scores that do not sum to 0, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, findings

import eqsolve as eq

N, PENALTY = 200, 100.0
RANDOM = np.random.default_rng(1)
Y = 5 + RANDOM.normal(size=N)
SE = Y.std() * np.sqrt(N) / (N + PENALTY)
RIDGE = eq.total(lambda mu, y, w: w @ (y - mu) - PENALTY * mu, pad=True)
UNEQUAL = np.sort(RANDOM.integers(40, size=N))


def test_every_way_to_the_sandwich_has_the_closed_form():
    fit, said = findings(eq.solve, RIDGE, Y, 0.0)
    with jax.enable_x64():
        traced = float(eq.estimate(RIDGE, Y, 0.0).se)
    direct = eq.statistic(lambda y, w: w @ y / (w.sum() + PENALTY), Y)
    one_step = eq.solve(RIDGE, Y, 3.0, solver=eq.OneStep())
    close([fit.se, traced, direct.se, one_step.se, eq.delta(np.eye(1), fit).se[0]], SE)
    close(eq.solve(RIDGE, Y, 0.0, correction="HC1").se, SE * np.sqrt(N / (N - 1)))
    close(eq.solve(RIDGE, Y, 0.0, correction="HC3").se, SE / (1 - 1 / (N + PENALTY)))
    close(eq.bootstrap(fit, 2000, method="multiplier").se, SE, 0.05)
    assert not said
    assert eq.check(RIDGE, Y, 0.0).ok


def test_counts_and_zero_weights_have_the_closed_form():
    counts, kept = 1 + np.arange(N) % 2, np.arange(N) < 150
    for options, y in (({"counts": counts}, np.repeat(Y, counts)), ({"weights": 1.0 * kept}, Y[kept])):
        fit, said = findings(eq.solve, RIDGE, Y, 0.0, **options)
        close(fit.se, y.std() * np.sqrt(len(y)) / (len(y) + PENALTY))
        assert not said


def test_equal_clusters_have_the_closed_form():
    fit, said = findings(eq.solve, RIDGE, Y, 0.0, cluster=np.arange(N) // 4)
    close(fit.se, Y.reshape(-1, 4).sum(axis=1).std() * np.sqrt(N / 4) / (N + PENALTY))
    assert not said


@pytest.mark.parametrize("options", [{"cluster": UNEQUAL}, {"weights": RANDOM.uniform(0.5, 2, N)}])
def test_where_it_matters_whether_the_penalty_grows_there_is_a_warning_whose_remedy_works(options):
    (said,) = findings(eq.solve, RIDGE, Y, 0.0, **options)[1]
    assert "such as a penalty lacks w" in said
    assert eq.check(RIDGE, Y, 0.0, **options).problems == [said]
    share = PENALTY / options.get("weights", np.ones(N)).sum()
    fit, silence = findings(eq.solve, eq.total(lambda mu, y, w: w @ (y - mu) - share * w.sum() * mu), Y, 0.0, **options)
    assert not silence
    assert f"it is {fit.se:.3g}." in said


def test_gmm_weighs_its_equations_by_centred_scores():
    y = np.column_stack([Y, Y + RANDOM.normal(0.5, 1, N)])
    apart = eq.solve(eq.total(lambda mu, y, w: w @ y - N * mu * jnp.ones(2)), y, 0.0, solver=eq.GMM(iterate=True))
    precision = np.linalg.inv(np.cov(y.T, ddof=0) / N)
    close([apart.params, apart.se], [precision.sum(axis=0) @ y.mean(axis=0) / precision.sum(), precision.sum() ** -0.5])
    close(apart.j_test.statistic, (y.mean(axis=0) - apart.params) @ precision @ (y.mean(axis=0) - apart.params))
