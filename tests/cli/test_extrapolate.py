"""--extrapolate in every output, and the workbook."""

import base64
import html
import json
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
import outputs
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.dossier.extrapolation import cycle_for
from scipy import special
from support import OWN, close, small_frame, trial_of
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame()
FORMULA = '=HYPERLINK("x")'
COLUMNS = ["--switch-time", "switch_time", "--progression-time", "progression_time"]
SIMPLE = ["exponential", "weibull"]


def run(folder, *flags, frame=FRAME):
    frame.to_csv(folder / "trial.csv", index=False)
    return CliRunner().invoke(app, list(map(str, ["analyze", folder / "trial.csv", *COLUMNS, *flags])))


class Written(NamedTuple):
    """The folder and the JSON of one run of the command, and its two-stage fit and extrapolation made in Python."""

    folder: Path
    document: dict
    fit: object
    tails: object


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extrapolate")
    frame = FRAME.assign(arm=FRAME["arm"].replace({"experimental": FORMULA}))
    frame["later"] = (frame["progression_time"] + 30).where(lambda start: (start < frame["time"]) & (frame.index < 30))
    flags = ["--covariates", "refractory,age", "--censor-time", "censor_time", "--subsequent-time", "later"]
    flags += ["--hazard-ratios", "--methods", "sncstm,two-stage,ipcw-cox", "--bootstrap", 8, "--time-unit", "days"]
    flags += ["--extrapolate", 3650, "--distributions", "weibull,exponential", "--times", "300,1825", "--json"]
    flags += ["--workbook", folder / "model.xlsx", "--report", folder / "report.html", "--csv-folder", folder / "all"]
    result = run(folder, *flags, frame=frame)
    assert result.exit_code == 0, result.stderr
    with eq.collect_warnings([]):
        trial = trial_of(frame, censor_time="censor_time", subsequent_time="later")
        fit = models.hazard_ratio(trial, "two-stage", ["refractory", "age"], bootstrap=8)
        return Written(folder, json.loads(result.stdout), fit, models.extrapolate(fit, SIMPLE))


@pytest.mark.slow
def test_every_output_has_pythons_figures(written):
    folder, document, _, tails = written
    wanted = tails.table([300, 1825, 3650])
    results = {one["method"]: one for one in document["extrapolation"]["results"]}
    assert {name: one["replicates"] for name, one in results.items()} == {"sncstm": 0, "two-stage": 8, "ipcw-cox": 8}
    tables = [pd.read_csv(folder / "all" / "extrapolation.csv"), pd.read_excel(folder / "model.xlsx", "Results")]
    for table in [
        pd.DataFrame(results["two-stage"]["figures"]),
        *(one.query("method == 'two-stage'") for one in tables),
    ]:
        np.testing.assert_allclose(table[wanted.columns].astype(float), wanted, 1e-9)


def test_the_workbook_holds_what_a_model_needs(written):
    folder, _, _, tails = written
    sheets = pd.read_excel(folder / "model.xlsx", None)
    own = {name: sheet.query("method == 'two-stage'") for name, sheet in sheets.items() if "method" in sheet}
    close(own["Parameters"]["value"], tails.parameters()["value"])
    close(own["Covariance"].iloc[:, 2:], tails.covariance())
    close(own["Draws"].iloc[:, 2:], tails.draws())
    curves, (shape, scale) = own["Curves"], tails.parameters().loc[("weibull", "control"), "value"]
    close(curves["time"], 7 * np.arange(523))
    close(curves["weibull control"], np.exp(-((curves["time"] / scale) ** shape)), 1e-9)


def test_text_from_the_data_stays_text(written):
    cells = [
        cell for sheet in openpyxl.load_workbook(written.folder / "model.xlsx") for row in sheet.rows for cell in row
    ]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert [cell.quotePrefix for cell in cells if cell.value == FORMULA] == [True]


def test_the_report_keeps_it_off_the_first_page(written):
    folder, _, _, tails = written
    page = html.unescape((folder / "report.html").read_text())
    first_page = page.partition("<nav")[0]
    section = page.partition('<section id="tails">')[2].partition("</section>")[0]
    assert "3,650" not in first_page + outputs.text_of_figures(first_page)
    assert "weibull" not in first_page.lower()
    difference = tails.table(3650).loc[("weibull", "restricted_mean", "difference", 3650), "estimate"]
    assert f"<td>{difference:,.0f}</td>" in section
    assert "rest on the distribution alone" in section
    figures = [base64.b64decode(image).decode() for image in re.findall(r'base64,([^"]*)', section)]
    assert len(figures) == 18
    assert all("Past the data" in figure for figure in figures)


