"""Searches that must end, and say how."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, regression_data

import eqsolve as eq
from eqsolve._inference.inversion import Inversion
from eqsolve._inference.score import Profile

DATA = regression_data()


@pytest.mark.parametrize(
    ("stretch", "root"), [((0.33, 0.71), 0.33), ((-0.71, -0.33), -0.33), ((-0.33, 0.71), 0.0), ((0.41, 0.43), 0.41)]
)
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_stretch_of_zeros_is_one_root_at_its_end_nearer_zero(stretch, root, sign):
    data = {"z": DATA["z"], "shape": np.tile([*stretch, sign], (200, 1))}
    close(eq.bracket(_flat_between, data, np.linspace(-1, 1, 21))[0], [root], 0, 1e-6)
    close(eq.evaluate(_nearest_root, data), root, 0, 1e-6)


@eq.total
def _flat_between(x, data, w):
    low, high, sign = data["shape"][0]
    return sign * (x - jnp.clip(x, low, high))


def _nearest_root(data, w):
    return eq.crossing(lambda x: _flat_between(x, data, w), 0.1, 1.0, halvings=20)


@eq.equation
def _fenced_mean(mu, unit):
    return jnp.where(mu > unit["fence"], jnp.nan, unit["z"] - mu)


def test_a_search_says_where_it_gave_up():
    z, se = DATA["z"], DATA["z"].std(ddof=1) / np.sqrt(200)

    def fit(fence):
        return eq.solve(_fenced_mean, {"z": z, "fence": np.full(200, z.mean() + fence * se)}, 0.0)

    wanted = fit(2.2).confidence_set()  # and without a warning
    close(wanted, [z.mean() + np.array([-1, 1]) * 1.9719565 * se])
    with pytest.warns(eq.InferenceWarning, match=f"gave up at {z.mean() + 1.2 * se:.4g}.*taken as unbounded"):
        assert fit(1.2).confidence_set() == [(pytest.approx(wanted[0][0]), np.inf)]


def inverted(statistic):
    tried = []

    def at(z):
        tried.append(z)
        return Profile(np.array([statistic(z)]), np.array([[0.01]]), np.array([[1.0]]))

    inversion = Inversion(at, 1.96, (-1e6, 1e6))
    return inversion.accepted([], find_other_roots=False), inversion.gave_up, len(tried)


def test_a_gap_in_the_statistic_does_not_end_the_search():
    pieces, gave_up, _ = inverted(lambda z: np.nan if 0.9 < z < 1.1 else z / 3)
    close(pieces, [(-5.88, 5.88)])
    assert not gave_up


def test_a_search_is_bounded_however_the_statistic_jumps():
    _, gave_up, tried = inverted(lambda z: 5 * np.sign(np.sin(7 * z)))
    assert tried <= 200
    assert gave_up


def test_regressions_reach_their_limit_in_small_risk_sets():
    random = np.random.default_rng(0)
    x, y = np.column_stack([np.ones(200), random.normal(size=(200, 5))]), random.integers(2, size=(200, 1)) * 1.0
    weights = (random.random((200, 1000)) < 0.06) * np.exp(random.normal(size=(200, 1000)))

    def fitted(data, w):
        def residual(eta, block):
            return block[1] * (block[0] - jax.nn.sigmoid(eta))

        blocks = (data[1][None], data[2][None])
        return eq.regressions(residual, data[0][None], blocks, jnp.zeros((1000, 6)), singular="limit").value

    gamma = eq.evaluate(fitted, (x, y, weights))
    scores = x.T @ (weights * (y - (1 + np.tanh(x @ gamma.T / 2)) / 2))
    assert np.abs(scores).max() < 1e-4


@pytest.mark.parametrize(("units", "pieces"), [(2.0, 1), (50.0, 2)])
def test_a_distant_piece_counts_only_if_many_units_accept_it(units, pieces):
    def at(z):
        total, slope = (z / 3, 1 / 3) if z < 100 else (1.0, 0.0)
        return Profile(np.array([total]), np.array([[slope]]), np.eye(1), effective_units=units if z >= 100 else 50)

    found = Inversion(at, 1.96, (-np.inf, np.inf)).accepted([], find_other_roots=True)
    close(found[0], (-5.88, 5.88))
    assert len(found) == pieces
