"""The report as a page: in a browser, against the other outputs, and with the command that repeats it."""

import base64
import html
import json
import re
import shlex

import manual
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from support import close, early_frame, prompt_frame, small_frame, trial_of
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
FLAGS = "--switch-time switch_time --progression-time progression_time --covariates refractory,age --time-unit days"
A4_WIDTH, LETTER_HEIGHT = 695, 957  # in pixels, within the margins


def run(*words):
    result = CliRunner().invoke(app, list(words), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def printed_command(path):
    text = html.unescape(re.search(r'<pre id="command">(.*)</pre>\s*</section>\s*</body>', path.read_text(), re.S)[1])
    program, *words = shlex.split(text.replace("\\\n", ""))
    assert program == "eqsolve"
    return words


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The page, the terminal's text and the JSON."""
    folder = tmp_path_factory.mktemp("report")
    early_frame().to_csv(folder / "the trial.csv", index=False)
    words = ["analyze", str(folder / "the trial.csv"), *FLAGS.split()]
    text = run(*words, "--report", str(folder / "report.html"))
    return folder / "report.html", text, json.loads(run(*words, "--json"))


@pytest.fixture(scope="module")
def browser():
    path = manual.chromium()
    if path is None:
        pytest.skip("no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def tab(report, browser):
    page = browser.new_page(offline=True)
    page.goto(report[0].as_uri())
    return page


def test_the_page_loads_whole_without_a_network(report, browser):
    path = report[0]
    page, errors, requests = browser.new_page(offline=True), [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert not errors
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert len(widths) == 13
    assert min(widths) > 0


def test_the_answer_is_at_the_supported_time_and_has_its_caveats(report, tab):
    document = report[2]
    supported, lead = document["supported_until"], tab.inner_text("#headline")
    assert supported < document["horizon"]
    assert re.search(r"[\d,]+ days", lead)[0] == f"{supported:g} days"
    assert "β" not in tab.inner_text("#answer")
    caveats = [one["text"] for one in document["ranked_warnings"] if one["rank"] == "headline"]
    assert tab.locator("#caveats li").all_inner_texts() == caveats
    assert "extrapolations" in caveats[0]


def test_every_link_leads_to_its_section_at_any_width(tab):
    targets = tab.eval_on_selector_all("a", "links => links.map(link => link.getAttribute('href'))")
    assert all(target[0] == "#" and tab.locator(f"[id='{target[1:]}']").count() == 1 for target in targets)
    sections = tab.eval_on_selector_all("section", "all => all.map(one => one.id)")
    for width in (1500, 800, 320):
        tab.set_viewport_size({"width": width, "height": 700})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        for link, name in zip(tab.locator("nav a").all(), sections, strict=True):
            link.click()
            assert tab.url.endswith(f"#{name}")
            assert -1 < tab.locator(f"#{name}").bounding_box()["y"] < 700


def test_in_print_the_answer_fits_a_page_and_nothing_is_cut_off_or_missing(tab):
    tab.set_viewport_size({"width": A4_WIDTH, "height": LETTER_HEIGHT})
    tab.emulate_media(media="print")
    bottom = "one => one.getBoundingClientRect().bottom + scrollY"
    assert tab.eval_on_selector("#answer > :last-child", bottom) < LETTER_HEIGHT
    assert tab.eval_on_selector_all(".wide", "all => all.every(one => one.scrollWidth <= one.clientWidth)")
    text = tab.inner_text("body")
    assert tab.pdf().startswith(b"%PDF")
    assert "not shown" not in text
    assert not re.search(r"\b[a-z_]+=|\de-\d\d\b", text.partition("SHA-256")[0])
    assert all(words in text for words in ["Intercurrent events", "Test of a constant effect", "Dropout", "SHA-256"])
    assert text.count("no longer differ") == 1


def test_in_print_a_primary_hazard_ratio_fits_a_page_in_type_of_9_points(browser, tmp_path):
    prompt_frame().to_csv(tmp_path / "trial.csv", index=False)
    flags = "--switch-time switch_time --progression-time progression_time --censor-time censor_time --time-unit days"
    flags += " --covariates age --strata site --bootstrap 8 --primary rpsftm --show-unit months --sensitivity"
    flags += " --methods treatment-policy,per-protocol,censor-at-switch,as-treated,two-stage"
    run("analyze", str(tmp_path / "trial.csv"), *flags.split(), "--report", str(tmp_path / "r.html"))
    tab = browser.new_page(offline=True, viewport={"width": A4_WIDTH, "height": LETTER_HEIGHT})
    tab.goto((tmp_path / "r.html").as_uri())
    tab.emulate_media(media="print")
    assert tab.eval_on_selector("#answer > :last-child", "one => one.getBoundingClientRect().bottom") < LETTER_HEIGHT
    pixels = tab.eval_on_selector_all("#answer *", "all => all.map(one => parseFloat(getComputedStyle(one).fontSize))")
    assert min(pixels) * 72 / 96 >= 9
    images = tab.eval_on_selector_all("#answer img", "all => all.map(one => [one.src, one.width / one.naturalWidth])")
    assert len(images) == 2
    for source, enlargement in images:
        sizes = re.findall(r"font(?:-size)?: (?:\d+ )?([\d.]+)px", base64.b64decode(source.partition(",")[2]).decode())
        assert min(map(float, sizes)) * enlargement >= 9


def test_the_terminal_the_json_and_the_page_say_the_same(report):
    path, text, document = report
    page, headline = html.unescape(re.sub(r"<[^>]*>", "", path.read_text())), document["headline"]
    said = [headline["text"], *(one["text"] for one in document["ranked_warnings"] if one["rank"] == "headline")]
    assert all(sentence in " ".join(text.split()) and page.count(sentence) == 1 for sentence in said)
    cells = re.findall(r"-?[\d.]+ \(-?[\d.]+ to -?[\d.]+\)", text.partition("With 95% intervals")[2])
    assert len(cells) == 13
    assert all(cell in page for cell in cells)
    close(float(cells[0].split()[0]), 100 * headline["corrected"]["survival"]["experimental"]["estimate"], 1e-3)
    at_horizon = next(row for row in document["results"] if row["method"] == "sncstm")
    assert headline["time"] == headline["follow_up"] == document["supported_until"]
    assert document["time_unit"] == "days"
    assert headline["horizon_is_extrapolation"]
    assert headline["beta"] != at_horizon["beta"]


def test_the_command_at_the_end_writes_the_same_report(report):
    before, words = report[0].read_text(), printed_command(report[0])
    report[0].unlink()
    run(*words)
    assert report[0].read_text() == before


def test_a_report_from_python_ends_with_its_command_too(tmp_path):
    frame = early_frame().assign(site=[1, 2, 3] * 40).replace({"arm": {"control": "it's -0", "experimental": "B"}})
    frame.to_csv(tmp_path / "t.csv", index=False)
    reading = {"control": "it's -0", "switch_time": "switch_time", "subset": {"site": [1, 2, 3]}}
    trial, options = models.Trial.read(tmp_path / "t.csv", **reading), {"horizon": 750.5, "recensor": False}
    table = models.compare(trial, "age + refractory", methods="sncstm", hazard=None, **options)
    ratios = models.hazard_ratios(trial, "age + refractory", methods="as-treated", seed=3, **options)
    models.write_report(table, tmp_path / "r.html", seed=3, hazard_ratios=ratios)
    page = (tmp_path / "r.html").read_text()
    assert 'id="ratio_forest"' in page.partition("<nav")[0]
    assert "have no flag" not in page
    document = json.loads(run(*printed_command(tmp_path / "r.html"), "--json"))
    close(
        [document["results"][-1]["se"], document["hazard_ratios"][0]["hr"]],
        [table["sncstm"].se, ratios["as-treated"].hr],
    )
    with pytest.raises(eq.DataError, match="on the comparison's trial"):
        models.write_report(
            models.compare(trial_of(small_frame()), methods="ying"), tmp_path / "r.html", hazard_ratios=ratios
        )


def test_what_no_flag_can_say_is_named(tmp_path):
    table = models.compare(trial_of(early_frame()), methods="as-treated", solver=eq.Newton(max_steps=77))
    models.write_report(table, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "save it as trial.csv" in page
    assert "lose its factors" not in page
    assert re.search(r"have no flag.*solver: .*77", page, re.S)


def test_a_frame_with_factors_is_not_to_be_saved_as_csv(tmp_path):
    frame = early_frame().assign(site=lambda table: pd.Categorical(table.index % 3, [2, 1, 0]))
    models.write_report(models.compare(trial_of(frame), methods="as-treated"), tmp_path / "r.html")
    assert "CSV would lose its factors (site)" in (tmp_path / "r.html").read_text()
    frame.astype({"site": str}).astype({"site": pd.CategoricalDtype(["2", "1", "0"])}).to_parquet(
        tmp_path / "t.parquet"
    )
    saved = models.Trial.read(tmp_path / "t.parquet")
    assert saved.columns.design(["site"]).names == trial_of(frame).columns.design(["site"]).names


def test_only_what_is_printed_is_explained(tmp_path):
    small_frame().to_csv(tmp_path / "t.csv", index=False)
    words = ["analyze", str(tmp_path / "t.csv"), "--switch-time", "switch_time", "--censor-time", "censor_time"]
    lifetime, additive = (run(*words, "--methods", name) for name in ("rpsftm", "treatment-policy"))
    assert "time ratio" in lifetime
    assert "beta" not in lifetime
    assert "survival ratio" not in lifetime
    assert "beta is" in additive
    assert "psi" not in additive
    assert "SNCSTM" not in additive
    assert "--time-unit" in additive
    assert "days" not in additive


def test_with_complete_cases_the_first_page_has_all_who_were_randomised_too(tmp_path):
    frame = small_frame().assign(PARAMCD="OS")
    frame.assign(age=frame["age"].mask((frame["time"] < 200) & (frame["arm"] == "control"))).to_csv(tmp_path / "a.csv")
    frame.to_csv(tmp_path / "whole.csv")
    flags = [*FLAGS.split(), "--paramcd", "OS", "--methods", "sncstm", "--complete-cases", "--horizon", "600", "--json"]
    found = json.loads(run("analyze", str(tmp_path / "a.csv"), *flags, "--report", str(tmp_path / "r.html")))[
        "headline"
    ]
    whole = json.loads(run("analyze", str(tmp_path / "whole.csv"), *flags))["headline"]
    assert "all_randomised" not in whole
    keys = ["as_randomised", "treatment_policy_hazard_ratio"]
    assert found["all_randomised"] == {"patients": 120} | {key: whole[key] for key in keys}
    assert found["treatment_policy_hazard_ratio"]["hr"] > 1.1 * whole["treatment_policy_hazard_ratio"]["hr"]
    first_page = (tmp_path / "r.html").read_text().split("Contents")[0]
    assert f"{whole['treatment_policy_hazard_ratio']['hr']:.2f} " in first_page.split("all 120 patients")[1]
    assert re.search(r"As randomised, the 1\d\d complete cases", first_page)
    assert re.search(r"Endpoint: OS\.\s+Experimental", first_page)
