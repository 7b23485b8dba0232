"""Each form in which a trial may be saved must give what the clean file gives."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from eqsolve.models.files import limits
from support import COLUMNS, OWN, close, content, days_frame, expected

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame().head(60)
CLEAN = FRAME.to_csv(index=False)


def read(path, **options):
    return content(models.Trial.read(path, **COLUMNS | options))


WANTED = content(models.Trial(FRAME, **COLUMNS))


def text(frame=FRAME, **options):
    return frame.to_csv(**{"index": False} | options)


def events(yes, no):
    return text(FRAME.assign(event=np.where(FRAME["event"], yes, no)))


def r_table(separator):
    return text(
        FRAME.set_axis(FRAME["id"].astype(str)),
        sep=separator,
        index=True,
        index_label=False,
        na_rep="NA",
        quoting=csv.QUOTE_NONNUMERIC,
    )


ACCENTED = text(FRAME.assign(site="Besançon – Süd"))
TEXTS = {
    "tabs": text(sep="\t"),
    "pipes": text(sep="|"),
    "R with row names": r_table("\t"),
    "R with spaces": r_table(" "),
    "R's write.csv": text(index=True),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "title": "Study 7, final data\nExported on Monday,,\n\n" + CLEAN,
    "separator hint": "sep=;\n" + text(sep=";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,,,\n", 3) + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces": CLEAN.replace(",", " ,\u00a0"),
    "case": CLEAN.upper().replace("CONTROL", "Control", 4),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "NA": text(na_rep="NA"),
    "dots": text(na_rep="."),
    "TRUE": events("TRUE", "FALSE"),
    "Yes": events("Yes", "No"),
    "Y": events("Y", "n"),
    "1.0": events("1.0", "0.0"),
}
BYTES = {name: form.encode() for name, form in TEXTS.items()} | {
    name: ACCENTED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
}


@pytest.mark.parametrize("form", BYTES)
def test_text_forms(form, tmp_path):
    (tmp_path / "trial.txt").write_bytes(BYTES[form])
    close(read(tmp_path / "trial.txt"), WANTED, 0)


def labelled(write):
    coded = FRAME.assign(arm=np.where(FRAME["arm"] == "control", 2, 1))
    labels = {
        "arm": {1: "experimental", 2: "control"},
        "event": {0: "Censored", 1: "Dead"},
        "male": {0: "Woman", 1: "Man"},
    }
    return lambda path: write(coded, path, variable_value_labels=labels)


WRITERS = {
    "trial.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "trial.xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "trial.dta": lambda path: FRAME.to_stata(path, write_index=False),
    "trial.sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "labelled.dta": labelled(pyreadstat.write_dta),
    "labelled.sav": labelled(pyreadstat.write_sav),
    "trial.parquet": FRAME.to_parquet,
    "trial.sas7bdat": lambda path: path.write_bytes((OWN / "small.sas7bdat").read_bytes()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_forms(name, tmp_path):
    WRITERS[name](tmp_path / name)
    close(read(tmp_path / name), WANTED, 0)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:700])
    with pytest.raises(eq.DataError):
        read(tmp_path / name)


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"note": ["see the next sheets"]}).to_excel(book, sheet_name="Notes")
        FRAME.head(30).to_excel(book, sheet_name="PFS")
        FRAME.to_excel(book, sheet_name="OS")
    with pytest.raises(eq.DataError, match=r"'PFS', 'OS'.*sheet="):
        read(path)
    close([read(path, sheet="os"), read(path, sheet=3)], [WANTED, WANTED], 0)


@pytest.mark.parametrize("cell", ["#VALUE!", "=C2-1"])
def test_an_excel_cell_without_a_value_is_not_taken_for_never(cell, tmp_path):
    FRAME.to_excel(path := tmp_path / "book.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active["E2"] = cell
    book.save(path)
    with pytest.raises(eq.DataError, match="'switch_time' is not a number in row 2"):
        read(path)


THOUSANDS = text(
    FRAME.assign(time=FRAME["time"].map(lambda t: f"{t + 1000:,.0f}".replace(",", ".")), age=60).convert_dtypes(),
    sep=";",
)


@pytest.mark.parametrize(
    ("form", "words", "remedy"),
    [
        (events(2, 1), "event_value=", {"event_value": "2"}),
        (THOUSANDS, "decimal=", None),
        (CLEAN + CLEAN.splitlines()[1], "repeats a patient id in lines 2, 62", None),
        (CLEAN + "Total,60", "Line 62 .* has 2 fields", None),
        (CLEAN.replace("control", '"control', 1), "Line 2 .* unclosed quote", None),
        (CLEAN.replace("lines", "time"), "2 columns are named 'time'", None),
        ("", "holds no table", None),
        ("\0\1\2" * 9 + CLEAN, "not a text file", None),
    ],
    ids=["1 and 2", "thousands", "ids", "footer", "quote", "names", "empty", "binary"],
)
def test_an_ambiguous_or_broken_file_names_the_cause(form, words, remedy, tmp_path):
    (path := tmp_path / "trial.csv").write_text(form)
    with pytest.raises(eq.DataError, match=words):
        read(path)
    if remedy:
        close(read(path, **remedy), WANTED, 0)


def test_a_stated_decimal_mark_and_code_page_are_used(tmp_path):
    (path := tmp_path / "trial.csv").write_bytes(THOUSANDS.replace("control", "плацебо").encode("cp1251"))
    close(
        models.Trial.read(path, decimal=",", encoding="cp1251", control="Плацебо", **COLUMNS).time,
        FRAME["time"] + 1000,
        0,
    )


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MOST_FILE_BYTES + 1)
    with pytest.raises(eq.DataError, match="past the limit"):
        read(tmp_path / "huge.csv")


ADAM = {"paramcd": "OS", "control": "Placebo", "switch_time": "XODT", "progression_time": "PDDT"}
ADAM_COVARIATES = ["REFRACFL", "LINESGR1", "SEX", "AGE"]
WHOLE = content(models.Trial(days_frame(), **COLUMNS))


def test_adam_gives_the_reference_values():
    trial = models.Trial.read(OWN / "adtte.csv", adsl=OWN / "adsl.csv", **ADAM)
    close(content(trial, ADAM_COVARIATES), WHOLE, 0)
    fit, wanted = models.sncstm(trial, ADAM_COVARIATES), expected("crossover_days.csv")["full"]
    close([fit.beta, fit.se, *fit.ci], [wanted["newton"], wanted["se_at_newton"], *wanted["ci"]])


@pytest.mark.parametrize("formatted", [True, False])
def test_adam_as_sas_files_with_several_censoring_codes(formatted, tmp_path):
    for name in ("adsl", "adtte"):
        frame = pd.read_csv(OWN / f"{name}.csv")
        dates = [column for column in frame if column.endswith("DT")]
        frame[dates] = frame[dates].apply(lambda column: (pd.to_datetime(column) - pd.Timestamp("1960-01-01")).dt.days)
        if name == "adtte":
            frame["CNSR"] *= 1 + frame.index % 3
        formats = dict.fromkeys(dates, "DATE9.") if formatted else None
        pyreadstat.write_xport(frame, tmp_path / f"{name}.xpt", variable_format=formats, file_format_version=5)
    trial = models.Trial.read(tmp_path / "adtte.xpt", adsl=tmp_path / "adsl.xpt", event="CNSR", **ADAM)
    close(content(trial, ADAM_COVARIATES), WHOLE, 0)


def test_adam_mistakes(tmp_path):
    adtte, adsl = pd.read_csv(OWN / "adtte.csv"), pd.read_csv(OWN / "adsl.csv")
    for frame, subjects, options, words in [
        (adtte, adsl, {"paramcd": None}, "OS, PFS.*paramcd="),
        (adtte, adsl.iloc[1:], {}, "not in the ADSL"),
        (adtte.assign(AVAL=adtte["AVAL"] / 30.4375), adsl, {}, "is not ADT"),
        (adtte.drop(columns="ADT").assign(AVALU="MONTHS"), adsl, {}, "not in days"),
    ]:
        frame.to_csv(tmp_path / "adtte.csv")
        with pytest.raises(eq.DataError, match=words):
            models.Trial.read(tmp_path / "adtte.csv", adsl=subjects, **ADAM | options)


def dated(form, frame=FRAME):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["id"] * 3, "D")
    days = {name: start + pd.to_timedelta(frame[name] - 1, "D") for name in ("time", *COLUMNS)} | {"randomised": start}
    return frame.assign(**{name: day.dt.strftime(form) if form else day for name, day in days.items()})


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y-%m-%dT08:30", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d", None],
)
def test_dates_alone(form, tmp_path):
    path = tmp_path / ("trial.csv" if form else "trial.xlsx")
    if form:
        dated(form).to_csv(path)
    else:
        dated(form).to_excel(path)
    close(read(path, origin="randomised"), WANTED, 0)


EITHER_ORDER = pd.DataFrame(
    {"arm": ["control", "drug"], "start": "01/02/2020", "time": "03/04/2020", "event": 1, "switch": None}
)


def test_the_order_of_day_and_month_is_never_guessed():
    with pytest.raises(eq.DataError, match="date_order="):
        models.Trial(EITHER_ORDER, origin="start", switch_time="switch")


def test_dates_need_an_origin():
    with pytest.raises(eq.DataError, match="origin="):
        models.Trial(EITHER_ORDER, switch_time="switch")


@pytest.mark.parametrize(
    ("end", "order", "days"), [("03/04/2020", "dmy", 63), ("03/04/2020", "mdy", 63), ("03/05/2020", "mdy", 64)]
)
def test_a_stated_order_of_day_and_month_is_used(end, order, days):
    trial = models.Trial(EITHER_ORDER.assign(time=end), origin="start", switch_time="switch", date_order=order)
    assert trial.time[0] == days


def test_a_stray_byte_does_not_split_a_factor(tmp_path):
    mixed = (
        text(FRAME.assign(site=np.where(FRAME["male"], "Zürich", "Lyon"))).encode().replace("ü".encode(), b"\xfc", 1)
    )
    (tmp_path / "trial.csv").write_bytes(mixed)
    with pytest.warns(models.DataWarning, match="encoding="):
        assert models.Trial.read(tmp_path / "trial.csv", **COLUMNS).columns.design(["site"]).names == ["site[Zürich]"]


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H", "%Y-%m-%d %H+01", "%Y%m%dT%H%M", "%d%b%Y:%H", "%m/%d/%y %I %p"])
def test_a_time_to_the_hour(form):
    start = pd.Timestamp("2020-01-13 23:00")
    end = start + pd.to_timedelta(FRAME["time"] - 1, "D") - pd.Timedelta(hours=14)
    frame = FRAME.assign(day1=start.strftime(form), time=end.dt.strftime(form))
    close(models.Trial(frame, origin="day1").time, FRAME["time"], 0)
