"""An assumption that the data refute fails its method's checks, and one that holds does not."""

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.switching.core.assumptions import _after_progression
from eqsolve.models.switching.core.observed_follow_up import ObservedFollowUp
from eqsolve.models.switching.core.result import fails_a_check
from lifelines import WeibullAFTFitter
from statsmodels.duration.survfunc import survdiff
from support import close, noticed, prompt_frame, prompt_trial, reference_trial

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = prompt_frame()
SWITCHED = FRAME["switch_time"].notna()
CONTROL = FRAME["arm"] == "control"
TWO_STAGE = ["two-stage", "two-stage-g"]


def ratio(frame, method, **options):
    return models.hazard_ratio(prompt_trial(frame), method, ["age", "refractory"], "site", bootstrap=0, **options)


def failures(fit, subject):
    return [text for text in fit.warnings if text.subject == subject and fails_a_check(text)]


def with_early_switches(count, frame=FRAME):
    """Make so many control patients switch before any progression. Return the frame, and those patients."""
    early = frame.index[SWITCHED & CONTROL][:count]
    later = frame["time"].where(frame.index % 2 == 0)
    return frame.assign(progression_time=frame["progression_time"].mask(frame.index.isin(early), later)), early


@pytest.mark.slow
@pytest.mark.parametrize("method", TWO_STAGE)
def test_a_useless_drug_has_no_effect_after_an_unblinding(method):
    design = {"progression_ratio": 1, "death_ratio": 1, "switching": 0.4, "unblinding": 310}
    trial = models.simulate_illness_death(4000, **design)
    usual = models.hazard_ratio(trial, method, ["age", "refractory"], bootstrap=0)
    former = models.hazard_ratio(trial, method, ["age", "refractory"], bootstrap=0, early_switches="as-progression")
    assert abs(usual.psi["control"]) < 0.15
    assert former.psi["control"] < -0.3
    assert not failures(usual, "early switches")
    assert failures(former, "early switches")


def test_the_first_stage_is_lifelines_fit_without_the_early_switchers_whose_time_is_still_shrunk():
    frame, early = with_early_switches(12)
    fit = ratio(frame, "two-stage", recensor=False)
    for arm, own in frame.drop(early).dropna(subset="progression_time").groupby("arm"):
        stage = own[["event", "age", "refractory", "progression_time"]].assign(
            after=own["time"] - own["progression_time"] + 3, switched=SWITCHED * 1, north=(own["site"] == "north") * 1
        )
        peer = WeibullAFTFitter().fit(stage, "after", "event")
        close(fit.psi[arm], -peer.params_["lambda_", "switched"], 1e-3)
    start = frame["switch_time"][early] - 3
    time = frame["time"][early]
    shrunk = fit.adjusted().set_index("id")["time"][early]
    close(shrunk, start + np.exp(fit.psi["control"]) * (time - start), 1e-5)


def test_g_estimation_has_the_psi_of_the_trial_without_the_early_switchers():
    frame, early = with_early_switches(12)
    found = ratio(frame, "two-stage-g")
    wanted = ratio(frame.drop(early), "two-stage-g")
    close(list(found.psi.values()), list(wanted.psi.values()), 1e-5)


@pytest.mark.parametrize("method", TWO_STAGE)
@pytest.mark.parametrize("more", [0, 1])
def test_early_switches_are_left_out_once_they_are_over_a_tenth(method, more):
    count = (SWITCHED & CONTROL).sum() // 10 + more
    frame, early = with_early_switches(count)
    usual, left_out, kept = (ratio(frame, method, early_switches=rule) for rule in (None, "left-out", "as-progression"))
    assert usual.hr == (left_out if more else kept).hr
    assert left_out.hr != kept.hr
    assert usual.checks["control_early_switches"] == count
    assert noticed(usual, f"{count} of .* switches came before progression").severity == "note"
    assert bool(failures(kept, "early switches")) == bool(more)
    waits = (frame["switch_time"] - frame["progression_time"]).drop(early)[CONTROL].dropna()
    assert kept.checks["control_median_wait"] == waits.median()
    close(kept.own_figures()["wait"]().lines[0].x[1:], np.sort(waits))


