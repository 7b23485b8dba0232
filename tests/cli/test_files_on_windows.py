"""What Windows refuses to do with a file, emulated: one that is open elsewhere, a read-only one, a reserved name."""

import errno
import os
import stat
import types
from pathlib import Path

import pandas as pd
import pytest
from eqsolve.models.cli import run
from eqsolve.models.cli.main import app
from eqsolve.models.report import safe_writing
from eqsolve.models.report.api import write_report
from support import small_frame, trial_of
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet", "in_a_folder")
DEMO = ["demo", "--patients", "120", "--methods", "treatment-policy"]
TAILS = ["--hazard-ratios", "--extrapolate", "3650", "--distributions", "exponential"]
TABLE = pd.DataFrame({"a": [1]})
ADVICE = "cannot be replaced: Access is denied. If it is open in Excel, Word or another program, close it."


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def hold(monkeypatch):
    """A function that has another program hold a file. Like Excel, it may keep others from writing too."""

    def refuse(name, function, applies):
        real = getattr(os, function)

        def refusing(*arguments, **options):
            if applies(*arguments) and os.path.abspath(name) in [os.path.abspath(str(one)) for one in arguments]:
                raise PermissionError(errno.EACCES, "Access is denied")
            return real(*arguments, **options)

        monkeypatch.setattr(os, function, refusing)

    def held(name, shares_writing=False):
        refuse(name, "rename", lambda *_: True)
        refuse(name, "replace", lambda *_: True)
        refuse(name, "open", lambda path, flags, *_: not shares_writing and flags & os.O_WRONLY)

    return held


def command(*flags, status):
    result = CliRunner().invoke(app, [*DEMO, *flags], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def no_analysis(*_):
    pytest.fail("The analysis has started.")


@pytest.mark.parametrize("shares_writing", [False, True])
@pytest.mark.parametrize(
    ("flag", "name"),
    [
        ("--report", "out.html"),
        ("--csv", "out.csv"),
        ("--workbook", "out.xlsx"),
        ("--write-plan", "out.toml"),
        ("--save", "out.csv"),
        ("--csv-folder", "results.csv"),
    ],
)
def test_an_open_output_is_found_before_the_analysis(flag, name, shares_writing, hold, monkeypatch):
    monkeypatch.setattr(run, "_fitted", no_analysis)
    Path(name).write_text("earlier")
    hold(name, shares_writing)
    assert f"{name} {ADVICE}" in command(*TAILS, flag, "." if flag == "--csv-folder" else name, status=2).stderr
    assert os.listdir() == [name]
    assert Path(name).read_text() == "earlier"


def test_any_open_table_of_ours_in_the_folder_is_found_but_no_file_of_the_users(hold, monkeypatch):
    Path("mine.csv").write_text("a,b")
    hold("mine.csv")
    models.write_csv(TABLE, "signed_off.csv")
    Path("signed_off.csv").chmod(0o444)
    hold("signed_off.csv")
    command("--hazard-ratios", "--csv-folder", ".", status=0)
    hold("hazard_ratios.csv")
    monkeypatch.setattr(run, "_fitted", no_analysis)
    assert f"hazard_ratios.csv {ADVICE}" in command("--hazard-ratios", "--csv-folder", ".", status=2).stderr


@pytest.mark.parametrize(("number", "status"), [(errno.EINVAL, 0), (errno.EIO, 2)])
def test_a_reader_that_has_had_enough_is_no_error(number, status, monkeypatch):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(run, "print", refuse, raising=False)
    monkeypatch.setattr(run, "discard", lambda stream: None)
    command(status=status)


def test_an_open_report_is_found_in_python_too(hold, monkeypatch):
    comparison = models.compare(trial_of(small_frame()), methods=["treatment-policy"])
    monkeypatch.setattr(write_report, "dossier_of", no_analysis)
    Path("out.html").touch()
    hold("out.html")
    with pytest.raises(eq.DataError, match=ADVICE):
        models.write_report(comparison, "out.html")


def test_trying_a_closed_file_leaves_it_as_it_was():
    Path("out.xlsx").write_text("earlier")
    os.utime("out.xlsx", (1e9, 1e9))
    safe_writing.try_workbook("out.xlsx")
    assert (Path("out.xlsx").read_text(), os.stat("out.xlsx").st_mtime) == ("earlier", 1e9)


def test_a_file_that_is_opened_while_its_draft_is_written_gets_the_same_advice(hold, monkeypatch):
    Path("out.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", lambda _: hold("out.csv"))
    with pytest.raises(eq.DataError, match=ADVICE):
        models.write_csv(TABLE, "out.csv")
    assert os.listdir() == ["out.csv"]
    assert Path("out.csv").read_text() == "earlier"


def test_a_target_that_becomes_read_only_leaves_no_draft(hold, monkeypatch):
    unlink = os.unlink

    def unlink_unless_read_only(path):
        if not os.stat(path).st_mode & stat.S_IWUSR:
            raise PermissionError(errno.EACCES, "Access is denied")
        unlink(path)

    def protect(_):
        Path("out.csv").chmod(0o444)
        hold("out.csv")

    Path("out.csv").touch()
    monkeypatch.setattr(os, "unlink", unlink_unless_read_only)
    monkeypatch.setattr(os, "fsync", protect)
    with pytest.raises(eq.DataError, match="check its permissions"):
        models.write_csv(TABLE, "out.csv")
    assert os.listdir() == ["out.csv"]


def test_a_name_that_windows_reserves_is_refused_there(monkeypatch):
    monkeypatch.setattr(safe_writing, "sys", types.SimpleNamespace(platform="win32"))
    for name in ["con.csv", "NUL", "Aux.tar.csv", "com1.html", "at 12:30.html", "why?.csv"]:
        with pytest.raises(eq.DataError, match="Choose a plainer name"):
            safe_writing.try_target(name)
    for name in ["control.csv", "my.aux", "com10.csv", "at 12.30.html"]:
        assert safe_writing.try_target(name).name == name


def test_an_open_figure_or_word_report_is_found_before_the_analysis(hold, monkeypatch):
    command("--figures", "figures", "--report", "r.docx", status=0)
    monkeypatch.setattr(run, "_fitted", no_analysis)
    hold("figures/as_randomised.png")
    hold("r.docx")
    assert f"as_randomised.png {ADVICE}" in command("--figures", "figures", status=2).stderr
    assert f"r.docx {ADVICE}" in command("--report", "r.docx", status=2).stderr
