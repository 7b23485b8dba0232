"""The method that docs/development.md adds needs no other change to reach every output."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.switching import catalogue
from eqsolve.models.switching.core.method import POLICY, Method, Scale
from support import ROOT, close, small_frame, trial_of
from typer.testing import CliRunner

from eqsolve import models

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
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


def test_one_on_the_additive_scale_gets_its_option_from_a_plan(tmp_path, monkeypatch):
    def early(trial, *, horizon=None, level=0.95, device=None, offset=0.0):
        return models.additive(trial, horizon=(horizon or 900) - offset, level=level, device=device)

    entry = Method(name="early", scale=Scale.ADDITIVE, title="Early", estimand=POLICY, assumes="Little.", run=early)
    monkeypatch.setattr(catalogue, "CATALOGUE", [*catalogue.CATALOGUE, entry])
    monkeypatch.chdir(tmp_path)
    small_frame().to_csv("trial.csv", index=False)
    plan = 'version = 1\nfile = "trial.csv"\nswitch-time = "switch_time"\nmethods = ["early"]\n[early]\noffset = 180'
    (tmp_path / "plan.toml").write_text(plan)
    words = ["analyze", "--plan", "plan.toml", "--json", "--csv", "t.csv", "--report", "r.html"]
    (record,) = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)["results"]
    wanted = models.additive(trial_of(small_frame()), horizon=720).beta
    close([record["beta"], pd.read_csv("t.csv")["beta"][0]], wanted)
    assert "Little." in (tmp_path / "r.html").read_text()


def test_its_row_says_why_it_cannot_run():
    trial = trial_of(small_frame().assign(switch_time=np.nan))
    row = models.hazard_ratios(trial, methods=NAME).summary().loc[NAME]
    assert row["status"] == "skipped" and row["notes"].startswith("Nobody switched")
