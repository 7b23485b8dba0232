"""The flexible fits are scipy's, in arms that level off or are very skewed, and their means are scipy's integrals."""

import maxima
import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import close

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(0, 10, 2))
def test_every_maximum_that_scipy_finds_and_no_other(seed):
    found = maxima.compared((seed, seed + 1))
    np.testing.assert_allclose(found["ours"], found["peer"], rtol=0, atol=maxima.SAME_LIKELIHOOD)
    assert found["ours"].count() >= 5
    assert found["error_of_mean"].abs().max() < 1e-3


def test_a_spline_that_would_rise_between_two_bunches_of_deaths_has_no_fit():
    time = np.exp(np.repeat([0, 3], 40) + np.random.default_rng(1).normal(0, 0.2, 80))
    frame = pd.DataFrame({"arm": ["control", "new"] * 40, "time": time, "event": 1})
    tails = models.extrapolate(models.hazard_ratio(models.Trial(frame), "treatment-policy"), ["spline-1", "spline-2"])
    assert tails.summary()["notes"].str.contains("hazard is negative").tolist() == [False, False, True, True]


def test_a_mean_is_right_where_deaths_bunch_long_before_the_horizon():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": ["control", "new"] * 60, "time": random.lognormal(0, 0.01, 120), "event": 1})
    tails = models.extrapolate(models.hazard_ratio(models.Trial(frame), "treatment-policy"), ["weibull", "log-normal"])
    table = tails.table(1e6).xs(("restricted_mean", "control", 1e6), level=(1, 2, 3))
    values = tails.parameters()["value"]
    shape, scale = values["weibull", "control"]
    meanlog, sdlog = values["log-normal", "control"]
    close(table["estimate"], [scale * special.gamma(1 + 1 / shape), np.exp(meanlog + sdlog**2 / 2)], 1e-5)
    times = frame["time"][::2]
    close(table.loc["log-normal", "se"], times.std(ddof=0) / np.sqrt(60), 0.01)
