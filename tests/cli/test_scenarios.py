"""A plan's lifetime model: its tables, its second endpoint, and every output."""

import json
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.data.second_endpoint import progression_free_trial
from support import close, life_table, progression_free_frame, prompt_frame, prompt_trial, with_sexes
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = with_sexes(prompt_frame())
FREE = progression_free_frame(FRAME)
END = 7305
START = f"""
version = 1
file = "trial.csv"
time-unit = "days"
switch-time = "switch_time"
progression-time = "progression_time"
censor-time = "censor_time"
covariates = ["age"]
strata = ["site"]
primary = "rpsftm"
methods = ["rpsftm", "ipcw-reset"]
bootstrap = 8
seed = 2
extrapolate = {END}
distributions = ["weibull"]
"""
LIFETIME = """
[lifetime]
progression-free-time = "progression_time"
distribution = "weibull"
life-table = "life.csv"
discount = 0.035
"""
SCENARIOS = """
[scenario.central]
waning = [1000, 2000]
cure = 3000

[scenario.weighted]
method = "ipcw-reset"
shared-shape = true
progression-free-distribution = "exponential"
life-table = false
"""
STEPS = {"life_table": life_table(), "waning": (1000, 2000), "cure": 3000, "discount": 0.035, "seed": 2}


def run(folder, plan, *flags, frame=FRAME):
    frame.assign(pfs=FREE["time"], pfs_cnsr=1 - FREE["event"]).to_csv(folder / "trial.csv", index=False)
    life_table().to_csv(folder / "life.csv", index=False)
    (folder / "plan.toml").write_text(plan)
    return CliRunner().invoke(app, list(map(str, ["analyze", "--plan", folder / "plan.toml", *flags])))


def scenarios_of(result):
    assert result.exit_code == 0, result.stderr
    return {one["scenario"]: one for one in json.loads(result.stdout)["lifetime"]["results"]}


def in_python(method, second, shared_shape=False, frame=FRAME, **steps):
    fit = models.hazard_ratio(prompt_trial(frame, time_unit="days"), method, ["age"], "site", bootstrap=8, seed=2)
    overall = models.extrapolate(fit, "weibull", shared_shape=shared_shape)
    free = models.additive(prompt_trial(FREE, time_unit="days"))
    free = models.extrapolate(free, second, shared_shape=shared_shape)
    return overall, models.lifetime_model(overall, "weibull", free, second, **steps)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenarios")
    (folder / "elsewhere").mkdir()
    outputs = {
        "workbook": "model.xlsx",
        "report": "report.html",
        "csv-folder": "all",
        "write-plan": "elsewhere/as-run.toml",
    }
    flags = [word for flag, name in outputs.items() for word in (f"--{flag}", folder / name)]
    result = run(folder, START + LIFETIME + SCENARIOS, "--json", *flags)
    (folder / "scenarios.json").write_text(json.dumps(scenarios_of(result)))
    return folder


@pytest.mark.slow
def test_every_output_has_pythons_figures(folder):
    by_name = {
        "central": in_python("rpsftm", "weibull", **STEPS)[1],
        "weighted": in_python("ipcw-reset", "exponential", True, discount=0.035, seed=2)[1],
    }
    wanted = pd.concat([model.table(END) for model in by_name.values()]).fillna(0)
    document = json.loads((folder / "scenarios.json").read_text())
    assert list(document) == list(by_name)
    assert (document["central"]["waning_end"], document["weighted"]["life_table"]) == (2000, None)
    in_json = pd.DataFrame([row for one in document.values() for row in one["figures"]])
    for table in (
        in_json,
        pd.read_csv(folder / "all" / "lifetime.csv"),
        pd.read_excel(folder / "model.xlsx", "Scenarios"),
    ):
        close(table[wanted.columns].fillna(0), wanted, 1e-6, 1e-6)
    first_page, later = (folder / "report.html").read_text().split('id="primary"', 1)
    assert "Mean time in each state" not in first_page
    assert all(
        words in later
        for words in ["central (base case)", 'id="lifetime_states"', 'id="lifetime_hazards"', "life.csv</th>"]
    )


