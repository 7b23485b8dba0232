"""The command's output files: each is tried before the analysis, and written after it even if another fails.

We choose the names of the tables in --csv-folder, so none of them may replace a file of the user's.
"""

import contextlib
import dataclasses
import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import eqsolve as eq

from ..dossier.dossier import Dossier
from ..dossier.recipe import Recipe
from ..messages import listed
from ..options.given import PlainOptions
from ..options.option import Value, key_of
from ..options.options_to_plan import PlanText
from ..options.values_as_text import code_flags
from ..report import csv_writer
from ..report.csv_writer import as_csv, write_csv
from ..report.safe_writing import check_target, try_target, try_workbook, write_whole, writing
from ..report.words.command_user import CommandUser
from ..report.words.trial_terms import Times
from ..report.workbook_writer import to_workbook
from .process import say, stages

# The keywords of the files that are read, and of the outputs that are one file each.
_INPUTS = ("file", "adsl", "long", "plan")
_SINGLE_FILES = ("report", "csv", "workbook", "write_plan", "save")
# The tables that every run writes into --csv-folder, each with the start of its header.
_ALWAYS_WRITTEN = {"results": '"method","estimand"', "trial": '"arm","patients"'}


def try_outputs(values: dict[str, Value]) -> None:
    """Refuse before the analysis what would be refused after it."""
    inputs = [values[name] for name in _INPUTS if name in values]
    taken: dict[Path, str] = {}
    for name in _SINGLE_FILES:
        if name not in values:
            continue
        other = taken.setdefault(try_target(values[name], inputs), name)
        if other != name:
            raise eq.DataError(f"--{key_of(other)} and --{key_of(name)} name the same file. Give each its own.")
    if "workbook" in values:
        try_workbook(values["workbook"])
    if "csv_folder" in values:
        _try_folder(values["csv_folder"], inputs)


def require_readable(plan: PlanText) -> None:
    """Refuse to write a plan that --plan could not follow. TOML is UTF-8, and a name on a disk need not be."""
    for line in plan.text.split("\n"):
        try:
            line.encode()
        except UnicodeEncodeError:
            raise eq.DataError(
                f"--write-plan cannot write {listed([line])}, since a plan is UTF-8 and that name is not. Rename it."
            ) from None


class FinishedAnalysis(NamedTuple):
    """An analysis with all that its outputs need."""

    dossier: Dossier
    recipe: Recipe
    reader: CommandUser
    options: PlainOptions


def write_outputs(analysis: FinishedAnalysis) -> list[eq.EqsolveError]:
    """Write each file that was asked for, and return the errors of those that failed."""
    errors = []
    for name, write in _WRITERS.items():
        if path := analysis.options.values.get(name):
            try:
                with writing(path):
                    write(analysis, path)
            except eq.EqsolveError as error:
                errors.append(error)
    return errors


def _write_csv(analysis: FinishedAnalysis, path: Path) -> None:
    write_csv(csv_writer.results_table(analysis.dossier, analysis.reader), path)


def _write_csv_folder(analysis: FinishedAnalysis, folder: Path) -> None:
    values = analysis.options.values
    spoken_for = [values[name] for name in (*_INPUTS, *_SINGLE_FILES) if name in values]
    others = _write_tables(folder, csv_writer.every_table(analysis.dossier, analysis.reader), spoken_for)
    if others:
        say(
            f"Note: {folder} also holds tables that this run did not write, and that may be of another analysis: "
            f"{', '.join(others)}. Move them, or give each run its own folder."
        )


def _write_plan(analysis: FinishedAnalysis, path: Path) -> None:
    write_whole(path, analysis.recipe.as_run.text)
    lacking = "".join(f", without {flag}, since a plan runs no code" for flag in code_flags(analysis.options))
    say(f"Wrote {path}{lacking}")


def _write_report(analysis: FinishedAnalysis, path: Path) -> None:
    stages.debug("Writing the report...")
    from ..report.html_writer import to_html  # matplotlib takes long to load

    write_whole(path, to_html(analysis.dossier, analysis.recipe, analysis.reader))
    say(f"Wrote {path}")


def _write_workbook(analysis: FinishedAnalysis, path: Path) -> None:
    stages.debug("Writing the workbook...")
    assert analysis.dossier.extrapolations
    # The workbook keeps the data's unit, in its notes too.
    reader = dataclasses.replace(analysis.reader, times=Times(analysis.dossier.extrapolations.trial.time_unit))
    write_whole(path, to_workbook(analysis.dossier.extrapolations, reader, analysis.recipe.command))
    say(f"Wrote {path}")


def _try_folder(folder: Path, inputs: Iterable[Path]) -> None:
    """Try the files that every run writes. A folder that is made for that is removed again."""
    missing = [one for one in (folder, *folder.parents) if not os.path.lexists(one)]
    try:
        _make_folder(folder)
        for name, header in _ALWAYS_WRITTEN.items():
            _require_ours(try_target(folder / f"{name}.csv", inputs), header)
    finally:
        for one in missing:
            with contextlib.suppress(OSError):
                one.rmdir()


def _write_tables(folder: Path, named: dict[str, pd.DataFrame], spoken_for: Collection[Path]) -> list[str]:
    """Write every table, once all the paths have passed the check.

    Return the names of the folder's other tables, but for the run's inputs and further outputs, which are `spoken_for`.
    """
    _make_folder(folder)
    by_path = {check_target(folder / f"{name}.csv"): table for name, table in named.items()}
    for path, table in by_path.items():
        first_cells = as_csv(table).splitlines()[0].split(",")[:2]
        _require_ours(path, ",".join(first_cells))
    for path, table in by_path.items():
        write_csv(table, path)
    known = {os.path.realpath(path) for path in (*by_path, *spoken_for)}
    return sorted(path.name for path in folder.glob("*.csv") if os.path.realpath(path) not in known)


def _make_folder(folder: Path) -> None:
    if os.path.isfile(folder):
        raise eq.DataError(f"{folder} is a file, and --csv-folder needs a folder. Choose another name.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def _require_ours(path: Path, header: str) -> None:
    """Refuse to replace a file unless eqsolve wrote it and nobody has saved it since.

    Ours starts with a byte-order mark and its quoted `header`, which a spreadsheet drops when it saves the file.
    """
    if not path.exists():
        return
    start = header.encode("utf-8-sig")
    try:
        with path.open("rb") as file:
            is_own = file.read(len(start)) == start
    except OSError:
        is_own = False
    if not is_own:
        raise eq.DataError(
            f"{path} is not a table that eqsolve wrote, and --csv-folder would replace it. Move it, or choose "
            "another folder."
        )


_WRITERS = {
    "csv": _write_csv,
    "csv_folder": _write_csv_folder,
    "write_plan": _write_plan,
    "report": _write_report,
    "workbook": _write_workbook,
}
