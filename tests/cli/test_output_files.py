"""No output costs the results or another file, and each failure is our own error."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from eqsolve.models.cli import output_files, run
from eqsolve.models.cli.main import app
from support import small_frame
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet", "in_a_folder")
QUICK = ["--switch-time", "switch_time", "--methods", "treatment-policy"]
TAILS = ["--hazard-ratios", "--extrapolate", "3650", "--distributions", "exponential"]
OUTPUTS = {"--csv": "out.csv", "--report": "out.html", "--workbook": "out.xlsx", "--write-plan": "out.toml"}
EVERY_OUTPUT = OUTPUTS | {"--csv-folder": "tables", "--figures": "figures"}
on_posix = pytest.mark.skipif(os.name != "posix", reason="it needs the links, users or file names of POSIX")


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_frame().to_csv("trial.csv", index=False)


@pytest.fixture
def no_analysis(monkeypatch):
    monkeypatch.setattr(run, "_fitted", lambda requests: pytest.fail("The analysis has started."))


def command(*words, status=0):
    result = CliRunner().invoke(app, list(words), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def analyze(*flags, status=0):
    return command("analyze", "trial.csv", *QUICK, *flags, status=status)


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.usefixtures("no_analysis")
@pytest.mark.parametrize(("flag", "name"), [*OUTPUTS.items(), ("--csv-folder", "results.csv")])
def test_a_write_protected_file_is_never_replaced(flag, name):
    Path(name).write_text("signed off")
    Path(name).chmod(0o444)
    assert "write-protected" in analyze(*TAILS, flag, "." if flag == "--csv-folder" else name, status=2).stderr
    with pytest.raises(eq.DataError, match="write-protected"):
        models.write_csv(pd.DataFrame({"a": [1]}), name)
    assert Path(name).read_text() == "signed off"


@on_posix
@pytest.mark.usefixtures("no_analysis")
@pytest.mark.parametrize(("flag", "name"), EVERY_OUTPUT.items())
def test_a_full_disk_and_an_odd_name_are_found_before_the_analysis(flag, name, monkeypatch):
    assert "Choose a shorter name" in analyze(*TAILS, flag, "x" * 300 + name, status=2).stderr
    os.symlink("loop", "loop")
    assert "cannot be written" in analyze(*TAILS, flag, f"loop/{name}", status=2).stderr
    assert "cannot be written" in analyze(*TAILS, flag, f"trial.csv/{name}", status=2).stderr
    monkeypatch.setattr(os, "fsync", full_disk)
    assert "No space left on device. Free some space" in analyze(*TAILS, flag, name, status=2).stderr
    assert sorted(os.listdir()) == ["loop", "trial.csv"]


@on_posix
@pytest.mark.parametrize("mode", [0o000, 0o555])
def test_a_closed_folder_is_refused(mode):
    Path("closed").mkdir(mode)
    user = os.geteuid()
    os.seteuid(user or 65534)  # no folder is closed to root
    try:
        with pytest.raises(eq.DataError, match=r"Permission denied\. Check the folder"):
            models.write_csv(pd.DataFrame({"a": [1]}), "closed/out.csv")
    finally:
        os.seteuid(user)


@pytest.mark.parametrize("name", ["a\0b.csv", "\ud83d.csv", None])
def test_what_is_no_name_is_refused(name):
    with pytest.raises(eq.DataError, match="cannot be the name of a file"):
        models.write_csv(pd.DataFrame({"a": [1]}), name)


def test_the_results_and_the_other_files_outlive_a_file_that_fails(monkeypatch):
    fitted = run._fitted

    def then_locked(requests):
        Path("out.csv").touch(0o444)
        return fitted(requests)

    monkeypatch.setattr(run, "_fitted", then_locked)
    monkeypatch.setattr(output_files, "to_workbook", full_disk)
    flags = ["--csv", "out.csv", "--workbook", "out.xlsx", "--write-plan", "out.toml", "--json"]
    result = analyze(*TAILS, *flags, status=2)
    assert json.loads(result.stdout)["results"][0]["status"] == "ok"
    assert "out.csv is write-protected" in result.stderr
    assert "out.xlsx cannot be written: No space" in result.stderr
    assert sorted(os.listdir()) == ["out.csv", "out.toml", "trial.csv"]


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no device that is always full")
def test_a_full_disk_behind_standard_output_is_our_own_error():
    with open("/dev/full", "w") as full:
        words = [sys.executable, "-m", "eqsolve", "analyze", "trial.csv", *QUICK]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert [line for line in done.stderr.splitlines() if not line.endswith("...")] == [
        "Error: Standard output cannot be written: No space left on device. Free some space, or choose another disk."
    ]


def test_the_csv_folder_names_the_tables_of_other_runs_and_keeps_them():
    Path("tables").mkdir()
    assert "Note" not in analyze("--hazard-ratios", "--csv-folder", "tables", "--csv", "tables/mine.csv").stderr
    before = set(os.listdir("tables"))
    note = analyze("--csv-folder", "tables").stderr
    analyze("--csv-folder", "fresh")
    others = before - set(os.listdir("fresh"))
    assert "hazard_ratios.csv" in others
    assert f": {', '.join(sorted(others))}. Move them" in note
    assert set(os.listdir("tables")) == before


@on_posix
@pytest.mark.parametrize(
    "name", ["a\u00a0b", "試験\u3000一", "a\u200db", "a\tb\nc", "a\\b\"c'#[", "\x7f\x85\u2028", "-a"]
)
def test_any_path_that_a_written_plan_holds_is_read(name):
    Path(name).mkdir()
    Path("trial.csv").rename(f"{name}/{name}.csv")
    first = command("analyze", f"./{name}/{name}.csv", *QUICK, "--write-plan", "plan.toml", "--json")
    again = command("analyze", "--plan", "plan.toml", "--json")
    assert json.loads(again.stdout)["results"] == json.loads(first.stdout)["results"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems take only names in Unicode")
def test_a_name_in_another_encoding_reaches_every_output_but_a_plan():
    name = os.fsdecode(b"\xe9tude")
    Path("trial.csv").rename(f"{name}.csv")
    words = ["analyze", f"{name}.csv", *QUICK, *TAILS]
    assert "a plan is UTF-8 and that name is not" in command(*words, "--write-plan", "plan.toml", status=2).stderr
    command(*words, "--report", f"{name}.html", "--workbook", f"{name}.xlsx", "--csv-folder", name)
    assert "tude.csv" in Path(f"{name}.html").read_text()
    assert sorted(os.listdir()) == [name, f"{name}.csv", f"{name}.html", f"{name}.xlsx"]