@pytest.mark.slow
def test_the_plan_as_run_keeps_the_scenarios(folder):
    written = tomllib.loads((folder / "elsewhere" / "as-run.toml").read_text())
    planned = tomllib.loads(LIFETIME + SCENARIOS)
    assert written["scenario"] == planned["scenario"]
    assert written["lifetime"] == planned["lifetime"] | {"life-table": "../life.csv"}


@pytest.mark.slow
def test_the_workbook_alone_gives_the_reports_interval(folder):
    sheets = pd.read_excel(folder / "model.xlsx", None)
    cycles, draws, inputs = (
        sheets[name].query("scenario == 'central'") for name in ("States", "Joint draws", "Scenario inputs")
    )
    given = inputs.iloc[0]
    time = cycles["time"].to_numpy().clip(0, END)
    middle = (time[1:] + time[:-1]) / 2
    share = np.interp(middle, [given["waning_start"], given["waning_end"]], [0, 1])
    population = -np.diff(np.log(cycles["population"]))

    def hazards(state):
        parameters = (
            [draws[[f"{state} {arm} {name}"]].to_numpy() for name in ("shape", "scale")]
            for arm in ("control", "experimental")
        )
        control, own = (np.diff((time / scale) ** shape) for shape, scale in parameters)
        return np.array([control, (1 - share) * own + share * control])

    def curve(hazard):
        return np.exp(-np.pad(hazard.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)]))

    alive = curve(np.maximum(hazards("alive") * (middle < given["cure"]), population))
    progressed = alive - np.minimum(curve(hazards("progression_free")), alive)
    results = sheets["Scenarios"].set_index(["scenario", "state", "treatment"]).sort_index()
    for state, curves in {"alive": alive, "progressed": progressed}.items():
        difference = np.trapezoid((curves[1] - curves[0]) * cycles["discount"].to_numpy(), time)
        close(
            np.quantile(difference, [0.025, 0.975]),
            results.loc[("central", state, "difference"), ["lower", "upper"]],
            atol=1,
        )
        close(difference, draws[f"mean {state} difference"], atol=1.5)
        by_cycle = np.trapezoid(cycles[f"{state} control"] * cycles["discount"], time)
        close(by_cycle, results.loc[("central", state, "control"), "estimate"], 1e-3)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="no LibreOffice")
