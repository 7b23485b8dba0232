"""Run the manual's examples, and write what they print and draw into it: python scripts/manual.py [page.md ...].

docs/development.md says how a page is written for this.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import r_page
from eqsolve.models.cli.main import app
from excerpts import excerpt
from typer.testing import CliRunner

import eqsolve as eq

ROOT = Path(__file__).resolve().parent.parent
EVERY_PAGE = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in EVERY_PAGE if re.search("^```(python|console)", page.read_text(), re.MULTILINE)]
R_PAGE = ROOT / "docs" / "r.md"
_BLOCK = re.compile(
    r"^```(?P<kind>python|console|toml)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?P<rest>\n!\[[^\]]*\]\((?P<picture>[^)]*)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
_COMMAND = re.compile(r"^(?P<typed>\$ eqsolve (?:.*\\\n)*.*\n)(?P<printed>(?:(?!\$ ).*\n)*)", re.MULTILINE)


def with_outputs(page: Path, draws: bool = False) -> str:
    """The page's text, with each output as it is now. With `draws`, its pictures are saved."""
    namespace: dict[str, Any] = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        kind, code, printed = block["kind"], block["code"], ""
        picture = page.parent / block["picture"] if block["picture"] else None
        if kind == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code)
        elif kind == "console":
            assert not _COMMAND.sub("", code), f"{page.name} has a console block with other commands than eqsolve."
            code = _COMMAND.sub(_with_its_output, code)
            if picture and draws:
                _photograph(Path(re.findall(r"--report (\S+)", block["code"])[-1]), picture)
        else:
            printed = excerpt(_printed_by(code, page, namespace), block["printed"] or "")
            assert len(plt.get_fignums()) == bool(picture), f"{page.name} needs a picture for each figure of:\n{code}"
            if picture and draws:
                plt.savefig(picture, dpi=90, bbox_inches="tight", metadata={"Software": None})
            plt.close("all")
        return f"```{kind}\n{code}```\n" + (f"\n```text\n{printed}```\n" if printed else "") + (block["rest"] or "")

    plt.close("all")
    with _as_in_a_fresh_clone(), pd.option_context("display.width", 120, "display.max_columns", 20):
        return _BLOCK.sub(run, page.read_text())


def with_r_outputs(afterwards: str = "") -> tuple[str, str]:
    """The same for the page on R, and what the code `afterwards` prints at the end of its session."""
    with _as_in_a_fresh_clone():
        return r_page.with_outputs(R_PAGE.read_text(), afterwards)


@contextlib.contextmanager
def _as_in_a_fresh_clone() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in ("examples", "tests/reference"):
            shutil.copytree(ROOT / name, name)
        yield


def _printed_by(code: str, page: Path, namespace: dict[str, Any]) -> str:
    """With eqsolve's warnings in front, but for those that a printed result repeats."""
    with contextlib.redirect_stdout(io.StringIO()) as stream, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", eq.EqsolveWarning)
        warnings.simplefilter("error", eq.EquationWarning)
        exec(compile(code, page.name, "exec"), namespace)
    ours = [one for one in caught if issubclass(one.category, eq.EqsolveWarning)]
    lines = [f"{one.category.__name__}: {one.message}\n" for one in ours if str(one.message) not in stream.getvalue()]
    return "".join(dict.fromkeys(lines)) + stream.getvalue()


def _with_its_output(command: re.Match[str]) -> str:
    words = shlex.split(command["typed"].replace("\\\n", " "))[2:]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    said = re.sub(r"(?m)^.*\.\.\.\n", "", result.stderr)  # the lines on progress vary with the cache
    return command["typed"] + excerpt(said + result.stdout, command["printed"])


def chromium() -> str | None:
    return next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


def _photograph(report: Path, picture: Path) -> None:
    """The report's first page, as Chromium shows it."""
    from playwright.sync_api import sync_playwright

    path = chromium()
    if path is None:
        sys.exit(f"{picture.name} is a picture of a report, which needs Chromium on the PATH.")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path).new_page(viewport={"width": 980, "height": 800})
        page.goto(report.resolve().as_uri())
        answer = page.locator("#answer").bounding_box()
        assert answer
        area: Any = {"x": 0, "y": 0, "width": 980, "height": answer["y"] + answer["height"] + 8}
        page.screenshot(path=picture, clip=area, full_page=True)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [*PAGES, R_PAGE]:
        print(page.relative_to(ROOT), flush=True)
        if page != R_PAGE:
            page.write_text(with_outputs(page, draws=True))
        elif shutil.which("Rscript"):
            page.write_text(with_r_outputs()[0])
        else:
            print("SKIPPED, since Rscript is not on the PATH.")
    if not sys.argv[1:]:
        subprocess.run([sys.executable, ROOT / "benchmarks" / "simulation_page.py"], check=True)
