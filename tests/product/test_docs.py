"""Every example in the README, the docs and examples/ runs."""

import json
import re
import runpy
import shlex
import shutil

import extrapolation_study
import hazard_ratio_study
import numpy as np
import pandas as pd
import pytest
import simulation_tables
import worlds_page
from eqsolve.models import regression
from eqsolve.models.cli import plan
from eqsolve.models.cli.main import app
from support import OWN, ROOT, close
from typer.testing import CliRunner

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if re.search("```(python|console)", page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    """Python blocks share one namespace. In a console block, any lines after the command must be in its output."""
    monkeypatch.chdir(tmp_path)
    models.simulate().frame.to_csv("trial.csv", index=False)
    for source in (OWN / "adsl.csv", OWN / "adtte.csv", ROOT / "examples" / "waning_effect.py"):
        shutil.copy(source, tmp_path)
    namespace = {}
    for kind, block in re.findall(r"```(python|console|toml)\n(.*?)```", page.read_text(), re.DOTALL):
        if kind == "toml":  # its first line is a comment that names it
            (tmp_path / block.splitlines()[0].removeprefix("# ")).write_text(block)
            continue
        if kind == "python":
            exec(compile(block, page.name, "exec"), namespace)
            continue
        for session in re.split(r"^\$ eqsolve ", block.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
            arguments, *shown = session.splitlines()
            result = CliRunner().invoke(app, shlex.split(arguments), catch_exceptions=False)
            assert result.exit_code == 0, result.output
            assert set(shown) <= set(result.stdout.splitlines())


def test_the_page_on_plans_lists_each_methods_keys():
    rows = re.findall(r"^\| (`\[.*?) \| (.*) \|$", (ROOT / "docs" / "plan.md").read_text(), re.MULTILINE)
    listed = {
        name: set(re.findall(r"`(.*?)`", keys)) for names, keys in rows for name in re.findall(r"\[(.*?)\]", names)
    }
    listed["sncstm"] |= listed["sncstm-unadjusted"]
    assert listed == {name: {one.key for one in own} for name, own in plan._own_options().items() if own}


def test_the_trial_example(capsys):
    fit = runpy.run_path(str(ROOT / "examples" / "switching_trial.py"))["fit"]
    assert fit.ci[0] < 2.5e-4 < fit.ci[1] and "ipcw-baseline" in capsys.readouterr().out


def test_aipw_in_under_twenty_lines():
    path = ROOT / "examples" / "own_equation.py"
    example = runpy.run_path(str(path))
    frame = pd.DataFrame({"y": example["data"]["y"], "a": example["a"], "w": example["w"]})
    built_in = regression.aipw(frame, "y ~ a * w", "a ~ w")
    close([example["fit"].params, example["fit"].se], [built_in.params[0], built_in.se[0]])
    assert len([line for line in path.read_text().splitlines() if line]) < 20


def test_a_new_effect_in_under_fifteen_lines(capsys):
    path = ROOT / "examples" / "waning_effect.py"
    runpy.run_path(str(path), run_name="__main__")
    estimate, se = map(float, re.search(r"half-life +(\S+) +(\S+)", capsys.readouterr().out).groups())
    assert np.abs(estimate - 200) < 3 * se < 400 and len(path.read_text().splitlines()) < 15


def test_the_simulation_page_shows_the_stored_results():
    results = json.loads(simulation_tables.RESULTS.read_text())
    assert simulation_tables.PAGE.read_text().endswith(simulation_tables.tables(results) + "\n")


def test_the_page_on_the_worlds_shows_the_stored_results():
    results = json.loads(worlds_page.RESULTS.read_text())
    assert worlds_page.page(results) == worlds_page.PAGE.read_text()


def test_the_page_on_extrapolation_shows_the_stored_results():
    results = json.loads(extrapolation_study.RESULTS.read_text())
    assert extrapolation_study.PAGE.read_text().endswith(extrapolation_study.table(results))


def test_the_hazard_ratio_study_shows_the_stored_results():
    results = json.loads(hazard_ratio_study.RESULTS.read_text())
    assert hazard_ratio_study.PAGE.read_text().endswith(hazard_ratio_study.tables(results))
