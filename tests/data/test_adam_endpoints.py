"""An AVAL in months beside dates, and progression from the ADTTE's own records."""

import html

import numpy as np
import pandas as pd
import pytest
from support import close, noticed

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
MONTH = 30.4375
K = np.arange(24)
RANDOMISED = pd.Series(pd.date_range("2020-01-01", periods=24, freq="3D"))
END = 100.0 + 49 * K
SWITCH = np.where(K % 4 == 0, 60.0 + K, np.nan)
PROGRESSED = K % 3 < 2
PROGRESSION = np.where(PROGRESSED, 30.0 + 2 * K, np.inf)
DIED = K % 5 > 0


def on_day(day):
    return RANDOMISED + pd.to_timedelta(day - 1, "D")


ADSL = pd.DataFrame({"USUBJID": [f"P{k}" for k in K], "TRT01P": np.where(K % 2, "Drug", "Placebo")})
ADSL = ADSL.assign(XODT=on_day(SWITCH), XO=SWITCH / MONTH, XODY=SWITCH, SEX=np.where(K < 16, "F", "M"))
OS = pd.DataFrame({"USUBJID": ADSL["USUBJID"], "PARAMCD": "OS", "STARTDT": RANDOMISED, "ADT": on_day(END)})
OS = OS.assign(AVAL=END / MONTH, AVALU="MONTHS", CNSR=1 - DIED, EVNTDESC=np.where(DIED, "Death", "Alive"))
FREE = np.minimum(PROGRESSION, END)
PFS = OS.assign(PARAMCD="PFS", ADT=on_day(FREE), AVAL=FREE / MONTH, CNSR=1 - (PROGRESSED | DIED))
PFS["EVNTDESC"] = np.where(PROGRESSED, "Disease progression", np.where(DIED, "Death", "No progression or death"))
JOINED = OS.merge(ADSL)


@pytest.mark.parametrize("switch", ["XODT", "XODY"])
@pytest.mark.parametrize("first_day", [0, 1])
@pytest.mark.parametrize("decimals", [0, 1, 2, 12])
@pytest.mark.parametrize(("unit", "length"), [("weeks", 7), ("months", MONTH), ("years", 365.25)])
def test_adt_stands_in_for_an_aval_that_it_confirms(unit, length, decimals, first_day, switch):
    frame = JOINED.assign(AVAL=((END - 1 + first_day) / length).round(decimals), AVALU=unit)
    trial = models.Trial(frame, switch_time=switch)
    close([trial.time, trial.switches[:, 0]], [END, np.nan_to_num(SWITCH, nan=np.inf)], 0)
    assert trial.time_unit == "days"
    assert trial.warnings == [noticed(trial, "taken in days from 'ADT'")]
    assert trial.warnings[0].severity == "note"


@pytest.mark.parametrize(
    "options",
    [
        {"censor_time": "2030-01-01"},
        {"long": pd.DataFrame({"USUBJID": ADSL["USUBJID"], "ADT": RANDOMISED})},
        {"switch_time": "CODED", "no_switch": "never"},
        {"switch_time": "XODT", "origin": "RANDDT"},
    ],
)
def test_any_date_gives_the_times_that_naming_adt_gives(options):
    frame = JOINED.assign(CODED=ADSL["XODT"].dt.strftime("%Y-%m-%d").fillna("never"), RANDDT=on_day(-(K % 3)))
    trial, named = models.Trial(frame, **options), models.Trial(frame, time="ADT", **options)
    close([trial.time, trial.switches[:, 0]], [named.time, named.switches[:, 0]], 0)


def test_dates_that_are_serials_confirm_it_too():
    serials = {name: (JOINED[name] - pd.Timestamp("1960-01-01")).dt.days for name in ("STARTDT", "ADT", "XODT")}
    close(models.Trial(JOINED.assign(**serials), switch_time="XODT").time, END, 0)


