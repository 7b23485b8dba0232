"""Files that are cut off, hold several data sets, are of an unread kind, or unpack to too much."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from eqsolve.models.files import limits
from eqsolve.models.files.formats.any_format import StatedFormat, read_table
from pyarrow import parquet
from support import days_frame, noticed

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame().head(30)[["id", "arm", "time", "event"]]
LIBRARY_HEADER = 240


def transport(frame, path, **options):
    pyreadstat.write_xport(frame, path, **options)
    return path.read_bytes()


@pytest.mark.parametrize("version", [5, 8])
def test_the_transport_reader_agrees_with_pyreadstat(version, tmp_path):
    random = np.random.default_rng(version)
    number = random.normal(size=300) * 10.0 ** random.integers(-30, 30, 300)
    frame = pd.DataFrame({"number": number, "gaps": random.choice([0, -1, np.nan], 300)})
    frame["text" if version == 5 else "a_name_past_eight"] = random.choice(["", " a b", "NA", "0012"], 300)
    transport(frame, path := tmp_path / "t.xpt", file_format_version=version)
    ours = read_table(path, [], StatedFormat()).frame.reset_index(drop=True)
    pd.testing.assert_frame_equal(ours, pyreadstat.read_xport(path)[0], check_exact=True, check_dtype=False)


@pytest.mark.parametrize("version", [5, 8])
def test_a_cut_off_transport_file_is_refused(version, tmp_path):
    whole = transport(FRAME, path := tmp_path / "t.xpt", file_format_version=version)
    rows_start = whole.index(b"HEADER RECORD*******OBS") + 80
    width = 3 * 8 + len("experimental")
    # Without a stated count of rows, a cut between two rows and two records leaves a sound file.
    uncounted = not int(whole[rows_start - 32 : rows_start - 17])
    sound = [size for size in range(rows_start, len(whole), 80) if (size - rows_start) % width == 0 and uncounted]
    for size in {*range(80, len(whole), 80), *range(101, len(whole), 97)} - set(sound):
        path.write_bytes(whole[:size])
        with pytest.raises(eq.DataError, match="is incomplete"):
            models.Trial.read(path)


def test_several_data_sets_in_one_transport_file(tmp_path):
    path = tmp_path / "t.xpt"
    labs = transport(pd.DataFrame({"dose": [1.0, 2]}), path, table_name="LABS")
    final = transport(FRAME, path, table_name="FINAL")[LIBRARY_HEADER:]
    interim = transport(FRAME.head(20), path, table_name="INTERIM")[LIBRARY_HEADER:]
    path.write_bytes(labs + final)
    trial = models.Trial.read(path)
    assert trial.n == 30
    assert noticed(trial, "only 'FINAL' was read")
    path.write_bytes(labs + final + interim)
    with pytest.raises(eq.DataError, match=r"several data sets.*'LABS', 'FINAL', 'INTERIM'.*sheet="):
        models.Trial.read(path)
    assert [models.Trial.read(path, sheet=sheet).n for sheet in ("interim", 2)] == [20, 30]


def test_a_cport_file_is_named(tmp_path):
    (tmp_path / "t.xpt").write_bytes(b"**COMPRESSED** " * 40)
    with pytest.raises(eq.DataError, match=r"PROC CPORT.*PROC CIMPORT"):
        models.Trial.read(tmp_path / "t.xpt")


def test_an_spss_portable_file_is_named(tmp_path):
    pyreadstat.write_por(FRAME, tmp_path / "t.por")
    with pytest.raises(eq.DataError, match=r"SPSS portable.*\.sav"):
        models.Trial.read(tmp_path / "t.por")


@pytest.mark.parametrize("dictionary", [False, True])
def test_parquets_unpacked_size_is_checked_before_it_is_expanded(dictionary, tmp_path, monkeypatch):
    table = pa.Table.from_pandas(FRAME.assign(note="x" * 100_000))
    parquet.write_table(table, path := tmp_path / "t.parquet", compression="zstd", use_dictionary=dictionary)
    assert models.Trial.read(path).n == 30
    monkeypatch.setattr(limits, "MOST_FILE_BYTES", 2**20)
    monkeypatch.setattr("eqsolve.models.files.formats.parquet._as_frame", pytest.fail)
    with pytest.raises(eq.DataError, match="holds 3 MB, past the limit"):
        models.Trial.read(path)
