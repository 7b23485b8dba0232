"""Searches of `eq.regressions` whose steps overshoot."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from support import close

import eqsolve as eq


@jax.jit
def logistic(x, events, trials, start):
    def residual(predictor, counts):
        return counts[0] - counts[1] * jax.nn.sigmoid(predictor)

    return eq.regressions(residual, x[None], (events[None, :, None], trials[None, :, None]), start, singular="limit")


@pytest.mark.parametrize(
    ("since", "other", "events", "trials"),
    [
        ([5, 9, 11], [0, 2, 2], [9, 0, 13, 10, 2, 14, 9], [733, 503, 19, 11, 14, 31, 37]),
        ([6, 7, 8], [2, 2, 3], [7, 1, 2, 9, 5, 6, 4], [428, 601, 4, 10, 27, 24, 25]),
        ([6, 7, 9], [1, 3, 2], [4, 2, 1, 27, 1, 4, 6], [431, 856, 5, 39, 12, 20, 27]),
    ],
)
def test_a_search_that_would_go_round_in_a_cycle(since, other, events, trials):
    """As for a switch, which is rare, but likely just after progression."""
    x = np.column_stack([np.ones(7), np.arange(7) > 1, [0, 0, 0, 0, *since], [0, 1, 0, 1, *other]])
    events, trials = np.array(events, float), np.array(trials, float)
    start = np.array([[np.log(events.sum() / (trials - events).sum()), 0, 0, 0]])
    with jax.enable_x64():
        found = logistic(x, events, trials, start)
    peer = sm.GLM(np.column_stack([events, trials - events]), x, sm.families.Binomial()).fit(tol=1e-12)
    close(np.asarray(found.value)[0], peer.params)
