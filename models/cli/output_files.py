"""The command's output files: each is tried before the analysis, and written after it even if another fails."""

import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING

import eqsolve as eq

from ..dossier.dossier import Dossier
from ..dossier.recipe import Recipe
from ..messages import listed
from ..options.given import PlainOptions
from ..options.option import key_of
from ..options.options_to_plan import PlanText
from ..options.values_as_text import code_flags
from ..report import csv_writer
from ..report.csv_writer import write_csv
from ..report.output_folders import FIGURES, TABLES
from ..report.safe_writing import try_target, try_workbook, write_whole, writing
from ..report.words.command_user import CommandUser
from ..report.words.trial_terms import Times
from ..report.workbook_writer import to_workbook
from .process import say, stages

if TYPE_CHECKING:
    from ..report.content import Content

# The keywords of the files that are read, and of the outputs that are one file each.
_INPUTS = ("file", "adsl", "long", "plan")
_SINGLE_FILES = ("report", "csv", "workbook", "write_plan", "save")


def try_outputs(options: PlainOptions) -> None:
    """Refuse before the analysis what would be refused after it."""
    values = options.values
    inputs = [*(values[name] for name in _INPUTS if name in values), *options.life_tables]
    taken: dict[Path, str] = {}
    for name in _SINGLE_FILES:
        if name not in values:
            continue
        other = taken.setdefault(try_target(values[name], inputs), name)
        if other != name:
            raise eq.DataError(f"--{key_of(other)} and --{key_of(name)} name the same file. Give each its own.")
    if "workbook" in values:
        try_workbook(values["workbook"])
    for kind in (TABLES, FIGURES):
        if kind.keyword in values:
            kind.try_writing(values[kind.keyword], inputs)


def require_readable(plan: PlanText) -> None:
    """Refuse to write a plan that --plan could not follow. TOML is UTF-8, and a name on a disk need not be."""
    for line in plan.text.split("\n"):
        try:
            line.encode()
        except UnicodeEncodeError:
            raise eq.DataError(
                f"--write-plan cannot write {listed([line])}, since a plan is UTF-8 and that name is not. Rename it."
            ) from None


@dataclasses.dataclass(frozen=True)
class FinishedAnalysis:
    """An analysis with all that its outputs need."""

    dossier: Dossier
    recipe: Recipe
    reader: CommandUser
    options: PlainOptions
    said: set[str] = dataclasses.field(default_factory=set)  # the notes so far, since two outputs may have the same

    @functools.cached_property
    def report(self) -> "Content":
        """What the report says. Its figures are drawn once, for all the outputs."""
        from ..report.content import content_of  # matplotlib takes long to load

        return content_of(self.dossier, self.recipe, self.reader)

    def say_notes(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self.said:
                say(f"Note: {note}")
        self.said.update(notes)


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
    spoken_for += analysis.options.life_tables
    tables = csv_writer.every_table(analysis.dossier, analysis.reader)
    files = {f"{name}.csv": csv_writer.csv_content(table) for name, table in tables.items()}
    analysis.say_notes(TABLES.write(folder, files, spoken_for))


def _write_plan(analysis: FinishedAnalysis, path: Path) -> None:
    write_whole(path, analysis.recipe.as_run.text)
    lacking = "".join(f", without {flag}, since a plan runs no code" for flag in code_flags(analysis.options))
    say(f"Wrote {path}{lacking}")


def _write_report(analysis: FinishedAnalysis, path: Path) -> None:
    stages.debug("Writing the report...")
    from ..report.report_files import save_report

    analysis.say_notes(save_report(analysis.report, path))
    say(f"Wrote {path}")


def _write_figures(analysis: FinishedAnalysis, folder: Path) -> None:
    stages.debug("Writing the figures...")
    from ..report.report_files import save_figures

    analysis.say_notes(save_figures(analysis.report, folder))
    say(f"Wrote {len(analysis.report.figures)} figures to {folder}")


def _write_workbook(analysis: FinishedAnalysis, path: Path) -> None:
    stages.debug("Writing the workbook...")
    dossier = analysis.dossier
    assert dossier.extrapolations
    # The workbook keeps the data's unit, in its notes too.
    reader = dataclasses.replace(analysis.reader, times=Times(dossier.extrapolations.trial.time_unit))
    write_whole(path, to_workbook(dossier.extrapolations, dossier.scenarios, reader, analysis.recipe.command))
    say(f"Wrote {path}")


_WRITERS = {
    "csv": _write_csv,
    "csv_folder": _write_csv_folder,
    "write_plan": _write_plan,
    "report": _write_report,
    "figures": _write_figures,
    "workbook": _write_workbook,
}
