"""Both arms fitted together, with treatment moving one parameter."""

import json

import numpy as np
import pytest
from support import OWN, close, prompt_frame, prompt_trial, reference_trial

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FLEXSURV = json.loads((OWN / "shared_shapes.json").read_text())
ARMS = ["control", "experimental"]


@pytest.fixture(scope="module")
def together():
    return models.extrapolate(models.additive(reference_trial("illness_death.csv")), shared_shape=True)


@pytest.mark.parametrize("name", FLEXSURV)
def test_it_is_flexsurvs_fit_with_treatment_as_a_covariate(together, name):
    wanted = FLEXSURV[name]
    fits = together.summary().loc[name]
    close(fits["log_likelihood"], [wanted["log_likelihood"]] * 2, 1e-8)
    close(fits["aic"], [2 * wanted["parameters"] - 2 * wanted["log_likelihood"]] * 2, 1e-8)
    figures = together.table([730, 3650]).loc[name, "estimate"]
    close([figures["survival", arm, 730] for arm in ARMS], wanted["survival"], 1e-4)
    close([figures["restricted_mean", arm, 3650] for arm in ARMS], wanted["restricted_mean"], 1e-4)


def test_the_arms_differ_in_one_parameter_in_every_draw(together):
    drawn = together.draws(20)
    moved = {"weibull": "scale", "gompertz": "rate", "generalised-gamma": "mu", "spline-2": "gamma0"}
    for name, parameter in moved.items():
        differs = (drawn[name, "control"] != drawn[name, "experimental"]).any()
        assert list(differs.index[differs]) == [parameter]


def test_the_exponential_has_no_shape_to_share():
    fit = models.hazard_ratio(prompt_trial(prompt_frame()), "ipcw-reset", ["age"], "site")
    apart, shared = (models.extrapolate(fit, "exponential", shared_shape=one).table(3650) for one in (False, True))
    close(shared.fillna(0), apart.fillna(0), 1e-7, 1e-12)


def test_the_sandwich_is_that_of_weibulls_regression(together):
    """The scores are written out here, and the slope comes from finite differences."""
    trial = reference_trial("illness_death.csv")
    treated = 1.0 * ~trial.in_control
    found = together.parameters().loc["weibull"]
    log_shape, log_scale, _, moved = found["estimate"]

    def scores(theta):
        shape = np.exp(theta[0])
        z = shape * (np.log(trial.time) - np.where(treated, theta[2], theta[1]))
        residual = trial.event - np.exp(z)
        return np.column_stack(
            [trial.event + z * residual, -shape * residual * (1 - treated), -shape * residual * treated]
        )

    theta = np.array([log_shape, log_scale, moved])
    slope = np.array([(scores(theta + h) - scores(theta - h)).sum(axis=0) / 2e-6 for h in 1e-6 * np.eye(3)])
    influence = scores(theta) @ np.linalg.inv(slope)
    close(found["se"], np.linalg.norm(influence, axis=0)[[0, 1, 0, 2]], 1e-5)
