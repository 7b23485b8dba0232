import hashlib
import html
import json
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.options.declared import OPTIONS
from eqsolve.models.options.given import PlainOptions
from eqsolve.models.options.option import Kind, Use
from eqsolve.models.options.options_to_plan import plan_text
from eqsolve.models.options.plan_to_options import read_plan
from eqsolve.models.options.values_as_text import command_line
from eqsolve.models.switching.catalogue import plan_tables
from support import (
    COVARIATES,
    ROOT,
    close,
    days_frame,
    expected,
    path_of,
    prompt_frame,
    prompt_trial,
    small_frame,
    trial_of,
)
from typer.testing import CliRunner

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
START = 'version = 1\nfile = "../trial.csv"\nswitch-time = "switch_time"\n'
QUICK = START + 'methods = ["treatment-policy"]\n'


def run(*words, status=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def document(*words):
    return json.loads(run(*words, "--json").stdout)


def said(result):
    return " ".join(result.output.split())


@pytest.fixture
def plan(tmp_path, monkeypatch):
    """Writes a plan, in another folder than the trial's and than the working one, and gives the command's words."""
    small_frame().to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "plans").mkdir()
    monkeypatch.chdir(tmp_path)

    def written(text, encoding="utf-8"):
        Path("plans/plan.toml").write_bytes(text.encode(encoding))
        return ["analyze", "--plan", "plans/plan.toml"]

    return written


@pytest.mark.slow
def test_the_plan_of_version_1_gives_what_python_does():
    found = document("analyze", "--plan", ROOT / "tests" / "plans" / "version-1.toml")
    policy, sncstm, ipcw, rpsftm = found["results"]
    trial = models.Trial(days_frame(), switch_time="switch_time", progression_time="progression_time")
    close(sncstm["beta"], expected("crossover_days.csv")["full"]["one_step"], 1e-4)
    close(policy["ci"], models.additive(trial, level=0.9).ci, 1e-9)
    close(ipcw["ci"], models.ipcw(trial, COVARIATES, adjust=False, level=0.9).ci, 1e-9)
    own = {"exposure": "treatment-group", "search": (-1.5, 1.5), "recensor": False, "level": 0.9}
    close(rpsftm["psi_ci"], models.rpsftm(trial, **own).ci, 1e-9)
    close(found["hazard_ratios"][1]["ci"], models.hazard_ratio(trial, "rpsftm", COVARIATES, bootstrap=0, **own).ci)
    assert found["level"] == 0.9
    assert found["plan"]["overrides"] == []


def test_shiva_from_a_dozen_lines(tmp_path):
    lines = ["version = 1", f"file = '{path_of('shiva.csv')}'", 'arm = "bras.f"', 'control = "CT"']
    lines += ['switch-time = "dco"', 'progression-time = "dpd"', 'censor-time = "dcut"', 'time-unit = "days"']
    lines += ['covariates = ["agerand", "sex.f", "tt_Lnum", "rmh_alea.c", "pathway.f"]', 'methods = ["sncstm"]']
    (tmp_path / "plan.toml").write_text("\n".join(lines))
    found = document("analyze", "--plan", tmp_path / "plan.toml")
    close(found["results"][0]["ci"], expected("shiva.csv")["whole_follow_up"]["full"]["ci"], 1e-4)
    assert "survival to 259 days would be 0.96 times as likely" in found["headline"]["text"]


@pytest.mark.slow
def test_each_methods_own_options_reach_it_and_no_other(plan):
    prompt_frame().to_csv("trial.csv", index=False)
    text = """
        progression-time = "progression_time"
        censor-time = "censor_time"
        covariates = ["age", "refractory"]
        methods = ["rpsftm", "ipe", "two-stage", "ipcw-logistic", "msm"]
        hazard-ratios = true
        strata = ["site"]
        bootstrap = 0
        [rpsftm]
        exposure = "treatment-group"
        [two-stage]
        from-switch = true
        offset = 0
        [msm]
        stabilised = false
    """
    found, trial = document(*plan(START + text)), prompt_trial(prompt_frame())
    own = {"rpsftm": {"exposure": "treatment-group"}, "two-stage": {"from_switch": True, "offset": 0}}
    own["msm"] = {"stabilised": False}

    def ratio(method, **options):
        return models.hazard_ratio(trial, method, ["age", "refractory"], "site", bootstrap=0, **options)

    for row in found["hazard_ratios"]:
        method = row["method"]
        close(row["hr"], ratio(method, **own.get(method, {})).hr, 1e-9)
        assert method not in own or abs(row["hr"] - ratio(method).hr) > 1e-4
        assert ("exposure" in row["options_used"]) == (method == "rpsftm")
    # The name is on both scales, and without strata both have one ψ.
    alone = models.hazard_ratio(trial, "rpsftm", bootstrap=0, exposure="treatment-group")
    close(found["results"][0]["psi"], alone.psi["both"], 0, 0.01)
    assert abs(found["results"][0]["psi"] - models.rpsftm(trial).psi) > 0.02


