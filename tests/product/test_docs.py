"""Every example in the README, the docs and examples/ runs."""

import json
import re
import runpy

import extrapolation_study
import hazard_ratio_study
import manual
import numpy as np
import pandas as pd
import pytest
import simulation_tables
import worlds_page
from eqsolve.models import regression
from eqsolve.models.cli import plan
from support import ROOT, close

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_page(page):
    """If an output has rightly changed, run scripts/manual.py."""
    assert not manual.differing_lines(page.read_text(), manual.with_outputs(page))


def test_an_outdated_output_is_noticed():
    assert not manual.differing_lines("se  0.1234 of 30, 2.5e-04", "se 0.1235 of 30, 2.6e-04")
    for now in ["se 0.1237 of 30", "se 0.1234 of 31", "sd 0.1234 of 30", "se 0.1234 of 30\nmore"]:
        assert manual.differing_lines("se 0.1234 of 30", now)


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