def test_the_report_has_what_an_assessor_asks_for(written):
    folder, document, fit, _ = written
    page = html.unescape((folder / "report.html").read_text())
    section = page.partition('<section id="hazard_ratios">')[2].partition("</section>")[0]
    assert section.count("<details>") == 2
    assert f"<td>{fit.psi['control']:.2f} (" in section
    for name in ("two-stage_curves", "two-stage_recensoring", "two-stage_wait", "ipcw-cox_weights", "ipcw-cox_curves"):
        assert f'<img id="ratio_{name}"' in section
    assert "<th>time since progression</th>" in section
    assert "AIC of the first stage" in section
    assert 'adjusted for by</th><td colspan="2">the hazard ratios of two-stage, ipcw-cox.' in page
    assert 'not adjusted for by</th><td colspan="2">sncstm.' in page
    assert document["results"][0]["subsequent_therapy"] == "part of the treatment"


def test_the_tables_have_psi(written):
    folder, _, fit, _ = written
    row = pd.read_csv(folder / "all" / "hazard_ratios.csv", index_col=0).loc["two-stage"]
    for arm, column in (("control", "psi"), ("experimental", "experimental_psi")):
        close(row[[column, f"{column}_lower", f"{column}_upper"]], [fit.psi[arm], *fit.psi_ci[arm]])


def test_the_tables_have_the_adjusted_curves(written):
    folder, _, fit, _ = written
    found = pd.read_csv(folder / "all" / "hr_two-stage_adjusted_survival.csv")
    wanted = models.adjusted_survival(fit, 300)
    np.testing.assert_allclose(found[wanted.columns], wanted, 1e-9)
    curves = pd.read_csv(folder / "all" / "hr_two-stage_curves.csv").query("arm == 'experimental'")
    times = fit.adjusted().query("arm != 'control'")["time"].to_numpy()
    assert curves["at_risk"].tolist() == [np.sum(times >= 0.999 * time) for time in curves["time"]]


