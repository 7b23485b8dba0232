"""The clock-reset weights: against references, and against logistic regressions on a row for each decision."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import OWN, close, noticed, prompt_frame, prompt_trial, reference_trial

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
COVARIATES = ["age", "refractory"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["illness_death.csv", "two_way.csv", "crossover_days.csv"])
def test_reference_values(name):
    wanted = json.loads((OWN / "adjusted.json").read_text())[name]["ipcw_reset"]
    fit = models.hazard_ratio(reference_trial(name), "ipcw-reset", wanted["covariates"], ties="breslow")
    close([fit.hr, fit.se], [wanted["hr"], wanted["se"]])


def chances(arm, origin, is_reset, columns):
    """Return a row for each patient and slot, with its time and the fitted chance of a switch."""
    end = arm["switch_time"].fillna(arm["time"])
    switches = arm["switch_time"].notna() & ((arm["progression_time"] <= end) == is_reset)
    slots = pd.DataFrame({"slot": np.unique((end - origin)[switches])})
    rows = arm.assign(end=end, origin=origin, switches=switches).merge(slots, how="cross")
    rows["at"] = rows["origin"] + rows["slot"]
    rows = rows[(rows["at"] <= rows["end"]) & ((rows["at"] >= rows["progression_time"]) == is_reset)]
    rows = rows.assign(y=rows["switches"] & (rows["at"] == rows["end"]), ecog=rows["worse"] < rows["at"])
    rows = rows[~rows.groupby("slot")["y"].transform("all")]
    design = np.hstack([pd.get_dummies(rows["slot"]), rows[columns]]).astype(float)
    return rows.assign(p=sm.GLM(rows["y"] * 1.0, design, sm.families.Binomial()).fit(tol=1e-13).predict())


@pytest.mark.slow
def test_confounders_strata_ties_and_switches_before_progression_in_both_arms():
    frame = prompt_frame()
    random = np.random.default_rng(0)
    frame = frame.assign(north=frame["site"] == "north", worse=3.0 * random.integers(1, 120, 240))
    # Enough in the control arm for covariates, and too few in the other.
    early = frame[frame["switch_time"].isna() & (frame["progression_time"].fillna(999) > 90) & (frame["time"] > 90)]
    for arm, count in (("control", 14), ("experimental", 4)):
        frame.loc[early.index[early["arm"] == arm][:count], "switch_time"] = random.choice([30.0, 60.0, 90.0], count)
    later = pd.DataFrame({"id": frame["id"], "start": frame["worse"], "ecog": 1})[frame["worse"] < frame["time"]]
    long = pd.concat([pd.DataFrame({"id": frame["id"], "start": 0.0, "ecog": 0}), later])
    fit = models.hazard_ratio(prompt_trial(frame, long=long), "ipcw-reset", COVARIATES, "site", confounders=["ecog"])

    rows = fit.adjusted()
    predictors = [*COVARIATES, "north", "ecog"]
    for name, arm in frame.groupby("arm"):
        after = chances(arm, arm["progression_time"], is_reset=True, columns=[*predictors, "progression_time"])
        before = chances(arm, origin=0.0, is_reset=False, columns=predictors if name == "control" else [])
        decisions = pd.concat([after, before])

        def weight(patient, time, decisions=decisions):
            return 1 / (1 - decisions["p"][(decisions["id"] == patient) & (decisions["at"] < time)]).prod()

        deaths = rows.query("event == 1 and arm == @name")
        close(deaths["weight"], list(map(weight, deaths["id"], deaths["time"])))
        stayers = arm[arm["switch_time"].isna()]
        gained = sum(map(weight, stayers["id"], stayers["time"])) - len(stayers)
        close(fit.checks[f"{name}_weight_handed_on"], gained / (len(arm) - len(stayers)))


def same_day_frame():
    """Return a trial in which every switch comes on the day of progression."""
    frame = prompt_frame()
    return frame.assign(switch_time=frame["progression_time"].where(frame["switch_time"].notna()))


@functools.cache
def same_day_fit(**options):
    return models.hazard_ratio(prompt_trial(same_day_frame()), "ipcw-reset", COVARIATES, "site", **options)


@pytest.mark.slow
def test_switches_on_the_day_of_progression_hand_all_their_weight_on():
    fit = same_day_fit()
    assert 0.9 < fit.checks["control_weight_handed_on"] < 1.1
    assert not any("handed on" in one for one in fit.warnings)


@pytest.mark.slow
def test_truncation_lowers_the_largest_weight():
    largest = same_day_fit().checks["control_largest_weight"]
    assert same_day_fit(truncate=0.2).checks["control_largest_weight"] < largest


@pytest.mark.slow
def test_a_confounder_from_the_day_of_the_switch_is_told():
    frame = same_day_frame()

    def fit(earlier):
        later = pd.DataFrame({"id": frame["id"], "start": frame["progression_time"] - earlier, "ecog": frame["id"] % 3})
        long = pd.concat([later.assign(start=0.0, ecog=0), later[frame["progression_time"] < frame["time"]]])
        return models.hazard_ratio(
            prompt_trial(frame, long=long), "ipcw-reset", COVARIATES, "site", confounders=["ecog"]
        )

    same_day = fit(0)
    assert noticed(same_day, "ecog: the same for all")
    assert noticed(same_day, "at the very time at which a confounder")
    assert not any("date it a little earlier" in one for one in fit(0.5).warnings)


def test_it_needs_the_time_of_progression():
    with pytest.raises(eq.DataError, match="needs the time of progression"):
        models.hazard_ratio(prompt_trial(prompt_frame(), progression_time=None), "ipcw-reset")
