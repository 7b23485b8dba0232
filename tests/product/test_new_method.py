"""The method and the summaries that docs/development.md adds need no other change to reach every output."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.switching import catalogue
from eqsolve.models.switching.core.method import POLICY, Family, Method, Scale
from eqsolve.models.switching.summaries.curves import curve_summaries
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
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
    monkeypatch.setattr(catalogue, "CATALOGUE", [*catalogue.CATALOGUE, namespace["method"]])
    monkeypatch.setattr(curve_summaries, "SUMMARIES", curve_summaries.SUMMARIES | namespace["summaries"])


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
    def early(setting, *, offset=0.0):
        return models.additive(setting.trial, horizon=900 - offset, level=setting.level, device=setting.device)

    entry = Method(
        name="early",
        scale=Scale.ADDITIVE,
        family=Family.SIMPLE,
        title="Early",
        estimand=POLICY,
        assumes="Little.",
        run=early,
    )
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
    assert row["status"] == "skipped"
    assert row["notes"].startswith("Nobody switched")


def test_the_new_summaries_of_the_arms_as_randomised_are_those_of_lifelines():
    frame = small_frame()
    found = models.adjusted_survival(models.hazard_ratio(trial_of(frame), "treatment-policy"), 600)
    for arm, own in frame.groupby(np.where(frame["arm"] == "control", "control", "experimental")):
        curve = KaplanMeierFitter().fit(own["time"], own["event"])
        first_year, both = (restricted_mean_survival_time(curve, end) for end in (365.25, 600))
        close(found.loc[("discounted_mean", arm), "estimate"], first_year + (both - first_year) / 1.035)
        lower, upper = (curve.confidence_interval_[end].le(0.75).idxmax() for end in curve.confidence_interval_)
        close(found.loc[("lower_quartile", arm), "estimate"], curve.percentile(0.75))
        close(found.loc[("lower_quartile", arm), "lower"], lower)
        if upper:
            close(found.loc[("lower_quartile", arm), "upper"], upper)


@pytest.mark.parametrize("method", ["treatment-policy", "rpsftm"], ids=["sandwich", "bootstrap"])
def test_in_its_first_year_a_discounted_mean_is_the_restricted_mean(method):
    fit = models.hazard_ratio(trial_of(small_frame(), censor_time="censor_time"), method)
    found = models.adjusted_survival(fit, [300, 450])[["estimate", "se"]]
    close(found.loc["discounted_mean"].xs(300, level="time"), found.loc["restricted_mean"].xs(300, level="time"))
    assert (
        found.loc[("discounted_mean", "experimental", 450), "estimate"]
        < found.loc[("restricted_mean", "experimental", 450), "estimate"]
    )


def test_the_new_summaries_are_in_every_output(tmp_path):
    small_frame().to_csv(tmp_path / "trial.csv", index=False)

    def printed(*more):
        words = ["analyze", tmp_path / "trial.csv", "--switch-time", "switch_time", "--hazard-ratios", "--curves"]
        return CliRunner().invoke(app, list(map(str, [*words, "--methods", "treatment-policy", *more]))).stdout

    as_json = printed("--json", "--csv-folder", tmp_path / "tables", "--report", tmp_path / "r.html")
    (table,) = (tmp_path / "tables").glob("*adjusted_survival.csv")
    for output in (printed(), as_json, table.read_text()):
        assert "discounted_mean" in output
        assert "lower_quartile" in output
    assert "Discounted mean, at" in (tmp_path / "r.html").read_text()
    assert "Lower quartile</th>" in (tmp_path / "r.html").read_text()