def test_the_terminal_and_a_plan(tmp_path):
    flags = [
        "--hazard-ratios",
        "--methods",
        "per-protocol",
        "--extrapolate",
        3650,
        "--distributions",
        "weibull,exponential",
    ]
    text = run(tmp_path, *flags, "--censor-time", 900, "--write-plan", tmp_path / "plan.toml").stdout
    fit = models.hazard_ratio(trial_of(FRAME), "per-protocol")
    means = models.extrapolate(fit, SIMPLE).table(3650).loc[("weibull", "restricted_mean"), "estimate"]
    assert re.search(r"weibull +" + " +".join(f"{one:,.0f}" for one in means), text)
    assert re.search("2 of 2 +naive", text)
    again = CliRunner().invoke(app, ["analyze", "--plan", str(tmp_path / "plan.toml")]).stdout
    assert again.partition("Extrapolation. Mean")[2][:1500] == text.partition("Extrapolation. Mean")[2][:1500]
    without = CliRunner().invoke(app, ["analyze", "--plan", str(tmp_path / "plan.toml"), "--no-hazard-ratios"]).stdout
    assert "no method for `extrapolate`" in without
    assert "Extrapolation. Mean" not in without


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--workbook model.xlsx", "--workbook is for an extrapolation"),
        ("--extrapolate 3650 --workbook model.csv", "must end in .xlsx"),
        ("--extrapolate 0", "a time above 0"),
        ("--extrapolate 3650 --cycle 0.01", "must give 1 to 20,000"),
        ("--extrapolate 3650 --cycle 7", "--cycle is for the workbook"),
        ("--extrapolate 3650 --distributions normal", "not a known distribution"),
        ("--extrapolate 3650 --methods rpsftm", "Add --hazard-ratios"),
    ],
)
def test_refusals_come_before_any_fit(flags, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("eqsolve.models.cli.run._fitted", None)
    result = run(tmp_path, *flags.split())
    assert result.exit_code == 2
    assert words in result.stderr


@pytest.mark.parametrize(
    ("time", "unit", "cycle"), [(3650, "Days", 7), (10, "years", 1 / 12), (3650, None, 10), (5, "days", 0.01)]
)
def test_the_default_cycle(time, unit, cycle):
    close(cycle_for(time, None, unit), cycle)


def test_a_workbook_is_replaced_whole_or_not_at_all(written, tmp_path, monkeypatch):
    tails = written.tails
    path = tmp_path / "model.xlsx"
    tails.table(99_999)
    models.write_workbook(tails, path, 720, cycle=30)
    assert "99999" not in pd.read_excel(path, "Read me").to_csv()
    before = path.read_bytes()
    assert len(pd.read_excel(path, "Curves")) == 25

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(eq.DataError, match="No space left"):
        models.write_workbook(tails, path, 3650)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_workbook_refuses_the_same_method_twice(written, tmp_path):
    with pytest.raises(eq.DataError, match="one method"):
        models.write_workbook([written.tails, written.tails], tmp_path / "model.xlsx", 3650)


@pytest.mark.parametrize("kind", ["survival", "hazard", "log-cumulative-hazard"])
def test_the_plots_draw_the_fits(written, kind):
    tails = written.tails
    ax = models.plots.parametric_fits(tails, time=3650, arm="control", kind=kind)
    times, values = next(line for line in ax.lines if line.get_label() == "weibull").get_data()
    column = kind.removeprefix("log-").replace("-", "_")
    np.testing.assert_allclose(values, tails.curves(times).loc[("weibull", "control"), column])
    close([ax.patches[0].get_x(), ax.get_xlim()[1]], [tails.data_end[0], 3650])


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_gets_the_curves_from_the_formulas(tmp_path):
    fit = models.hazard_ratio(trial_of(pd.read_csv(OWN / "illness_death.csv")), "treatment-policy", ["x"])
    tails = models.extrapolate(fit)
    models.write_workbook(tails, tmp_path / "model.xlsx", 3650, cycle=365)
    sheets, book = pd.read_excel(tmp_path / "model.xlsx", None), openpyxl.Workbook()
    for name, _, formula in sheets["Formulas"].to_numpy():
        own = sheets["Parameters"].query("distribution == @name and treatment == 'control'")
        for time in (365, 1095):
            values = dict(zip(own["parameter"], own["value"], strict=True)) | {"t": time}
            filled = re.sub(
                r"\w+", lambda word, values=values: f"({values[word[0]]})" if word[0] in values else word[0], formula
            )
            book.active.append([f"={filled}", sheets["Curves"].set_index("time").loc[time, f"{name} control"]])
    near_0 = sheets["Formulas"].set_index("distribution").loc["generalised-gamma", "in a spreadsheet"]
    for word, value in {"Q": "0.005", "mu": "6", "sigma": "0.8", "t": "1000"}.items():
        near_0 = re.sub(rf"\b{word}\b", value, near_0)
    book.active.append([f"={near_0}", special.gammaincc(40_000, 40_000 * np.exp(0.005 * (np.log(1000) - 6) / 0.8))])
    book.save(tmp_path / "check.xlsx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    subprocess.run(
        ["soffice", profile, "--headless", "--convert-to", "csv", "check.xlsx"], cwd=tmp_path, check=True, timeout=200
    )
    found = pd.read_csv(tmp_path / "check.csv", header=None)
    assert len(found) == 19
    close(found[0], found[1], 1e-6)


def draws_of_the_mean(book, name, arm, horizon):
    times = np.linspace(0.01, horizon, 3000)
    if name == "exponential":
        rate = book["Draws"][f"exponential {arm} rate"].to_numpy()
        return -np.expm1(-rate * horizon) / rate
    mu, sigma, q = (book["Draws"][f"{name} {arm} {one}"].to_numpy()[:, None] for one in ("mu", "sigma", "Q"))
    below = special.gammainc(q**-2, np.exp(q * (np.log(times) - mu) / sigma) / q**2)
    return np.trapezoid(np.where(q > 0, 1 - below, below), times)


@pytest.mark.slow
def test_the_workbook_gives_the_interval_of_its_draws_and_says_where_that_differs(tmp_path):
    fit = models.hazard_ratio(trial_of(FRAME), "treatment-policy", level=0.99)
    tails = models.extrapolate(fit, ["exponential", "generalised-gamma"])
    models.write_workbook(tails, tmp_path / "model.xlsx", time=7300, cycle=365)
    book = pd.read_excel(tmp_path / "model.xlsx", None)
    means = book["Results"].query("quantity == 'restricted_mean'").set_index(["distribution", "treatment"])
    (said,) = [text for text in book["Read me"]["this workbook"].astype(str) if "differ from those in Results" in text]
    for name in ("exponential", "generalised-gamma"):
        control, experimental = (draws_of_the_mean(book, name, arm, 7300) for arm in ("control", "experimental"))
        for treatment, drawn in {"control": control, "difference": experimental - control}.items():
            row, ends = means.loc[name, treatment], np.nanpercentile(drawn, [0.5, 99.5])
            width = row["upper"] - row["lower"]
            close(row[["draws_lower", "draws_upper"]], ends, 0, 0.01 * width)
            assert (f"{name}, {treatment}:" in said) == (abs(row[["lower", "upper"]] - ends).max() > 0.1 * width)
    assert "exponential" not in said


@pytest.mark.slow
def test_each_extrapolation_is_labelled_with_the_level_of_its_own_table(tmp_path):
    trial = trial_of(FRAME)
    table = models.compare(trial, ["refractory", "age"], methods=["sncstm"])
    ratios = models.hazard_ratios(trial, methods=["treatment-policy"], level=0.8)
    models.write_report(table, tmp_path / "report.html", hazard_ratios=ratios, extrapolate=3650)
    parts = (tmp_path / "report.html").read_text().split('<details id="tails-')[1:]
    assert [re.search(r"\d+% interval", part)[0] for part in parts] == ["95% interval", "80% interval"]
