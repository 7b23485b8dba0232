"""Arguments reach the command as typed, and each command that we print can be pasted into the system's shell.

Windows is emulated. Where PowerShell is installed, it reads the commands back.
"""

import json
import ntpath
import os
import re
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest
import typer.core
from eqsolve.models import shell
from eqsolve.models.cli import demo, main, run
from eqsolve.models.options.values_as_text import command_line
from support import ROOT, small_frame, trial_of

# Each argument, and how it is written for PowerShell.
QUOTED = {
    r"C:\trials\os.csv": r"C:\trials\os.csv",
    "ITTFL=Y": "ITTFL=Y",
    "007": "007",
    r"C:\O'Neil trial\os.csv": r'''"C:\O'Neil trial\os.csv"''',
    "300,600": '"300,600"',
    "~ age + I(age**2)": '"~ age + I(age**2)"',
    "-1.5": '"-1.5"',
    "@arm": '"@arm"',
    "a;b|c#d": '"a;b|c#d"',
    "–a": '"–a"',
    r"\\server\c$\O'Neil’s": r"'\\server\c$\O''Neil’’s'",
    "`a b`": "'`a b`'",
    "“a”": "'“a”'",
}
# These are quoted for the program too.
QUOTED_TWICE = {
    "": """'""'""",
    '"a, b",c|%PATH%': "'" + '"""a, b"",c|%PATH%"' + "'",
    "my tables\\": r"""'"my tables\\"'""",
}
ARGUMENTS = [*QUOTED, *QUOTED_TWICE]
needs_powershell = pytest.mark.skipif(not shutil.which("pwsh"), reason="PowerShell is not installed")


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(shell, "sys", types.SimpleNamespace(platform="win32"))


def through_powershell(commands, folder, passing):
    """Return the arguments that each command hands to a program."""
    (folder / "show.py").write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    lines = [command.replace("eqsolve", f"& '{sys.executable}' -S show.py", 1) for command in commands]
    script = "\n".join([f"$PSNativeCommandArgumentPassing = '{passing}'", *lines])
    (folder / "script.ps1").write_text(script, encoding="utf-8-sig")
    done = subprocess.run(["pwsh", "-NoProfile", "-File", "script.ps1"], cwd=folder, capture_output=True, text=True)
    assert not done.stderr
    return list(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize(("flag", "text"), [("formula", "~ age"), ("missing", "*"), ("control", "%TRIAL%")])
def test_windows_expands_no_argument(flag, text, monkeypatch):
    as_windows = types.SimpleNamespace(**vars(os) | {"name": "nt", "path": ntpath})
    for module in (typer.core, sys.modules.get("typer._click.utils") or sys.modules["click.utils"]):
        monkeypatch.setattr(module, "os", as_windows)
    monkeypatch.setenv("USERPROFILE", r"C:\Users\me")
    monkeypatch.setenv("TRIAL", "expanded")
    monkeypatch.setattr(sys, "argv", ["eqsolve", "analyze", "trial.csv", f"--{flag}", text])
    monkeypatch.setattr(main, "tune_for_a_short_run", lambda: None)
    monkeypatch.setattr(main.gc, "freeze", lambda: None)
    monkeypatch.setattr(run, "run", lambda name, typed: 0 if typed[flag] == text else 3)
    with pytest.raises(SystemExit, match="0"):
        main.main()


@pytest.mark.usefixtures("windows")
@pytest.mark.parametrize(("word", "quoted"), QUOTED.items())
def test_an_argument_is_quoted_for_powershell(word, quoted):
    assert shell.shell_words([word]) == quoted


@pytest.mark.usefixtures("windows")
@pytest.mark.parametrize(("word", "quoted"), QUOTED_TWICE.items())
def test_an_argument_that_older_versions_garble_is_quoted_twice(word, quoted):
    wanted = f"& {{ $PSNativeCommandArgumentPassing = 'Legacy'; eqsolve {quoted} }}"
    assert shell.shell_command([["eqsolve", word]]) == wanted


@needs_powershell
@pytest.mark.usefixtures("windows")
@pytest.mark.parametrize("passing", ["Standard", "Legacy"])  # the second is that of the versions before 7.3
def test_powershell_hands_on_each_argument(passing, tmp_path):
    arguments = [["--flag", word, "--next"] for word in ARGUMENTS] + [ARGUMENTS]
    commands = [shell.shell_command([["eqsolve"], words]) for words in arguments]
    assert through_powershell(commands, tmp_path, passing) == arguments


@pytest.mark.skipif(sys.platform == "win32", reason="its shell is PowerShell")
def test_a_posix_shell_hands_on_each_argument():
    command = shell.shell_command([["printf", r"%s\n"], ARGUMENTS])
    assert subprocess.run(["sh", "-c", command], capture_output=True, text=True).stdout.splitlines() == ARGUMENTS


@pytest.mark.usefixtures("windows")
def test_each_printed_command_is_one_line_on_windows(tmp_path, monkeypatch, capsys):
    flags = {"file": r"C:\My trials\os.csv", "covariates": ["age", "sex"], "switch_time": "x" * 80}
    command = command_line("analyze", flags)
    assert command == rf'eqsolve analyze "C:\My trials\os.csv" --switch-time {"x" * 80} --covariates "age,sex"'
    examples = main._examples("eqsolve demo\n--knots 300,600")
    assert examples.endswith('\n  eqsolve demo --knots "300,600"')
    monkeypatch.chdir(tmp_path)
    demo.save(trial_of(small_frame()), Path("my trial.csv"))
    _wrote, suggested = capsys.readouterr().err.splitlines()
    assert suggested.startswith('  eqsolve analyze "my trial.csv" --time-unit days')
    assert suggested.endswith("--censor-time censor_time")


def readme_commands(language):
    block = re.search(rf"```{language}\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    return block[1].splitlines()


def test_the_readme_has_the_same_commands_for_powershell():
    for posix, powershell in zip(readme_commands("sh"), readme_commands("powershell"), strict=True):
        wanted = posix.replace("python3", "py").replace(".venv/bin/", ".\\.venv\\Scripts\\").split(" && ")
        assert [step for step in powershell.split("; ") if not step.startswith("$env:")] == wanted


@needs_powershell
def test_powershell_reads_the_readmes_arguments_as_a_posix_shell_does(tmp_path):
    posix = " && ".join(readme_commands("sh")).split(" && ")
    commands = [re.sub(r"\bpy\b|\S+Scripts\S+", "eqsolve", line) for line in readme_commands("powershell")]
    steps = "; ".join(commands).split("; ")
    assert through_powershell(steps, tmp_path, "Legacy") == [shlex.split(step)[1:] for step in posix]