def test_a_minority_who_waited_long_fails_the_simple_method():
    stays = SWITCHED & CONTROL & (FRAME["time"] - FRAME["switch_time"] > 100)
    late = FRAME.index[stays][: (SWITCHED & CONTROL).sum() // 5]
    waited = FRAME.assign(switch_time=FRAME["switch_time"] + 90 * FRAME.index.isin(late))
    assert "and 8 of 33 over" in failures(ratio(waited, "two-stage"), "wait")[0]
    assert not [text for text in failures(ratio(FRAME, "two-stage"), "wait") if "control arm" in text]


def test_too_few_later_switches_fail_the_checks():
    switchers = (SWITCHED & CONTROL).sum()
    assert not failures(ratio(with_early_switches(switchers - 5)[0], "two-stage"), "early switches")
    assert "leaves 4" in failures(ratio(with_early_switches(switchers - 4)[0], "two-stage"), "early switches")[0]


def test_no_later_switches_give_no_number():
    frame, _ = with_early_switches((SWITCHED & CONTROL).sum())
    frame = frame.assign(progression_time=frame["progression_time"].mask(SWITCHED & CONTROL))
    with pytest.raises(eq.DataError, match="leaves none for the first stage"):
        ratio(frame, "two-stage")
    assert np.isnan(ratio(frame, "two-stage", early_switches="as-progression").checks["control_median_wait"])


def test_shivas_two_early_switches_count_as_progression():
    fit = models.hazard_ratio(reference_trial("shiva.csv"), "two-stage", bootstrap=0)
    assert noticed(fit, "control arm, 2 of 68 switches came before progression. Each is taken as")


def switching_at_random():
    day = 3 * np.ceil(np.random.default_rng(0).exponential(700, len(FRAME)) / 3)
    return FRAME.assign(switch_time=np.where(day < FRAME["time"], day, np.nan))


IGNORING_PROGRESSION = {
    "censor-at-switch": lambda frame: ratio(frame, "censor-at-switch"),
    "as-treated": lambda frame: ratio(frame, "as-treated"),
    "ipcw-logistic": lambda frame: ratio(frame, "ipcw-logistic", predictors="baseline"),
    "additive censor-at-switch": lambda frame: models.additive(prompt_trial(frame), "censor-at-switch"),
    "additive as-treated": lambda frame: models.additive(prompt_trial(frame), "as-treated"),
    "ipcw-baseline": lambda frame: models.ipcw(prompt_trial(frame), ["age", "refractory"], "baseline"),
}


@pytest.mark.parametrize("name", IGNORING_PROGRESSION)
def test_switches_that_go_by_progression_fail_a_method_that_ignores_it(name):
    count = (SWITCHED & CONTROL).sum()
    control, _ = failures(IGNORING_PROGRESSION[name](FRAME), "assumption")
    assert f"control arm: {count} of its {count} switches followed it" in control
    assert not failures(IGNORING_PROGRESSION[name](switching_at_random()), "assumption")


def test_the_expected_number_is_that_of_the_log_rank_test():
    random = np.random.default_rng(0)
    frame = FRAME.assign(time=FRAME["time"] + random.random(len(FRAME)), switch_time=np.nan)
    follow_up = ObservedFollowUp(prompt_trial(frame.assign(censor_time=2000)), None)
    found = _after_progression(follow_up, follow_up.time, follow_up.event)["control"]
    own = frame[CONTROL]
    progressed = own.dropna(subset="progression_time")
    stop = np.r_[own["progression_time"].fillna(own["time"]), progressed["time"]]
    event = np.r_[own["event"] * own["progression_time"].isna(), progressed["event"]]
    group = np.repeat([0, 1], [len(own), len(progressed)])
    entry = np.r_[0 * own["time"], progressed["progression_time"]]
    close(found.excess**2 / found.variance, survdiff(stop, event, group, entry=entry)[0])


@pytest.mark.parametrize("fit", [ratio, lambda frame, method: models.additive(prompt_trial(frame), method)])
def test_leaving_out_those_who_survived_to_a_switch_fails_if_they_are_many(fit):
    assert (
        f"{(SWITCHED & CONTROL).sum()} of the control arm's 120"
        in failures(fit(FRAME, "per-protocol"), "assumption")[0]
    )
    few = FRAME.assign(switch_time=FRAME["switch_time"].where(SWITCHED.groupby(FRAME["arm"]).cumsum() <= 12))
    assert not failures(fit(few, "per-protocol"), "assumption")


def dropping_out(day):
    leaves = day < FRAME["time"]
    time = FRAME["time"].mask(leaves, day)
    later = {name: FRAME[name].where(FRAME[name] <= time) for name in ("switch_time", "progression_time")}
    return FRAME.assign(time=time, event=FRAME["event"] * ~leaves, **later), leaves


EVERY_FAMILY = {
    "hazard ratio": lambda trial: models.hazard_ratio(trial, "treatment-policy", ["age", "refractory"], "site"),
    "additive": models.additive,
    "ying": models.ying,
    "rpsftm": models.rpsftm,
    "sncstm": lambda trial: models.sncstm(trial, ["age", "refractory"], horizon=480),
    "ipcw": lambda trial: models.ipcw(trial, ["age", "refractory"], "baseline"),
}


@pytest.mark.parametrize("name", EVERY_FAMILY)
def test_dropout_that_follows_progression_fails_every_method(name):
    informative, leaves = dropping_out((FRAME["progression_time"] + 15).where(CONTROL & (FRAME.index % 3 > 0)))
    (failure,) = failures(EVERY_FAMILY[name](prompt_trial(informative)), "dropout")
    assert "dropped out of the control arm" in failure
    assert name == "sncstm" or f"{leaves.sum()} had progressed" in failure
    at_random = dropping_out(pd.Series(3 * np.ceil(np.random.default_rng(0).exponential(200, len(FRAME)))))[0]
    assert not failures(EVERY_FAMILY[name](prompt_trial(at_random)), "dropout")


@pytest.mark.parametrize("method", [*TWO_STAGE, "msm"])
@pytest.mark.parametrize(("count", "fails"), [(2, False), (15, True)])
def test_switching_back_fails_a_method_that_takes_a_switch_to_be_for_good(method, count, fails):
    other = FRAME["arm"].replace({"control": "experimental", "experimental": "control"})
    back = FRAME[SWITCHED & CONTROL & (FRAME["time"] > FRAME["switch_time"] + 6)][:count]
    rows = [
        FRAME.assign(start=0.0, taken=FRAME["arm"]),
        FRAME.assign(start=FRAME["switch_time"], taken=other)[SWITCHED],
        back.assign(start=back["switch_time"] + 6, taken="control"),
    ]
    long = pd.concat(rows)[["id", "start", "taken"]]
    trial = prompt_trial(FRAME, switch_time=None, id="id", long=long, long_treatment="taken")
    fit = models.hazard_ratio(trial, method, ["age", "refractory"], "site", bootstrap=0)
    assert fit.checks["control_switched_back"] == count
    assert bool(failures(fit, "switches")) == fails
