"""CDISC Dataset-JSON in each of its forms."""

import gzip
import json
import re
import zlib

import pandas as pd
import pytest
from eqsolve.models.files import limits
from support import OWN, close, content

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
ADTTE = pd.read_csv(OWN / "adtte.csv").query("PARAMCD == 'OS'").merge(pd.read_csv(OWN / "adsl.csv")).head(40)
ADTTE["SITE"] = ["01", "02"] * 20
OPTIONS = {"switch_time": "XODT", "progression_time": "PDDT"}
COVARIATES = ["AGE", "SEX", "SITE"]
DATES = [name for name in ADTTE if name.endswith("DT")]
TYPES = dict.fromkeys(DATES, "date") | {"AVAL": "integer", "CNSR": "integer", "AGE": "decimal"}


def rows_of(frame):
    return json.loads(frame.to_json(orient="values"))


def version_1_1(**changes):
    columns = [{"name": name, "dataType": TYPES.get(name, "string")} for name in ADTTE]
    rows = rows_of(ADTTE.assign(AGE=ADTTE["AGE"].map("{:.3f}".format), PDDT=ADTTE["PDDT"].fillna("")))
    return {"datasetJSONVersion": "1.1.0", "records": 40, "columns": columns, "rows": rows} | changes


def version_1_0(date_format):
    days = {name: (pd.to_datetime(ADTTE[name]) - pd.Timestamp("1960-01-01")).dt.days for name in DATES}
    frame = ADTTE.assign(**days).reset_index(names="ITEMGROUPDATASEQ")
    items = [{"name": name, "type": "string" if frame[name].dtype.kind == "O" else "float"} for name in frame]
    items = [item | date_format if item["name"] in DATES else item for item in items]
    return {"clinicalData": {"itemGroupData": {"IG": {"records": 40, "items": items, "itemData": rows_of(frame)}}}}


def as_objects():
    """Every other record has its keys reversed and leaves out its empty values. Some have a key of their own."""
    records = [dict(zip(ADTTE, row, strict=True)) for row in version_1_1()["rows"]]
    records[::2] = [{name: one[name] for name in reversed(one) if one[name] is not None} for one in records[::2]]
    records[1::4] = [one | {"_seq": [1]} for one in records[1::4]]
    return version_1_1(rows=records)


def by_lines(form=version_1_1):
    head = form()
    rows = head.pop("rows")
    return "".join(f"{json.dumps(line)}\r\n" for line in [head, *rows]).encode()


FORMS = {
    "pretty.json": json.dumps(version_1_1(), indent=1).encode(),
    "marked.json": json.dumps(version_1_1(records=40.0)).encode("utf-8-sig"),
    "wide.txt": json.dumps(version_1_1()).encode("utf-16"),
    "formatted.json": json.dumps(version_1_0({"displayFormat": "DATE9."})).encode(),
    "serials.json": json.dumps(version_1_0({})).encode(),
    "lines.ndjson": by_lines(),
    "objects.json": json.dumps(as_objects()).encode(),
    "objects.ndjson": by_lines(as_objects),
    "objects.dsjc": zlib.compress(by_lines(as_objects)),
    "hours.json": re.sub(r'(-\d\d-\d\d)"', r'\1T23"', json.dumps(version_1_1())).encode(),
    "zlib.dsjc": zlib.compress(by_lines()),
    "gzip.dsjc": gzip.compress(by_lines()),
}


def read(folder, data, name="adtte.json", **options):
    (folder / name).write_bytes(data if isinstance(data, bytes) else json.dumps(data).encode())
    return models.Trial.read(folder / name, **OPTIONS | options)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_trial(name, tmp_path):
    trial = read(tmp_path, FORMS[name], name)
    close(content(trial, COVARIATES), content(models.Trial(ADTTE, **OPTIONS), COVARIATES), 0)
    assert trial.warnings == []
    assert trial.time_unit == "days"


