"""One date or number as everybody's cut-off."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support import close, noticed, small_frame, trial_of

import eqsolve as eq

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame()
CUT_OFF = pd.Timestamp("2024-06-30")
DATED = FRAME.assign(randomised=CUT_OFF - pd.to_timedelta(FRAME["censor_time"] - 1, "D"))


@pytest.mark.parametrize(
    "given", ["2024-06-30", "30JUN2024", "30/06/2024", CUT_OFF, datetime.date(2024, 6, 30)], ids=str
)
def test_a_date_counts_from_each_patients_origin(given):
    trial = trial_of(DATED, origin="randomised", censor_time=given)
    close(trial.cut_off, FRAME["censor_time"])
    assert list(trial.frame) == list(DATED)
    assert not trial.warnings


@pytest.mark.parametrize("given", [900, 900.0, np.int64(900), "900"], ids=repr)
def test_a_number_is_a_time_since_randomisation(given):
    close(trial_of(FRAME, censor_time=given).cut_off, 900)


def test_a_column_of_that_name_comes_first():
    close(trial_of(FRAME.assign(**{"900": 1000}), censor_time="900").cut_off, 1000)


def test_it_holds_for_start_stop_rows():
    halves = [
        FRAME.assign(start=0, stop=FRAME["time"] / 2, event=0),
        FRAME.assign(start=FRAME["time"] / 2, stop=FRAME["time"]),
    ]
    close(trial_of(pd.concat(halves).drop(columns="time"), censor_time=900).cut_off, np.full(len(FRAME), 900))


def test_one_that_few_reach_gets_a_warning():
    assert noticed(trial_of(FRAME, censor_time=20240630), "end well before the cut-off")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (600, "'cut-off 600' is before the end of follow-up"),
        ("2024-06-30", "needs the date of randomisation"),
        ("cutoff", "There is no column 'cutoff'"),
        ([900], "one date or one number"),
    ],
)
def test_refusals(given, words):
    with pytest.raises(eq.DataError, match=words):
        trial_of(FRAME, censor_time=given)
