"""Other distributions and tests, subsequent therapy, and the coefficients of the models for the switch."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from eqsolve.models.switching.catalogue import CATALOGUE
from eqsolve.models.switching.core.method import Scale
from lifelines import LogNormalAFTFitter, WeibullAFTFitter
from support import OWN, close, noticed, prompt_frame, prompt_trial, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
REFERENCE = json.loads((OWN / "options.json").read_text())
FRAME = pd.read_csv(OWN / "illness_death.csv")
TRIAL = trial_of(FRAME, censor_time="censor_time")
TWO = ["refractory", "age"]


def by_option(method, value):
    own = {"test": value} if method == "rpsftm" else {"distribution": value}
    if method == "two-stage":
        own["time_to_progression"] = False
    return models.hazard_ratio(TRIAL, method, ["x"], bootstrap=0, **own)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "value"), [(method, value) for method in REFERENCE for value in REFERENCE[method]])
def test_trtswitchs_values(method, value):
    fit = by_option(method, value)
    for key, wanted in REFERENCE[method][value].items():
        found = fit.hr if key == "hr" else next(iter(getattr(fit, key.lower()).values()))
        close(found, wanted, 0, 1e-5)


@pytest.mark.parametrize(("distribution", "peer"), [("weibull", WeibullAFTFitter), ("log-normal", LogNormalAFTFitter)])
def test_the_first_stages_aic(distribution, peer):
    onset = FRAME[["progression_time", "switch_time"]].min(axis=1)
    after = FRAME.assign(time=FRAME["time"] - onset + 1, switched=FRAME["switch_time"].notna())
    after = after[(FRAME["arm"] == "control") & onset.notna()][["time", "event", "switched", "x"]]
    wanted = peer().fit(after, "time", "event").AIC_
    close(by_option("two-stage", distribution).checks["control_first_stage_aic"], wanted)
    observed = FRAME.assign(control=FRAME["arm"] == "control")[["time", "event", "control", "x"]]
    close(by_option("ipe", distribution).checks["first_stage_aic"], peer().fit(observed, "time", "event").AIC_)


def test_coxs_test_keeps_its_own_p_value():
    fit = by_option("rpsftm", "cox")
    close(fit.p, models.hazard_ratio(TRIAL, "treatment-policy", ["x"]).p)
    close(fit.statistic([0.0])["both"], fit.checks["cox_z"])


def test_an_unknown_test_is_refused():
    with pytest.raises(eq.DataError, match="not a known test"):
        by_option("rpsftm", "wald")


def with_subsequent_therapy(frame):
    """A third of the patients start one, before any switch or after it."""
    start = 3 * np.ceil((frame["progression_time"] + 3 * (frame.index % 7)) / 3)
    return frame.assign(later=start.where((frame.index % 3 == 0) & (start < frame["time"])))


@pytest.mark.slow
def test_each_method_treats_a_subsequent_therapy_as_it_declares():
    frame = with_subsequent_therapy(prompt_frame())
    earlier = frame.assign(switch_time=frame[["switch_time", "later"]].min(axis=1))
    trials = [prompt_trial(frame, subsequent_time="later"), prompt_trial(frame), prompt_trial(earlier)]
    assert noticed(trials[0], "started a subsequent therapy")
    assert (frame["later"] > frame["switch_time"]).any()
    for scale, column, run in [
        (Scale.ADDITIVE, "p", lambda trial: models.compare(trial, ["age", "refractory"], horizon=480)),
        (
            Scale.HAZARD_RATIO,
            "hr",
            lambda trial: models.hazard_ratios(trial, ["age", "refractory"], "site", bootstrap=0),
        ),
    ]:
        found, ignoring, as_switch = (run(trial).summary() for trial in trials)
        for method in [method for method in CATALOGUE if method.scale is scale]:
            wanted = as_switch if method.adjusts_for_subsequent else ignoring
            close(found.loc[method.name, column], wanted.loc[method.name, column], 1e-9)
            assert ("switch" in found.loc[method.name, "subsequent_therapy"]) == method.adjusts_for_subsequent
        adjusted = [method.name for method in CATALOGUE if method.scale is scale and method.adjusts_for_subsequent]
        assert len(adjusted) >= 5
        assert (found.loc[adjusted, column] != ignoring.loc[adjusted, column]).all()


def test_a_subsequent_therapy_is_checked_like_a_switch():
    frame = small_frame()
    with pytest.raises(eq.DataError, match="'later' is after the end of follow-up"):
        trial_of(frame.assign(later=frame["time"] + 1), subsequent_time="later")
    assert noticed(
        trial_of(frame.assign(later=frame["time"].where(frame["arm"] == "control")), subsequent_time="later"),
        "'later' equals the end",
    )


def test_coxs_switch_models_are_those_of_the_additive_ipcw():
    trial = trial_of(small_frame(), censor_time="censor_time")
    found = models.hazard_ratio(trial, "ipcw-cox", TWO).switch_models
    pd.testing.assert_frame_equal(found, models.ipcw(trial, TWO, "time-since-progression").switch_models, rtol=1e-5)


def test_a_method_without_weights_has_no_switch_models():
    trial = trial_of(small_frame(), censor_time="censor_time")
    assert models.hazard_ratio(trial, "treatment-policy", TWO).switch_models is None


@pytest.mark.slow
def test_the_clock_reset_models_coefficients_are_a_logistic_regressions():
    after = FRAME[(FRAME["arm"] == "control") & FRAME["progression_time"].notna()]
    wait = after["switch_time"] - after["progression_time"]
    until = wait.fillna(after["time"] - after["progression_time"])
    rows = pd.concat(after[until >= u].assign(slot=u, y=wait == u) for u in wait.dropna().unique())
    rows = rows[~rows.groupby("slot")["y"].transform("all")]
    x = pd.get_dummies(rows[["x", "progression_time", "slot"]], columns=["slot"]).astype(float)
    peer = sm.Logit(rows["y"].astype(float), x).fit(disp=0)
    found = models.hazard_ratio(TRIAL, "ipcw-reset", ["x"]).switch_models.loc["control", "after progression"]
    close(found[["coef", "se"]], np.column_stack([peer.params[:2], peer.bse[:2]]), 1e-5)


def test_the_logistic_models_coefficients_are_in_their_covariates_units():
    frame = small_frame()
    trials = (trial_of(one, censor_time="censor_time") for one in (frame, frame.assign(age=frame["age"] * 12)))
    years, months = (models.hazard_ratio(trial, "ipcw-logistic", TWO).switch_models for trial in trials)
    close(years.xs("age", level="term")[["coef", "se"]], 12 * months.xs("age", level="term")[["coef", "se"]])
    assert list(years.loc["control", "numerator"].index) == TWO
    assert list(years.loc["control", "denominator"].index) == [*TWO, "progression", "time since progression"]
