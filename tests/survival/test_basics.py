"""Cox's model in full, the log-rank test, medians and restricted means, against R's survival package."""

import json

import numpy as np
import pandas as pd
import pytest
from support import OWN, close, days_frame

import eqsolve as eq
from eqsolve import models

R = json.loads((OWN / "basics.json").read_text())
DAYS = days_frame()
# Months, so that many events tie.
FRAME = DAYS.assign(site=DAYS["id"] % 40, shift=DAYS["male"] / 3, time=np.ceil(DAYS["time"] / 30) * 30)
MODEL = {"covariates": ["arm", "age"], "strata": ["refractory", "lines"], "offset": "shift"}


@pytest.fixture(scope="module")
def clustered():
    return models.cox(FRAME, cluster="site", **MODEL)


@pytest.mark.slow
def test_strata_clusters_and_an_offset(clustered):
    close([clustered.coef, clustered.se, clustered.model_se], [R["coef"], R["se"], R["model_se"]])
    close(clustered.summary()[["hr", "hr_lower"]], np.exp(clustered.summary()[["estimate", "lower"]]))


@pytest.mark.slow
def test_martingale_and_schoenfeld_residuals(clustered):
    close(clustered.martingale_residuals()[:8], R["martingale"])
    residuals = clustered.schoenfeld_residuals()
    close((residuals**2).sum(), R["schoenfeld_squares"])
    close(residuals.index @ residuals.to_numpy(), R["schoenfeld_by_time"])


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["km", "log"])
def test_the_test_of_proportionality(clustered, transform):
    close(clustered.proportionality_test(transform)["statistic"], R[transform])


def test_a_prediction_uses_its_own_stratum():
    fit = models.cox(FRAME, ties="breslow", **MODEL)
    new = pd.DataFrame({"arm": ["control"], "age": 70, "shift": 0.5, "refractory": 1, "lines": 0})
    close(fit.survival(new, [300, 600])[0], R["survival"])
    with pytest.raises(eq.DataError, match="has not seen the stratum"):
        fit.survival(new.assign(lines=7))


def test_rows_that_are_at_risk_together():
    eyes = {
        "id": [1, 1, 2, 2, 3, 3, 4, 4],
        "x": [0, 1] * 4,
        "time": [1, 3, 2, 6, 5, 4, 7, 8],
        "event": [1, 1, 1, 0, 1, 1, 1, 0],
    }
    fit = models.cox(pd.DataFrame(eyes), ["x"], cluster="id")
    close([fit.coef, fit.se], [[-0.934835], [0.634833]])
    with pytest.raises(eq.DataError, match="cluster="):
        models.cox(pd.DataFrame(eyes), ["x"], id="id")


def test_a_stratified_log_rank_test_of_three_groups():
    test = models.log_rank(FRAME.assign(group=FRAME["id"] % 3), "group", strata="refractory")
    close([test.statistic, test.df, test.groups["expected"].sum()], [*R["log_rank"], 2, FRAME["event"].sum()])


def test_a_groups_curve_is_that_of_its_rows():
    curves = models.kaplan_meier(DAYS, by="arm", times=[300, 600])
    close(curves.loc["control"], models.kaplan_meier(DAYS.query("arm == 'control'"), times=[300, 600]))


def test_restricted_means_by_group():
    means = models.survival_summary(DAYS.query("refractory == 1"), "arm", horizon=800)
    close([means["restricted_mean"], means["mean_se"]], [R["mean"], R["mean_se"]])


def test_medians_by_group():
    medians = models.survival_summary(DAYS.query("event == 1"), "arm")
    close(medians[["median", "median_lower", "median_upper"]].to_numpy().ravel(), R["medians"])


def test_a_median_that_is_not_reached_is_nan():
    assert models.survival_summary(DAYS)["median"].isna().all()


def test_a_horizon_past_the_follow_up_is_refused():
    with pytest.raises(eq.DataError, match="no later than 900"):
        models.survival_summary(DAYS, "arm", horizon=1000)