@pytest.mark.parametrize("ended", [on_day(END + 2 * (K == 20)), on_day(END).mask(K == 20)])
def test_an_adt_that_does_not_confirm_it_is_refused_by_row(ended):
    with pytest.raises(eq.DataError, match=r"'AVAL' is not in days.* in months of 30.4375 days, in row 20:.*time="):
        models.Trial(JOINED.assign(ADT=ended), switch_time="XODT")


def test_numbers_that_may_be_months_never_become_days_unasked():
    trial = models.Trial(JOINED, switch_time="XO")
    assert trial.time_unit == "months"
    assert trial.warnings == []
    with pytest.raises(eq.DataError, match="'AVALU' is not in days"):
        models.Trial(JOINED, switch_time="XO", censor_time="2030-01-01")


@pytest.fixture
def read(tmp_path):
    def with_records(records=PFS, endpoint=OS, **options):
        pd.concat([endpoint, records[::-1]]).dropna(axis=1, how="all").to_csv(tmp_path / "adtte.csv", index=False)
        usual = {"adsl": ADSL, "paramcd": "OS", "progression_paramcd": "PFS", "switch_time": "XODT"}
        return models.Trial.read(tmp_path / "adtte.csv", **usual | options)

    return with_records


def described(text, rows=K == 3):
    return PFS.assign(EVNTDESC=PFS["EVNTDESC"].mask(rows, text))


def test_progression_by_its_dates(read):
    close(read().progression, PROGRESSION, 0)
    close(read(PFS.assign(AVAL=PFS["AVAL"].where(PROGRESSED))).progression, PROGRESSION, 0)
    close(read(PFS.assign(AVAL=np.nan)).progression, PROGRESSION, 0)
    trial = read(time="ADT")
    close(trial.progression, PROGRESSION, 0)
    assert trial.warnings == []


def test_progression_by_its_aval(read):
    trial = read(PFS.drop(columns="ADT"), OS.drop(columns="ADT"), switch_time="XO")
    close(trial.progression, PROGRESSION / MONTH, 1e-12)
    assert trial.warnings == []


def test_an_aval_of_progression_is_held_against_its_date(read):
    wrong = PFS.assign(AVAL=PFS["AVAL"] + (K == 3))
    assert noticed(read(wrong, switch_time="XO"), r"'AVAL' is not the time.*USUBJID P3\)")
    with pytest.raises(eq.DataError, match=r"is not the time.*USUBJID P3\)"):
        read(wrong)


def test_an_aval_of_progression_moves_to_the_origin_that_is_named(read):
    in_days = {"AVALU": "DAYS", "RANDDT": on_day(-1 + 0 * K)}
    trial = read(PFS.assign(AVAL=FREE, **in_days), OS.assign(AVAL=END, **in_days), origin="RANDDT")
    close([trial.time, trial.progression], [END + 2, PROGRESSION + 2], 0)


@pytest.mark.parametrize("other", [{"AVAL": FREE, "AVALU": "DAYS"}, {"AVAL": (FREE - 7) / MONTH, "STARTDT": on_day(8)}])
def test_an_aval_with_another_unit_or_start_gives_way_to_its_date(read, other):
    close(read(PFS.assign(**other), switch_time=None).progression, PROGRESSION, 0)
    with pytest.raises(eq.DataError, match="PFS records have no ADT"):
        read(PFS.assign(**other).drop(columns="ADT"), OS.drop(columns="ADT"), switch_time="XO")


def test_only_the_patients_of_the_subset_need_a_record(read):
    close(read(PFS[K < 16], subset={"SEX": "F"}).progression, PROGRESSION[:16], 0)
    close(read(paramcd=None, subset={"PARAMCD": "OS"}).progression, PROGRESSION, 0)