def test_flags_override_it_and_every_output_says_where(plan):
    text = 'horizon = 600\nsensitivity = true\ncovariates = ["male"]\nmethods = ["sncstm"]\n'
    words = plan(START + text + '[sncstm]\nvariance = "plug-in"\n')
    flags = ["--horizon", "720", "--no-sensitivity", "--formula", "refractory + age", "--variance", "full"]
    flags += ["--level", "0.9", "--switch-time", "switch_time", "--seed", "0", "trial.csv"]
    found = document(*words, *flags, "--report", "report.html")
    trial = models.Trial(small_frame(), switch_time="switch_time")
    close(found["results"][0]["ci"], models.sncstm(trial, ["refractory", "age"], horizon=720, level=0.9).ci, 1e-9)
    assert {one["flag"]: one["replaces"] for one in found["plan"]["overrides"]} == {
        "--formula 'refractory + age'": ['covariates = ["male"]'],
        "--horizon 720": ["horizon = 600"],
        "--level 0.9": [],
        "--variance full": ['variance = "plug-in" in [sncstm]'],
        "--no-sensitivity": ["sensitivity = true"],
    }
    page = html.unescape(Path("report.html").read_text())
    for output in (said(run(*words, *flags)), page.partition("<nav")[0], page.partition('id="repeat"')[2]):
        assert "--horizon 720 in place of horizon = 600" in output
        assert "--level 0.9 is not in the plan" in output
    plan_file = Path("plans/plan.toml")
    assert plan_file.read_text() in page
    assert hashlib.sha256(plan_file.read_bytes()).hexdigest() in page


def test_without_flags_it_is_followed(plan):
    assert run(*plan(QUICK), "--csv", "out.csv").stdout.startswith("This analysis follows the plan plans/plan.toml")


@pytest.mark.parametrize("flags", [["--no-hazard-ratios"], ["--methods", "treatment-policy", "--no-hazard-ratios"]])
def test_what_a_flag_leaves_without_a_method_is_dropped_with_a_note(flags, plan):
    small_frame().assign(bmi=np.where(np.arange(120) < 9, np.nan, 25.0)).to_csv("trial.csv", index=False)
    text = 'complete-cases = true\nhazard-ratios = true\nstrata = ["male"]\nswitcher-gain = 0.5\n'
    text += 'methods = ["treatment-policy", "ipe", "two-stage"]\n[two-stage]\nfirst-stage = ["bmi"]\n'
    found = document(*plan(START + text), *flags, "--write-plan", "again.toml")
    notes = " ".join(found["warnings"])
    assert all(part in notes for part in ("`strata`", "`switcher-gain`", "`first-stage` in [two-stage]"))
    assert ("ipe, two-stage" in notes) == ("--methods" not in flags)
    assert sum(arm["patients"] for arm in found["trial"]) == 120
    again = document("analyze", "--plan", "again.toml")
    assert again["results"][0]["beta"] == found["results"][0]["beta"]
    assert again["warnings"] == []


def test_a_flag_leaves_alone_the_table_of_a_method_that_it_does_not_reach(plan):
    words = plan(START + 'methods = ["ying"]\n[ying]\ncovariates = ["age"]\n')
    found = document(*words, "--covariates", "male")
    close(found["results"][0]["beta"], models.ying(trial_of(small_frame()), ["age"]).beta, 1e-9)
    assert found["plan"]["overrides"] == [{"flag": "--covariates male", "replaces": []}]
    assert "No chosen method uses --covariates" in found["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "note"),
    [
        (QUICK + 'formula = "age"', "No chosen method uses `formula`, so it changes nothing"),
        (QUICK + 'covariates = ["age"]\ncomplete-cases = true', "so it only chooses the complete cases"),
        (QUICK + "times = [100]", "No method gave curves, so `times` adds none"),
        (QUICK + "knots = [400]\ntimes = [100]", "`knots` extends sncstm, which was added"),
        (START + 'methods = ["sncstm"]\nhazard = "none"\nhazard-covariates = ["age"]', "uses `hazard-covariates`"),
    ],
)
def test_an_option_that_does_less_or_more_than_it_seems_gets_a_note(text, note, plan):
    found = document(*plan(text))
    assert [note in one for one in found["warnings"]] == [True]


