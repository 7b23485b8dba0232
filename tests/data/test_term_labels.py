"""Variable labels, from each kind of file to the words for a model's terms."""

import json

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from eqsolve.models.data.analysed_trial import for_covariates, time_varying
from eqsolve.models.data.term_labels import term_label
from pyarrow import parquet

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
K = np.arange(12.0)
FRAME = pd.DataFrame({"USUBJID": K, "arm": ["control", "drug"] * 6, "time": 10 + K, "event": 1.0, "AGE": 50 + K})
FRAME = FRAME.assign(STRAT1=["ECOG 0", "ECOG 1", "ECOG 1"] * 4, RATIO=["(0,1]"] * 6 + ["1:2"] * 6, SITE=K % 3)
LABELS = {"AGE": "Âge", "STRAT1": "ECOG status", "SITE": "Centre"}


def write_json(frame, path, column_labels):
    columns = [{"name": name, "label": column_labels.get(name)} for name in frame]
    path.write_text(json.dumps({"columns": columns, "rows": frame.to_numpy().tolist()}))


def write_parquet(frame, path, column_labels):
    table = pyarrow.Table.from_pandas(frame)
    fields = [field.with_metadata({"label": column_labels.get(field.name, "")}) for field in table.schema]
    parquet.write_table(table.cast(pyarrow.schema(fields)), path)


WRITERS = {
    "xpt": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "json": write_json,
    "parquet": write_parquet,
}


def saved(path, frame=FRAME, labels=LABELS, **options):
    WRITERS[path.suffix[1:]](frame, path, column_labels=labels, **options)
    return path


@pytest.mark.parametrize("ending", WRITERS)
def test_each_format_keeps_its_labels(tmp_path, ending):
    trial = models.Trial.read(saved(tmp_path / f"trial.{ending}"))
    assert [term_label(trial, name) for name in ("AGE", "STRAT1", "RATIO")] == ["Âge", "ECOG status", "RATIO"]
    assert trial.columns.design(["AGE", "STRAT1"]).names == ["AGE", "STRAT1[ECOG 1]"]


def test_a_transport_files_long_labels_and_those_of_version_5(tmp_path):
    labels = {"AGE": "Age at randomisation, in whole years since birth", "SITE": "The centre " * 6 + "of care"}
    trial = models.Trial.read(saved(tmp_path / "8.xpt", labels=labels))
    assert {name: term_label(trial, name) for name in labels} == labels
    assert term_label(models.Trial.read(saved(tmp_path / "5.xpt", file_format_version=5)), "SITE") == "Centre"


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        (["STRAT1", "RATIO"], ["ECOG status: ECOG 1", "RATIO: 1:2"]),
        ("age * STRAT1", ["Âge", "ECOG status: ECOG 1", "Âge × ECOG status: ECOG 1"]),
        ("C(SITE)", ["Centre: 1.0", "Centre: 2.0"]),
        ("0 + RATIO:np.log(AGE)", ["RATIO: (0,1] × np.log(AGE)", "RATIO: 1:2 × np.log(AGE)"]),
    ],
)
def test_the_terms_of_a_design(tmp_path, covariates, words):
    trial = models.Trial.read(saved(tmp_path / "trial.xpt"))
    assert [term_label(trial, name) for name in trial.columns.design(covariates).names] == words


@pytest.mark.parametrize("text", ["progression", "control arm", "note: none", "bs(AGE)[1]", "other[1]", ""])
def test_any_other_text_is_unchanged(text):
    trial = models.Trial(FRAME.assign(PROGRESSION=5), progression_time="PROGRESSION")
    assert term_label(trial, text) == text


def test_two_columns_with_one_label_stay_apart(tmp_path):
    trial = models.Trial.read(saved(tmp_path / "trial.xpt", labels={"STRAT1": "Stratum", "SITE": "Stratum"}))
    assert term_label(trial, "STRAT1[ECOG 1]") == "Stratum (STRAT1): ECOG 1"
    assert term_label(trial, "SITE") == "Stratum (SITE)"


def test_labels_outlast_the_join_the_subset_and_complete_cases(tmp_path):
    adsl = saved(tmp_path / "adsl.xpt", FRAME.drop(columns=["time", "event"]).assign(AGE=FRAME["AGE"].mask(K == 0)))
    adtte = saved(tmp_path / "adtte.xpt", FRAME[["USUBJID", "time", "event"]], {})
    long = saved(tmp_path / "long.xpt", FRAME[["USUBJID"]].assign(start=0, HB=K), {"HB": "Haemoglobin"})
    trial = models.Trial.read(adtte, adsl=adsl, long=long, subset={"SITE": [0, 1]}, complete_cases=True)
    part = for_covariates(trial, ["AGE"])
    assert part.n == 7
    assert [term_label(part, name) for name in ("AGE", "HB")] == ["Âge", "Haemoglobin"]


def test_a_findings_parameter_has_its_param_as_its_label():
    visits = FRAME[["USUBJID"]].assign(ADY=0)
    status = visits.assign(PARAMCD="PS", PARAM="Performance status", AVALC=["good", "poor"] * 6)
    trial = models.Trial(FRAME, long=pd.concat([status, visits.assign(PARAMCD="HB", AVAL=K)], ignore_index=True))
    names = time_varying(trial, ["PS", "HB"]).design.names
    assert [term_label(trial, name) for name in names] == ["Performance status: poor", "HB"]
