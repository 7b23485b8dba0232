"""The corrected curves, the three models and the checks' findings, as the first page has them."""

import dataclasses

import numpy as np
import pytest
from eqsolve.models.dossier.dossier import Outputs, dossier_of
from eqsolve.models.dossier.headline import headline_of
from eqsolve.models.report.words import answer_section
from eqsolve.models.report.words.caveats import caveats_from_checks
from eqsolve.models.switching.api.tables import table_of
from matplotlib.figure import Figure
from support import close, early_frame, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
COVARIATES = ["refractory", "age"]


def dossier(frame, methods="sncstm", report=True, ratios=None, **options):
    trial = trial_of(frame, censor_time="censor_time")
    table = table_of(models.compare(trial, COVARIATES, methods=methods, **options))
    ratios = ratios and table_of(models.hazard_ratios(trial, COVARIATES, methods=ratios, bootstrap=0))
    return dossier_of(headline_of(table), ratios, Outputs(report=report))


@pytest.mark.slow
def test_the_three_rows_are_three_fits_to_the_supported_time():
    frame = small_frame()
    headline = dossier(frame).in_full
    knot = frame.query("event == 1 and time <= @headline.time")["time"].median()
    differences = []
    changes = [{}, {"effect": models.Piecewise([knot])}, {"switcher_gain": "relative"}]
    for model, change in zip(headline.models, changes, strict=True):
        fit = models.sncstm(trial_of(frame), COVARIATES, horizon=headline.time, **change)
        wanted = models.adjusted_survival(fit, headline.time).loc["survival"]
        close(list(model.survival.as_shown().values()), wanted)
        differences.append(100 * wanted.loc["difference", "estimate"].item())
    assert headline.corrected.survival == headline.models[0].survival
    assert f"from {min(differences):.1f} to {max(differences):.1f} points" in answer_section.range_of_models(headline)
    assert f"died {fit.switcher_risk:.1f} times as fast" in " ".join(answer_section.reading(headline))
    assert "It takes the effect to be constant." in answer_section.reading(headline)[0]
    relative = dossier(frame, switcher_gain="relative").in_full
    close([model.survival for model in relative.models], [model.survival for model in headline.models])
    titles = [row[0] for row in answer_section.row_groups(relative)[2].rows]
    assert titles[0] == "A constant effect, equal gain"
    assert titles[2].endswith("(as above)")


def test_the_terminal_has_the_alternative_models_only_with_the_sensitivity_analysis():
    plain, swept = (dossier(small_frame(), report=not wanted, sensitivity=wanted).headline for wanted in (False, True))
    assert [len(answer_section.row_groups(one)) for one in (plain, swept)] == [2, 3]
    assert not answer_section.range_of_models(plain)


def test_without_switches_it_is_the_trial_as_randomised_and_a_row_says_why_it_is_empty():
    headline = dossier(small_frame().assign(switch_time=np.nan)).in_full
    for quantity, contrast in headline.corrected.contrasts().items():
        close(contrast, headline.as_randomised.contrasts()[quantity], 1e-9)
    _, reason = answer_section.row_groups(headline)[2].rows[2]
    assert reason.startswith("No result. The relative gain needs")
    assert "switcher" not in reason.partition("death,")[2]
    assert "two models" in answer_section.range_of_models(headline)
    assert "as fast" not in " ".join(answer_section.reading(headline))


def test_no_curve_rises_at_the_supported_time():
    found = dossier(early_frame())
    for name in ("without_switching", "by_the_paper"):
        curves = found.page.figures[name]
        for early, late in zip(curves.supported, curves.beyond, strict=True):
            assert early.index[-1] == late.index[0] == found.headline.time < late.index[-1]
            close(late.iloc[0], early.iloc[-1])
            assert early.is_monotonic_decreasing
            assert late.is_monotonic_decreasing


@pytest.mark.parametrize(
    ("risk", "words"),
    [(1.6, "the effect larger"), (1.1, "about an equal share"), (0.5, "the effect smaller"), (None, "Too few")],
)
def test_what_follows_from_the_switchers_risk(risk, words):
    headline = dossier(small_frame(), report=False).headline
    assert words in answer_section.reading(dataclasses.replace(headline, switcher_risk=risk))[1]


def test_a_trial_that_suits_the_model_has_no_findings():
    assert not caveats_from_checks(dossier(small_frame(dropout=6e-4), ["sncstm", "ying", "rpsftm"], ratios=["rpsftm"]))


@pytest.mark.slow
def test_dropout_after_progression_is_found_unless_it_is_weighted_for():
    frame = small_frame(dropout=6e-4, dropout_after_progression=5e-3)
    (finding,) = caveats_from_checks(dossier(frame, report=False))
    assert finding.startswith("Dropout depends on")
    assert "dropout_weights" in finding
    assert not caveats_from_checks(dossier(frame, report=False, dropout_weights=True))


def test_dropout_that_only_ever_follows_progression_is_found():
    found = dossier(small_frame(dropout=0.0, dropout_after_progression=5e-3), report=False)
    assert np.isinf(found.headline.dropout.model.loc[["control arm", "progression"], "estimate"]).all()
    assert "on the arm (p < 0.0001) and on progression" in caveats_from_checks(found)[0]


def test_an_effect_that_ends_is_found():
    (finding,) = caveats_from_checks(
        dossier(small_frame(beta=lambda t: 8e-3 * np.minimum(t, 90), experimental_switching=0.0))
    )
    assert "reject a constant effect" in finding
    assert "by two pieces" in finding
    assert "by the recursion" in finding


def test_sound_methods_that_disagree_are_found():
    found = dossier(small_frame(), report=False, ratios=["rpsftm", "per-protocol"])

    def with_harm(method, p):
        row = found.ratios.rows[method]
        rows = {method: dataclasses.replace(row, warnings=[], estimate=row.estimate._replace(ratio=1.5, p=p))}
        return caveats_from_checks(dataclasses.replace(found, ratios=dataclasses.replace(found.ratios, rows=rows)))

    (finding,) = with_harm("rpsftm", 0.3)
    assert "SNCSTM (survival ratio" in finding
    assert "RPSFTM (hazard ratio 1.5" in finding
    assert not with_harm("rpsftm", 0.9)
    assert not with_harm("per-protocol", 0.001)


@pytest.fixture(scope="module")
def table():
    with eq.collect_warnings([]):
        return models.compare(trial_of(small_frame(experimental_switching=0.0)), COVARIATES, methods="sncstm")


def test_figures_name_methods_in_words(table):
    labels = [one.get_text() for one in models.plots.forest(table, Figure().subplots()).get_yticklabels()]
    assert labels == ["SNCSTM, doubly robust"]


def test_a_methods_curve_falls_between_distant_deaths(table):
    lines = {one.get_label(): one for one in models.plots.survival_by_method(table, Figure().subplots()).lines}
    times, drawn = lines["SNCSTM, doubly robust"].get_data()
    on_experimental = models.kaplan_meier(table.trial.frame.query("arm == 'experimental'"), times=times)["survival"]
    close(drawn, on_experimental * np.exp(-table["sncstm"].beta * times))
    assert np.diff(times).max() < 3
