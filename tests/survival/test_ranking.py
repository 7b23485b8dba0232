"""Risk sets that are made inside an equation."""

import jax
import numpy as np
import pytest
from eqsolve.models.survival.risk_sets.ranked_sets import ranked
from scipy.special import logsumexp
from support import close


@jax.jit
def sums_at_own_times(time, stratum, w, log_risk):
    sets = ranked(time, np.ones(len(time)), stratum)
    return sets.at_exit(sets.at_risk(w)), sets.at_exit(sets.log_at_risk(w, log_risk))


@pytest.mark.parametrize("strata", [1, 3, 40])
def test_each_stratum_has_its_own_sums_whatever_the_size_of_the_others(strata):
    random = np.random.default_rng(strata)
    time, stratum, w = random.integers(1, 20, 70) * 1.0, random.integers(strata, size=70), random.uniform(0.5, 2, 70)
    log_risk = random.normal(size=70) + 1000 * (stratum % 3 - 1)
    is_at_risk = (time >= time[:, None]) & (stratum == stratum[:, None])
    with jax.enable_x64():
        at_risk, log_at_risk = sums_at_own_times(time, stratum, w, log_risk)
    close(at_risk, is_at_risk @ w, 1e-12)
    close(log_at_risk, logsumexp(np.where(is_at_risk, log_risk + np.log(w), -np.inf), axis=1), 1e-12)
