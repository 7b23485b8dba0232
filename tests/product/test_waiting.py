"""How much an analysis compiles and runs. Nothing here reads a clock."""

import collections

import jax
import pytest
from eqsolve.models.cli.main import app
from support import small_frame, trial_of
from typer.testing import CliRunner

from eqsolve import models
from eqsolve._runtime import programs

pytestmark = pytest.mark.usefixtures("quiet")
# What the plan below takes. Raise a count in a commit of its own, which says why.
COUNTS = {"programs": 43, "steps": 30698, "calls": 7965}
COUNTED_WITH_JAX = "0.10."  # another version traces to other steps
EVERYTHING = """
version = 1
file = "trial.csv"
switch-time = "switch_time"
progression-time = "progression_time"
censor-time = "censor_time"
covariates = ["refractory", "age"]
hazard-ratios = true
sensitivity = true
curves = true
extrapolate = 3650

[two-stage]
bootstrap = 20

[two-stage-g]
bootstrap = 20

[rpsftm]
bootstrap = 20

[ipe]
bootstrap = 20
"""


@pytest.fixture
def calls(monkeypatch):
    """How often each program is called, by its key and its number of steps. The cache changes neither."""
    counts, run = collections.Counter(), programs.Program.run

    def counted(program, *arguments):
        counts.update([(program.key, program.facts.survey.steps)])
        return run(program, *arguments)

    monkeypatch.setattr(programs.Program, "run", counted)
    return counts


@pytest.mark.slow
def test_a_plan_that_asks_for_everything_has_not_grown_by_a_tenth(calls, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_frame().to_csv("trial.csv", index=False)
    (tmp_path / "plan.toml").write_text(EVERYTHING)
    outputs = "--json --report report.html --workbook model.xlsx --csv-folder tables"
    result = CliRunner().invoke(app, f"analyze --plan plan.toml {outputs}")
    assert result.exit_code == 0, result.output
    found = {"programs": len(calls), "calls": calls.total()}
    if jax.__version__.startswith(COUNTED_WITH_JAX):
        found["steps"] = sum(steps for _, steps in calls)
    assert {name: count for name, count in found.items() if count >= 1.1 * COUNTS[name]} == {}


@pytest.mark.slow
def test_trials_of_one_design_share_their_programs(calls):
    built = []
    for seed, patients in enumerate([200, 196, 205, 188, 212, 200]):
        trial = models.simulate_lifetimes(patients, hazard_ratio=0.6, seed=seed)
        table = models.compare(trial, ["age"])
        ratios = models.hazard_ratios(trial, ["age"], methods=["rpsftm", "two-stage", "ipcw-cox"], bootstrap=0)
        for fit in table["sncstm"], ratios["ipcw-cox"]:
            models.adjusted_survival(fit)
        built.append(len(calls))
    # The SNCSTM's times of death lie on both sides of a step here, and so do the two rows a patient of Cox's model.
    assert built[-1] <= built[0] + 2


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
def test_the_programs_of_the_table_and_the_report(builds, tmp_path):
    frame, by_jax = small_frame(), []
    trial = trial_of(frame.assign(squared=frame["age"] ** 2))

    def listener(event, *_, **__):
        by_jax.extend([event] * event.endswith("backend_compile_duration"))

    def table(covariates=("refractory", "age", "male", "squared")):
        return models.compare(trial, list(covariates))

    jax.clear_caches()  # or a call outside any program could hide behind an earlier test's
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        first = table()
        assert builds.compiled == ["quick"] * 5
        assert len(builds.traced) == 5
        table(["refractory", "age", "male"])
        assert len(builds.traced) == 5
        models.compare(trial, ["refractory", "age", "male"], horizon=300)
        assert len(builds.traced) == 5
        models.write_report(first, tmp_path / "report.html")
        assert len(builds.compiled) == len(builds.traced) == len(by_jax) <= 19
        cold = (tmp_path / "report.html").read_text()
        builds.restart()
        models.write_report(table(), tmp_path / "report.html")
        assert not builds.traced
        assert not builds.compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert (tmp_path / "report.html").read_text() == cold