def test_one_method_can_do_without_the_general_time_weights(plan):
    text = 'methods = ["sncstm", "sncstm-unadjusted"]\ntime-weights = "contrast"\n[sncstm]\ntime-weights = "none"'
    plain, weighted = document(*plan(START + text))["results"]
    close(plain["beta"], models.sncstm(trial_of(small_frame())).beta, 1e-9)
    assert abs(weighted["beta"] / plain["beta"] - 1) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("command", [["analyze", "trial.csv", "--switch-time", "switch_time"], ["demo"]])
def test_the_written_plan_repeats_the_run_from_another_folder(command, plan, monkeypatch):
    flags = ["--methods", "treatment-policy", "--horizon", "720.5", "--as-published", "--level", "0.99"]
    first = document(*command, *flags, "--write-plan", "plans/as run.toml", "--report", "report.html")
    written, page = Path("plans/as run.toml").read_bytes(), html.unescape(Path("report.html").read_text())
    assert written.decode() in page
    assert hashlib.sha256(written).hexdigest() in page
    assert "report" not in tomllib.loads(written.decode())
    monkeypatch.chdir("plans")
    again = document(command[0], "--plan", "as run.toml")
    assert again.pop("plan")["sha256"] == hashlib.sha256(written).hexdigest()
    assert again == first


def test_a_written_plan_says_which_code_it_lacks(plan):
    Path("learner.py").write_text("def none(x, time, event, new_x, times): ...")
    result = run(*plan(QUICK), "--learner", "learner.py:none", "--write-plan", "again.toml")
    assert "without --learner learner.py:none" in result.stderr
    assert "uses --learner" in result.stdout
    text = Path("again.toml").read_text()
    assert "--learner learner.py:none" in text
    assert "learner" not in tomllib.loads(text)


@pytest.mark.parametrize("flag", ["--write-plan", "--report", "--csv"])
def test_no_output_replaces_the_plan(flag, plan):
    assert "never overwritten" in run(*plan(QUICK), flag, "plans/plan.toml", status=2).stderr
    assert Path("plans/plan.toml").read_text() == QUICK


def random_value(option, random):
    def text():
        return "".join(random.choice(list("ab é中\"'\\#,[]{}\x7f"), 5)).strip().join("xy")

    return {
        Kind.SWITCH: bool(random.integers(2)),
        Kind.NUMBER: float(random.choice([1e-7, 0.1 + 0.2, 300.0, 1e22, -2.5])),
        Kind.COUNT: int(random.integers(10**6)),
        Kind.NAMES: [text(), text()],
        Kind.CELLS: [text()][: random.integers(2)],
        Kind.NUMBERS: [300.0, float(random.normal())],
        Kind.SUBSET: {text(): [text(), "1"]},
        Kind.PATH: Path("data") / text().replace("\x7f", ""),
    }.get(option.kind, text())


