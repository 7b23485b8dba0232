"""What a `Trial` refuses, and the trials that `simulate` makes."""

import numpy as np
import pandas as pd
import pytest
from support import COVARIATES, close, days_frame, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

FRAME = days_frame()
LONG = pd.DataFrame({"id": [1, 1], "start": [0, 10], "on": ["control", "experimental"], "x": 1.0})


def spoilt(column, value, row=7):
    return FRAME.assign(**{column: FRAME[column].astype(object).mask(FRAME.index == row, value)})


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (spoilt("time", -1), "'time' is negative in row 7"),
        (spoilt("time", None), "'time' is missing in row 7"),
        (spoilt("time", "soon"), "'time' is not a number in row 7: 'soon'"),
        (spoilt("switch_time", 5000), "'switch_time' is after the end of follow-up in row 7"),
        (spoilt("switch_time", -3), "'switch_time' is negative in row 7"),
        (spoilt("switch_time", 0), "'switch_time' is 0.* row 7.*no_switch.*switched"),
        (spoilt("progression_time", 5000), "'progression_time' is after the end"),
        (spoilt("arm", "third"), "'arm' must hold two arms.*row 7"),
        (FRAME.assign(arm="control"), "'arm' must hold two arms"),
        (FRAME.assign(arm=FRAME["male"]), "which arm is control"),
        (FRAME.assign(event=0), "'event' has no events"),
        (spoilt("event", 2), "'event' has codes other than.* row 7.*event_value"),
        (FRAME.assign(event=FRAME["event"] + 1), "event_value"),
        (FRAME.rename(columns={"time": "tmie"}), "no column 'time'. Did you mean 'tmie'"),
        (FRAME.head(0), "no rows"),
    ],
)
def test_errors_name_the_column_and_the_rows(frame, words):
    with pytest.raises(eq.DataError, match=words):
        trial_of(frame)


def test_a_switch_time_of_zero_is_what_the_user_says():
    zeros = FRAME.assign(switch_time=FRAME["switch_time"].fillna(0), did=FRAME["switch_time"].notna())
    wanted = trial_of(FRAME).summary()
    assert trial_of(zeros, no_switch=0).summary().equals(wanted)
    assert trial_of(zeros, switched="did").summary().equals(wanted)
    at_once = trial_of(zeros.assign(did=zeros["did"] | (zeros.index == 0)), switched="did")
    assert at_once.summary().loc["control", "switched"] == wanted.loc["control", "switched"] + 1


def test_a_censoring_flag_is_never_taken_for_the_event():
    flipped = FRAME.assign(censored=1 - FRAME["event"]).drop(columns="event")
    with pytest.raises(eq.DataError, match="may mark censoring"):
        trial_of(flipped, event="censored")
    assert trial_of(flipped, censored="censored").summary().equals(trial_of(FRAME).summary())


def test_forgetting_the_switch_column_is_announced():
    with pytest.warns(models.DataWarning, match="nobody switched"):
        assert models.Trial(FRAME).summary()["switched"].sum() == 0


def test_missing_covariates_need_complete_cases():
    frame = small_frame()
    gaps = frame.assign(age=frame["age"].mask(frame.index.isin([3, 9])))
    with pytest.raises(eq.DataError, match=r"'age' is missing in rows 3, 9.*complete_cases"):
        models.sncstm(trial_of(gaps), ["refractory", "age"])
    with pytest.warns(models.DataWarning, match="2 of 120"):
        fit = models.sncstm(trial_of(gaps, complete_cases=True), ["refractory", "age"])
    assert fit.beta == models.sncstm(trial_of(gaps.dropna(subset="age")), ["refractory", "age"]).beta
    assert "2 of 120" in fit.warnings[0]


@pytest.mark.parametrize(
    ("frame", "covariates", "words"),
    [
        (FRAME.assign(name="P" + FRAME["id"].astype(str)), ["name"], "If it is an id"),
        (FRAME, "C(id)", "past the limit"),
        (spoilt("age", "unknown"), COVARIATES, "'age' is not a number in row 7"),
        (FRAME, ["age + male"], "no column"),
        (FRAME, "age + mael", "Did you mean 'male'"),
        (FRAME, "np.log(male)", "not finite"),
        (FRAME, "event ~ age", "covariates alone"),
    ],
)
def test_bad_covariates(frame, covariates, words):
    with pytest.raises(eq.DataError, match=words):
        models.sncstm(trial_of(frame), covariates)


def test_text_from_the_data_is_never_evaluated():
    trap = "__import__('os').abort()"
    table = trial_of(FRAME.assign(**{trap: np.where(FRAME["male"], trap, "a")})).columns
    assert table.design([trap]).names == [f"{trap}[a]"]


def test_too_many_cells_are_refused():
    with pytest.raises(eq.DataError, match="Round the times"):
        models.compare(models.simulate(100_000, round_to=None))


def test_the_long_table_is_checked():
    assert models.Trial(FRAME, long=LONG, long_treatment="on").summary()["switched"].tolist() == [1, 0]
    for change, words in [
        ({"id": [1, 999]}, "not in the trial"),
        ({"start": 0}, "repeats"),
        ({"on": "other"}, "arm's label"),
        ({"start": [0, 901]}, "after the end"),
    ]:
        with pytest.raises(eq.DataError, match=words):
            models.Trial(FRAME, long=LONG.assign(**change), long_treatment="on")


def test_confounders_need_a_baseline_row_for_every_patient():
    with pytest.raises(eq.DataError, match="no row at time 0 for id 2"):
        models.compare(trial_of(FRAME, long=LONG), confounders=["x"])


def test_the_simulator_is_seeded():
    assert models.simulate(seed=3).frame.equals(models.simulate(seed=3).frame)


def test_the_simulator_resembles_helios():
    assert models.simulate().n == 578
    close(models.simulate(50_000).summary()["share_switched"], [0.63, 0], 0, 0.015)


@pytest.mark.parametrize("beta", [4e-4, -3e-4])
def test_the_simulator_has_the_effect_that_it_states(beta):
    frame = models.simulate(200_000, beta, dropout=0.0, experimental_switching=0.3, round_to=None).frame
    before = np.fmin(frame["switch_time"], 900)
    unaffected = (frame["event"] == 0) * np.exp(beta * np.where(frame["arm"] == "control", before, 900 - before))
    close(*unaffected.groupby(frame["arm"]).mean(), 0.01)


def test_a_columns_values_are_refused_in_place_of_its_name():
    frame = pd.DataFrame({"arm": ["control", "new"] * 2, "time": [1, 2, 3, 4], "event": 1})
    with pytest.raises(eq.DataError, match="switch_time takes the name of a column"):
        models.Trial(frame, switch_time=frame["time"])
