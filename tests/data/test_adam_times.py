"""ADaM's periods, origins, study days, units and imputed dates."""

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.data.analysed_trial import time_varying
from eqsolve.models.files.table import Table
from eqsolve.models.survival.rows import RowOptions, Rows
from support import close, noticed

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
K = np.arange(24)
CONTROL = K % 2 == 0
CROSSED = K % 4 == 0
RANDOMISED = pd.Series(pd.date_range("2020-01-01", periods=24, freq="3D"))
END = 100.0 + 9 * K
SWITCH = np.where(CROSSED, 40.0 + K, np.nan)
WAIT = K % 5  # the days from randomisation to the first dose


def on_day(day):
    return RANDOMISED + pd.to_timedelta(day - 1, "D")


ADTTE = pd.DataFrame({"USUBJID": K, "PARAMCD": "OS", "PARAM": "Overall Survival (days)", "AVAL": END, "CNSR": K % 3})
ADTTE = ADTTE.assign(TRT01P=np.where(CONTROL, "Placebo", "Drug"), XODT=on_day(SWITCH), ADT=on_day(END))
ADTTE = ADTTE.assign(RANDDT=RANDOMISED, STARTDT=RANDOMISED, TRTSDT=on_day(1 + WAIT))
FROM_FIRST_DOSE = ADTTE.assign(STARTDT=ADTTE["TRTSDT"], AVAL=END - WAIT)
BY_RECORD = ADTTE.assign(APERIOD=1 + CROSSED, TRTP=np.where(CONTROL & ~CROSSED, "Placebo", "Drug"))


def adam(frame, **options):
    return models.Trial(frame, **{"switch_time": "XODT"} | options)


def assert_right(trial):
    close([trial.in_control, trial.time, trial.switches[:, 0]], [CONTROL, END, np.nan_to_num(SWITCH, nan=np.inf)], 0)


def test_a_sound_file_gives_no_warning():
    for frame in (ADTTE, BY_RECORD, ADTTE.assign(ADTF=None, ADY=END, STARTDTF="")):
        assert_right(trial := adam(frame))
        assert trial.warnings == []


def test_trtp_of_a_later_period_is_not_the_arm():
    frame = BY_RECORD.drop(columns="TRT01P")
    with pytest.raises(eq.DataError, match=r"'APERIOD' is above 1, where 'TRTP' need not .* rows 0, 4.*arm="):
        adam(frame)
    assert noticed(adam(frame, arm="TRTP"), "These 6 patients").severity == "serious"


def test_the_subjects_arm_replaces_trtp_only_if_it_has_no_labels_of_its_own():
    frame = BY_RECORD.drop(columns="TRT01P")
    assert_right(trial := adam(frame.assign(ARM=ADTTE["TRT01P"])))
    assert noticed(trial, "The arm was taken from 'ARM'")
    with pytest.raises(eq.DataError, match="'APERIOD' is above 1"):
        adam(frame.assign(ARM=np.where(CROSSED, "Placebo-Drug", ADTTE["TRT01P"])))


def test_trtp_that_is_the_arm_is_taken_silently():
    frame = BY_RECORD.assign(TRTP=ADTTE["TRT01P"])
    assert adam(frame, arm="TRTP").warnings == []
    assert adam(frame.drop(columns="TRT01P").assign(APERIOD=1)).warnings == []


def test_an_adtte_without_an_arm_points_to_the_adsl():
    with pytest.raises(eq.DataError, match=r"no column 'TRT01P'.*adsl="):
        adam(ADTTE.drop(columns="TRT01P"))


def test_a_start_that_is_not_randomisation():
    trial = adam(FROM_FIRST_DOSE)
    close([trial.time[CROSSED], trial.switches[CROSSED, 0]], [(END - WAIT)[CROSSED], (SWITCH - WAIT)[CROSSED]], 0)
    assert "origin=" in noticed(trial, "'STARTDT' differs from 'RANDDT', by up to 4 days, in rows 1, 2").remedy
    assert adam(FROM_FIRST_DOSE, origin="STARTDT").warnings == []


def test_a_start_long_after_randomisation_is_serious():
    late = ADTTE.assign(STARTDT=on_day(31 + 0 * K), AVAL=END - 30)
    assert noticed(adam(late), "by up to 30 days").severity == "serious"


@pytest.mark.parametrize("dropped", [[], ["ADT"], ["PARAM"]])
def test_aval_is_moved_to_the_origin_that_is_named(dropped):
    assert_right(trial := adam(FROM_FIRST_DOSE.drop(columns=dropped), origin="RANDDT"))
    assert len(trial.warnings) == 1
    assert noticed(trial, "days between them were added")


