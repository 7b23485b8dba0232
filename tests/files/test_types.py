"""A column's type comes from its file, and what is ambiguous is said."""

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from support import COLUMNS, close, content, days_frame, noticed

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame().head(60)
WANTED = content(models.Trial(FRAME, **COLUMNS))
WRITERS = {
    "xpt": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
}
TYPED = ["xpt", "dta", "sav", "parquet"]
DAY = 86_400
SPSS_DAYS = 137_775  # the days from SPSS's epoch to SAS's
SWITCHERS = FRAME.index[FRAME["switch_time"].notna()]


@pytest.fixture
def saved(tmp_path):
    def save(frame, kind, **options):
        WRITERS[kind](frame, path := tmp_path / f"trial.{kind}", **options)
        return path

    return save


def read(path, **options):
    return models.Trial.read(path, **COLUMNS | options)


def serials(frame=FRAME):
    """Every time as SAS's and Stata's count of days."""
    first = 21_500.0 + frame["id"] * 3
    return frame.assign(randomised=first, **{name: first + frame[name] - 1 for name in ("time", *COLUMNS)})


DATE_FORMATS = [
    *(("xpt", name, 1, 0) for name in ("YYMMDD10", "WORDDATE18", "E8601DA", "WEEKDATX", "MMDDYYS10", "EURDFDE")),
    *(("xpt", name, DAY, 0) for name in ("DATETIME20", "E8601DT", "DTDATE9", "DATEAMPM")),
    *(("dta", name, 1, 0) for name in ("%tdDD/NN/CCYY", "%-td", "%dD_m_Y")),
    *(("dta", name, 1000 * DAY, 0) for name in ("%tc", "%tcCCYY-NN-DD_HH:MM")),
    *(("sav", name, DAY, SPSS_DAYS) for name in ("ADATE10", "SDATE10", "JDATE7", "DATETIME20", "YMDHMS19")),
]


@pytest.mark.parametrize(("kind", "name", "unit", "shift"), DATE_FORMATS)
def test_a_format_makes_a_date(kind, name, unit, shift, saved):
    frame, usual = serials(), {"xpt": "DATE9", "dta": "%td", "sav": "DATE11"}[kind]
    dated = ["time", *COLUMNS]
    frame[dated] = (frame[dated] + shift + 0.5 * (unit > 1 and "TIME" in name)) * unit
    frame["randomised"] = (frame["randomised"] + shift) * (DAY if kind == "sav" else 1)
    path = saved(frame, kind, variable_format=dict.fromkeys(dated, name) | {"randomised": usual})
    close(content(read(path, origin="randomised")), WANTED, 0)


def test_statas_leap_seconds_do_not_move_a_day(saved):
    frame = serials()
    frame["time"] = ((frame["time"] + 1) * DAY + 26) * 1000  # 23:59:59, after 27 leap seconds
    formats = dict.fromkeys(["randomised", *COLUMNS], "%td") | {"time": "%tC"}
    close(content(read(saved(frame, "dta", variable_format=formats), origin="randomised")), WANTED, 0)
    with pytest.raises(eq.DataError, match="'time' holds calendar months"):
        read(saved(frame, "dta", variable_format=formats | {"time": "%tm"}), origin="randomised")


@pytest.mark.parametrize("bare", ["time", *COLUMNS])
def test_a_bare_serial_beside_a_dated_origin_is_refused(bare, saved):
    formats = {name: "DATE9" for name in ("randomised", "time", *COLUMNS) if name != bare}
    with pytest.raises(eq.DataError, match=f"'{bare}' has a number that looks like a date's serial"):
        read(saved(serials(), "xpt", variable_format=formats), origin="randomised")


@pytest.mark.parametrize("kind", [*TYPED, "xlsx"])
def test_digits_in_a_character_column_are_labels(kind, saved):
    site = np.array(["701", "703", "710"])[FRAME["id"] % 3]
    found = read(saved(FRAME.assign(SITEID=site), kind)).columns.design(["SITEID"])
    close(found.matrix, np.column_stack([site == "703", site == "710"]), 0)


def test_a_code_in_a_text_file_is_a_number_with_a_warning(saved):
    trial = read(saved(FRAME.assign(SITEID=701 + FRAME["id"] % 3), "csv"))
    with pytest.warns(models.DataWarning, match=r"looks like a code.*C\(SITEID\)"):
        assert trial.columns.design(["SITEID"]).matrix.shape == (60, 1)


REGION = np.where(FRAME["id"] % 2, "NA", "EU")


@pytest.mark.parametrize("kind", TYPED)
def test_na_is_text_in_a_typed_file(kind, saved):
    trial = read(saved(FRAME.assign(region=REGION), kind), complete_cases=True)
    close(trial.columns.design(["region"]).matrix[:, 0], REGION == "NA", 0)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_the_user_says_which_cells_are_missing(kind, saved):
    path = saved(FRAME.assign(region=REGION, switch_time=FRAME["switch_time"].fillna(-99)), kind)
    with pytest.raises(eq.DataError, match=r"'region' is missing in .*: 'NA'.*missing="):
        read(path, no_switch=-99).columns.design(["region"])
    trial = read(path, missing=[-99, "unknown"])
    close(content(trial), WANTED, 0)
    close(trial.columns.design(["region"]).matrix[:, 0], REGION == "NA", 0)
    assert noticed(trial, "No cell is 'unknown'").subject == "missing"


