"""The command says on standard error what its user is waiting for."""

import io
import json
import logging
import os
import subprocess
import sys

import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.cli.process import say, saying_stages
from support import small_frame
from typer.testing import CliRunner

import eqsolve as eq

pytestmark = pytest.mark.usefixtures("quiet")
QUICK = ["analyze", "trial.csv", "--switch-time", "switch_time", "--methods", "treatment-policy", "--json"]
FIRST_RUN = "Compiling (later runs are quicker)..."


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_frame().to_csv("trial.csv", index=False)


def said(*flags):
    result = CliRunner().invoke(app, [*QUICK, *flags], catch_exceptions=False)
    assert result.exit_code == 0
    assert json.loads(result.stdout)["results"]
    return result.stderr.splitlines()


def solve(power=1):
    return eq.solve(eq.equation(lambda mean, age: age**power - mean), small_frame()["age"].to_numpy(float), 0.0)


def nothing():
    pass


@pytest.mark.slow
def test_each_stage_gets_one_line():
    tails = ["--hazard-ratios", "--extrapolate", "3650", "--distributions", "exponential"]
    lines = said(*tails, "--report", "r.html", "--workbook", "m.xlsx")
    assert len(lines) == len(set(lines))
    assert {"Hazard ratios...", "Fitting...", "Extrapolating..."} <= set(lines)
    assert lines[-4:] == ["Writing the report...", "Wrote r.html", "Writing the workbook...", "Wrote m.xlsx"]


def test_a_stage_that_does_not_run_gets_none():
    lines = said()
    assert lines[0] == "Fitting..."
    assert not [line for line in lines if line.startswith(("Hazard", "Sensitivity", "Extrapolating", "Writing"))]


@pytest.mark.usefixtures("threads")
def test_a_repeated_an_inner_and_an_empty_stage_are_silent(capsys):
    def inner():
        return eq.progress(range(2), "Inner")

    with saying_stages():
        eq.concurrently([inner, inner], "Outer")
        eq.concurrently([nothing], "Outer")
        eq.concurrently([], "Empty")
        eq.progress(range(2), "Last")
    assert capsys.readouterr() == ("", "Outer...\nLast...\n")


def test_on_a_terminal_only_a_stage_without_a_bar_gets_a_line(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with saying_stages():
        eq.concurrently([nothing, nothing], "Several")
        eq.concurrently([nothing], "One")
    shown = capsys.readouterr().err
    assert "Several" in shown
    assert "Several..." not in shown
    assert "One...\n" in shown


@pytest.mark.usefixtures("builds")
@pytest.mark.parametrize("terminal", [True, False])
def test_only_the_first_compilation_is_told(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with saying_stages():
        solve()
        with eq.compile_cache(False):
            solve(power=2)
    assert capsys.readouterr() == ("", f"{FIRST_RUN}\n")


def test_code_from_the_memory_or_the_disk_is_not_told(builds, capsys):
    solve()
    with saying_stages():
        solve()
        builds.restart()
        solve()
    assert capsys.readouterr() == ("", "")


@pytest.mark.usefixtures("builds")
@pytest.mark.parametrize("setting", ["EQSOLVE_NO_CACHE", "XDG_CACHE_HOME"])
def test_without_a_cache_nothing_is_promised(setting, capsys, monkeypatch):
    monkeypatch.setenv(setting, "1" if setting == "EQSOLVE_NO_CACHE" else os.path.abspath("trial.csv"))
    with saying_stages():
        solve()
    assert capsys.readouterr().err == "Compiling...\n"


@pytest.mark.usefixtures("builds")
def test_the_library_is_silent_even_after_a_command(capsys, caplog):
    caplog.set_level(logging.INFO)
    with saying_stages():
        pass
    eq.concurrently([solve, nothing], "Fitting")
    assert capsys.readouterr() == ("", "")
    assert not caplog.records


@pytest.mark.parametrize("is_absent", [True, False])
def test_a_closed_standard_error_is_harmless(is_absent, capsys, monkeypatch):
    closed = io.StringIO()
    closed.close()
    with monkeypatch.context() as patch, saying_stages():
        patch.setattr(sys, "stderr", None if is_absent else closed)
        assert eq.concurrently([nothing, nothing], "Fitting") == [None, None]
        say("Wrote a file")
    assert capsys.readouterr().out == ""


@pytest.mark.slow
def test_a_broken_standard_error_does_not_fail_the_run():
    reading, writing = os.pipe()
    os.close(reading)
    words = [sys.executable, "-m", "eqsolve", *QUICK, "--write-plan", "plan.toml"]
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=writing, env=os.environ | {"PYTHONUNBUFFERED": ""})
    os.close(writing)
    assert done.returncode == 0
    assert json.loads(done.stdout)["results"]
    assert os.path.exists("plan.toml")