@pytest.mark.parametrize("seed", range(20))
def test_every_option_comes_back_from_its_plan_and_from_its_flag(seed, plan, monkeypatch):
    random, uses = np.random.default_rng(seed), (Use.READING, Use.TABLE, Use.METHODS)
    values = {name: random_value(option, random) for name, option in OPTIONS.items() if option.use in uses}
    own = {"two-stage": {name: random_value(OPTIONS[name], random) for name in ("first_stage", "offset")}}
    plan(plan_text(PlainOptions(values, own), "plans/plan.toml").text)
    read = read_plan(Path("plans/plan.toml"), plan_tables(), reads_file=True).options
    paths = {name: read.values[name].resolve().relative_to(Path.cwd()) for name in ("file", "adsl", "long")}
    assert read.values | paths == values
    assert read.own == own

    flags = []
    monkeypatch.setattr("eqsolve.models.cli.run.options_to_run", lambda _, given, plan: flags.append(given) or 1 / 0)
    CliRunner().invoke(app, shlex.split(command_line("analyze", values).replace(" \\\n", " "))[1:])
    assert flags == [values]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_plan_that_notepad_saved_reads_the_same(encoding, plan):
    plain = read_plan(Path(plan(QUICK + "# é\n")[-1]), plan_tables(), reads_file=True)
    saved = read_plan(Path(plan((QUICK + "# é\n").replace("\n", "\r\n"), encoding)[-1]), plan_tables(), reads_file=True)
    assert (saved.options, saved.source.text) == (plain.options, plain.source.text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (QUICK + 'progresion-time = "p"', "`progresion-time` is neither .* Did you mean `progression-time`"),
        (QUICK + 'censor_time = "c"', "Did you mean `censor-time`"),
        (QUICK + "no-recensor = true", "Write recensor = false"),
        (QUICK + '[rpsft]\nexposure = "switches"', "Did you mean `rpsftm`"),
        (QUICK + '[rpsftm]\nexposur = "switches"', r"`exposur` in \[rpsftm\] .* Did you mean `exposure`"),
        (QUICK + "[rpsftm]\nhorizon = 300", "move it above"),
        (QUICK + "[two-stage]\nsearch = [-1, 1]", "not an option of that method"),
        (QUICK + 'exposure = "switches"', r"below the line \[rpsftm\] or \[ipe\]"),
        (QUICK + "rpsftm = true", "list it in `methods`"),
        (QUICK + 'horizon = "300"', "`horizon` takes a number"),
        (QUICK + "horizon = true", "`horizon` takes a number.* not true"),
        (QUICK + 'sensitivity = "false"', "`sensitivity` takes true or false"),
        (QUICK + "seed = 1.5", "`seed` takes a whole number"),
        (QUICK + 'covariates = ["age", 3]', "`covariates` takes a list of names"),
        (QUICK + "knots = []", "`knots` takes a list of numbers"),
        (QUICK + "subset = { male = [] }", "`subset` takes columns"),
        (QUICK + 'report = "r.html"', "names no output.* --report"),
        (QUICK + "json = true", "names no output"),
        (QUICK + 'learner = "l.py:f"', "runs no code.* --learner"),
        (QUICK + '[sncstm]\neffect = "e.py:f"', "runs no code.* --effect"),
        (QUICK + "patients = 100", "for eqsolve demo"),
        (QUICK.replace("version = 1", "version = 2") + "new-key = 1", "`version` is 2.* Upgrade"),
        (QUICK.replace("version = 1", 'version = "1"'), "`version` must be"),
        (QUICK.replace("version = 1", ""), "no `version`"),
        (QUICK + "arm = arm\nseed = 1", "Line 5 reads: arm = arm"),
        (QUICK + "arm = “arm”", "straight quotes"),
        (QUICK + 'long = "C:\\Users\\me.csv"', "Line 5 .* write /"),
        (QUICK + 'long = "data\\table.csv"', "`long` .* write /"),
        (QUICK + 'switch-time = "other"', "Line 5 .* each key once"),
        (QUICK + 'covariates = ["age"', "Line 5 reads"),
        ("version = 1", "file is missing"),
        # Faults that show only later name the key too.
        (QUICK + "level = 95", "`level` must be a confidence level"),
        (QUICK + "horizon = -1", "`horizon` must be a positive time"),
        (QUICK + 'control = "drug"', "has no arm 'drug'.* with `control`"),
        (QUICK + 'strata = ["male"]', "`strata` is for the hazard ratios. Add `hazard-ratios`"),
        (START + '[rpsftm]\nexposure = "always"', r"In \[rpsftm\]: 'always' is not a known exposure"),
        (START + '[sncstm]\ncluster = "centre"', "no column 'centre'"),
        (START + '[rpsftm]\ndiscontinuation = "time"\n', r"In \[rpsftm\]: .*`discontinuation`"),
        (START + 'methods = "rpsftm"\n[rpsftm]\ndiscontinuation = "time"', r"In \[rpsftm\]: .* go together"),
        (START + "[two-stage]\noffset = -100", "`offset` must be a length of time of 0 or more"),
        (QUICK + 'hazard = "Cox PH"', "'cox', 'none' for `hazard`"),
        (START + "methods = []", "`methods` names no method"),
        (QUICK + 'long = "long.csv"', "`long` leads to plans/long.csv.* relative to the plan"),
        (QUICK + '[ipe]\nexposure = "switches"', r"No chosen method uses `exposure` in \[ipe\]"),
    ],
)
def test_a_fault_is_refused_with_its_key_or_line(text, words, plan):
    result = run(*plan(text), status=2)
    assert re.search(words, result.stderr), result.stderr
    assert result.stdout == ""


def test_a_flag_beside_a_plan_is_named_as_a_flag(plan):
    assert "--horizon must be a positive time" in run(*plan(QUICK), "--horizon", "-1", status=2).stderr


def test_a_plan_in_place_of_the_trial_is_recognised(plan):
    assert "Put --plan in front" in run("analyze", plan(QUICK)[-1], status=2).stderr


def test_a_folder_is_no_plan(plan):
    assert "cannot be read" in run("analyze", "--plan", "plans", status=2).stderr


def test_a_plan_in_another_encoding_is_refused_with_its_line(plan):
    assert "Line 5 is not UTF-8" in run(*plan(QUICK + "# é", "cp1252"), status=2).stderr
