import json

import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from support import ROOT, close, early_frame, small_frame, trial_of
from typer.testing import CliRunner

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame(dropout=6e-4, dropout_after_progression=1e-3)


def run(folder, *flags, frame=FRAME):
    frame.to_csv(folder / "trial.csv", index=False)
    columns = ["--switch-time", "switch_time", "--progression-time", "progression_time", "--covariates", "refractory"]
    return CliRunner().invoke(app, ["analyze", str(folder / "trial.csv"), *columns, *map(str, flags)])


@pytest.mark.slow
def test_every_option_reaches_the_json_the_tables_and_the_report(tmp_path):
    learner = f"{ROOT / 'examples' / 'spline_learner.py'}:splines"
    flags = ["--time-weights", "contrast", "--switcher-gain", 0.5, "--direct-effect", 1e-4, "--dropout-weights"]
    flags += ["--learner", learner, "--modifiers", "refractory", "--sensitivity", "--methods", "sncstm"]
    result = run(tmp_path, *flags, "--json", "--report", tmp_path / "r.html", "--csv-folder", tmp_path / "tables")
    document = json.loads(result.stdout)
    (row,) = document["results"]
    assert document["beyond_the_paper"]["switcher_gain"] == 0.5
    assert document["beyond_the_paper"]["learner"]["folds"] == 5
    own = [point for point in row["sensitivity"]["grid"] if point["value"] in (0.5, 1e-4)]
    close([point["estimate"] for point in own], [row["beta"]] * 2)
    assert [one["subgroup"] for one in row["modifiers"]["subgroups"]] == ["all", "refractory=0", "refractory=1"]
    assert 0 < row["modifiers"]["interaction_p"] < 1
    assert len(row["dropout_weights"]) == 2
    written = {path.stem for path in (tmp_path / "tables").iterdir()}
    assert {"sncstm_sensitivity", "sncstm_dropout_weights", "modifiers_subgroups"} <= written
    report = (tmp_path / "r.html").read_text()
    for part in (
        'id="modifier_forest"',
        'id="sensitivity_sncstm_direct_effect"',
        "<th>progression</th>",
        "<th>switched</th>",
    ):
        assert part in report
    assert row["sensitivity"]["sentences"]["direct_effect"] in report
    first_page = report.partition("<nav")[0]
    assert "Tipping points" in first_page
    assert "assumed to gain 50%" in first_page


@pytest.mark.slow
def test_the_relative_gain_as_a_flag_and_in_a_plan(tmp_path):
    flags = ["--methods", "sncstm", "--switcher-gain", "relative", "--write-plan", tmp_path / "plan.toml", "--json"]
    first = json.loads(run(tmp_path, *flags, frame=small_frame()).stdout)
    again = CliRunner().invoke(app, ["analyze", "--plan", str(tmp_path / "plan.toml"), "--json"])
    fit = models.sncstm(trial_of(small_frame()), ["refractory"], switcher_gain="relative")
    close([document["results"][0]["beta"] for document in (first, json.loads(again.stdout))], [fit.beta] * 2)


def test_a_gain_that_is_another_word_is_refused(tmp_path):
    assert 'a finite number or "relative"' in run(tmp_path, "--switcher-gain", "half").stderr


@pytest.mark.slow
def test_an_exposure_as_a_flag_in_a_plan_and_in_the_report(tmp_path):
    flags = ["--methods", "sncstm,rpsftm", "--censor-time", "censor_time", "--exposure", "build-up:90", "--json"]
    outputs = ["--write-plan", tmp_path / "plan.toml", "--report", tmp_path / "r.html"]
    first = json.loads(run(tmp_path, *flags, "--sensitivity", *outputs, frame=small_frame()).stdout)
    row, rpsftm = first["results"]
    close(row["beta"], models.sncstm(trial_of(small_frame()), ["refractory"], exposure=models.BuildUp(90)).beta)
    assert first["beyond_the_paper"] == {"exposure": "build-up:90"}
    assert "exposure" not in rpsftm["options_used"]
    (at_once,) = [one for one in row["sensitivity"]["grid"] if (one["assumption"], one["value"]) == ("duration", 0)]
    close(at_once["estimate"], models.sncstm(trial_of(small_frame()), ["refractory"]).beta)
    report = (tmp_path / "r.html").read_text()
    assert "assumed to build up over 90" in report.partition("<nav")[0]
    assert 'id="sensitivity_sncstm_duration"' in report
    assert "and nothing afterwards" not in report
    assert 'exposure = "build-up:90"' in (tmp_path / "plan.toml").read_text()

    (tmp_path / "own.py").write_text("from eqsolve import models\nown = lambda t, one: models.BuildUp(90)(t, one)")
    flags = ["--methods", "sncstm", "--exposure", f"{tmp_path / 'own.py'}:own", "--write-plan", tmp_path / "own.toml"]
    close(json.loads(run(tmp_path, *flags, "--json", frame=small_frame()).stdout)["results"][0]["beta"], row["beta"])
    assert "# A plan runs no code, so add this flag: --exposure" in (tmp_path / "own.toml").read_text()


