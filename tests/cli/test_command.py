import csv
import hashlib
import json
import os
import re
import sys

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.dossier.diagnostics import control_states
from matplotlib.figure import Figure
from support import COVARIATES, OWN, close, days_frame, expected, path_of, python, small_frame, trial_of
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
SHIVA = (
    "--arm bras.f --control CT --time time --event event --switch-time dco --covariates "
    "agerand,sex.f,tt_Lnum,rmh_alea.c,pathway.f"
)
METHODS = (
    "treatment-policy per-protocol censor-at-switch as-treated ying sncstm sncstm-unadjusted ipcw-baseline "
    "ipcw-progression ipcw-time-since-progression rpsftm"
)
TRAP = "=1+1 <script>alert(1)</script> $\\frac$"


def command(*parts, status=0):
    result = CliRunner().invoke(
        app,
        [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])],
        catch_exceptions=False,
    )
    assert result.exit_code == status, result.output
    return result


def rows(*parts):
    document = json.loads(command(*parts, "--json").stdout, parse_constant=pytest.fail)
    assert document["schema"] == 1
    return {row["method"]: row for row in document["results"]}


@pytest.fixture
def small(tmp_path):
    small_frame().to_csv(tmp_path / "small.csv", index=False)
    return ["analyze", tmp_path / "small.csv", "--switch-time switch_time --covariates refractory,age"]


@pytest.mark.slow
def test_the_saved_demo_gives_the_demos_numbers(tmp_path):
    path, chosen = tmp_path / "trial.csv", "--methods treatment-policy,sncstm"
    saved = command("demo --patients 120 --seed 3 --save", path)
    assert not saved.stdout
    assert len(pd.read_csv(path)) == 120
    advised = saved.stderr.partition("  eqsolve ")[2].replace("\\\n", "")
    with_analysis = rows("demo --patients 120 --seed 3", chosen, "--save", path)
    assert rows(advised, chosen) == with_analysis


def test_saving_the_demo_replaces_no_other_file(tmp_path):
    (path := tmp_path / "trial.csv").write_text("a real trial")
    assert "may hold a real trial" in command("demo --save", path, status=2).stderr
    assert "must end in .csv" in command("demo --save", tmp_path / "trial.xlsx", status=2).stderr
    assert "name the same file" in command("demo --save", path, "--csv", path, status=2).stderr
    assert "No such option" in command("analyze", path, "--save", tmp_path / "other.csv", status=2).stderr
    command("demo --methods unknown --save", tmp_path / "other.csv", status=2)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["a real trial"]


@pytest.mark.usefixtures("threads")
def test_the_demo_shows_the_whole_table_beside_the_truth(tmp_path):
    text = command("demo --csv", tmp_path / "results.csv").stdout
    printed = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line.startswith("  ")}
    table = pd.read_csv(tmp_path / "results.csv", index_col="method")
    assert list(table.index) == METHODS.split()
    assert (table["status"] == "ok").all()
    for name, row in table.iloc[:-1].iterrows():
        close(printed[name][0], row["survival_ratio"], 0, 0.005)
        close(printed[name][5], 1e4 * row["beta"], 0, 1e4 * row["se"] / 20)
    assert printed["true"][1:] == ["1.25", "2.5"]
    assert "per 10,000 days" in " ".join(text.split())
    assert "prone to selection bias" in text
    assert "times as likely on" in " ".join(text.split())
    close(table.loc["sncstm", "beta"], models.sncstm(models.simulate(), COVARIATES).beta, 1e-9)


@pytest.mark.parametrize(
    ("flags", "beta", "se"),
    [("", "newton", "se_at_newton"), ("--solver one-step", "one_step", "se_at_one_step")],
)
def test_shiva(flags, beta, se):
    row = rows("analyze", path_of("shiva.csv"), SHIVA, "--methods sncstm", flags)["sncstm"]
    wanted = expected("shiva.csv")["whole_follow_up"]["full"]
    close(
        [row["beta"], row["se"], row["p"], *row["ci"], row["one_step"]],
        [wanted[beta], wanted[se], wanted["p"], *wanted["ci"], wanted["one_step"]],
        1e-4,
    )
    close(
        [row["survival_ratio"], *row["survival_ratio_ci"]],
        np.exp(985 * np.array([row["beta"], *row["ci"]])),
        1e-12,
    )
    assert any("Extrapolation: after time" in text for text in row["warnings"])


def test_shiva_leads_with_day_259():
    document = json.loads(command("analyze", path_of("shiva.csv"), SHIVA, "--methods sncstm --json").stdout)
    shortened = rows("analyze", path_of("shiva.csv"), SHIVA, "--methods sncstm --horizon 259")["sncstm"]
    headline = document["headline"]
    assert (headline["time"], document["horizon"]) == (259, 985)
    assert "survival to time 259 would be 0.96 times as likely" in headline["text"]
    assert "ratio is 0.28" in " ".join(
        command("analyze", path_of("shiva.csv"), SHIVA, "--methods sncstm").stdout.split()
    )
    close(headline["survival_ratio_ci"], shortened["survival_ratio_ci"], 1e-9)