def test_the_subset_chooses_among_the_readers(read):
    central = PFS.assign(PARQUAL="CENTRAL", CNSR=1)
    both = pd.concat([PFS.assign(PARQUAL="INVESTIGATOR"), central])
    with pytest.raises(eq.DataError, match=r"repeats a patient's PFS record.*P23.*differ in 'PARQUAL'.*subset="):
        read(both)
    close(read(both, subset={"PARQUAL": "INVESTIGATOR"}).progression, PROGRESSION, 0)
    assert np.isinf(read(both, subset={"PARQUAL": "CENTRAL"}).progression).all()


@pytest.mark.parametrize(
    ("text", "is_progression"),
    [
        ("PD", True),
        ("PROGRESSIVE DISEASE", True),
        ("Non-target lesion progression", True),
        ("Relapse", True),
        ("DIED", False),
        ("Death without documented disease progression", False),
        ("Death prior to PD", False),
        ("Death (no progression)", False),
    ],
)
def test_the_usual_descriptions(read, text, is_progression):
    assert np.isfinite(read(described(text)).progression[3]) == is_progression


@pytest.mark.parametrize(("text", "fault"), [("Death due to progression", "both"), ("New lesion", "neither")])
def test_a_description_in_doubt_is_refused_until_the_progressions_are_listed(read, text, fault):
    with pytest.raises(eq.DataError, match=rf"speaks of {fault} .*USUBJID P3\): '{text}'.*progression_events="):
        read(described(text))
    listed = read(described(text), time="ADT", progression_events=["Disease progression", text])
    close(listed.progression, PROGRESSION, 0)
    assert listed.warnings == []
    unlisted = read(described(text), progression_events="disease progression")
    close(unlisted.progression, np.where(K == 3, np.inf, PROGRESSION), 0)
    assert noticed(unlisted, f"not taken as progression: '{text}'")


@pytest.mark.parametrize(
    ("records", "options", "words"),
    [
        (PFS[K != 3], {}, r"without a PFS record in line 5 \(USUBJID P3\)"),
        (pd.concat([PFS, PFS[K == 3]]), {}, r"repeats a patient's PFS record.*USUBJID P3, P3\)"),
        (PFS.assign(ADT=PFS["ADT"].mask(K == 3, on_day(END + 1))), {}, r"after the end of follow-up.*USUBJID P3\)"),
        (PFS.assign(ADT=PFS["ADT"].mask(K == 3)), {}, r"PFS records is missing.*USUBJID P3\)"),
        (PFS.assign(ADT=PFS["ADT"].mask(K == 3, on_day(0))), {}, r"not after the start.*USUBJID P3\)"),
        (described(None), {}, r"'EVNTDESC' is missing for an event.*USUBJID P3\)"),
        (PFS, {"progression_paramcd": "TTP"}, "has no 'TTP'. Choose one of OS, PFS with progression_paramcd="),
        (PFS, {"progression_time": "XODT"}, "progression_paramcd= replaces progression_time="),
        (PFS, {"progression_events": ["PD"]}, "No event of PFS is described as 'PD'"),
        (PFS, {"progression_events": []}, "lists no description"),
        (PFS, {"progression_events": ["PD"], "progression_paramcd": None}, "needs progression_paramcd="),
    ],
)
def test_records_and_options_that_are_refused(read, records, options, words):
    with pytest.raises(eq.DataError, match=words):
        read(records, time="ADT", **options)


def test_records_without_descriptions_are_refused(read):
    with pytest.raises(eq.DataError, match=r"no column 'EVNTDESC'.*progression_time="):
        read(PFS.drop(columns="EVNTDESC"), OS.drop(columns="EVNTDESC"))


@pytest.mark.slow
def test_the_recipe_repeats_the_records_and_the_unit_to_show(read, tmp_path):
    trial = read(progression_events="Disease progression", show_unit="months")
    models.write_report(models.compare(trial, methods="as-treated"), tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text())
    for words in ("--progression-paramcd PFS", "--progression-events 'Disease progression'", "--show-unit months"):
        assert words in page
