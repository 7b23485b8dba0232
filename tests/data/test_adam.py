"""ADaM as it is delivered: several arms, flags, findings data sets; and (start, stop] rows."""

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.data.analysed_trial import time_varying
from support import COLUMNS, OWN, close, content, days_frame, noticed, path_of, reference_trial, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
ADTTE = pd.read_csv(OWN / "adtte.csv").query("PARAMCD == 'OS'").merge(pd.read_csv(OWN / "adsl.csv")).head(100)


def adam(frame=ADTTE, **options):
    return models.Trial(frame, switch_time="XODT", **options)


def test_the_pilot_study():
    path = path_of("pilot_adtte.xpt")
    with pytest.raises(eq.DataError, match=r"holds 3: .*experimental="):
        models.Trial.read(path)
    trial = models.Trial.read(path, experimental="Xanomeline Low Dose")
    assert trial.summary()[["patients", "events"]].to_numpy().tolist() == [[86, 29], [84, 62]]
    assert noticed(trial, "84 of 254 patients are in other arms")


def test_two_arms_of_three():
    frame = ADTTE.assign(TRT01P=ADTTE["TRT01P"].mask(ADTTE.index % 4 == 0, "Drug B"))
    trial, kept = adam(frame, control="Drug B", experimental="Drug A"), frame[frame["TRT01P"] != "Placebo"]
    assert trial.arms == ("Drug B", "Drug A")
    assert noticed(trial, f"{100 - len(kept)} of 100 patients are in other")
    close([trial.time, trial.in_control], [kept["AVAL"], kept["TRT01P"] == "Drug B"], 0)


def test_a_subset():
    trial = adam(subset={"sex": "F", "LINESGR1": [">1", "1"]})
    kept = ADTTE["SEX"] == "F"
    close(trial.time, ADTTE["AVAL"][kept], 0)
    assert noticed(trial, f"keeps {kept.sum()} of 100 rows, and {(~kept).sum()} are left out")


def test_a_subset_that_asks_for_an_absent_value_is_refused():
    with pytest.raises(eq.DataError, match=r"'SEX' has no 'W'.*'F', 'M'"):
        adam(subset={"SEX": ["F", "W"]})


@pytest.mark.parametrize("excluded", ["N", None])
@pytest.mark.parametrize("flag", ["ITTFL", "FASFL", "ANL01FL"])
def test_rows_that_a_flag_excludes(flag, excluded):
    frame = ADTTE.assign(**{flag: np.where(ADTTE.index < 7, excluded, "Y")})
    assert "subset=" in noticed(adam(frame), f"'{flag}' excludes 7 of 100 rows").remedy
    chosen = adam(frame, subset={flag: "Y"})
    assert chosen.n == 93
    assert len(chosen.warnings) == 1
    with pytest.warns(models.DataWarning, match=f"'{flag}' excludes 7"):
        models.kaplan_meier(frame, times=[100])


def test_a_qualifier_is_chosen_through_the_subset():
    both = pd.concat([ADTTE.assign(PARQUAL="CENTRAL"), ADTTE.assign(PARQUAL="INVESTIGATOR", CNSR=0)])
    with pytest.raises(eq.DataError, match=r"differ in 'PARQUAL'.*subset="):
        adam(both)
    close(adam(both, subset={"PARQUAL": "CENTRAL"}).event, ADTTE["CNSR"] == 0, 0)


@pytest.mark.parametrize("planned", ["TRT01P", "TRTP"])
def test_the_default_arm_is_the_planned_one(planned):
    other = ADTTE["TRT01P"].to_numpy()[::-1]
    frame = ADTTE.rename(columns={"TRT01P": planned}).assign(ARM=other, TRT01A=other, TRTA=other)
    frame = frame if planned == "TRTP" else frame.assign(TRTP=other)
    close(adam(frame).in_control, ADTTE["TRT01P"] == "Placebo", 0)


