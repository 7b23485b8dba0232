"""Weights after prompt switches, in strata, and the check that those who stay can stand in."""

import dataclasses
import functools

import numpy as np
import pytest
from eqsolve.models.report.words.warning_ranks import failed_checks
from eqsolve.models.switching.methods.weighting.ratios.ratio_equation import weighted_replicate
from scipy import optimize, special
from support import close, noticed, prompt_frame, prompt_trial

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = prompt_frame()
COVARIATES = ["age", "refractory"]
WEIGHTING = ["ipcw-cox", "ipcw-logistic", "msm", "ipcw-reset"]
PROGRESSED = FRAME["progression_time"].where(FRAME["progression_time"] < FRAME["time"])
SAME_DAY = FRAME.assign(switch_time=PROGRESSED.where(FRAME["switch_time"].notna()))


def dense_hazards(arm, stratified=True):
    """Return the times of an arm's switches, and each patient's hazard at each, from Cox's likelihood in logarithms."""
    end = arm["switch_time"].fillna(arm["time"]).to_numpy()
    progression = arm["progression_time"].to_numpy()
    switcher = np.flatnonzero(arm["switch_time"].notna())
    times = end[switcher]
    site = arm["site"].to_numpy() if stratified else np.zeros(len(arm))
    at_risk = (end[:, None] >= times) & (progression[:, None] <= times) & (site[:, None] == site[switcher])
    x = np.stack(np.broadcast_arrays(arm[["age"]] - 63, arm[["refractory"]], times - progression[:, None]), axis=-1)
    x = np.where(at_risk[..., None], x, 0.0)

    def shares(alpha):
        return special.softmax(np.where(at_risk, x @ alpha, -np.inf), axis=0)

    def score(alpha):
        return x[switcher, np.arange(len(times))].sum(axis=0) - np.einsum("ij,ijk->k", shares(alpha), x)

    return times, shares(optimize.root(score, [0.0, 0.0, -0.1], tol=1e-12).x)


def dense_handed_on(arm, stratified=True):
    times, hazards = dense_hazards(arm, stratified)
    weights = np.exp((hazards * (times < arm[["time"]].to_numpy())).sum(axis=1))
    return (weights[arm["switch_time"].isna()] - 1).sum() / len(times)


@functools.cache
def unstabilised_fit():
    return models.hazard_ratio(prompt_trial(FRAME), "ipcw-cox", COVARIATES, "site", stabilised=False)


def test_stratified_weights_are_those_of_a_dense_computation():
    deaths = unstabilised_fit().adjusted().query("event == 1").set_index("id")
    for _, arm in FRAME.groupby("arm"):
        times, hazards = dense_hazards(arm)
        weights = np.exp((hazards * (times < arm[["time"]].to_numpy())).sum(axis=1))
        died = arm["id"].isin(deaths.index)
        close(deaths["weight"][arm["id"][died]], weights[died])


def test_the_stratified_weight_handed_on_is_that_of_a_dense_computation():
    for name, arm in FRAME.groupby("arm"):
        close(unstabilised_fit().checks[f"{name}_weight_handed_on"], dense_handed_on(arm))


def test_the_additive_methods_weight_handed_on():
    fit = models.ipcw(prompt_trial(FRAME), COVARIATES, "time-since-progression")
    close(fit.weight_summary["handed_on"], [dense_handed_on(arm, stratified=False) for _, arm in FRAME.groupby("arm")])


def test_the_switch_model_in_logarithms_is_the_same_model():
    fit = models.hazard_ratio(prompt_trial(FRAME), "ipcw-cox", COVARIATES, "site")
    data = fit.record.weighting.data
    assert not data.switches.steep
    steep = dataclasses.replace(data, switches=dataclasses.replace(data.switches, steep=True))
    found = eq.statistic(weighted_replicate, steep, pad=True)
    close([found.params, found.se], [np.log(fit.hr), fit.se])


@pytest.mark.slow
def test_switches_on_the_day_of_progression():
    """In the limit only those who progress on a switcher's very day can stand in."""
    fit = models.hazard_ratio(prompt_trial(SAME_DAY), "ipcw-cox", COVARIATES, "site")
    assert noticed(fit, "taken in the limit")
    assert fit.checks["control_weight_handed_on"] < 0.2
    assert fit.se < 0.5


@pytest.mark.slow
def test_the_additive_scale_explains_why_switches_on_the_day_of_progression_have_no_fit():
    with pytest.raises(eq.ConvergenceError, match=r"follow progression so promptly.*without the time since"):
        models.ipcw(prompt_trial(SAME_DAY), COVARIATES, "time-since-progression")


def weighting_rows(frame):
    trial = prompt_trial(frame)
    ratios = models.hazard_ratios(trial, COVARIATES, "site", WEIGHTING)
    additive = models.compare(trial, COVARIATES, methods=["ipcw-progression", "ipcw-time-since-progression"])
    return [*ratios.record.rows.values(), *additive.record.rows.values()]


@pytest.mark.slow
def test_the_checks_fail_when_everyone_who_progresses_switches():
    switch = (PROGRESSED + 45 + 3 * (FRAME["id"] % 20)).clip(upper=FRAME["time"])
    for row in weighting_rows(FRAME.assign(switch_time=switch)):
        assert noticed(row.fit, r"control arm, only \d% of the switchers' weight").severity == "serious"
        assert failed_checks(row, [])
        assert "valid" not in " ".join(row.warnings)
        assert ("ipcw-reset" in noticed(row.fit, "control arm, only")) == (row.method != "ipcw-reset")


@pytest.mark.slow
def test_the_check_is_silent_when_many_like_the_switchers_stay():
    random = np.random.default_rng(0)
    progression = np.minimum(3.0 * random.integers(1, 30, 240), FRAME["time"])
    switch = progression + 3 * np.ceil(random.exponential(300, 240))
    frame = FRAME.assign(progression_time=progression, switch_time=np.where(switch < FRAME["time"], switch, np.nan))
    for row in weighting_rows(frame):
        assert row.fit
        assert "handed on" not in " ".join(row.warnings)