def test_aval_is_not_moved_blindly():
    with pytest.raises(eq.DataError, match="not known to be in days"):
        adam(FROM_FIRST_DOSE.drop(columns=["ADT", "PARAM"]), origin="RANDDT")
    assert_right(adam(FROM_FIRST_DOSE.assign(AVAL=END), origin="RANDDT"))
    assert_right(adam(FROM_FIRST_DOSE, origin="RANDDT", time="ADT"))


@pytest.mark.parametrize(("unit", "length"), [("days", 1), ("months", 30.4375), ("months", 30), (None, 7)])
def test_an_aval_that_its_dates_contradict(unit, length):
    frame = ADTTE.assign(PARAM=f"Survival ({unit})", AVAL=(END / length).round(1), XO=SWITCH / length)
    assert adam(frame, switch_time="XO").warnings == []
    wrong = frame.assign(ADT=on_day(END + 30 * (K == 5)))
    assert noticed(adam(wrong, switch_time="XO"), "'AVAL' is not the time.* from 'STARTDT' to 'ADT' in row 5:")


def test_dates_that_are_only_looked_at_stop_nothing():
    assert_right(adam(ADTTE.assign(RANDDT="unknown", ADT="2020-13-45", XO=SWITCH), switch_time="XO"))


def test_an_adsl_that_disagrees(tmp_path):
    ADTTE.to_csv(tmp_path / "adtte.csv", index=False)
    adsl = ADTTE[["USUBJID", "TRT01P", "RANDDT"]]
    assert models.Trial.read(tmp_path / "adtte.csv", adsl=adsl, switch_time="XODT").warnings == []
    adsl = adsl.assign(RANDDT=on_day(1 + (K == 2)), TRT01P=adsl["TRT01P"].mask(K == 0, "Drug"))
    trial = models.Trial.read(tmp_path / "adtte.csv", adsl=adsl, switch_time="XODT")
    assert noticed(trial, "'RANDDT' differs from that of the ADSL in line 4")
    assert noticed(trial, "'TRT01P' differs")


@pytest.mark.parametrize(
    ("param", "unit"),
    [
        ("Overall Survival (Months)", "months"),
        ("Time to death [weeks] (investigator)", "weeks"),
        ("Survival in years", "years"),
        ("Time to 12-week confirmed progression, days", "days"),
        ("Survival at 6 months", None),
        ("Death (within 30 days)", None),
        ("Relapse in year 1", None),
        ("Survival (M)", None),
    ],
)
def test_the_unit_in_param(param, unit):
    assert models.Trial(ADTTE.drop(columns="ADT").assign(PARAM=param)).time_unit == unit


@pytest.mark.parametrize("options", [{"censor_time": "CUTDT"}, {"censor_time": "CUTDY"}, {"long": "visits"}])
def test_months_are_never_mixed_with_days(options):
    frame = ADTTE.drop(columns="ADT").assign(PARAM="Survival (months)", AVAL=END / 30, CUTDT=on_day(END), CUTDY=END)
    options = {"long": pd.DataFrame({"USUBJID": K, "ADY": 1})} if "long" in options else options
    with pytest.raises(eq.DataError, match=r"'PARAM' is not in days.*time="):
        models.Trial(frame, **options)


def test_plain_numbers_beside_dates_may_be_in_avals_unit():
    frame = ADTTE.assign(PARAM="Survival (months)", AVAL=END / 30, XO=SWITCH / 30, XODY=SWITCH)
    assert noticed(adam(frame, time="ADT", switch_time="XO"), "'XO' was read as days.*AVAL is in months")
    assert adam(frame, switch_time="XO").warnings == []
    for switch in ("XODT", "XODY"):
        assert_right(trial := adam(frame, time="ADT", switch_time=switch))
        assert trial.warnings == []


def test_dates_show_that_an_aval_without_a_unit_is_not_in_days():
    frame = ADTTE.drop(columns=["PARAM", "TRTSDT"]).assign(AVAL=END / 30, XO=SWITCH / 30, CUTDY=END)
    assert noticed(adam(frame, switch_time="XO", censor_time="CUTDY"), "'AVAL' is not the time in days")


def test_rows_that_start_at_study_day_one_are_at_risk_on_it():
    frame = pd.DataFrame({"ADY": [1, 5], "time": [5, 9], "event": [0, 1]})
    close(Rows.read(Table.of(frame), RowOptions("time", start="ADY")).start, [0, 5], 0)


