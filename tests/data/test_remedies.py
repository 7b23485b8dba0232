"""A remedy gets past its fault when it is followed, and one that could not is not offered."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from eqsolve.models.data.analysed_trial import time_varying
from support import close, noticed

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
NAN = np.nan
NEVER = np.inf
FRAME = pd.DataFrame({"id": range(4), "arm": ["control", "new"] * 2, "time": [30, 60, 90, 120], "event": [1, 1, 0, 1]})
DAY_1 = pd.Timestamp("2020-01-01")


def on_day(*days):
    return DAY_1 + pd.to_timedelta(np.array(days) - 1, "D")


def refusal(frame, **options):
    with pytest.raises(eq.DataError) as caught:
        models.Trial(frame, **options)
    return str(caught.value)


@pytest.mark.parametrize("part", ["subsequent", "progression"])
@pytest.mark.parametrize("switches", [{}, {"long": FRAME[["id", "arm"]].assign(start=0), "long_treatment": "arm"}])
def test_no_switch_needs_no_switch_time(part, switches):
    frame, options = FRAME.assign(other=[0, 5, 0, 7]), switches | {f"{part}_time": "other"}
    assert "set no_switch= to 0" in refusal(frame, **options)
    close(getattr(models.Trial(frame, no_switch=0, **options), part), [NEVER, 5, NEVER, 7], 0)


def test_no_switch_for_a_column_that_only_an_analysis_names():
    trial = models.Trial(FRAME.assign(off=[-9, 5, -9, 7]), no_switch=-9)
    close(trial.columns.times("off"), [NEVER, 5, NEVER, 7], 0)
    assert noticed(trial, "nobody switched")
    assert len(trial.warnings) == 1


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"xo": [-9, -9, 4, -9], "zero": [0, 5, 6, 7]}, {"no_switch": -9, "progression_time": "zero"}),
        (
            {"xo": [0, 0, 4, 0], "did": [1, 0, 1, 0], "zero": [0, 5, 6, 7]},
            {"switched": "did", "progression_time": "zero"},
        ),
        ({"zero": [0, -9, 4, -9]}, {"no_switch": -9, "switch_time": "zero"}),
        ({"zero": on_day(0, 5, 6, 7), "day1": DAY_1}, {"origin": "day1", "switch_time": "zero"}),
    ],
)
def test_a_zero_that_no_switch_cannot_name(columns, options):
    frame, options = FRAME.assign(**columns), {"switch_time": "xo"} | options
    message = refusal(frame, **options)
    assert "leave those cells empty" in message
    assert "no_switch" not in message
    assert models.Trial(frame.assign(zero=frame["zero"].mask(frame.index == 0)), **options).n == 4


def test_two_coded_missing_values_cannot_both_be_named(tmp_path):
    frame = FRAME.assign(xo=["a", "b", 4, NAN])
    pyreadstat.write_dta(frame, path := tmp_path / "trial.dta", missing_user_values={"xo": ["a", "b"]})
    assert "no_switch" not in noticed(models.Trial.read(path, switch_time="xo"), "coded missing").remedy


def test_a_late_switch_that_a_column_marks():
    frame, options = FRAME.assign(xo=[40, 0, 4, 0], did=[1, 0, 1, 0]), {"switch_time": "xo", "switched": "did"}
    assert "set 'did' to no" in refusal(frame, **options)
    close(models.Trial(frame.assign(did=[0, 0, 1, 0]), **options).switches[:, 0], [NEVER, NEVER, 4, NEVER], 0)


@pytest.mark.parametrize(("yes", "no"), [("Y", "N"), ("Yes", "No"), (1, 0), (True, False)])
def test_a_flag_is_kept_in_its_own_spelling(yes, no):
    frame = FRAME.assign(ITTFL=[yes, yes, no, yes])
    assert f"keep ITTFL = {yes} with subset=" in noticed(models.Trial(frame), "excludes 1").remedy
    close(models.Trial(frame, subset={"ITTFL": str(yes)}).time, [30, 60, 120], 0)
    assert "subset" not in noticed(models.Trial(frame.assign(ITTFL=no)), "excludes 4").remedy


def test_dates_in_two_orders_must_be_rewritten():
    frame = FRAME.assign(day1="13/01/2020", time="02/14/2020")
    message = refusal(frame, origin="day1")
    assert "Write them all in one order" in message
    assert "date_order" not in message
    close(models.Trial(frame.assign(time="14/02/2020"), origin="day1").time, [33] * 4, 0)


def test_months_beside_dates_are_not_mended_by_leaving_out_their_unit():
    frame = FRAME.assign(day1=DAY_1, xo=on_day(5, NAN, 9, NAN))
    message = refusal(frame, origin="day1", switch_time="xo", time_unit="months")
    assert "numbers of months, give it in days or as dates. Then leave out time_unit=" in message


def test_an_aval_in_months_counts_from_randomisation_by_its_date():
    frame = FRAME.rename(columns={"time": "AVAL"}).assign(RANDDT=DAY_1, STARTDT=on_day(3, 3, 3, 3), AVALU="months")
    frame = frame.assign(ADT=on_day(*FRAME["time"]), AVAL=(FRAME["time"] - 2) / 30.4375)
    assert "RANDDT with origin= and ADT with time=" in noticed(models.Trial(frame), "'STARTDT' differs").remedy
    assert "time_unit" not in refusal(frame, origin="RANDDT")
    close(models.Trial(frame, origin="RANDDT", time="ADT").time, FRAME["time"], 0)


def test_no_sheet_can_be_chosen_for_an_adsl(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        FRAME.drop(columns="arm").to_excel(book, sheet_name="ADTTE")
        FRAME[["id", "arm"]].to_excel(book, sheet_name="ADSL")
    with pytest.raises(eq.DataError, match=r"could hold the data\. An ADSL or a long table needs a file of its own\.$"):
        models.Trial.read(path, sheet="ADTTE", adsl=path)
    FRAME[["id", "arm"]].to_excel(adsl := tmp_path / "adsl.xlsx")
    assert models.Trial.read(path, sheet="ADTTE", adsl=adsl).arms == ("control", "new")


def test_the_encoding_counts_where_a_byte_order_mark_is_false(tmp_path):
    text = FRAME.assign(arm=["control", "Новый"] * 2).to_csv()
    (path := tmp_path / "trial.csv").write_bytes(b"\xef\xbb\xbf" + text.encode("cp1251"))
    assert "encoding=" in noticed(models.Trial.read(path), "not UTF-8").remedy
    assert models.Trial.read(path, encoding="cp1251").arms == ("control", "Новый")


def test_the_formula_for_a_code_whose_name_has_a_space(tmp_path):
    FRAME.assign(**{"site id": [1, 2, 3, 3]}).to_csv(path := tmp_path / "trial.csv")
    columns = models.Trial.read(path).columns
    with pytest.warns(models.DataWarning, match=r"write C\(`site id`\)"):
        columns.design(["site id"])
    assert columns.design("C(`site id`)").matrix.tolist() == [[0, 0], [1, 0], [0, 1], [0, 1]]


@pytest.mark.parametrize(("name", "kinds"), [("ATPT", ["before", "after"]), ("DTYPE", ["", "LOCF"])])
def test_a_subset_chooses_among_the_values_of_one_day(name, kinds):
    rows = [FRAME[["id"]].assign(PARAMCD="ECOG", ADY=1, AVAL=k, **{name: kind}) for k, kind in enumerate(kinds, 1)]
    with pytest.raises(eq.DataError, match=f"differ in '{name}'.*subset="):
        time_varying(models.Trial(FRAME, long=pd.concat(rows)), ["ECOG"])
    trial = models.Trial(FRAME, long=pd.concat(rows), subset={name: kinds[0]})
    close(time_varying(trial, ["ECOG"]).design.matrix[:, 0], [1] * 4, 0)


@pytest.mark.parametrize(
    ("columns", "given", "remedy"),
    [
        ({"arm": ["a", "b"] * 2}, {}, {"control": "a"}),
        ({"arm": ["control", "new", "control", "third"]}, {}, {"experimental": "new"}),
        ({"arm": ["control", "new", None, "new"]}, {}, {"subset": {"arm": ["control", "new"]}}),
        ({"event": [2, 2, 1, 2]}, {}, {"event_value": 2}),
        ({"gone": ["died", "died", "lost", "died"]}, {"censored": "gone"}, {"event_value": "died"}),
        ({"time": on_day(30, 60, 90, 120), "day1": DAY_1}, {}, {"origin": "day1"}),
        ({"day1": DAY_1}, {"censor_time": "2021-01-01"}, {"origin": "day1"}),
        ({"day1": "01/02/2020", "time": "01/03/2020"}, {"origin": "day1"}, {"date_order": "dmy"}),
        ({"xo": [0, 0, 4, 0], "did": [1, 0, 1, 0]}, {"switch_time": "xo"}, {"switched": "did"}),
        ({"day1": DAY_1, "pd": [99999, 5, 6, 7]}, {"origin": "day1", "progression_time": "pd"}, {"no_switch": 99999}),
        ({"site": [1, 1, 2, 2]}, {"id": "site"}, {"id": "id"}),
    ],
)
def test_the_option_that_an_error_names(columns, given, remedy):
    frame = FRAME.assign(**columns)
    assert f"{next(iter(remedy))}=" in refusal(frame, **given)
    assert models.Trial(frame, **given | remedy).time[0] == 30