def findings():
    """ECOG at screening (twice), on the day of randomisation for some, and on the 10th day after it."""
    patients = ADTTE.assign(k=np.arange(100))
    visits = [(-20, np.nan, patients), (-14, 9, patients), (-3, 1, patients), (0, 2, patients[::2]), (10, 3, patients)]
    rows = [
        pd.DataFrame({"USUBJID": who["USUBJID"], "PARAMCD": "ECOG", "AVAL": value, "after": after, "k": who["k"]})
        for after, value, who in visits
    ]
    long = pd.concat([*rows, rows[2].assign(PARAMCD="LDH", AVAL=200), rows[2].assign(PARAMCD="LDH", AVAL=300, after=5)])
    long["ADT"] = pd.to_datetime(ADTTE["STARTDT"]).to_numpy()[long["k"]] + pd.to_timedelta(long["after"], "D")
    long["ADY"] = long["after"] + (long["after"] >= 0)
    return long.drop(columns=["k", "after"]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("dropped", ["ADT", "ADY"])
@pytest.mark.parametrize("first_day", [1, 0])
def test_a_findings_data_set_is_a_long_table_whose_dates_count_as_the_trials(dropped, first_day):
    frame = ADTTE.assign(AVAL=ADTTE["AVAL"] - 1 + first_day)
    found = time_varying(adam(frame, long=findings().drop(columns=dropped)), ["ECOG", "LDH"])
    for patient, baseline in ((0, 2), (1, 1)):
        rows = np.column_stack([found.start, found.design.matrix])[found.patient == patient]
        close(rows, [[0, baseline, 200], [5 + first_day, baseline, 300], [10 + first_day, 3, 300]], 0)


def test_findings_without_a_baseline_value_are_refused():
    long = findings()
    with pytest.raises(eq.DataError, match="no value of 'LDH' at time 0 for USUBJID SIM01-0001"):
        time_varying(adam(long=long.query("USUBJID != 'SIM01-0001' or PARAMCD == 'ECOG'")), ["ECOG", "LDH"])


def test_two_findings_on_one_day_are_refused_only_if_their_parameter_is_used():
    long = findings()
    twice = pd.concat([long, long.query("PARAMCD == 'LDH'").assign(AVAL=1)])
    with pytest.raises(eq.DataError, match="several values of 'LDH' for one patient and day"):
        time_varying(adam(long=twice), ["LDH"])
    assert len(time_varying(adam(long=twice), ["ECOG"]).start) <= 200


def test_a_screening_row_that_is_replaced_does_no_harm():
    frame = small_frame()
    rows = [frame[["id"]].assign(start=start, ecog=value) for start, value in ((-9, np.nan), (-2, 1.0))]
    found = time_varying(trial_of(frame, long=pd.concat(rows)), ["ecog"])
    close([found.start, found.design.matrix[:, 0]], [np.zeros(120), np.ones(120)], 0)


def in_intervals(frame):
    cut = frame["time"] / 2
    halves = [frame.assign(tstart=0.0, tstop=cut, event=0), frame.assign(tstart=cut, tstop=frame["time"])]
    return pd.concat(halves).drop(columns="time").sort_values(["id", "tstart"], ascending=[True, False])


def test_start_stop_rows_alone():
    frame = days_frame()
    close(content(trial_of(in_intervals(frame))), content(trial_of(frame)), 0)


def test_start_stop_rows_that_do_not_fit_together_are_refused():
    rows = in_intervals(days_frame())
    for broken, words in [
        (rows.assign(tstart=rows["tstart"] * 1.1), "gap or an overlap"),
        (rows.assign(tstart=rows["tstart"].clip(lower=0.25)), "not 0 on a patient's first row"),
        (rows.assign(event=1 - rows["event"]), "event before the patient's last row"),
        (rows.assign(switch_time=rows["tstop"]), "differs within a patient"),
    ]:
        with pytest.raises(eq.DataError, match=words):
            trial_of(broken)


def test_shivas_long_file_alone():
    options = {"arm": "bras.f", "control": "CT", "switch_time": "dco", "progression_time": "dpd"}
    trial = models.Trial.read(path_of("shiva_long.csv"), **options)
    covariates = ["agerand", "sex.f", "tt_Lnum", "rmh_alea.c", "pathway.f"]
    close(content(trial, covariates), content(reference_trial("shiva.csv"), covariates), 0)


def test_the_control_arms_switches_only():
    frame = small_frame()
    ignored = frame["switch_time"].notna() & (frame["arm"] == "experimental")
    trial = trial_of(frame, switch_control_only=True)
    close(content(trial), content(trial_of(frame.assign(switch_time=frame["switch_time"].mask(ignored)))), 0)
    assert ignored.any()
    assert noticed(trial, f"The {ignored.sum()} in the experimental arm")


def test_the_control_arms_switches_only_from_a_long_table():
    frame = small_frame()
    trial = trial_of(frame, switch_control_only=True)
    other = np.where(frame["arm"] == "control", "experimental", "control")
    long = frame.assign(start=frame["switch_time"], on=other).dropna(subset="start")[["id", "start", "on"]]
    options = {"long": long, "long_treatment": "on", "progression_time": COLUMNS["progression_time"]}
    close(content(models.Trial(frame, switch_control_only=True, **options)), content(trial), 0)


def four_subjects(**columns):
    started = pd.Timestamp("2020-01-01")
    days = np.array([100, 200, 300, 400])
    dates = {"STARTDT": started, "ADT": started + pd.to_timedelta(days, unit="D")}
    return pd.DataFrame(
        {"ARM": ["Placebo", "Drug"] * 2, "AVAL": days, "CNSR": 0, "XODY": [50, None, None, None]} | dates | columns
    )


def test_a_study_day_counts_from_day_zero_where_aval_does():
    def switch(frame):
        return models.Trial(frame, switch_time="XODY").switches[0, 0]

    assert switch(four_subjects()) == switch(four_subjects(ADY=[101, 201, 301, 401])) == 49
    assert switch(four_subjects(ADY=[100, 200, 300, 400])) == switch(four_subjects(AVAL=[101, 201, 301, 401])) == 50


def test_trtp_is_held_against_the_subjects_arm_where_no_period_is_given():
    with pytest.warns(models.DataWarning, match="'TRTP' differs from 'ARM'.*1 patients"):
        models.Trial(four_subjects(TRTP=["Drug", "Drug", "Placebo", "Drug"]), switch_time="XODY")
    assert not models.Trial(four_subjects(TRTP=["Placebo", "Drug"] * 2), switch_time="XODY").warnings