def test_a_plan_refuses_an_exposure_that_is_code_or_another_methods(tmp_path):
    for line, refusal in [('exposure = "own.py:own"', "runs no code"), ('[sncstm]\nexposure = "switches"', "RPSFTM's")]:
        (tmp_path / "bad.toml").write_text(f"version = 1\n{line}")
        assert refusal in run(tmp_path, "--plan", tmp_path / "bad.toml").stderr


@pytest.mark.slow
def test_each_sweep_names_its_time_and_the_headlines_is_there(tmp_path):
    flags = ["--methods", "sncstm", "--sensitivity", "--json", "--csv-folder", tmp_path / "tables"]
    document = json.loads(run(tmp_path, *flags, frame=early_frame()).stdout)
    headline, supported = document["headline"], document["supported_until"]
    for name, follow_up in (("sensitivity_at_supported_time", supported), ("sensitivity", document["horizon"])):
        table = pd.read_csv(tmp_path / "tables" / f"sncstm_{name}.csv")
        assert set(table["time"]) == {supported}
        assert set(table["follow_up"]) == {follow_up}
        own = table.query("assumption == 'switcher_gain' and value == 1")["ratio"].item()
        assert (own == pytest.approx(headline["survival_ratio"])) == (follow_up == supported)


def test_both_tables_have_the_same_complete_cases(tmp_path):
    frame = FRAME.assign(age=FRAME["age"].where(FRAME["id"] > 4), male=FRAME["male"].where(FRAME["id"] != 9))
    flags = ["--complete-cases", "--arm-covariates", "age", "--strata", "male", "--hazard-ratios"]
    flags += ["--methods", "treatment-policy"]
    document = json.loads(run(tmp_path, *flags, "--json", frame=frame).stdout)
    deaths = frame.dropna(subset=["age", "male"]).groupby("arm")["event"].sum().tolist()
    assert [arm["events"] for arm in document["trial"]] == document["hazard_ratios"][0]["events"] == deaths
    text = " ".join(run(tmp_path, *flags, frame=frame).stdout.split())
    assert text.count("5 of 120 patients") == 1
    assert "in 115 patients" in text


def test_the_text_has_the_fits_own_number_and_its_caveat(tmp_path):
    output = " ".join(run(tmp_path, "--methods", "sncstm", "--time-weights", "contrast").stdout.split())
    fit = models.sncstm(trial_of(FRAME), ["refractory"], time_weights="contrast")
    assert f"{fit.survival_ratio():.2f} times as likely" in output
    assert "no longer the treatment policy's" in output


def test_an_option_that_no_chosen_method_uses_is_refused(tmp_path):
    result = run(tmp_path, "--methods", "ying", "--dropout-weights")
    assert result.exit_code == 2
    assert "No chosen method uses" in result.stderr


def test_the_gain_reaches_the_hazard_ratios(tmp_path):
    result = run(tmp_path, "--methods", "ipe", "--hazard-ratios", "--no-recensor", "--switcher-gain", 0.5, "--json")
    wanted = models.hazard_ratio(trial_of(FRAME), "ipe", ["refractory"], recensor=False, switcher_gain=0.5)
    close(json.loads(result.stdout)["hazard_ratios"][0]["hr"], wanted.hr)