def test_units_that_disagree():
    with pytest.raises(eq.DataError, match="'PARAM' speaks of days, but 'AVALU' of months"):
        adam(ADTTE.assign(AVALU="MONTHS"))
    with pytest.raises(eq.DataError, match="in days, as PARAM says"):
        models.Trial(ADTTE, time_unit="months")


def test_a_study_day_from_the_first_dose_is_taken_from_its_dates():
    frame = ADTTE.assign(XODY=SWITCH - WAIT)
    assert_right(trial := adam(frame, switch_time="XODY"))
    assert noticed(trial, "taken from the dates in 'XODT'").severity == "note"


def test_an_undated_study_day_from_the_first_dose_follows_ady_or_gives_a_warning():
    undated = ADTTE.assign(XODY=SWITCH - WAIT).drop(columns="XODT")
    assert noticed(adam(undated, switch_time="XODY"), "'XODY' may count from 'TRTSDT'")
    assert_right(trial := adam(undated.assign(ADY=END - WAIT), switch_time="XODY"))
    assert noticed(trial, "'XODY' was moved to count from 'STARTDT'")


def test_an_end_of_follow_up_in_study_days_from_the_first_dose():
    assert_right(adam(ADTTE.assign(ADY=END - WAIT), time="ADY"))


def test_a_study_day_from_the_origin_is_silent():
    frame = ADTTE.assign(XODY=SWITCH)
    undated = frame.drop(columns="XODT")
    for one in (frame, undated.assign(ADY=END), undated.assign(TRTSDT=RANDOMISED)):
        assert_right(trial := adam(one, switch_time="XODY"))
        assert trial.warnings == []


def test_a_long_tables_days_from_the_first_dose():
    rows = [pd.DataFrame({"USUBJID": K, "ecog": day, "ADT": on_day(day + 0 * K), "ADY": day - WAIT}) for day in (1, 20)]
    long = pd.concat(rows)
    long["ADY"] -= long["ADY"] <= 0
    undated = long.drop(columns="ADT")
    for trial in (adam(ADTTE, long=long, long_start="ADY"), adam(ADTTE.assign(ADY=END - WAIT), long=undated)):
        close(time_varying(trial, ["ecog"]).start, [0, 20] * 24, 0)
    assert noticed(adam(ADTTE, long=undated), "'ADY' may count from 'TRTSDT'")
    assert adam(ADTTE, long=long).warnings == []


def test_imputed_dates_are_noted_where_they_are_used():
    flag = np.where(K < 5, "D", None)
    trial = adam(ADTTE.assign(ADTF=flag, XODTF=flag, STARTDTF=flag, TRTSDTF=flag))
    assert len(trial.warnings) == 3
    assert {one.severity for one in trial.warnings} == {"note"}
    assert noticed(trial, "'ADTF' marks an imputed date.*These 5 values of 'AVAL'")
    assert noticed(trial, "These 2 values of 'XODT'")
    assert noticed(trial, "These 5 values of 'STARTDT'")


@pytest.mark.parametrize("start", ["TR02SDT", "AP02SDT"])
def test_the_second_period_is_suggested(start):
    frame = ADTTE.rename(columns={"XODT": start}).assign(SRCSEQ=np.where(K % 3, 4, np.nan), TR01EDT=on_day(SWITCH))
    trial = models.Trial(frame)
    assert trial.columns.likely("switch_time", trial.reserved) == f"Likely columns for the switch: '{start}'."
    assert start in noticed(trial, "nobody switched").remedy
    assert not noticed(models.Trial(ADTTE), "nobody switched").remedy


def test_a_second_period_on_the_same_treatment_is_no_switch():
    extended = K % 4 == 1
    frame = ADTTE.assign(
        TR02SDT=on_day(np.where(extended, 50, SWITCH)), TRT02P=np.where(CROSSED | extended, "Drug", "")
    )
    assert_right(trial := adam(frame, switch_time="TR02SDT"))
    assert len(trial.warnings) == 1
    assert noticed(trial, "For these 6 patients, 'TR02SDT' was not taken as a switch")
    renamed = adam(frame.assign(TRT02P="Open label"), switch_time="TR02SDT")
    assert noticed(renamed, "'TRT02P' is neither arm's treatment.*These 12 patients")
    assert adam(frame.assign(TR02SDT=ADTTE["XODT"]), switch_time="TR02SDT").warnings == []
