"""Designs and options that the references lack."""

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.switching.catalogue import on_scale
from eqsolve.models.switching.core.bootstrap import bootstrap_scheme
from eqsolve.models.switching.core.method import Scale
from eqsolve.models.switching.core.time_spacing import recording_step
from lifelines import CoxTimeVaryingFitter
from support import TIMES, close, noticed, prompt_frame, prompt_trial

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = prompt_frame()
COVARIATES = ["age", "refractory"]


def ratio(frame, method="rpsftm", covariates=COVARIATES, **options):
    return models.hazard_ratio(prompt_trial(frame), method, covariates, "site", **{"bootstrap": 0} | options)


def test_a_covariate_that_is_constant_within_strata_drops_out():
    trial = prompt_trial(FRAME.assign(older=FRAME["age"] + 5 * (FRAME["site"] == "north")))
    wanted = models.hazard_ratios(trial, COVARIATES, "site", bootstrap=0)
    found = models.hazard_ratios(trial, ["site", *COVARIATES, "older"], "site", bootstrap=0)
    close(found.summary()[["hr", "lower"]], wanted.summary()[["hr", "lower"]], 1e-9)
    assert noticed(found, r"site\[south\], older: constant within strata").severity == "note"
    assert not wanted.warnings


def test_a_statistic_that_is_zero_over_a_stretch_has_its_root_there():
    """In each pair the experimental patient lives 0.7, 1.2, 2 or 3 times as long. From 1.2 to 2 the wins are level."""
    control = 100.0 + np.arange(120)
    times = np.column_stack([control, control * np.tile([0.7, 1.2, 2.0, 3.0], 30)]).ravel()
    frame = pd.DataFrame({"arm": ["control", "new"] * 120, "time": times, "event": 1, "pair": np.arange(240) // 2})
    for label, sign in (("control", -1), ("new", 1)):
        fit = models.hazard_ratio(models.Trial(frame, control=label), "rpsftm", strata="pair", bootstrap=0)
        close(fit.roots["both"], [sign * np.log(1.2)])


def test_a_zero_for_want_of_deaths_is_no_root():
    with pytest.raises(eq.NoRootError, match=r"between -0\.01 and 8"):
        ratio(FRAME, search=(-0.01, 8))


def with_policy_z(z):
    """The trial with its experimental arm's times scaled until the arms' log-rank statistic is about `z`."""

    def scaled(factor):
        return FRAME.assign(**FRAME[TIMES].mul(np.where(FRAME["arm"] == "control", 1, factor), axis=0))

    frames = [scaled(factor) for factor in np.arange(0.3, 1.0, 0.02)]
    return min(frames, key=lambda frame: abs(models.log_rank(frame, "arm", strata="site").z - z))


@pytest.mark.parametrize("method", ["rpsftm", "ipe"])
def test_the_test_based_interval_is_kept_where_it_is_sound(method):
    noise = np.random.default_rng(0).normal(size=(2, 240))
    fit = ratio(FRAME.assign(age=noise[0], refractory=noise[1]), method, bootstrap=None)
    assert fit.interval == "test-based"
    assert "test-based" not in " ".join(fit.warnings)
    close(fit.se, abs(np.log(fit.hr) / fit.checks["log_rank_z"]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rpsftm", "ipe"])
def test_elsewhere_it_gives_way_to_the_bootstrap_or_warns(method):
    frame = with_policy_z(-0.7)
    frame["age"] += 6 * (frame["arm"] == "control")
    asked = ratio(frame, method)
    assert asked.interval == "test-based"
    assert noticed(asked, "not to be trusted.*the covariates would make").severity == "caution"
    fit = ratio(frame, method, bootstrap=None)
    assert (fit.interval, fit.hr) == ("bootstrap", asked.hr)
    assert noticed(fit, "from 200 bootstrap replicates").severity == "note"
    assert fit.record.model_se < fit.se < 3 * fit.record.model_se
    close(np.ptp(fit.psi_ci["both"]), np.ptp(np.log(fit.ci)), 0.35)  # lifetimes are exponential


def test_a_log_rank_statistic_near_zero_is_no_divisor():
    assert noticed(ratio(with_policy_z(0.0)), "log-rank statistic, which is only")


def test_discontinuation_is_read_by_the_trials_clock_and_counts_for_switchers():
    control = FRAME["arm"] == "control"
    stopped = (FRAME["switch_time"] + 60).where(control, FRAME["progression_time"])
    frame = FRAME.assign(stopped=stopped.where(stopped < FRAME["time"]))
    options = {"exposure": "on-treatment", "discontinuation": "stopped"}
    fit = ratio(frame, **options)
    assert "stopped" not in " ".join(fit.warnings)

    starts = frame["switch_time"].where(control)
    ends = frame["stopped"].where(control, frame[["stopped", "switch_time"]].min(axis=1))
    long = pd.concat([frame.assign(start=starts, on="experimental"), frame.assign(start=ends, on="control")])
    long = long[["id", "start", "on"]].dropna()
    spelt_out = models.Trial(frame, id="id", censor_time="censor_time", long=long, long_treatment="on")
    close(fit.hr, models.hazard_ratio(spelt_out, "rpsftm", COVARIATES, "site", bootstrap=0).hr)

    counts = frame.assign(randomised=22000 + frame["id"])
    counts[[*TIMES, "stopped"]] = frame[[*TIMES, "stopped"]].add(counts["randomised"] - 1, axis=0)
    dates = counts.copy()
    for name in [*TIMES, "stopped", "randomised"]:
        dates[name] = pd.to_datetime(counts[name], unit="D", origin="1960-01-01")
    for dated in (counts, dates):
        trial = prompt_trial(dated, origin="randomised")
        assert models.hazard_ratio(trial, "rpsftm", COVARIATES, "site", bootstrap=0, **options).hr == fit.hr


def test_a_discontinuation_before_the_switch_is_that_of_control_treatment():
    frame = FRAME.assign(stopped=FRAME["progression_time"].where(FRAME["arm"] == "control"))
    fit = ratio(frame, exposure="on-treatment", discontinuation="stopped")
    assert fit.hr == ratio(FRAME).hr
    assert noticed(fit, "'stopped' is not after the switch for .* control patients")


def test_complete_cases_cover_confounders():
    scores = np.random.default_rng(0).normal(size=240)
    long = pd.DataFrame({"id": FRAME["id"], "start": 0, "score": np.where(FRAME["id"] == 7, np.nan, scores)})[1:]
    trial = prompt_trial(FRAME, id="id", long=long, complete_cases=True)
    kept = prompt_trial(FRAME.query("id not in (0, 7)"), id="id", long=long.dropna())
    for analyse in (
        lambda trial: models.hazard_ratios(trial, COVARIATES, "site", "treatment-policy", confounders=["score"]),
        lambda trial: models.compare(trial, methods=["treatment-policy"], confounders=["score"]),
        lambda trial: models.ipcw(trial, COVARIATES, confounders=["score"]),
    ):
        found = analyse(trial)
        assert noticed(found, "2 of 240 patients.*lacks a confounder for id 0, 7")
        close(found.summary()[["lower", "upper"]], analyse(kept).summary()[["lower", "upper"]], 1e-12)


@pytest.mark.parametrize("control", ["control", "experimental"])
def test_the_supported_time_needs_stayers_in_both_arms(control):
    leaves = (30 + 3 * (FRAME["id"] % 40)).where(FRAME["arm"] == "experimental")
    frame = FRAME.assign(switch_time=leaves.where(leaves < FRAME["time"]))
    twelfth_last = np.sort(np.minimum(leaves, frame["time"]).dropna())[-12]
    fit = models.additive(prompt_trial(frame, control=control), "as-treated")
    arm = "experimental" if control == "control" else "control"
    assert fit.supported_until == twelfth_last
    assert noticed(fit, f"fewer than 12 {arm} patients")


def merged(times):
    """As R's survival package does, and in single precision too."""
    distinct, position = np.unique(times.astype(np.float32).astype(float), return_inverse=True)
    begins = np.diff(distinct, prepend=-np.inf) > 1.5e-8 * max(np.abs(distinct).mean(), 1)
    return distinct[begins][np.cumsum(begins) - 1][position].reshape(times.shape)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", on_scale(Scale.HAZARD_RATIO))
def test_an_exported_data_set_survives_the_merging_of_close_times(method):
    frame = FRAME.copy()  # with a death at time 0
    frame.loc[frame["switch_time"].isna().idxmax(), ["time", "event", "progression_time"]] = 0, 1, np.nan
    fit = ratio(frame, method)
    data = fit.adjusted()
    data[["start", "time"]] = merged(data[["start", "time"]].to_numpy()) + 1  # lifelines takes no negative start
    assert (data["start"] < data["time"]).all()
    data["treated"] = 1.0 * (data.get("treatment", data["arm"]) == "experimental")
    if method == "msm":
        data["both"] = data["switched"] * data["treated"]
    columns = ["treated", *COVARIATES, *data.columns.intersection(["switched", "both"])]
    data = data[[*columns, "site", "start", "time", "event", "weight"]]
    other = CoxTimeVaryingFitter().fit(data, "event", "start", "time", "weight", strata="site")
    close(other.hazard_ratios_["treated"], fit.hr, 1e-5)


def test_the_step_in_which_times_were_recorded():
    days = FRAME["time"].to_numpy() + np.arange(240) % 2
    close([recording_step(days), recording_step(np.round(days / 30.4375, 6))], [1, 1 / 30.4375])
    assert recording_step(np.random.default_rng(0).exponential(300, 50)) == 0


def test_matched_pairs_are_drawn_whole():
    """With one patient of each arm in a stratum, drawing within arm and stratum would repeat the trial itself."""
    frame = FRAME.assign(site=FRAME["id"] % 120, switch_time=np.nan)
    fit = ratio(frame, covariates=None, bootstrap=200)
    assert noticed(fit, "120 strata are too small.*draws whole strata").severity == "note"
    close(fit.se, ratio(frame, "treatment-policy", None).se, 0.15)


def test_small_strata_are_not_drawn_within():
    arm = np.arange(240) % 2 == 1
    assert bootstrap_scheme(arm, np.arange(240) // 40).note is None
    sites = bootstrap_scheme(arm, np.arange(240) // 20)
    assert list(sites.classes) == list(arm)
    assert "within each arm" in sites.note


def test_a_parametric_model_leaves_out_strata_that_it_cannot_bear():
    fit = ratio(FRAME.assign(site=FRAME["id"] % 120), "two-stage")
    assert noticed(fit, "'site' has 120 levels for 240 patients.*first stage").severity == "note"
    close(list(fit.psi.values()), list(ratio(FRAME.assign(site=0), "two-stage").psi.values()))
    assert "levels" not in " ".join(ratio(FRAME, "two-stage").warnings)


def test_a_discontinuation_in_another_unit_is_not_passed_over():
    months = FRAME.assign(**FRAME[TIMES] / 30, stopped=FRAME["progression_time"])
    options = {"exposure": "on-treatment", "discontinuation": "stopped"}
    assert noticed(ratio(months, **options), "'stopped' is after the end of follow-up for most").severity == "serious"
    trial = prompt_trial(months.assign(stopped=pd.to_timedelta(months["stopped"], unit="D")), time_unit="months")
    with pytest.raises(eq.DataError, match=r"'stopped' holds dates or durations.*are in months"):
        models.hazard_ratio(trial, "rpsftm", **options)
