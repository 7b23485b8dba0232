"""Everything is fitted before anything is rendered, and only what the outputs need."""

import json

import pytest
from eqsolve.models.dossier.dossier import Outputs, dossier_of
from eqsolve.models.dossier.headline import headline_of
from eqsolve.models.dossier.recipe import recipe_of
from eqsolve.models.report import csv_writer
from eqsolve.models.report.content import content_of
from eqsolve.models.report.html_writer import to_html
from eqsolve.models.report.json_writer import to_json
from eqsolve.models.report.text_writer import to_text
from eqsolve.models.report.words import answer_section
from eqsolve.models.report.words.command_user import CommandUser
from eqsolve.models.switching.api.tables import table_of
from matplotlib.figure import Figure
from support import early_frame, trial_of

from eqsolve import models
from eqsolve._runtime import code

pytestmark = pytest.mark.usefixtures("quiet")
COVARIATES = ["refractory", "age"]


@pytest.fixture
def both():
    trial = trial_of(early_frame())
    return models.compare(trial, COVARIATES), models.hazard_ratios(trial, COVARIATES, methods="as-treated")


def test_rendering_runs_no_compiled_code(both, monkeypatch):
    table, ratios = map(table_of, both)
    dossier = dossier_of(headline_of(table), ratios, Outputs(json=True, every_table=True, report=True))
    monkeypatch.setattr(code.Code, "__init__", lambda *_: pytest.fail("The engine was called."))
    recipe, reader = recipe_of(table, ratios, "report.html"), CommandUser()
    first = to_json(dossier, recipe, reader)
    assert "not shown" not in to_html(content_of(dossier, recipe, reader))
    assert "sncstm" in to_text(dossier, recipe, reader)
    assert "sncstm_survival" in csv_writer.every_table(dossier, reader)
    assert to_json(dossier, recipe, reader) == first
    assert json.loads(first)["hazard_ratios"][0]["hr"] > 0
    with pytest.raises(pytest.fail.Exception):
        both[0]["sncstm"].restricted_mean(100)


def test_a_report_or_a_plot_changes_no_result(both, tmp_path):
    comparison, ratios = both
    before = comparison.summary()
    models.write_report(comparison, tmp_path / "report.html", hazard_ratios=ratios)
    models.plots.survival(comparison["sncstm"], Figure().subplots())
    assert comparison.summary().equals(before)
    assert "would rise" in (tmp_path / "report.html").read_text()
    assert "would rise" not in " ".join(before["notes"])


def test_a_report_from_python_says_which_table_had_an_option(both):
    ratios = models.hazard_ratios(both[0].trial, methods="as-treated", ties="breslow")
    dossier = dossier_of(headline_of(table_of(both[0])), table_of(ratios), Outputs())
    covariates, ties = answer_section.reach_of_options(dossier, CommandUser())
    assert "hazard ratio" not in covariates
    assert ties == "--ties applies only to the hazard ratio."


def test_the_text_needs_one_second_fit_and_no_curve(both):
    dossier = dossier_of(headline_of(table_of(both[0])), table_of(both[1]), Outputs())
    assert list(dossier.in_full.refit.rows) == ["sncstm"]
    assert dossier.page is None
    rows = [row for table in dossier.tables for row in table.every_row()]
    assert not any(row.detail or row.fit for row in rows)
    assert not dossier.ratios.rows["as-treated"].tables
