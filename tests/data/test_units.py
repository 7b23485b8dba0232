"""The unit of a trial's times."""

import numpy as np
import pandas as pd
import pytest
from support import OWN, days_frame

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame().head(40)
ADAM = FRAME.rename(columns={"time": "AVAL"})
START = pd.Timestamp("2024-01-01")
DURATIONS = pd.to_timedelta(FRAME["time"], "D")


@pytest.mark.parametrize(
    ("frame", "options", "unit"),
    [
        (FRAME, {}, None),
        (FRAME.rename(columns={"time": "os_months"}), {"time": "os_months"}, None),
        (FRAME, {"time_unit": "Month"}, "months"),
        (FRAME, {"time_unit": "cycles"}, "cycles"),
        (FRAME.assign(time=START + DURATIONS, day1=START), {"origin": "day1"}, "days"),
        (FRAME.assign(time=DURATIONS), {"time_unit": "d"}, "days"),
        (FRAME.assign(AVALU="MONTHS"), {}, None),
        (FRAME.assign(day1=START, xo="never"), {"origin": "day1", "switch_time": "xo", "no_switch": "never"}, None),
        (ADAM, {}, None),
        (ADAM.assign(AVALU="MONTHS"), {}, "months"),
        (ADAM.assign(AVALU=np.resize(["Days", "DAY", None], 40)), {}, "days"),
        (ADAM.assign(AVALU=None), {}, None),
    ],
)
def test_the_unit_is_stated_and_never_guessed(frame, options, unit):
    assert models.Trial(frame, **options).time_unit == unit


def test_a_switch_that_is_a_date_makes_it_days():
    options = {"adsl": OWN / "adsl.csv", "paramcd": "OS", "switch_time": "XODT"}
    assert models.Trial.read(OWN / "adtte.csv", **options).time_unit == "days"


@pytest.mark.parametrize(
    ("frame", "unit", "words"),
    [
        (ADAM.assign(AVALU="DAYS"), "months", "in days, as AVALU says, and not in months"),
        (FRAME.assign(time=DURATIONS), "years", "converts nothing"),
        (ADAM.assign(AVALU=["MONTHS", *["DAYS"] * 39]), None, "mixes days, months; the rarest is in row 0"),
        (FRAME, 7, "a word such as days"),
    ],
)
def test_a_unit_that_the_data_contradict_is_refused(frame, unit, words):
    with pytest.raises(eq.DataError, match=words):
        models.Trial(frame, time_unit=unit)
