"""Run the manual's examples, and write what they print and draw into it: python scripts/manual.py [page.md ...].

A page's blocks run in turn, in one empty folder, and its Python blocks share their variables.

- A `text` block after a Python block is what that prints.
- In a `console` block, the lines after a command are what that prints.
- A line with only "…" marks a cut. As many lines as stand before and after it are kept.
- A picture in docs/pictures that follows a Python block is the figure that the block draws.
- A `toml` block is saved under the name in its first line.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from eqsolve.models.cli.main import app
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

ROOT = Path(__file__).resolve().parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if re.search("```(python|console)", page.read_text())
]
CUT = "…"
_BLOCK = re.compile(
    r"```(?P<kind>python|console|toml)\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<printed>.*?)```\n)?"
    r"(?P<rest>\n!\[[^\]]*\]\((?P<picture>[^)]*pictures/[^)]*)\)\n)?",
    re.DOTALL,
)
_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def with_outputs(page: Path, draws: bool = False) -> str:
    """The page's text, with each output as it is now. With `draws`, its pictures are saved."""
    namespace: dict[str, Any] = {}

    def run(block: re.Match[str]) -> str:
        kind, code, printed = block["kind"], block["code"], ""
        if kind == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code)
        elif kind == "console":
            code = "".join(map(_with_its_output, re.split(r"^(?=\$ )", code, flags=re.MULTILINE)[1:]))
        else:
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(code, page.name, "exec"), namespace)
            printed = "" if block["printed"] is None else _cut_like(stream.getvalue(), block["printed"])
            _keep_figure(page, block["picture"], draws)
        return f"```{kind}\n{code}```\n" + (f"\n```text\n{printed}```\n" if printed else "") + (block["rest"] or "")

    with _fresh_folder(), pd.option_context("display.width", 120, "display.max_columns", 20):
        return _BLOCK.sub(run, page.read_text())


def differing_lines(shown: str, now: str) -> list[tuple[str, str]]:
    """Machines differ in rounding, so a number may be off in its last digit, and a column in its width."""
    pairs = zip([*shown.splitlines(), "the end"], [*now.splitlines(), "the end"], strict=False)
    return [(one, other) for one, other in pairs if not _are_alike(one, other)]


def _are_alike(one: str, other: str) -> bool:
    if _NUMBER.sub("0", one).split() != _NUMBER.sub("0", other).split():
        return False
    return all(map(_are_close, _NUMBER.findall(one), _NUMBER.findall(other)))


def _are_close(one: str, other: str) -> bool:
    digits, _, exponent = one.partition("e")
    decimals = len(digits.partition(".")[2])
    last_digit = 10.0 ** (int(exponent or 0) - decimals) if decimals else 0.0
    return abs(float(one) - float(other)) <= 1.5 * last_digit + 1e-6 * abs(float(one)) + 1e-12


@contextlib.contextmanager
def _fresh_folder() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        models.simulate().frame.to_csv("trial.csv", index=False)
        for source in ("tests/reference/adsl.csv", "tests/reference/adtte.csv", "examples/waning_effect.py"):
            shutil.copy(ROOT / source, folder)
        yield


def _with_its_output(session: str) -> str:
    command = re.match(r"(?:.*\\\n)*.*\n", session)[0]  # type: ignore[index]
    arguments, shown = command.replace("\\\n", " ").removeprefix("$ eqsolve "), session.removeprefix(command)
    result = CliRunner().invoke(app, shlex.split(arguments), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert set(shown.splitlines()) <= set(result.stdout.splitlines())
    return session


def _cut_like(output: str, shown: str) -> str:
    lines, old = [line.rstrip() for line in output.splitlines()], shown.splitlines()
    if CUT in old:
        before, after = old.index(CUT), len(old) - old.index(CUT) - 1
        lines = [*lines[:before], CUT, *lines[len(lines) - after :]]
    return "".join(f"{line}\n" for line in lines)


def _keep_figure(page: Path, picture: str | None, draws: bool) -> None:
    if picture:
        assert plt.get_fignums(), f"No figure was drawn for {picture}."
        if draws:
            plt.savefig(page.parent / picture, dpi=90, bbox_inches="tight", metadata={"Software": None})
    plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.name, flush=True)
        page.write_text(with_outputs(page, draws=True))
