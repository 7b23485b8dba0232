"""A column of times that an analysis names goes through the trial's clock."""

import pickle

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.data.analysed_trial import for_covariates

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
DAY = np.array([5, np.nan, 1, 300, 12, np.nan, 40, 7])
RIGHT = np.nan_to_num(DAY, nan=np.inf)
START = pd.Series(pd.date_range("2021-03-01", periods=8, freq="9D"))
FRAME = pd.DataFrame({"id": range(8), "arm": ["control", "drug"] * 4, "time": 50.0 + np.arange(8), "event": 1})
FRAME = FRAME.assign(xo=[20, *[np.nan] * 7], rand=START, age=[np.nan, 1, 2, np.nan, 4, 5, 6, 7])
DATES = START + pd.to_timedelta(DAY - 1, "D")
SAS = pd.Timestamp("1960-01-01")


@pytest.mark.parametrize(
    "columns",
    [
        {"off": DAY},
        {"off": np.nan_to_num(DAY, nan=-9)},
        {"off": DATES},
        {"off": DATES.dt.strftime("%d/%m/%Y")},
        {"off": pd.to_timedelta(DAY, "D")},
        {"off": (DATES - SAS).dt.days, "rand": (START - SAS).dt.days},
    ],
)
def test_every_form_gives_the_same_times(columns):
    trial = models.Trial(FRAME.assign(**columns), switch_time="xo", origin="rand", no_switch=-9, complete_cases=True)
    assert trial.columns.times("off").tolist() == RIGHT.tolist()
    part = pickle.loads(pickle.dumps(for_covariates(trial, ["age"])))
    assert part.columns.times("off").tolist() == RIGHT[FRAME["age"].notna()].tolist()


def test_zero_is_at_once():
    columns = models.Trial(FRAME.assign(zero=0)).columns
    assert not columns.times("zero").any()


def test_a_negative_time_is_refused():
    columns = models.Trial(FRAME.assign(early=[1, -2, *[1] * 6])).columns
    with pytest.raises(eq.DataError, match="'early' is negative in row 1"):
        columns.times("early")


def test_any_of_a_patients_rows_may_give_the_time():
    early = FRAME.assign(start=0, stop=10, event=0, off=pd.NaT, both=1)
    late = FRAME.assign(start=10, stop=FRAME["time"], off=DATES, both=2)
    rows = pd.concat([early, late[::-1]]).drop(columns="time")
    rows["arm"] = rows["arm"].mask(rows["id"] == 2, "other")
    columns = models.Trial(rows, origin="rand", experimental="drug").columns
    assert columns.times("off").tolist() == np.delete(RIGHT, 2).tolist()
    with pytest.raises(eq.DataError, match="'both' differs within a patient"):
        columns.times("both")
