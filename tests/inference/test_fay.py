"""Fay and Graubard's bound and degrees of freedom, against their formulas written out in full matrices."""

import numpy as np
import pytest
from scipy import linalg, stats
from support import close, least_squares, mean, regression_data

import eqsolve as eq

DATA = regression_data()
CLUSTER = np.repeat(np.arange(8), [100, 30, 20, 15, 15, 10, 5, 5])


def written_out(fit, bound, df, contrast):
    x, residual = DATA["x"], DATA["z"] - DATA["x"] @ fit.params
    slopes = [x[k == CLUSTER].T @ x[k == CLUSTER] for k in range(8)]
    inverse = np.linalg.inv(sum(slopes))
    inflations = [np.diag((1 - np.minimum(bound, np.diag(one @ inverse))) ** -0.5) for one in slopes]
    scores = np.array([inflations[k] @ x[k == CLUSTER].T @ residual[k == CLUSTER] for k in range(8)])
    g = np.eye(24) - np.vstack(slopes) @ inverse @ np.tile(np.eye(3), 8)
    m = linalg.block_diag(*(np.outer(h @ inverse @ contrast, h @ inverse @ contrast) for h in inflations))
    shares = np.array([contrast @ (np.linalg.inv(sum(slopes) - one) - inverse) @ contrast for one in slopes])
    blocks = slopes if df == "model" else [share / shares.sum() * scores.T @ scores for share in shares]
    product = linalg.block_diag(*blocks) @ g.T @ m @ g
    return np.linalg.norm(scores @ inverse @ contrast), np.trace(product) ** 2 / np.trace(product @ product)


@pytest.mark.parametrize(("bound", "df"), [(0.75, "pooled"), (0.2, "model"), (0.0, "pooled")])
def test_against_full_matrices(bound, df):
    fit = eq.solve(least_squares, DATA, np.zeros(3), cluster=CLUSTER, correction=eq.FayGraubard(bound, df))
    se, dfs = np.transpose([written_out(fit, bound, df, row) for row in np.eye(3)])
    table = fit.summary()
    close([table["se"], table["df"], table["upper"]], [se, dfs, fit.params + se * stats.t.ppf(0.975, dfs)], 1e-9)
    close(fit.wald_test(contrast=[0, 1, -1]).df, [1, written_out(fit, bound, df, np.array([0, 1, -1]))[1]], 1e-9)


def test_a_mean_has_students_degrees_of_freedom():
    fit = eq.solve(mean, DATA, 0.0, correction=eq.FayGraubard(df="pooled"))
    close([fit.df, fit.se], [199, stats.sem(DATA["z"])], 1e-9)
