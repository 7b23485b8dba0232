"""The method that docs/development.md adds needs no other change to reach every output."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.switching import catalogue
from support import ROOT, close, small_frame, trial_of
from typer.testing import CliRunner

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
NAME = "before-any-switch"


@pytest.fixture(autouse=True)
def added(monkeypatch):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "development.md").read_text(), re.DOTALL):
        exec(block, namespace)
    monkeypatch.setattr(catalogue, "CATALOGUE", [*catalogue.CATALOGUE, namespace["entry"]])


def test_it_is_in_the_table_the_json_the_csv_and_the_report(tmp_path):
    frame = small_frame()
    frame["switch_time"] = frame["switch_time"].where(frame["switch_time"] >= 240)
    frame.to_csv(tmp_path / "trial.csv", index=False)
    end = frame["switch_time"].min()
    early = frame.assign(time=np.minimum(frame["time"], end), event=frame["event"] * (frame["time"] <= end))
    wanted = np.exp(models.cox(early.assign(x=1.0 * (early["arm"] != "control")), ["x"], ties="efron").coef["x"])

    def printed(*more):
        words = ["analyze", tmp_path / "trial.csv", "--switch-time", "switch_time", "--hazard-ratios"]
        return CliRunner().invoke(app, list(map(str, [*words, "--methods", NAME, *more]))).stdout

    assert re.search(rf"{NAME} +{str(wanted)[:3]}", printed())
    (record,) = json.loads(printed("--json", "--csv", tmp_path / "t.csv", "--report", tmp_path / "r.html"))[
        "hazard_ratios"
    ]
    close([record["hr"], pd.read_csv(tmp_path / "t.csv", index_col=0).loc[NAME, "hr"]], wanted)
    assert "The early hazard ratio holds later too." in (tmp_path / "r.html").read_text()


def test_its_row_says_why_it_cannot_run():
    trial = trial_of(small_frame().assign(switch_time=np.nan))
    row = models.hazard_ratios(trial, methods=NAME).summary().loc[NAME]
    assert row["status"] == "skipped" and row["notes"].startswith("Nobody switched")
