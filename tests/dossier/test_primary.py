"""A primary analysis, a plan's variants and subgroups, and times in another unit, from the plan to every output."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.dossier.landmarks import round_times
from lifelines import CoxPHFitter, KaplanMeierFitter
from statsmodels.duration.survfunc import survdiff
from support import close, prompt_frame, prompt_trial, small_frame
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
MONTH = 30.4375
FRAME = prompt_frame()
FRAME["next"] = FRAME["progression_time"].where(FRAME["id"] % 5 == 0)
TRIAL = prompt_trial(FRAME)
START = """version = 1
file = "trial.csv"
switch-time = "switch_time"
progression-time = "progression_time"
censor-time = "censor_time"
time-unit = "days"
covariates = ["age"]
"""
RATIOS = START + 'strata = ["site"]\nbootstrap = 8\n'
PRIMARY = RATIOS + 'methods = ["treatment-policy", "two-stage"]\nprimary = "rpsftm"\ntimes = [180, 365]\n'
VARIANT = '[variant.not-recensored]\nmethod = "rpsftm"\nrecensor = false\n'
QUICK = START + 'methods = ["treatment-policy"]\n'


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("trial.csv", index=False)


def said(plan, *flags, status=0):
    Path("plan.toml").write_text(plan)
    result = CliRunner().invoke(app, ["analyze", "--plan", "plan.toml", *flags], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout if status == 0 else " ".join(result.stderr.split())


def document(plan, *flags):
    return json.loads(said(plan, "--json", *flags))


def ratios(found):
    return {row["method"]: row for row in found["hazard_ratios"]}


def alone(method, trial=TRIAL, covariates=("age",), strata="site", **options):
    return models.hazard_ratio(trial, method, list(covariates), strata, bootstrap=8, **options)


def report_text():
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", Path("r.html").read_text().partition("<body>")[2])).split())


def test_the_primary_method_runs_unnamed_and_is_the_methods_own_result():
    found = document(PRIMARY)
    wanted = alone("rpsftm")
    assert list(ratios(found)) == ["treatment-policy", "rpsftm", "two-stage"]
    close([found["primary"]["hr"], *found["primary"]["ci"]], [wanted.hr, *wanted.ci], 1e-9)
    figures = pd.DataFrame(found["primary"]["figures"]).query("quantity == 'survival'")
    close(figures["upper"], models.adjusted_survival(wanted, [180, 365]).loc["survival", "upper"], 1e-9)


def test_beside_a_primary_hazard_ratio_a_name_has_one_result():
    found = document(PRIMARY.replace('"two-stage"', '"rpsftm"'))
    assert found["results"] == []
    assert list(ratios(found)) == ["treatment-policy", "rpsftm"]


def test_the_study_reports_analysis_has_the_strata_and_no_covariates():
    report = document(PRIMARY)["primary"]["study_report"]
    frame = FRAME.assign(on=1 * (FRAME["arm"] != "control"))[["time", "event", "on", "site"]]
    cox = CoxPHFitter().fit(frame, "time", "event", strata="site")
    close([report["hr"], *report["ci"]], [cox.hazard_ratios_["on"], *np.exp(cox.confidence_intervals_.loc["on"])], 1e-4)
    close(report["p"], survdiff(frame["time"], frame["event"], frame["on"], strata=frame["site"])[1])
    control = frame.query("on == 0")
    figures = pd.DataFrame(report["figures"]).query("quantity == 'survival' and treatment == 'control'")
    close(figures["estimate"], KaplanMeierFitter().fit(control["time"], control["event"]).predict([180, 365]))


def test_the_study_report_keeps_those_who_lack_a_covariate():
    FRAME.assign(age=FRAME["age"].mask(FRAME.index < 3)).to_csv("trial.csv", index=False)
    report = document(PRIMARY, "--complete-cases")["primary"]["study_report"]
    assert report["patients"] == len(FRAME)
    close(report["hr"], alone("treatment-policy", covariates=()).hr, 1e-9)


def test_the_answer_is_two_short_sentences_in_the_terminal_and_the_report():
    text = said(PRIMARY, "--report", "r.html", "--show-unit", "months")
    answer = " ".join(text.split("\n\n")[2].split())
    wanted = alone("rpsftm")
    control, experimental = np.array(wanted.medians) / MONTH
    assert answer.startswith("Had nobody switched, the hazard ratio of experimental treatment against control")
    assert f"medians of {experimental:.1f} and {control:.1f} months." in answer
    assert [len(sentence.split()) <= 25 for sentence in answer.split(". ")] == [True, True]
    assert answer in report_text()
    assert "--show-unit is not in the plan" not in text


@pytest.mark.parametrize(
    ("method", "opening"), [("treatment-policy", "As randomised, switches"), ("as-treated", "By a naive analysis")]
)
def test_a_method_that_adjusts_nothing_does_not_claim_to(method, opening):
    assert said(QUICK + f'primary = "{method}"\nstrata = ["site"]').split("\n\n")[2].startswith(opening)


def test_a_primary_method_without_a_result_says_why_and_no_other_takes_its_place():
    text = " ".join(
        said(
            PRIMARY.replace('progression-time = "progression_time"', ""), "--primary", "two-stage", "--report", "r.html"
        ).split()
    )
    assert "There is no estimate by two-stage estimation, the primary analysis." in text
    assert "Caveats - two-stage: It needs the time of progression." in text
    assert "As in a study report" in report_text()


@pytest.mark.slow
def test_an_additive_method_can_be_primary():
    found = document(QUICK.replace("treatment-policy", "sncstm") + 'primary = "ipcw-baseline"', "--report", "r.html")
    headline = found["headline"]
    wanted = models.ipcw(TRIAL, ["age"], "baseline", horizon=headline["time"])
    assert headline["method"] == "ipcw-baseline"
    close(headline["survival_ratio"], wanted.survival_ratio(), 1e-9)
    close(
        headline["corrected"]["survival"]["control"]["estimate"],
        models.adjusted_survival(wanted, headline["time"]).loc[("survival", "control"), "estimate"],
    )
    assert "The estimate is by IPCW on baseline covariates" in report_text()
    assert "Balance: those who never switched" in report_text()
    assert "Too few were followed" not in report_text()


@pytest.mark.slow
def test_beside_an_additive_primary_method_a_name_has_one_result_and_no_other_sweep_leads():
    plan = RATIOS + 'primary = "ying"\nmethods = ["sncstm", "rpsftm"]\nhazard-ratios = true\nsensitivity = true'
    text = said(plan, "--report", "r.html")
    assert len(re.findall(r"^  rpsftm ", text, re.MULTILINE)) == 1
    assert Path("r.html").read_text().count('id="method-rpsftm"') == 1
    assert "Tipping points" not in text
    assert "Sensitivity: SNCSTM" in text


@pytest.mark.parametrize(("option", "early", "usual"), [("times", "[6, 12]", "[30, 365]"), ("horizon", "24", "730")])
def test_a_time_that_looks_like_months_is_pointed_out(option, early, usual):
    plan = QUICK + 'show-unit = "months"\n'
    assert f"`{option}` is in days, as the data are" in caveats(plan + f"{option} = {early}")
    assert "as the data are" not in caveats(plan + f"{option} = {usual}")


@pytest.mark.slow
def test_only_the_primary_method_and_the_variants_are_in_full_without_detail():
    plan = PRIMARY + 'curves = true\nextrapolate = 3650\ndistributions = ["exponential"]\n' + VARIANT
    brief = document(plan, "--report", "r.html")
    page = Path("r.html").read_text()
    assert [name for name, row in ratios(brief).items() if "curves" in row] == ["rpsftm", "not-recensored"]
    assert [one["method"] for one in brief["extrapolation"]["results"]] == ["rpsftm", "not-recensored"]
    assert re.findall(r'<section id="(\w+)"', page) == ["answer", "primary", "tails", "others", "trial", "repeat"]
    assert "The first stage:" not in page
    assert "not shown" not in page
    assert set(re.findall(r'href="#(.*?)"', page)) <= set(re.findall(r'id="(.*?)"', page))

    detailed = document(plan, "--detail", "--report", "r.html")
    assert all("curves" in row for row in detailed["hazard_ratios"])
    assert len(detailed["extrapolation"]["results"]) == 4
    assert "The first stage:" in report_text()
    assert detailed["primary"] == brief["primary"]


def test_a_variant_is_its_method_with_those_options_and_can_be_primary():
    found = document(PRIMARY + "[rpsftm]\nswitcher-gain = 0.5\n" + VARIANT, "--primary", "not-recensored")
    wanted = alone("rpsftm", switcher_gain=0.5, recensor=False)
    assert list(ratios(found)) == ["treatment-policy", "not-recensored", "two-stage"]
    assert ratios(found)["not-recensored"]["variant_of"] == "rpsftm"
    close([found["primary"]["hr"], *found["primary"]["ci"]], [wanted.hr, *wanted.ci], 1e-9)


def test_a_variant_has_its_own_covariates_and_strata():
    variant = '[variant.crude]\nmethod = "treatment-policy"\ncovariates = []\nstrata = []\n'
    found = ratios(document(QUICK + 'strata = ["site"]\n' + variant))
    close(found["crude"]["hr"], alone("treatment-policy", covariates=(), strata=None).hr, 1e-9)
    close(found["treatment-policy"]["hr"], alone("treatment-policy").hr, 1e-9)


@pytest.mark.parametrize(("general", "own"), [("", '"next"'), ('subsequent-time = "next"\n', "false")])
def test_subsequent_therapy_is_on_in_one_row_and_off_in_another(general, own):
    variant = f'[variant.other]\nmethod = "two-stage"\nsubsequent-time = {own}\n'
    found = ratios(document(RATIOS + general + 'methods = ["two-stage"]\n' + variant))
    on, off = ("two-stage", "other") if general else ("other", "two-stage")
    close(found[on]["ci"], alone("two-stage", prompt_trial(FRAME, subsequent_time="next")).ci, 1e-9)
    close(found[off]["ci"], alone("two-stage").ci, 1e-9)
    assert found[on]["hr"] != found[off]["hr"]
    assert [found[name]["subsequent_therapy"] for name in (on, off)] == ["treated as a switch", "part of the treatment"]


def test_the_estimand_has_the_subsequent_therapy_of_a_variant():
    variant = '[variant.other]\nmethod = "two-stage"\nsubsequent-time = "next"\ncovariates = ["refractory"]\n'
    said(RATIOS + 'methods = ["two-stage"]\nprimary = "other"\n' + variant, "--report", "r.html")
    assert "Subsequent therapy is adjusted for by the hazard ratios of other." in report_text()
    assert "It is not adjusted for by the hazard ratios of two-stage." in report_text()
    assert "two-stage methods, per-protocol and censoring treat it" not in report_text()
    assert "stratified (but as the plan says for other)" in report_text()


def test_a_written_plan_repeats_the_variants_and_a_flag_leaves_their_keys():
    first = document(PRIMARY + VARIANT, "--recensor", "--write-plan", "again.toml")
    again = document(Path("again.toml").read_text())
    assert again["hazard_ratios"] == first["hazard_ratios"]
    assert not ratios(first)["not-recensored"]["recensored"]


def test_methods_as_a_flag_leaves_out_the_variants_of_other_methods():
    found = document(QUICK + VARIANT, "--methods", "treatment-policy")
    assert "hazard_ratios" not in found
    assert "The flags leave no method for [variant.not-recensored]" in found["warnings"][0]


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('primary = "rpsft"', "'rpsft' is not a known method or variant for primary"),
        ('primary = "rpsftm"\nhazard-ratios = false', "rpsftm gives a hazard ratio, but `hazard-ratios` is turned off"),
        ('variant = "rpsftm"', "A variant is a table with a name of its own"),
        ("[variant.a]\nrecensor = false", "[variant.a] names no `method`"),
        ('[variant.a]\nmethod = "rpsft"', "Did you mean `rpsftm`?"),
        ('[variant.a]\nmethod = "rpsftm"', "[variant.a] differs in nothing from rpsftm"),
        ('[variant.RPSFTM]\nmethod = "rpsftm"\nrecensor = false', "has the name of a method"),
        ('[variant."../a"]\nmethod = "rpsftm"\nrecensor = false', "cannot be a variant's name"),
        ('[variant.a]\nmethod = "rpsftm"\ntruncate = 0.1', "`truncate` in [variant.a] is not an option of that method"),
        ('[variant.a]\nmethod = "rpsftm"\nsubsequent-time = "next"', "`subsequent-time` in [variant.a] is not an"),
        ('[variant.a]\nmethod = "two-stage"\nsubsequent-time = "nxt"', "In [variant.a]:"),
        ('[variant.a]\nmethod = "two-stage"\nstrata = ["sit"]', "There is no column 'sit'"),
        ('subgroups = ["age"]', "different values, and subgroups allow"),
        ('show-unit = "decades"', "'decades' is not a known unit to show"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(more, words):
    assert words in said(QUICK + more, status=2)


def test_a_unit_cannot_be_shown_unless_the_datas_own_is_known():
    plan = QUICK.replace('time-unit = "days"', 'show-unit = "months"')
    assert "Name it with `time-unit`" in said(plan, status=2)


@pytest.mark.slow
def test_subgroups_and_the_sweep_are_of_the_primary_method():
    found = document(PRIMARY + 'subgroups = ["site"]\nsensitivity = true', "--csv-folder", "t", "--report", "r.html")
    wanted = models.subgroups(TRIAL, "rpsftm", ["site"], ["age"], "site", bootstrap=8)
    close([level["hr"] for level in found["subgroups"]["levels"]], wanted["hr"], 1e-9)
    close(pd.read_csv("t/subgroups.csv")["interaction_p"], wanted["interaction_p"], 1e-9)
    sweep = pd.read_csv("t/hr_rpsftm_sensitivity.csv").set_index("value")["ratio"]
    close([sweep[1.0], sweep[0.5]], [found["primary"]["hr"], alone("rpsftm", switcher_gain=0.5).hr], 1e-9)
    assert "the hazard ratio runs from" in report_text().partition("Contents")[0]


def test_the_unit_shown_changes_the_words_and_no_figure_of_the_json():
    plan = RATIOS + 'methods = ["rpsftm"]\nhazard-ratios = true\ntimes = [365.25]\n'
    in_days = document(plan)
    in_months = document(plan + 'show-unit = "months"')
    assert in_months["hazard_ratios"] == in_days["hazard_ratios"]
    assert in_months["time_unit"] == "days"
    text = said(plan + 'show-unit = "months"')
    table = pd.DataFrame(ratios(in_days)["rpsftm"]["adjusted_survival"]).set_index(["quantity", "treatment"])
    shown = re.search(r"restricted_mean +experimental +12 +([\d.]+)", text)[1]
    close(float(shown), table.loc[("restricted_mean", "experimental"), "estimate"] / MONTH, 1e-2)
    assert not re.search(r"\d days", text)


@pytest.mark.slow
def test_the_workbook_keeps_the_datas_unit():
    said(PRIMARY + 'extrapolate = 3650\ndistributions = ["exponential"]\nshow-unit = "years"', "--workbook", "m.xlsx")
    notes = pd.read_excel("m.xlsx", header=None).to_string(max_colwidth=None)
    assert re.search(r"The data end at [\d,]+ days", notes)
    assert not re.search(r"\d years", notes)


@pytest.mark.parametrize(
    ("unit", "end", "wanted"),
    [
        ("months", 810, [12, 24]),
        ("years", 730.5, [1, 2]),
        ("weeks", 200, [12, 24]),
        ("days", 259, [100, 200]),
        ("months", 20, [0.5]),
    ],
)
def test_landmarks_are_round_in_the_unit_shown(unit, end, wanted):
    trial = prompt_trial(FRAME, time_unit="days", show_unit=unit)
    close(round_times(trial, end, most=2) / {"days": 1, "weeks": 7, "months": MONTH, "years": 365.25}[unit], wanted)


def caveats(plan, *flags):
    return " ".join(one["text"] for one in document(plan, *flags)["ranked_warnings"] if one["rank"] == "headline")


def test_methods_that_lie_far_apart_are_named_with_what_parts_them():
    # Switchers who gain far more than RPSFTM supposes: their time after the switch is stretched fourfold.
    gained = 3 * (FRAME["time"] - FRAME["switch_time"]).where(FRAME["arm"] == "control").fillna(0)
    FRAME.assign(time=FRAME["time"] + gained, censor_time=FRAME["censor_time"] + gained).to_csv(
        "trial.csv", index=False
    )
    found = document(PRIMARY)
    primary, other = (ratios(found)[name]["hr"] for name in ("rpsftm", "two-stage"))
    assert primary > 1.5 * other
    said_of_them = caveats(PRIMARY).partition("Methods lie far apart: ")[2]
    assert said_of_them.startswith("RPSFTM gives a hazard ratio of")
    assert "The first assumes that those who switch gain as much as the others would have; the second" in said_of_them


def test_methods_that_agree_and_proportional_hazards_give_no_caveat():
    assert not re.search("far apart|not proportional", caveats(PRIMARY))


def test_hazards_that_cross_give_a_caveat():
    in_control = FRAME["arm"] == "control"
    spread = np.ceil(300 * (FRAME["time"] / 300) ** np.where(in_control, 1, 3))
    FRAME.assign(time=spread, switch_time=np.nan, progression_time=np.nan, censor_time=spread.max()).to_csv("trial.csv")
    assert "The adjusted hazards are not proportional" in caveats(
        QUICK + 'strata = ["site"]\nprimary = "treatment-policy"'
    )


def test_the_supported_time_concerns_only_the_methods_that_need_stayers():
    small_frame(switch_by=400).to_csv("trial.csv", index=False)
    text = caveats(START + 'methods = ["treatment-policy", "sncstm", "rpsftm"]')
    assert "The data support no survival ratio by sncstm after" in text


def test_a_psi_that_differs_between_the_scales_says_why():
    plan = START + 'methods = ["rpsftm"]\nhazard-ratios = true\nbootstrap = 8\n'
    assert "is not that of its time ratio" not in " ".join(said(plan).split())
    assert "is found within the strata, and that without them" in " ".join(
        said(plan + 'strata = ["refractory"]').split()
    )


def test_the_demo_makes_no_remark_on_covariates_that_it_chose_itself():
    def demo(*flags):
        words = ["demo", "--patients", "120", "--methods", "treatment-policy,ipcw-baseline", *flags]
        return CliRunner().invoke(app, words).stdout

    assert "--covariates" not in demo()
    assert "--covariates applies only to" in demo("--covariates", "refractory,lines,male,age")


@pytest.mark.slow
def test_python_writes_the_same_answer_as_the_command():
    trial = prompt_trial(FRAME, time_unit="days", show_unit="months")
    table = models.compare(trial, ["age"], methods=["treatment-policy"])
    found = models.hazard_ratios(trial, ["age"], "site", ["treatment-policy", "rpsftm"], bootstrap=8)
    models.write_report(table, "r.html", hazard_ratios=found, primary="rpsftm")
    answer = " ".join(said(PRIMARY, "--show-unit", "months").split("\n\n")[2].split())
    assert answer in report_text()
    assert 'primary = "rpsftm"' in report_text()
    assert 'show-unit = "months"' in report_text()
    assert not found.record.primary
    with pytest.raises(eq.DataError, match="The primary method ipe was not run"):
        models.write_report(table, "r.html", hazard_ratios=found, primary="ipe")