@pytest.mark.parametrize(
    ("page", "word", "stated"), [("utf-8", "Süd", None), ("cp1252", "Süd", None), ("cp1250", "Łódź", "cp1250")]
)
def test_text_in_a_transport_file_follows_the_code_page(page, word, stated, saved):
    path = saved(FRAME.assign(site=np.where(FRAME["id"] % 2, "x" * 8, "Nord")), "xpt")
    path.write_bytes(path.read_bytes().replace(b"x" * 8, word.encode(page).ljust(8)))
    trial = read(path, encoding=stated)
    assert set(trial.frame["site"]) == {word, "Nord"}
    assert len(trial.warnings) == (page == "cp1252")


def with_coded_gaps(kind, column, saved):
    frame, rows = FRAME.copy(), FRAME.index[FRAME[column].notna()][:3]
    if kind == "sav":
        frame.loc[rows, column] = -9
        return saved(frame, kind, missing_ranges={column: [-9]}), "-9"
    if kind == "dta":
        frame[column] = frame[column].astype(object).mask(frame.index.isin(rows), "a")
        return saved(frame, kind, missing_user_values={column: ["a"]}), ".a"
    frame.loc[rows, column] = 16.0**20
    path = saved(frame, kind)
    path.write_bytes(path.read_bytes().replace(b"\x55\x10" + bytes(6), b"A" + bytes(7)))
    return path, ".A"


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("kind", ["xpt", "dta", "sav"])
def test_a_coded_missing_value_is_never_only_if_the_user_says_so(kind, column, saved):
    path, code = with_coded_gaps(kind, column, saved)
    warning = noticed(read(path), f"'{column}' has a coded missing value in rows .*'{code}'.*3 patients")
    assert warning.severity == "serious"
    assert "no_switch=" in warning.remedy
    assert not read(path, no_switch=code).warnings


def test_a_switcher_with_a_coded_missing_time_is_refused(saved):
    frame = FRAME.assign(did=FRAME["switch_time"].notna() * 1.0)
    frame.loc[SWITCHERS[0], "switch_time"] = -9
    with pytest.raises(eq.DataError, match="although 'did' marks a switch"):
        read(saved(frame, "sav", missing_ranges={"switch_time": [-9]}), switched="did")


def test_hidden_rows_are_read_with_a_warning(saved):
    book = openpyxl.load_workbook(path := saved(FRAME, "xlsx"))
    book.active.row_dimensions[5].hidden = book.active.row_dimensions[9].hidden = True
    book.save(path)
    close(content(trial := read(path)), WANTED, 0)
    assert "Delete them" in noticed(trial, "2 of 60 rows are hidden or filtered out.*rows 5, 9").remedy


def test_merged_cells_are_warned_of(saved):
    book = openpyxl.load_workbook(path := saved(FRAME, "xlsx"))
    column = FRAME.columns.get_loc("switch_time") + 1
    row = int(SWITCHERS[0]) + 2
    book.active.merge_cells(start_row=row, end_row=row + 1, start_column=column, end_column=column)
    book.save(path)
    assert "Unmerge" in noticed(read(path), f"merged cells [A-Z]{row}:.*'switch_time'").remedy


@pytest.mark.parametrize("error", ["#DIV/0!", "#NULL!", "#FIELD!"])
def test_an_excel_error_in_an_unused_column_stops_nothing(saved, error):
    path = saved(FRAME.assign(ratio=[error, "=A1"] * 30), "xlsx")
    close(content(trial := read(path)), WANTED, 0)
    with pytest.raises(eq.DataError, match="'ratio' holds a spreadsheet's error in rows 2, 3"):
        trial.columns.design(["ratio"])


@pytest.mark.parametrize(("kind", "name"), [("xpt", "DATE9"), ("dta", "%td"), ("sav", "DATE11")])
def test_an_impossible_date_in_an_unused_column_stops_nothing(kind, name, saved):
    path = saved(FRAME.assign(born=9e15), kind, variable_format={"born": name})
    close(content(read(path)), WANTED, 0)


def random_trial(random):
    n = int(random.integers(12, 80))
    time = random.integers(2, 2000, n) * random.choice([1.0, 0.125])

    def earlier():
        return np.where(random.random(n) < 0.5, np.maximum(np.floor(time * random.random(n) * 8) / 8, 0.125), np.nan)

    return pd.DataFrame(
        {
            "id": [f"P{k:03}" for k in random.permutation(n)],
            "arm": random.permutation(np.resize(["control", "Médicament"], n)),
            "time": time,
            "event": random.permutation(np.resize([1.0, 0, 1], n)),
            "switch_time": earlier(),
            "progression_time": earlier(),
            "score": np.round(random.normal(size=n) * 10.0 ** random.integers(-2, 6), 7),
            "site": random.permutation(np.resize(["007", "012", "Zürich, Ost"], n)),
        }
    ).iloc[:, random.permutation(8)]


@pytest.mark.parametrize("seed", range(8))
def test_a_random_trial_comes_back_from_every_format(seed, saved):
    frame = random_trial(np.random.default_rng(seed))
    wanted = models.Trial(frame, **COLUMNS)
    for kind in WRITERS:
        trial = read(saved(frame, kind))
        assert trial.arms == wanted.arms
        assert list(trial.frame["id"]) == list(frame["id"])
        assert trial.warnings == []
        close(content(trial, ["score", "site"]), content(wanted, ["score", "site"]), 1e-15)


def test_an_empty_integer_below_a_coded_missing_value_stays_empty(tmp_path):
    frame = pd.DataFrame({"arm": ["control", "new"] * 2, "time": 9, "event": 1, "xo": ["a", np.nan, 4, np.nan]})
    pyreadstat.write_dta(frame, path := tmp_path / "trial.dta", missing_user_values={"xo": ["a"]})
    trial = models.Trial.read(path, switch_time="xo", no_switch=".a")
    close(trial.switches[:, 0], [np.inf, np.inf, 4, np.inf], 0)
