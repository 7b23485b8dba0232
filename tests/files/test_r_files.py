"""R's .rds and .RData files, as rdata writes them and as R does."""

import bz2
import datetime
import gzip
import lzma
import subprocess

import numpy as np
import pandas as pd
import pyarrow
import pytest
import rdata
from eqsolve.models.files import limits
from eqsolve.models.files.formats.any_format import StatedFormat, read_table
from support import COLUMNS, OWN, content, days_frame, noticed, python, require_r, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame().astype({"arm": object})
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda raw: pyarrow.compress(raw, "zstd", asbytes=True)]


@pytest.fixture
def plain(tmp_path):
    rdata.write_rds(path := tmp_path / "trial.rds", FRAME, compression=None)
    return path


@pytest.mark.parametrize("pack", PACKERS)
def test_every_compression(plain, pack):
    plain.write_bytes(pack(plain.read_bytes()))
    trial = models.Trial.read(plain, **COLUMNS)
    np.testing.assert_array_equal(content(trial), content(trial_of(FRAME)))
    assert not trial.warnings


@pytest.mark.parametrize("pack", PACKERS)
def test_a_file_that_is_cut_off_is_refused(plain, pack):
    whole = pack(plain.read_bytes())
    for kept in (len(whole) // 3, len(whole) - 9, len(whole) - 1):
        plain.write_bytes(whole[:kept])
        with pytest.raises(eq.DataError, match=r"trial\.rds cannot be read as R data.*complete"):
            models.Trial.read(plain)


@pytest.mark.parametrize("layers", [1, 2])
def test_a_file_that_unpacks_to_too_much_is_refused(plain, layers):
    raw = plain.read_bytes() + bytes(limits.MOST_R_BYTES)
    for _ in range(layers):
        raw = gzip.compress(raw, 1)
    plain.write_bytes(raw)
    with pytest.raises(eq.DataError, match="past the limit of 50 MB" if layers == 1 else "compressed twice"):
        models.Trial.read(plain)


@pytest.mark.parametrize("thing", [np.arange(3.0), {"a": np.arange(3.0)}, None])
def test_what_is_no_frame_is_refused(thing, tmp_path):
    rdata.write_rds(path := tmp_path / "thing.rds", thing)
    with pytest.raises(eq.DataError, match=r"thing\.rds holds no data frame.*saveRDS"):
        models.Trial.read(path)


@pytest.mark.parametrize("write", [rdata.write_rda, rdata.write_rds])
def test_one_of_several_frames(write, tmp_path):
    write(path := tmp_path / "all.dat", {"n": 3, "sites": pd.DataFrame({"site": [1.0]}), "itt": FRAME})
    assert "only 'itt' was read" in noticed(models.Trial.read(path), "several data sets")
    write(path, {"itt": FRAME, "ITT": FRAME.head(50)})
    with pytest.raises(eq.DataError, match=r"several data sets\. Choose one of 'itt', 'ITT' with sheet"):
        models.Trial.read(path)
    assert [models.Trial.read(path, sheet=sheet).n for sheet in ("itt", "ITT", 2.0)] == [len(FRAME), 50, 50]


def test_the_library_is_imported_only_for_its_files():
    code = "import sys; from eqsolve import models; models.Trial.read(sys.argv[1]); assert 'rdata' not in sys.modules"
    assert python("-c", code, OWN / "crossover_days.csv").returncode == 0


WRITE_IN_R = r"""
d <- data.frame(
  whole = c(1L, NA, 3L), flag = c(TRUE, NA, FALSE), real = c(0.5, NA, NaN), text = c("\u00e4", NA, "NA"),
  level = factor(c("z", NA, "a"), c("z", "m", "a")), rank = ordered(c("low", "high", NA), c("low", "high")),
  day = as.Date(c("2020-01-01", NA, "1960-03-01")), zoneless = .POSIXct(1:3, ""),
  moment = as.POSIXct(c("2020-01-01 00:30", NA, "2020-03-01 23:30"), tz = "Asia/Tokyo"),
  weeks = as.difftime(c(1, NA, 2.5), units = "weeks"), days = as.difftime(c(1L, NA, 2L), units = "days"),
  counted = 1:3, spelt = as.character(c(1L, NA, 100000L)), sorted = sort(c(3, 1, 2)),
  latin = iconv(c("\u00e9", "a", "b"), "UTF-8", "latin1")
)
# These are built as haven and bit64 build them.
labelled <- c("haven_labelled", "vctrs_vctr", "double")
from_bytes <- function(...) readBin(as.raw(c(...)), "double", 3, endian = "little")
refused <- from_bytes(0xa2, 7, 0, 0, 0x61, 0, 0xf0, 0x7f)
d$sex <- structure(c(2, 1, refused), labels = c(male = 1, female = 2), label = "Sex at birth", class = labelled)
d$score <- structure(c(10, 99, -3), labels = c(unknown = 99), na_values = 99, na_range = c(-9, -1), class = labelled)
d$long <- structure(from_bytes(5, rep(0, 14), 0x80, 1, rep(0, 5), 0x20, 0), class = "integer64")
d$nested <- list(1, 2, 3)
d$square <- matrix(1:6, 3)
class(d) <- c("tbl_df", "tbl", "data.frame")
saveRDS(d, "types.rds")
saveRDS(d, "old.rds", version = 2)
saveRDS(d, "ascii.rds", ascii = TRUE)
fit <- lm(dist ~ speed, cars)
never_run <- function() stop("run")
save(fit, d, never_run, file = "workspace.RData", compress = "xz")
saveRDS(fit, "fit.rds")
saveRDS(structure(list(id = 1:2e9), class = "data.frame", row.names = c(NA, -2000000000L)), "sequence.rds")
bytes <- as.raw(1)
save(d, bytes, file = "raw.RData")
native <- serialize(data.frame(name = rawToChar(as.raw(0xe8))), NULL, ascii = TRUE)
lines <- strsplit(rawToChar(native), "\n")[[1]]
writeLines(replace(lines, 5:6, c("6", "CP1250")), "czech.rds")
"""
TYPES = {
    "whole": [1, None, 3],
    "flag": [True, None, False],
    "real": [0.5, None, None],
    "text": ["ä", None, "NA"],
    "level": ["z", None, "a"],
    "day": [datetime.date(2020, 1, 1), None, datetime.date(1960, 3, 1)],
    "moment": [pd.Timestamp("2020-01-01 00:30"), None, pd.Timestamp("2020-03-01 23:30")],
    "weeks": [pd.Timedelta(days=7), None, pd.Timedelta(days=17.5)],
    "days": [pd.Timedelta(days=1), None, pd.Timedelta(days=2)],
    "counted": [1, 2, 3],
    "spelt": ["1", None, "100000"],
    "sorted": [1, 2, 3],
    "latin": ["é", "a", "b"],
    "sex": ["female", "male", None],
    "score": [10, None, None],
    "long": [5, None, 2**53 + 1],
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """A reader of the files that R has written, by name."""
    require_r()
    folder = tmp_path_factory.mktemp("r")
    subprocess.run(["Rscript", "-"], input=WRITE_IN_R, text=True, cwd=folder, check=True)
    return lambda name, **form: read_table(folder / name, [], StatedFormat(**form))


@pytest.mark.parametrize("name", ["types.rds", "old.rds", "ascii.rds", "workspace.RData"])
def test_each_type_keeps_its_meaning(read, name):
    table = read(name)
    # In R's text format, the bytes of a double are not all kept.
    for column in TYPES.keys() - ({"long"} if name == "ascii.rds" else set()):
        cells = table.column(column).cells
        assert [None if gap else cell for cell, gap in zip(cells, table.missing(column), strict=True)] == TYPES[column]
    assert table.labels("level")[1] == ["z", "a"]
    assert table.labels("rank")[1] == ["low", "high"]
    assert table.holds_dates("day")


def test_labels_and_coded_missing_values(read):
    table = read("types.rds")
    assert table.variable_labels()["sex"] == "Sex at birth"
    assert table.equals("sex", 2).tolist() == [True, False, False]
    assert table.why_empty["sex"].tolist() == ["", "", ".a"]
    assert table.why_empty["score"].tolist() == ["", "99 = unknown", "-3"]


def test_only_a_duration_that_is_not_in_days_gives_a_warning(read):
    with eq.collect_warnings(caught := []):
        read("types.rds")
    assert [one.cause for one in caught] == ["Column 'weeks' holds durations in weeks, which were turned into days."]


@pytest.mark.parametrize(
    ("column", "words"), [("zoneless", "without a known time zone"), ("nested", "lists"), ("square", "6 values in 3")]
)
def test_a_column_that_cannot_be_read_is_refused_only_if_used(read, column, words):
    table = read("types.rds")
    with pytest.raises(eq.DataError, match=f"Column '{column}' holds .*{words}"):
        table.column(column)


def test_unmarked_text_follows_the_files_code_page_or_the_users(read):
    assert read("czech.rds").texts("name") == ["č"]
    assert read("czech.rds", encoding="cp1252").texts("name") == ["è"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("fit.rds", "holds no data frame"),
        ("sequence.rds", "past the limit"),
        ("raw.RData", "the data frame alone"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_by_name(read, name, words):
    with pytest.raises(eq.DataError, match=f"{name} .*{words}"):
        read(name)