def with_cell(name, value):
    data = version_1_1()
    data["rows"][2][list(ADTTE).index(name)] = value
    return data


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (version_1_1(records=41), "states 41 records but holds 40"),
        (by_lines().rsplit(b"[", 1)[0], "states 40 records but holds 39"),
        (FORMS["pretty.json"][:-99], r"incomplete or damaged: its JSON breaks at line \d+"),
        (b"// exported\n" + FORMS["pretty.json"], "its JSON breaks at line 1"),
        (version_1_1(rows=[[1]] * 40), "Row 1 of .* is not a list of 15 values"),
        (version_1_1(rows=[], records=0), "no rows"),
        (ADTTE.to_json(orient="records").encode(), "JSON, but not CDISC Dataset-JSON"),
        (ADTTE.to_json(orient="split").encode(), "JSON, but not CDISC Dataset-JSON"),
        ({"clinicalData": {"itemGroupData": {"A": {}, "B": {}}}}, "several data sets: 'A', 'B'"),
        (with_cell("AVAL", "soon"), "'AVAL' is not a number in row 3"),
        (with_cell("XODT", "2020-03"), "'XODT' is not a date in row 3"),
        (with_cell("AVAL", [1]), "'AVAL' holds lists"),
        ('{"label": "表"}'.encode("shift_jis"), "not valid utf-8.*encoding="),
        (version_1_1(rows=[{"other": 1}] * 40), "Row 1 of .* nor an object with the columns' names"),
        (FORMS["objects.json"].replace(b'"XODT":', b'"XODATE":', 1), "'XODT' is absent from row .* key 'XODATE'"),
        (FORMS["objects.json"].replace(b'"AVAL":', b'"AVAL": -1, "AVAL":', 1), "'AVAL' holds lists"),
    ],
    ids=range(16),
)
def test_what_is_refused(data, words, tmp_path):
    with pytest.raises(eq.DataError, match=words):
        read(tmp_path, data)


def test_a_fault_in_an_unused_column_stops_nothing(tmp_path):
    assert read(tmp_path, with_cell("SEX", {"a": 1})).n == 40


@pytest.mark.parametrize("name", ["SEX", "AGE"])
@pytest.mark.parametrize(
    "cell", [rb'"cut \ud83d"', b'"M\xfcnchen"', b'"a\tb"', b"9" * 5000, b"9" * 300, b"1e999", b"true"], ids=range(7)
)
def test_an_odd_value_in_an_unused_column_stops_nothing(cell, name, tmp_path):
    data = json.dumps(with_cell(name, "odd")).encode().replace(b'"odd"', cell)
    close(content(read(tmp_path, data, missing=-9), []), content(models.Trial(ADTTE, **OPTIONS), []), 0)


def test_the_code_page_that_a_break_asks_for(tmp_path):
    data = json.dumps(with_cell("SEX", "表"), ensure_ascii=False).encode("shift_jis")
    with pytest.raises(eq.DataError, match="encoding="):
        read(tmp_path, data)
    assert read(tmp_path, data, encoding="shift_jis").frame["SEX"].iloc[2] == "表"


def test_a_compressed_file_that_is_cut_off(tmp_path):
    with pytest.raises(eq.DataError, match="is incomplete"):
        read(tmp_path, FORMS["zlib.dsjc"][:-2], "adtte.dsjc")


@pytest.fixture
def nothing_is_parsed(monkeypatch):
    monkeypatch.setattr("eqsolve.models.files.formats.dataset_json._documents", pytest.fail)


def test_the_limit_on_size_holds_before_anything_is_parsed(tmp_path, monkeypatch, nothing_is_parsed):
    monkeypatch.setattr(limits, "MOST_FILE_BYTES", 2**20)
    with pytest.raises(eq.DataError, match="unpacks to a size past the limit of 1 MB"):
        read(tmp_path, zlib.compress(by_lines() + b" " * 2**22), "adtte.dsjc")


def test_the_limit_on_values_holds_before_anything_is_parsed(tmp_path, monkeypatch, nothing_is_parsed):
    monkeypatch.setattr(limits, "MOST_FILE_CELLS", 500)
    with pytest.raises(eq.DataError, match="values, past the limit of 500"):
        read(tmp_path, version_1_1(records=1))