def test_the_whole_table_runs_on_shiva():
    found = rows("analyze", path_of("shiva.csv"), SHIVA, "--progression-time dpd --censor-time dcut")
    assert list(found) == METHODS.split()
    assert {row["status"] for row in found.values()} == {"ok"}
    assert found["rpsftm"]["beta"] is None
    assert found["rpsftm"]["psi_ci"][0] < found["rpsftm"]["psi"]
    assert "no longer differ" in " ".join(found["ying"]["warnings"])
    close(found["sncstm-unadjusted"]["p"], found["treatment-policy"]["p"], 1e-7)


def test_knots_and_curves(small):
    row = rows(*small, "--methods sncstm --knots 400 --times 200,600")["sncstm"]
    fit = models.sncstm(trial_of(small_frame()), ["refractory", "age"], effect=models.Piecewise([400]))
    close(row["effect"]["theta"], fit.beta, 1e-9)
    close(row["effect"]["constancy_p"], fit.constancy_test().p)
    close([point["control"] for point in row["effect"]["survival"]], fit.survival([200, 600])["control"])
    assert isinstance(row["beta"], float)
    assert row["restricted_mean"][2]["name"] == "difference"


@pytest.mark.slow
def test_a_long_table_and_a_spline(small, tmp_path):
    frame = small_frame().dropna(subset="switch_time")
    long = frame.assign(start=frame["switch_time"], on=np.where(frame["arm"] == "control", "experimental", "control"))
    long[["id", "start", "on"]].to_csv(tmp_path / "long.csv", index=False)
    flags = "--long-treatment on --covariates refractory,age --methods sncstm --knots 400 --spline --times 600"
    row = rows(*small[:2], "--long", tmp_path / "long.csv", flags)["sncstm"]
    fit = models.sncstm(trial_of(small_frame()), ["refractory", "age"], effect=models.Spline([400]))
    close(row["effect"]["theta"], fit.beta, 1e-9)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--time tmie", "Did you mean 'time'"),
        ("--control drug", "has no arm 'drug'"),
        ("--methods itt", "not a known method"),
        ("--solver best", "not a known solver"),
        ("--knots 305,310", "(305, 310] has no events"),
        ("--knots a", "takes numbers"),
        ("--horizon -1", "positive"),
        ("--device abacus", "not available"),
        ("--report /no/such/folder/x.html", "cannot be written"),
        ("--effect nothing", "Python file"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(small, flags, words):
    result = command(*small, flags, "--json", status=2)
    assert words in result.stderr
    assert result.stdout == ""


def test_no_result_at_all_exits_with_1(small):
    assert "progression_time" in command(*small, "--methods ipcw-progression", status=1).stdout


def test_an_output_never_replaces_the_input(small, tmp_path):
    before = small[1].read_bytes()
    os.link(small[1], tmp_path / "alias.csv")
    for target in (small[1], tmp_path / "alias.csv"):
        assert "never overwritten" in command(*small, "--csv", target, status=2).stderr
    trial = models.Trial.read(small[1], switch_time="switch_time")
    with pytest.raises(eq.DataError, match="never overwritten"):
        models.write_csv(trial, small[1])
    assert small[1].read_bytes() == before


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(eq.DataError, match="No space"):
        models.write_csv(pd.DataFrame({"a": [1]}), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_text_from_a_file_stays_text(tmp_path):
    frame = small_frame()
    frame.assign(arm=frame["arm"].replace("experimental", TRAP)).to_csv(path := tmp_path / "trap.csv", index=False)
    command(
        "analyze",
        path,
        "--switch-time switch_time --methods treatment-policy --report",
        tmp_path / "r.html",
        "--csv-folder",
        tmp_path,
    )
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert hashlib.sha256(path.read_bytes()).hexdigest() in page
    with (tmp_path / "trial.csv").open(encoding="utf-8-sig") as file:
        assert [row["label"] for row in csv.DictReader(file)] == ["control", "'" + TRAP]
    axes = Figure().subplots()
    assert models.plots.pathways(models.Trial.read(path, switch_time="switch_time"), axes) is axes
    axes.figure.savefig(tmp_path / "plot.png")  # as mathematics, the label would not parse


def test_the_extrapolation_plot_counts_death_as_competing():
    frame = small_frame(dropout=0.0)
    states = control_states(models.additive(trial_of(frame)).follow_up)
    control = frame[frame["arm"] == "control"]
    staying = control["switch_time"].isna()
    close(
        states.iloc[-1],
        [
            (staying & (control["event"] == 0)).mean(),
            1 - staying.mean(),
            (staying & (control["event"] == 1)).mean(),
        ],
    )


def test_help_shows_examples_without_importing_jax_or_numpy():
    result = python("-X", "importtime", "-m", "eqsolve", "analyze", "--help")
    assert "Examples:" in result.stdout
    assert " jax\n" not in result.stderr
    assert " numpy\n" not in result.stderr
    assert " pandas\n" not in result.stderr


@pytest.mark.slow
def test_a_plain_table_imports_no_library_that_it_does_not_use():
    flags = ["--switch-time", "switch_time", "--methods", "treatment-policy"]
    result = python("-X", "importtime", "-m", "eqsolve", "analyze", OWN / "crossover.csv", *flags)
    imported = {line.rpartition(" ")[2] for line in result.stderr.splitlines()}
    unused = {"matplotlib", "jinja2", "openpyxl", "pyreadstat", "formulaic", "optax", "rich", "scipy.stats"}
    assert "jax" in imported
    assert not imported & unused


@pytest.mark.slow
def test_a_damaged_or_unusable_cache_is_harmless(tmp_path):
    def run(cache, said="Compiling (later runs are quicker)..."):
        flags = ["--switch-time", "switch_time", "--methods", "treatment-policy", "--json"]
        result = python(
            "-m",
            "eqsolve",
            "analyze",
            OWN / "crossover.csv",
            *flags,
            env=os.environ | {"XDG_CACHE_HOME": str(cache)},
            cwd=OWN,
        )
        lines = result.stderr.splitlines()
        assert said in lines
        assert all(re.fullmatch(r"[A-Z][a-z ]+\.\.\.", line) for line in lines if line != said)
        close(
            json.loads(result.stdout)["results"][0]["beta"],
            expected("crossover.csv")["treatment_policy"]["beta"],
        )

    run(tmp_path)
    entries = list(tmp_path.glob("eqsolve/programs/*.program"))
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    run(tmp_path)
    assert all(entry.read_bytes() != b"damaged" for entry in entries)
    run(entries[0], said="Compiling...")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert list(eq.progress(range(3), "Working")) == [0, 1, 2]
    shown = capsys.readouterr()
    assert ("Working" in shown.err) == terminal
    assert shown.out == ""


def test_the_flags_that_choose_rows(tmp_path):
    frame = small_frame().assign(
        ITTFL=lambda frame: np.where(frame.index < 5, "N", "Y"), region=["NA", "EU", "AS"] * 40
    )
    frame["arm"] = frame["arm"].astype(str).mask(frame.index >= 110, "third")
    frame.assign(switch_time=frame["switch_time"].astype(object).fillna("never")).to_csv(
        tmp_path / "t.csv", index=False
    )
    flags = "--experimental experimental --subset ITTFL=Y --subset region=NA,EU --missing . --switch-control-only"
    parts = ["analyze", tmp_path / "t.csv", flags, "--switch-time switch_time --no-switch never"]
    found = json.loads(command(*parts, "--methods treatment-policy --json").stdout)["trial"]
    kept = frame.iloc[5:110].query("region != 'AS'").groupby("arm")["switch_time"]
    assert [arm["patients"] for arm in found] == kept.size().tolist()
    assert [arm["switched"] for arm in found] == [kept.count()["control"], 0]
    assert "had no control patient switched" in command(*parts, "--methods sncstm-unadjusted").stdout
    assert "such as ITTFL=Y" in command(*parts, "--subset ITTFL", status=2).output


@pytest.mark.parametrize("name", ["trial.csv", "results.csv", "ying_cumulative_effect.csv"])
def test_the_csv_folder_replaces_only_its_own_files(name, small, tmp_path):
    folder = tmp_path / "tables"
    parts = [*small, "--methods ying --csv-folder", folder]
    command(*parts)
    command(*parts)
    (folder / name).write_text("arm,patients\nmine,1\n")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert f"{name} is not a table that eqsolve wrote" in command(*parts, "--horizon 300", status=2).output
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
def test_hazard_ratios(tmp_path):
    days_frame().assign(cut_off=900).to_csv(tmp_path / "t.csv", index=False)
    flags = "--switch-time switch_time --censor-time cut_off --covariates refractory,lines,male,age --hazard-ratios"
    parts = ["analyze", tmp_path / "t.csv", flags, "--methods treatment-policy,rpsftm,msm"]
    outputs = ["--csv-folder", tmp_path / "tables", "--csv", tmp_path / "all.csv", "--json"]
    document = json.loads(command(*parts, *outputs).stdout, parse_constant=pytest.fail)
    policy, rpsftm, msm = document["hazard_ratios"]
    close([policy["hr"], rpsftm["hr"], *rpsftm["psi_ci"]["both"]], [0.628833, 0.588286, -0.846557, -0.107832], 1e-5)
    assert (msm["status"], msm["hr"]) == ("skipped", None)
    assert len(document["results"]) == 2
    assert pd.read_csv(tmp_path / "tables" / "hr_rpsftm_data.csv")["event"].sum() == 77 + 70
    close(pd.read_csv(tmp_path / "all.csv")["hr"][2:4], [policy["hr"], rpsftm["hr"]])
    assert "0.59 0.41 to 0.84" in " ".join(command(*parts).stdout.split())


def test_an_option_of_the_hazard_ratios_needs_them():
    assert "Add --hazard-ratios" in command("demo --bootstrap 10", status=2).output
