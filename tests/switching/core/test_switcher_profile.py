"""The table of those who switched against those who could have, against pandas on the trial's own frame."""

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.switching.core.observed_follow_up import ObservedFollowUp
from eqsolve.models.switching.core.switcher_profile import switcher_profile
from support import close, days_frame, prompt_frame, prompt_trial, trial_of

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = prompt_frame().assign(centre=lambda frame: frame.index % 3 + 1)


def profile(trial, covariates, confounders=None, horizon=None, **options):
    return switcher_profile(ObservedFollowUp(trial, horizon), covariates, confounders, **options)


def groups(frame, arm):
    own = frame[frame["arm"] == arm]
    stayed = own["switch_time"].isna()
    return own[~stayed], own[stayed & (own["progression_time"] < own["time"])]


def figures(switched, stayed, ddof=1):
    spread = np.sqrt((switched.var(ddof=ddof) + stayed.var(ddof=ddof)) / 2)
    return [switched.mean(), stayed.mean(), (switched.mean() - stayed.mean()) / spread]


@pytest.mark.parametrize("arm", ["control", "experimental"])
def test_switchers_are_compared_with_those_who_progressed_and_stayed(arm):
    table = profile(prompt_trial(FRAME), ["age", "refractory", "site"], strata=["centre"]).loc[arm]
    switched, stayed = groups(FRAME, arm)
    levels = ["site[north]", "site[south]", "centre[1]", "centre[2]", "centre[3]"]
    assert list(table.loc["baseline"].index) == ["patients", "age", "refractory", *levels]
    assert list(table["kind"]) == ["count", "mean", *["share"] * 6, "count", "time"]
    close(table.iloc[0, :2], [len(switched), len(stayed)])
    close(table.iloc[1, :3], figures(switched["age"], stayed["age"]))
    close(table.iloc[3, :3], figures(switched["site"] == "north", stayed["site"] == "north", ddof=0))
    close(table.iloc[7, :3], figures(switched["centre"] == 3, stayed["centre"] == 3, ddof=0))
    close(table.iloc[9, :3], figures(switched["progression_time"], stayed["progression_time"]))


def test_a_formula_stands_for_its_columns():
    trial = prompt_trial(FRAME)
    pd.testing.assert_frame_equal(profile(trial, "np.log(age) * site"), profile(trial, ["age", "site"]))


def test_confounders_are_as_they_stood_at_progression_with_every_level():
    first = pd.DataFrame({"id": FRAME["id"], "start": 0.0, "score": 1.5, "state": "fit"})
    later = first.assign(start=150.0, score=FRAME["age"], state="weak")
    trial = prompt_trial(FRAME, id="id", long=pd.concat([first, later[FRAME["time"] > 150]]))
    table = profile(trial, None, ["score", "state"]).loc["control"].loc["progression"]
    assert list(table.index) == ["patients", "time to progression", "score", "state[fit]", "state[weak]"]
    both = groups(FRAME, "control")
    close(table.loc["score"][:3], figures(*(own["age"].where(own["progression_time"] >= 150, 1.5) for own in both)))
    close(table.loc["state[fit]"][:3], figures(*(own["progression_time"] < 150 for own in both), ddof=0))


@pytest.mark.parametrize("early", [2, 20])
def test_anyone_could_have_switched_where_many_did_before_progression(early):
    frame = FRAME.copy()
    switched, stayed = groups(frame, "control")
    frame.loc[switched.index[:early], "progression_time"] = np.nan
    counts = profile(prompt_trial(frame), ["age"]).loc["control"].xs("patients", level="term")
    close(counts.loc["baseline"][:2], [len(switched), len(stayed) if early == 2 else 120 - len(switched)])
    close(counts.loc["progression"][:2], [len(switched) - early, len(stayed)])


def test_without_progression_the_rest_of_the_arm_is_compared():
    frame = days_frame()
    table = profile(models.Trial(frame, switch_time="switch_time"), ["age"])
    assert list(table.index) == [("control", "baseline", "patients"), ("control", "baseline", "age")]
    own = frame[frame["arm"] == "control"]
    switched = own["switch_time"].notna()
    close(table.iloc[1, :3], figures(own["age"][switched], own["age"][~switched]))


def test_nothing_after_the_horizon_counts_and_without_switches_the_table_is_empty():
    own = FRAME[FRAME["arm"] == "control"]
    switched = own["switch_time"] <= 200
    stayed = ~switched & (own["progression_time"] < own["time"].clip(upper=200))
    close(profile(prompt_trial(FRAME), None, horizon=200).iloc[0, :2], [switched.sum(), stayed.sum()])
    assert profile(trial_of(FRAME.assign(switch_time=np.nan)), ["age"]).empty
