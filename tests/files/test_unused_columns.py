"""Nothing in a column that is not used stops the reading, or changes it."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from eqsolve.models.data.analysed_trial import time_varying
from pyarrow import parquet
from support import close, noticed

import eqsolve as eq
from eqsolve import models

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.filterwarnings("error::RuntimeWarning")]
FRAME = pd.DataFrame({"id": range(12), "arm": ["control", "new"] * 6, "time": range(10, 22), "event": [1, 1, 0] * 4})
FRAME = FRAME.assign(xo=[3, np.nan] * 6, dose=["1.250", "2.125"] * 6)
OPTIONS = {"switch_time": "xo", "subset": {"event": [0, 1]}}
NOT_UTF8 = pa.array([b"\xff", b"a"] * 6).view(pa.string())


def objects(*cells):
    return pd.Series([cells[k % len(cells)] for k in range(12)], dtype=object, name="odd")


def arrow(cells, type=None):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(cells * 6, type)), name="odd")


ODD = {
    "surrogates": objects("a\ud83d", "b\udc00"),
    "bytes": objects(b"M\xfcnchen", None),
    "lists": objects([1], [2, 3], None),
    "dicts and arrays": objects({"a": 1}, np.arange(3), (1, [2])),
    "mixed": objects(1, "a", 2.5, pd.NaT, pd.NA, True, datetime.date(2020, 1, 1), b"x"),
    "huge": objects(10**5000, 1.5),
    "huge decimals": objects(decimal.Decimal("1e9999"), decimal.Decimal(1)),
    "complex": pd.Series([1j, 2] * 6, name="odd"),
    "sparse": pd.Series(pd.arrays.SparseArray([1, np.nan] * 6), name="odd"),
    "Arrow's lists": arrow([[1], [2]]),
    "past the calendar": arrow([10**8, 1], pa.date32()),
    "one name twice": pd.concat([objects(1), objects("a")], axis=1),
    "no name": objects(1, 2).to_frame().set_axis(pd.Index([pd.NA], dtype=object), axis=1),
}


def assert_right(trial):
    close([trial.time, trial.event, trial.switches[:, 0]], [range(10, 22), [1, 1, 0] * 4, [3, np.inf] * 6], 0)
    close(trial.columns.values("dose"), [1.25, 2.125] * 6, 0)
    trial.columns.likely("progression_time", trial.reserved).encode()


@pytest.mark.parametrize("odd", ODD)
def test_in_a_data_frame_and_in_start_stop_rows(odd):
    frame = pd.concat([FRAME, ODD[odd]], axis=1)
    assert_right(models.Trial(frame, **OPTIONS))
    rows = frame.iloc[np.tile(range(12), 2)].assign(start=np.repeat([0, 5], 12), time=[*[5] * 12, *range(10, 22)])
    assert_right(models.Trial(rows, **OPTIONS))
    with pytest.raises(eq.DataError, match="Likely columns for the end of follow-up: 'last'"):
        models.Trial(frame.rename(columns={"time": "last"}))


@pytest.mark.parametrize("odd", ODD)
def test_in_an_adsl_and_a_long_table(odd, tmp_path):
    FRAME.drop(columns="xo").to_csv(path := tmp_path / "trial.csv", index=False)
    adsl = pd.concat([FRAME[["id", "xo"]], ODD[odd]], axis=1)
    long = adsl.assign(ADY=1, PARAMCD="ECOG", AVAL=range(12))
    assert_right(trial := models.Trial.read(path, adsl=adsl, long=long, missing=-9, **OPTIONS))
    close(time_varying(trial, ["ECOG"]).design.matrix[:, 0], range(12), 0)


@pytest.mark.parametrize("name", ["ARM", "start", "ADY", "ADTM", "ITTFL"])
def test_under_a_name_that_is_looked_up(name):
    frame = FRAME.rename(columns={"arm": "TRT01P", "time": "AVAL"}).assign(**{name: ODD["lists"]})
    assert_right(models.Trial(frame, **OPTIONS))


@pytest.mark.parametrize(
    ("odd", "words"), [("lists", "lists"), ("complex", "complex"), ("past the calendar", "a date past")]
)
def test_such_a_column_is_refused_by_name_once_it_is_used(odd, words):
    with pytest.raises(eq.DataError, match=f"'odd' holds {words}"):
        models.Trial(FRAME.assign(odd=ODD[odd])).columns.design(["odd"])


@pytest.mark.parametrize("labels", [("a\ud83d", "a\ud83e"), (b"\xfc", b"\xf6"), ("a\0b", "a\0c")], ids=range(3))
def test_odd_labels_stay_distinct(labels):
    design = models.Trial(FRAME.assign(odd=objects(*labels))).columns.design(["odd"])
    assert design.matrix.sum() == 6
    assert design.names[0].encode()


def test_an_odd_column_that_changes_is_still_noticed():
    rows = pd.concat([FRAME.assign(start=0, time=5, event=0, odd=b"\xfc"), FRAME.assign(start=5, odd=b"\xf6")])
    with pytest.warns(models.DataWarning, match="'odd' changes during follow-up"):
        models.Trial(rows).columns.values("odd")


@pytest.mark.parametrize(
    "cells",
    [NOT_UTF8, pa.DictionaryArray.from_arrays([0, 1] * 6, NOT_UTF8[:2]), pa.array([1] * 12, pa.timestamp("s", "A/B"))],
    ids=["not UTF-8", "in a dictionary", "unknown zone"],
)
def test_in_parquet(cells, tmp_path):
    table = pa.Table.from_pandas(FRAME).append_column("odd", cells)
    parquet.write_table(table, path := tmp_path / "trial.parquet")
    assert_right(models.Trial.read(path, missing=-9, **OPTIONS))
    parquet.write_table(table.append_column("xo", pa.array([1] * 12)), path)
    with pytest.raises(eq.DataError, match="2 columns are named 'xo'"):
        models.Trial.read(path, **OPTIONS)


def with_note(note):
    return FRAME.assign(note="fine").to_csv(index=False).replace("fine", note, 1)


TEXTS = {
    "NUL": (with_note("a\0b").encode(), None),
    "long": (with_note("x" * 200_000).encode(), None),
    "lines": (with_note('"a, b, c, d, e\nf, g, h, i, j"').encode(), None),
    "a stray after a mark": (b"\xef\xbb\xbf" + with_note("é").encode("cp1252"), None),
    "half a pair": (with_note("\ud83d").encode("utf-16", "surrogatepass"), None),
    "half a character": (with_note("\x83").encode("latin-1"), "shift_jis"),
}


@pytest.mark.parametrize("form", TEXTS)
def test_in_a_text_file(form, tmp_path):
    raw, encoding = TEXTS[form]
    (path := tmp_path / "trial.csv").write_bytes(raw)
    assert_right(trial := models.Trial.read(path, encoding=encoding, **OPTIONS))
    if encoding:
        assert noticed(trial, r"is not shift_jis \(see line 2\)").severity == "caution"


def test_a_nul_in_a_number_is_refused(tmp_path):
    (path := tmp_path / "trial.csv").write_text(with_note("").replace(",11,", ",10\x001,"))
    with pytest.raises(eq.DataError, match="'time' is not a number in line 3"):
        models.Trial.read(path)


def test_a_lost_block_is_refused(tmp_path):
    (path := tmp_path / "trial.csv").write_text(with_note("x" * 400 + "\0" * 512))
    with pytest.raises(eq.DataError, match="not a text file"):
        models.Trial.read(path)
