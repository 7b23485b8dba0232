"""ADTM, STARTDTM and their like serve wherever ADT and STARTDT do."""

import re

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.data.analysed_trial import time_varying
from support import close, noticed

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
K = np.arange(16)
RANDOMISED = pd.Series(pd.date_range("2020-01-01", periods=16, freq="3D"))
END = 100.0 + 9 * K
SWITCH = np.where(K % 4 == 0, 40.0 + K, np.nan)
WAIT = K % 5  # the days from randomisation to the first dose
HOURS = {"RANDDT": 8 + K % 3, "STARTDT": 13 + K % 5, "TRTSDT": 15 + 0 * K, "XODT": 1 + K, "ADT": 23 - K}


def on_day(day):
    return RANDOMISED + pd.to_timedelta(day - 1, "D")


ADTTE = pd.DataFrame({"USUBJID": K, "TRT01P": ["Placebo", "Drug"] * 8, "AVAL": END, "CNSR": K % 3})
ADTTE = ADTTE.assign(XODT=on_day(SWITCH), ADT=on_day(END), RANDDT=RANDOMISED, STARTDT=RANDOMISED)
FROM_FIRST_DOSE = ADTTE.assign(STARTDT=on_day(1 + WAIT), AVAL=END - WAIT)
FORMS = {
    "datetimes": lambda moments: moments,
    "text": lambda moments: moments.dt.strftime("%Y-%m-%dT%H"),
    "SAS's seconds": lambda moments: (moments - pd.Timestamp("1960-01-01")).dt.total_seconds(),
    "Excel's days": lambda moments: (moments - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1),
}


def with_hours(frame, names=HOURS, form="datetimes"):
    names = [name for name in names if name in frame]
    twins = {f"{name}M": FORMS[form](frame[name] + pd.to_timedelta(HOURS[name], "h")) for name in names}
    return frame.drop(columns=names).assign(**twins)


def assert_times(trial, shift=0):
    close([trial.time, trial.switches[:, 0]], [END + shift, np.nan_to_num(SWITCH + shift, nan=np.inf)], 0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shift", [0, -1])
def test_the_switch_counts_from_the_day_that_aval_does(form, shift):
    trial = models.Trial(with_hours(ADTTE.assign(AVAL=END + shift), form=form), switch_time="XODTM")
    assert_times(trial, shift)
    assert trial.warnings == []


@pytest.mark.parametrize("first_day", [0, 1])
def test_an_aval_that_counts_the_hours_too(first_day):
    frame = with_hours(ADTTE)
    elapsed = (frame["ADTM"] - frame["STARTDTM"]) / pd.Timedelta(days=1)
    trial = models.Trial(frame.assign(AVAL=elapsed.round(1) + first_day), switch_time="XODTM")
    assert trial.switches[0, 0] == 39 + first_day
    assert trial.warnings == []


def test_a_date_holds_the_whole_of_the_last_day_where_aval_counts_the_hours():
    frame = with_hours(ADTTE.assign(CUTDT=ADTTE["ADT"], PDDT=ADTTE["ADT"]))
    elapsed = (frame["ADTM"] - frame["STARTDTM"]) / pd.Timedelta(days=1)
    assert (elapsed > END - 1).any()
    assert (elapsed < END - 1).any()
    trial = models.Trial(frame.assign(AVAL=elapsed), switch_time="XODTM", censor_time="CUTDT", progression_time="PDDT")
    close(trial.progression, np.minimum(elapsed, END - 1))
    with pytest.raises(eq.DataError, match="before the end of follow-up"):
        models.Trial(frame.assign(AVAL=elapsed, CUTDT=on_day(END - 2)), censor_time="CUTDT")


def test_an_aval_in_weeks_is_refused_beside_a_date():
    frame = with_hours(ADTTE.assign(AVAL=END / 7), ["ADT"])
    with pytest.raises(eq.DataError, match=r"is not ADTM − STARTDT \+ 1.*such as ADTM, with time="):
        models.Trial(frame, switch_time="XODT")
    assert_times(models.Trial(frame, time="ADTM", switch_time="XODT"))


def test_the_defaults_need_no_aval():
    frame = with_hours(ADTTE.drop(columns=["AVAL", "STARTDT"]))
    trial = models.Trial(frame, time="ADTM", switch_time="XODTM", censor_time="2020-12-31")
    assert_times(trial)
    close(trial.cut_off, 366 - 3 * K, 0)


def test_the_date_comes_first_unless_it_is_empty():
    assert_times(models.Trial(ADTTE.assign(ADTM="unknown", STARTDTM=on_day(9 + K)), switch_time="XODT"))
    frame = with_hours(ADTTE.assign(AVAL=END - 1)).assign(ADT=None, STARTDT=None)
    assert_times(models.Trial(frame, switch_time="XODTM"), -1)
    assert_times(models.Trial(ADTTE.drop(columns="STARTDT").assign(STARTDTM=None), switch_time="XODT"))


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (FROM_FIRST_DOSE, {}, "'STARTDTM' differs from 'RANDDTM'.*name RANDDTM"),
        (FROM_FIRST_DOSE, {"origin": "RANDDT"}, "'STARTDTM' differs from 'RANDDTM'.*were added"),
        (ADTTE.assign(AVAL=END + 30 * (K == 5)), {}, "from 'STARTDTM' to 'ADTM' in row 5.*name ADTM"),
        (ADTTE.assign(XO1DY=SWITCH, TRTSDT=on_day(1 + WAIT)), {"switch_time": "XO1DY"}, "may count from 'TRTSDTM'"),
        (ADTTE.assign(XODY=SWITCH - WAIT), {"switch_time": "XODY"}, "from the dates in 'XODTM'"),
        (ADTTE.assign(XO1DY=SWITCH - WAIT, ADY=END - WAIT), {"switch_time": "XO1DY"}, "'XO1DY' was moved"),
    ],
)
def test_disagreements_are_found_as_with_dates(frame, options, words):
    dated = models.Trial(frame, **options)
    timed = models.Trial(with_hours(frame), **{key: re.sub("DT$", "DTM", name) for key, name in options.items()})
    close([timed.time, timed.switches[:, 0]], [dated.time, dated.switches[:, 0]], 0)
    assert noticed(timed, words)
    assert len(timed.warnings) == len(dated.warnings)


def test_a_findings_data_set():
    rows = [pd.DataFrame({"USUBJID": K, "AVAL": day, "ADT": on_day(day + 0 * K), "ADY": day - WAIT}) for day in (1, 20)]
    long = pd.concat(map(with_hours, rows), ignore_index=True).assign(PARAMCD="ECOG")
    long["ADY"] -= long["ADY"] <= 0
    for one in (long, long.drop(columns="ADY"), long.assign(ADTM=long["ADTM"].mask(long.index == 17))):
        close(time_varying(models.Trial(ADTTE, long=one), ["ECOG"]).start, [0, 20] * 16, 0)


def test_an_adsl_whose_datetimes_disagree(tmp_path):
    with_hours(ADTTE).to_csv(path := tmp_path / "adtte.csv", index=False)
    adsl = with_hours(ADTTE[["USUBJID"]].assign(RANDDT=on_day(1 + (K == 2))))
    assert noticed(models.Trial.read(path, adsl=adsl), "'RANDDTM' differs from that of the ADSL in line 4")