def test_a_spreadsheet_works_out_a_scenario_from_the_workbook(folder, tmp_path):
    """Live formulas that read only the other sheets. The first scenario's rows come first in each."""
    book = openpyxl.load_workbook(folder / "model.xlsx")
    sheet = book.create_sheet("Again", 0)
    survival = next(row[2] for row in book["Formulas"].values if row[0] == "weibull")
    start, end, cure = (f"'Scenario inputs'!{column}2" for column in "HIJ")
    cycles = -(-END // 7)

    def fitted(number, row):
        shape, scale = (f"'Joint parameters'!E{2 + 2 * number + k}" for k in (0, 1))
        return "-LN(" + survival.replace("(t/", f"(A{row}/").replace("shape", shape).replace("scale", scale) + ")"

    sheet.append([0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1])
    for row in range(2, cycles + 2):
        b, c, d, e = (f"({column}{row}-{column}{row - 1})" for column in "BCDE")
        middle = f"(A{row}+A{row - 1})/2"
        living = f"{middle}<{cure}"
        formulas = [
            f"MIN(States!C{row + 1},{END})",
            *(f"IFERROR({fitted(number, row)},700)" for number in range(4)),
            f"MEDIAN(0,1,({middle}-{start})/({end}-{start}))",
            f"LN(States!K{row}/States!K{row + 1})",
            f"H{row - 1}*EXP(-MAX(G{row},IF({living},{b},0)))",
            f"I{row - 1}*EXP(-MAX(G{row},IF({living},(1-F{row})*{c}+F{row}*{b},0)))",
            f"J{row - 1}*EXP(-{d})",
            f"K{row - 1}*EXP(-((1-F{row})*{e}+F{row}*{d}))",
            f"States!J{row + 1}",
        ]
        sheet.append([f"={formula}" for formula in formulas])
    book.save(tmp_path / "again.xlsx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    subprocess.run(
        ["soffice", profile, "--headless", "--convert-to", "csv", "again.xlsx"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    time, *_, control, own, free_control, free_own, discount = (
        pd.read_csv(tmp_path / "again.csv", header=None).to_numpy().T
    )
    curves = [own, control, np.minimum(free_own, own), np.minimum(free_control, control)]
    wanted = pd.read_excel(folder / "model.xlsx", "Scenarios")["estimate"][[0, 1, 3, 4]]
    close(np.trapezoid(np.array(curves) * discount, time), wanted, 2e-3)


@pytest.mark.slow
def test_the_terminal_has_one_table_and_the_scenarios_build_no_program(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("eqsolve._runtime.tracing.Request.trace", lambda *_: pytest.fail("A scenario built a program."))
    others = SCENARIOS.replace("1000, 2000", "1200, 1200") + "[scenario.plain]\ndiscount = 0\nshared-shape = true\n"
    text = " ".join(run(tmp_path, START + LIFETIME + others).stdout.split())
    assert "central (base case) alive" in text and "The effect ends at 1,200 days." in text
    assert "- plain: Overall survival: weibull with a shared shape, after rpsftm." in text


@pytest.mark.slow
def test_flags_that_leave_a_scenario_without_its_method_leave_it_out(tmp_path):
    result = run(tmp_path, START + LIFETIME + SCENARIOS, "--json", "--methods", "rpsftm")
    assert list(scenarios_of(result)) == ["central"] and "no method for [scenario.weighted]" in result.stdout
    result = run(tmp_path, START + LIFETIME + 'method = "ipcw-reset"\n', "--json", "--methods", "rpsftm")
    assert "lifetime" not in json.loads(result.stdout) and "no method for [lifetime]" in result.stdout


@pytest.mark.slow
def test_the_second_endpoint_can_be_adjusted_too_and_a_failure_stops_no_other_scenario(tmp_path):
    early = FRAME.assign(switch_time=FRAME["switch_time"].mask(FRAME["id"] % 2 == 0, np.ceil(FRAME["switch_time"] / 3)))
    tables = "[scenario.a]\nprogression-free-method = 'two-stage'\n[scenario.b]\nprogression-free-method = 'rpsftm'\n"
    found = scenarios_of(
        run(tmp_path, START + LIFETIME + tables, "--json", "--report", tmp_path / "r.docx", frame=early)
    )
    assert list(found) == ["a", "b"] and found["a"]["reason"].startswith("For progression-free survival:")
    fits = [
        models.hazard_ratio(prompt_trial(frame, time_unit="days"), "rpsftm", ["age"], "site", bootstrap=8, seed=2)
        for frame in (early, progression_free_frame(early))
    ]
    overall, free = (models.extrapolate(fit, "weibull") for fit in fits)
    model = models.lifetime_model(overall, "weibull", free, life_table=life_table(), discount=0.035, seed=2)
    close(
        pd.DataFrame(found["b"]["figures"])[["estimate", "lower"]], model.table(END)[["estimate", "lower"]], 1e-6, 1e-6
    )


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        (
            START.replace(f"extrapolate = {END}", "").replace('distributions = ["weibull"]', "") + LIFETIME,
            "needs the model's horizon",
        ),
        (START + LIFETIME.replace('distribution = "weibull"', ""), "In [lifetime]: It names no `distribution`"),
        (START + LIFETIME + '[scenario.a]\ndistribution = "weibul"', "In [scenario.a]: "),
        (
            START + LIFETIME + '[scenario.a]\nmethod = "ipe"',
            "no adjusted follow-up from 'ipe'. Choose from rpsftm, ipcw-reset",
        ),
        (START + LIFETIME + '[scenario.a]\nprogression-free-method = "ying"', "method for progression-free survival"),
        (START + LIFETIME + "[scenario.a]\nwanning = [1, 2]", "Did you mean `waning`?"),
        (START + LIFETIME + "[scenario.a]\nwaning = [1]", "two times in order"),
        (START + LIFETIME + "[scenario.a]\nlife-table = false\ncure = 900", "`cure` needs a life table"),
        (START + LIFETIME + '[scenario.a]\nage = "age"', "holds for every scenario"),
        (START + LIFETIME + "seed = 3", "move it above the first line in brackets"),
        (START + "discount = 0.035", "Put it below the line [lifetime]"),
        (START + "scenario = 3", "A scenario is a table"),
        (START + LIFETIME.replace("0.035", "3.5"), "such as 0.035"),
        (START + LIFETIME.replace("life.csv", "none.csv"), "none.csv, which does not exist"),
        (START + LIFETIME.replace('"progression_time"', '"pfs"') + 'progression-free-event = "age"', "ends in CNSR"),
        (START + LIFETIME + 'age = "time"', "does not reach the patients' ages"),
        (START.replace('time-unit = "days"', "") + LIFETIME, "Name it with `time-unit`"),
        (START + LIFETIME.replace('"progression_time"', '"pfs"'), "Name its events with `progression-free-event`"),
        (START + LIFETIME + 'progression-free-event = "event"', "'progression_time' is missing in"),
        (
            START + LIFETIME.replace('"progression_time"', '"switch_time"') + 'progression-free-paramcd = "PFS"',
            "Give one",
        ),
        (START + LIFETIME.replace('time = "progression_time"', 'paramcd = "PFS"'), "needs an ADTTE"),
        (
            START + LIFETIME.replace('"progression_time"', '"censor_time"') + 'progression-free-event = "event"',
            "ends after death",
        ),
        (
            START + LIFETIME.replace('"progression_time"', '"time"') + 'progression-free-event = "event"',
            "same as overall",
        ),
        (START + LIFETIME.replace('time = "progression_time"', 'distribution = "gamma"'), "needs the endpoint"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(plan, words, tmp_path, monkeypatch):
    monkeypatch.setattr("eqsolve.models.cli.run.run_table", lambda *_: pytest.fail("It began to fit."))
    result = run(tmp_path, plan)
    assert result.exit_code == 2 and words in " ".join(result.stderr.split()), result.stderr


def test_no_output_replaces_the_life_table(tmp_path):
    result = run(tmp_path, START + LIFETIME, "--csv", tmp_path / "life.csv")
    assert result.exit_code == 2 and len(pd.read_csv(tmp_path / "life.csv")) == len(life_table())


def adtte(unit):
    """Both endpoints, with dates and an AVAL. The second is in another order, and lacks EVNTDESC."""
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["id"], "D")
    length = {"DAYS": 1, "MONTHS": 30.4375}[unit]

    def records(frame, paramcd):
        end = start + pd.to_timedelta(frame["time"] - 1, "D")
        columns = {"USUBJID": "P" + frame["id"].astype(str), "TRTP": frame["arm"], "PARAMCD": paramcd, "STARTDT": start}
        return pd.DataFrame(
            columns | {"ADT": end, "AVAL": frame["time"] / length, "AVALU": unit, "CNSR": 1 - frame["event"]}
        )

    switched = start + pd.to_timedelta(FRAME["switch_time"] - 1, "D")
    return pd.concat([records(FRAME, "OS").assign(XODT=switched), records(FREE, "PFS").iloc[::-1]])


@pytest.mark.parametrize(
    ("unit", "options", "length"),
    [("DAYS", {}, 1), ("MONTHS", {}, 30.4375), ("MONTHS", {"time": "ADT"}, 1), ("MONTHS", {"switch_time": "XODT"}, 1)],
)
def test_an_adttes_second_endpoint_comes_in_the_firsts_unit_and_order(unit, options, length, tmp_path):
    adtte(unit).to_csv(tmp_path / "adtte.csv", index=False)
    trial = models.Trial.read(tmp_path / "adtte.csv", paramcd="OS", **options)
    found = progression_free_trial(trial, "PFS", None, None)
    close(found.time * length, FREE["time"], 1e-9)
    assert np.array_equal(found.event, FREE["event"] == 1)


def test_a_patient_without_the_second_record_is_named(tmp_path):
    adtte("DAYS").iloc[:-1].to_csv(tmp_path / "adtte.csv", index=False)
    trial = models.Trial.read(tmp_path / "adtte.csv", paramcd="OS")
    with pytest.raises(eq.DataError, match=r"without a PFS record.*P0"):
        progression_free_trial(trial, "PFS", None, None)


@pytest.mark.parametrize("columns", [("progression_time", None), ("pfs", "pfs_event"), ("pfs", "PFSCNSR")])
def test_columns_give_the_same_endpoint(columns):
    trial = prompt_trial(FRAME.assign(pfs=FREE["time"], pfs_event=FREE["event"], PFSCNSR=1 - FREE["event"]))
    found = progression_free_trial(trial, None, *columns)
    wanted = prompt_trial(FREE)
    assert all(np.array_equal(getattr(found, name), getattr(wanted, name)) for name in ("time", "event", "switches"))


@pytest.mark.slow
def test_python_writes_the_same_sheets_and_draws_both_pictures(folder, tmp_path):
    overall, model = in_python("rpsftm", "weibull", **STEPS)
    known = list(model.warnings)
    models.write_workbook(overall, tmp_path / "m.xlsx", END, scenarios={"central": model})
    for name in "States", "Joint parameters", "Joint draws":
        ours, commands = (pd.read_excel(Path(path), name) for path in (tmp_path / "m.xlsx", folder / "model.xlsx"))
        pd.testing.assert_frame_equal(ours, commands.query("scenario == 'central'")[ours.columns], rtol=1e-6, atol=1e-6)
    with pytest.raises(eq.DataError, match="by name"):
        models.write_workbook(overall, tmp_path / "m.xlsx", END, scenarios=model)
    with pytest.raises(eq.DataError, match=r"such as model\.table"):
        models.write_csv(model, tmp_path / "m.csv")
    alive = models.plots.states(model, time=END).lines[0].get_xydata()
    close(alive[:, 1], model.curves(alive[:, 0]).loc["experimental", "alive"], 1e-9)
    ratio = models.plots.hazards(model, time=END).figure.axes[1].lines[0].get_xydata()
    close(ratio[ratio[:, 0] >= 2000, 1], 1, 1e-12)
    assert ratio[(ratio[:, 0] > 100) & (ratio[:, 0] < 1000), 1].max() < 1 and model.warnings == known


def test_one_reader_of_the_scans_is_chosen_and_another_unit_is_refused(tmp_path):
    both = adtte("MONTHS")
    second = both[both["PARAMCD"] == "PFS"]
    readers = [second.assign(PARQUAL="IRC"), second.assign(PARQUAL="INV", AVAL=second["AVAL"] * 4, AVALU="WEEKS")]
    pd.concat([both[both["PARAMCD"] == "OS"], *readers]).to_csv(tmp_path / "adtte.csv", index=False)
    trial = models.Trial.read(tmp_path / "adtte.csv", paramcd="OS")
    close(progression_free_trial(trial, "PFS", None, None, {"PARQUAL": "IRC"}).time * 30.4375, FREE["time"], 1e-9)
    with pytest.raises(eq.DataError, match=r"differ in .*PARQUAL.*progression_free_subset"):
        progression_free_trial(trial, "PFS", None, None)
    with pytest.raises(eq.DataError, match="no AVAL with the unit and the start of overall survival's"):
        progression_free_trial(trial, "PFS", None, None, {"PARQUAL": "INV"})
