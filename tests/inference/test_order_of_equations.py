"""A score test is the same however its equations are listed or mixed."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import close

import eqsolve as eq

N = 200
RANDOM = np.random.default_rng(0)
Z, U = RANDOM.normal(size=(N, 3)), RANDOM.normal(size=N)
X = Z + 0.3 * Z[:, ::-1] + 0.5 * U[:, None] + RANDOM.normal(size=(N, 3))
Y = X.sum(axis=1) + U
ORDERS = [np.eye(3)[list(order)] for order in itertools.permutations(range(3))]
MIXES = [*ORDERS, *RANDOM.normal(size=(3, 3, 3)), np.diag([1e6, -1, 1e-6])]
INSTRUMENTS = eq.equation(lambda b, unit: unit["z"] * (unit["y"] - unit["x"] @ b))


def figures(fit):
    return [fit.score_test(0.8, 0).p, fit.score_test([0.9, 1.2], [2, 0]).p, *fit.confidence_set(1)[0]]


def by_hand(z, x, y, value):
    """The t-test of the first equation, with the others solved for the other parameters."""
    rest = np.linalg.solve(z[:, 1:].T @ x[:, 1:], z[:, 1:].T @ (y - value * x[:, 0]))
    own = z[:, 0] - z[:, 1:] @ np.linalg.solve(x[:, 1:].T @ z[:, 1:], x[:, 1:].T @ z[:, 0])
    return stats.ttest_1samp(own * (y - value * x[:, 0] - x[:, 1:] @ rest), 0).pvalue


def test_any_mix_of_instruments_gives_the_test_of_restricted_gmm():
    fits = [eq.solve(INSTRUMENTS, {"z": Z @ mix, "x": X, "y": Y}, np.zeros(3)) for mix in MIXES]
    close([figures(fit) for fit in fits], [figures(fits[0])] * len(fits), 1e-5)
    scores = Z * (Y - X @ fits[0].params)[:, None]
    efficient = Z @ np.linalg.solve(scores.T @ scores, Z.T @ X)
    close(figures(fits[0])[0], by_hand(efficient, X, Y, 0.8))


@pytest.mark.parametrize("x", [X, (X - X.mean(axis=0)) / X.std(axis=0)])
def test_a_gradient_keeps_its_own_equations_in_any_order(x):
    for order in ORDERS:
        fit = eq.solve(INSTRUMENTS, {"z": x @ order, "x": x, "y": Y}, np.zeros(3))
        close(fit.score_test(1.1, 0).p, by_hand(x, x, Y, 1.1))


def test_a_triangular_system_is_tested_as_its_stack_in_any_order():
    def parts(t, y):
        return jnp.array([y - t[0], (y - t[0]) ** 2 - t[1], t[2] - jnp.sqrt(t[1])])

    equation = eq.equation(lambda t, unit: unit["order"] @ parts(t, unit["y"]))
    for order in ORDERS:
        fit = eq.solve(equation, {"y": Y, "order": eq.Shared(order)}, np.ones(3))
        close(fit.score_test(0.2, 0).p, stats.ttest_1samp(Y, 0.2).pvalue)
        close(fit.score_test(9.0, 1).p, stats.ttest_1samp((Y - Y.mean()) ** 2, 9.0).pvalue)


def test_instruments_within_a_stack_and_under_keys():
    stacked = eq.stack(b=INSTRUMENTS, total=eq.equation(lambda total, unit, b: b.sum() - total))
    keyed = eq.equation(lambda t, unit: dict(zip("abc", INSTRUMENTS(jnp.array([*t.values()]), unit), strict=True)))
    wanted = eq.solve(INSTRUMENTS, {"z": Z, "x": X, "y": Y}, np.zeros(3)).score_test(0.8, 0).p
    for equation, start in ((stacked, {"b": np.zeros(3), "total": 0.0}), (keyed, dict.fromkeys("abc", 0.0))):
        close(eq.solve(equation, {"z": Z[:, ::-1], "x": X, "y": Y}, start).score_test(0.8, 0).p, wanted)


def test_a_stacks_blocks_keep_their_equations_though_they_need_each_other():
    first = eq.equation(lambda a, u, b: u["z"][0] * (u["y"] - u["x"] @ jnp.array([a, b])))
    second = eq.equation(lambda b, u, a: u["z"][1] * (u["y"] - u["x"] @ jnp.array([a, b])))
    fit = eq.solve(eq.stack(a=first, b=second), {"z": Z, "x": X[:, :2], "y": Y}, {"a": 0.0, "b": 0.0})
    close(fit.score_test(1.0, "a").p, by_hand(Z[:, :2], X[:, :2], Y, 1.0))
