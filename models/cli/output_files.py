"""The command's output files: each is tried before the analysis, and written after it even if another fails."""

from pathlib import Path
from typing import Any, NamedTuple

import eqsolve as eq

from ..dossier.dossier import Dossier
from ..dossier.recipe import Recipe
from ..messages import listed
from ..options.given import Settings
from ..options.option import key_of
from ..options.plan_writing import PlanText
from ..options.text import code_flags
from ..report.files import try_target, try_workbook, write_csv, write_whole, writing
from ..report.words import tables
from ..report.words.reader import CommandUser
from ..report.workbook import workbook
from . import csv_folder
from .standard_error import say, stages

_INPUTS = ("file", "adsl", "long", "plan")
_SINGLE_FILES = ("report", "csv", "workbook", "write_plan", "save")


def try_outputs(values: dict[str, Any]) -> None:
    """Refuse before the analysis what would be refused after it."""
    inputs = [values[name] for name in _INPUTS if name in values]
    taken: dict[Path, str] = {}
    for name in [name for name in _SINGLE_FILES if name in values]:
        other = taken.setdefault(try_target(values[name], inputs), name)
        if other != name:
            raise eq.DataError(f"--{key_of(other)} and --{key_of(name)} name the same file. Give each its own.")
    if "workbook" in values:
        try_workbook(values["workbook"])
    if "csv_folder" in values:
        csv_folder.try_folder(values["csv_folder"], inputs)


def require_readable(plan: PlanText) -> None:
    """Refuse to write a plan that --plan could not follow. TOML is UTF-8, and a name on a disk need not be."""
    for line in plan.text.split("\n"):
        try:
            line.encode()
        except UnicodeEncodeError:
            raise eq.DataError(
                f"--write-plan cannot write {listed([line])}, since a plan is UTF-8 and that name is not. Rename it."
            ) from None


class Finished(NamedTuple):
    """An analysis with all that its outputs need."""

    dossier: Dossier
    recipe: Recipe
    reader: CommandUser
    settings: Settings


def write_outputs(run: Finished) -> list[eq.EqsolveError]:
    """Write each file that was asked for, and return the errors of those that failed."""
    errors = []
    for name, write in _WRITERS.items():
        if path := run.settings.values.get(name):
            try:
                with writing(path):
                    write(run, path)
            except eq.EqsolveError as error:
                errors.append(error)
    return errors


def _write_csv(run: Finished, path: Path) -> None:
    write_csv(tables.results_table(run.dossier, run.reader), path)


def _write_csv_folder(run: Finished, folder: Path) -> None:
    values = run.settings.values
    spoken_for = [values[name] for name in (*_INPUTS, *_SINGLE_FILES) if name in values]
    if others := csv_folder.write_folder(folder, tables.every_table(run.dossier, run.reader), spoken_for):
        say(
            f"Note: {folder} also holds tables that this run did not write, and that may be of another analysis: "
            f"{', '.join(others)}. Move them, or give each run its own folder."
        )


def _write_plan(run: Finished, path: Path) -> None:
    write_whole(path, run.recipe.as_run.text)
    lacking = "".join(f", without {flag}, since a plan runs no code" for flag in code_flags(run.settings))
    say(f"Wrote {path}{lacking}")


def _write_report(run: Finished, path: Path) -> None:
    stages.debug("Writing the report...")
    from ..report.html import to_html  # matplotlib takes long to load

    write_whole(path, to_html(run.dossier, run.recipe, run.reader))
    say(f"Wrote {path}")


def _write_workbook(run: Finished, path: Path) -> None:
    stages.debug("Writing the workbook...")
    assert run.dossier.extrapolations
    write_whole(path, workbook(run.dossier.extrapolations, run.reader, run.recipe.command))
    say(f"Wrote {path}")


_WRITERS = {
    "csv": _write_csv,
    "csv_folder": _write_csv_folder,
    "write_plan": _write_plan,
    "report": _write_report,
    "workbook": _write_workbook,
}
