"""Every example in the README, the docs, the docstrings and examples/ runs, and prints what is shown."""

import doctest
import re
import runpy

import excerpts
import jax
import manual
import numpy as np
import pandas as pd
import pytest
import simulation_page
from eqsolve.models import regression
from eqsolve.models.switching.catalogue import plan_tables
from support import ROOT, close
from surface import PACKAGES

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
QUICK_PAGES = ["install.md", "tutorial.md", "guards.md", "compiling.md", "development.md"]
PUBLIC = {f"{prefix}.{name}": getattr(one, name) for prefix, one in PACKAGES.items() for name in one.__all__}
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__]


def slow_unless(is_quick, *values, **options):
    return pytest.param(*values, marks=[] if is_quick else [pytest.mark.slow], **options)


@pytest.mark.parametrize("page", [slow_unless(page.name in QUICK_PAGES, page, id=page.name) for page in manual.PAGES])
def test_page(page):
    """If an output has rightly changed, run scripts/manual.py."""
    assert not excerpts.differing_lines(page.read_text(), manual.with_outputs(page))


class UpToRounding(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return not excerpts.differing_lines(want, got)


@pytest.mark.parametrize("name", [slow_unless(name.startswith("eq."), name) for name in WITH_EXAMPLES])
def test_the_example_in_a_docstring(name):
    imported = {"jax": jax, "jnp": jax.numpy, "np": np, "eq": eq, "models": models}
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, imported, name, None, 0)
    failed, attempted = doctest.DocTestRunner(UpToRounding(), verbose=False).run(examples)
    assert attempted
    assert not failed


def test_the_main_functions_have_an_example():
    engine = "equation total stack solve estimate root statistic evaluate delta bootstrap resample study"
    trials = "Trial compare sncstm ying ipcw rpsftm hazard_ratio hazard_ratios adjusted_survival extrapolate"
    assert {f"eq.{name}" for name in engine.split()} | {f"models.{name}" for name in trials.split()} <= {*WITH_EXAMPLES}


def test_an_outdated_output_is_noticed():
    assert not excerpts.differing_lines("se  0.1234 of 30, 2.5e-04", "se 0.1235 of 30, 2.6e-04")
    for now in ["se 0.1237 of 30", "se -0.1234 of 30", "se 0.1234 of 31", "sd 0.1234 of 30", "se 0.1234 of 30\nmore"]:
        assert excerpts.differing_lines("se 0.1234 of 30", now)


def test_every_cut_of_an_output_is_marked():
    output = "a 1\nb 2\nc 3\nd 4\ne 5\n"
    assert excerpts.excerpt(output, "") == excerpts.excerpt(output, "a 1\n") == output
    assert excerpts.excerpt(output, "b 9\nold\n…\n") == "…\nb 2\nc 3\n…\n"
    assert excerpts.excerpt(output, "…\na\n…\ne\n…\n") == "a 1\n…\ne 5\n"
    with pytest.raises(LookupError, match="No line starts like 'f 6'"):
        excerpts.excerpt(output, "…\nf 6\n")


def test_a_figure_that_a_page_does_not_show_is_noticed(tmp_path):
    (page := tmp_path / "page.md").write_text("```python\nimport matplotlib.pyplot as plt\nplt.plot([1])\n```\n")
    with pytest.raises(AssertionError, match="needs a picture"):
        manual.with_outputs(page)


def test_the_page_on_plans_lists_each_methods_keys():
    rows = re.findall(r"^\| (`\[.*?) \| (.*) \|$", (ROOT / "docs" / "plan.md").read_text(), re.MULTILINE)
    listed = {
        name: set(re.findall(r"`(.*?)`", keys)) for names, keys in rows for name in re.findall(r"\[(.*?)\]", names)
    }
    listed["sncstm"] |= listed["sncstm-unadjusted"]
    assert listed == {name: {one.key for one in own} for name, own in plan_tables().methods.items() if own}


def test_the_trial_example(capsys):
    fit = runpy.run_path(str(ROOT / "examples" / "switching_trial.py"))["fit"]
    assert fit.ci[0] < 2.5e-4 < fit.ci[1]
    assert "ipcw-baseline" in capsys.readouterr().out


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
    assert np.abs(estimate - 200) < 3 * se < 400
    assert len(path.read_text().splitlines()) < 15


def test_the_simulation_page_shows_the_stored_results():
    assert simulation_page.page() == simulation_page.PAGE.read_text()
