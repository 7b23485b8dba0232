"""From the command's flags to its output: flags or plan → Options → Trial → each Method → Dossier → report."""

import contextlib
import dataclasses
import sys
from pathlib import Path
from typing import Any

import eqsolve as eq

from ..data.simulate import simulate
from ..data.trial import Trial
from ..messages import collected, message_of, printable, worded_for
from ..report import tables
from ..report.as_json import to_json
from ..report.files import check_target, write_csv, write_whole
from ..report.reader import CommandUser
from ..report.recipe import Recipe, Settings, code_flags, command_line, plan_text
from ..report.text import to_text
from ..sentences import Reader
from ..switching import runner
from ..switching.answer import Dossier
from ..switching.dossier import Outputs, dossier_of
from ..switching.headline import run_with_headline
from ..switching.options import OPTIONS, check, key_of
from . import csv_folder
from .flags import from_flag
from .keywords import options_of, reading_keywords
from .overrides import overridden
from .plan import read_plan
from .requests import account_for, names_of, requests_for

_DEMO_COVARIATES = ["refractory", "lines", "male", "age"]


def run(command: str, typed: dict[str, Any]) -> int:
    """Run `demo` or `analyze`. The exit status is 1 if no method gave a result, and 2 for bad input."""
    reader = CommandUser(reads_file=command == "analyze", flags=frozenset(typed) if "plan" in typed else None)
    try:
        with worded_for(None), collected([], show=False):  # every warning is in the output
            flags = {keyword: from_flag(OPTIONS[keyword], value) for keyword, value in typed.items()}
            settings, recipe = _settled(command, flags)
            _check_outputs(settings.values)
            with contextlib.nullcontext() if settings.values.get("cache", True) else eq.compile_cache(False):
                dossier = _fitted(settings, flags)
            reader = dataclasses.replace(reader, unit=dossier.headline.table.trial.time_unit)
            output = _rendered(dossier, recipe, reader, settings)
    except eq.EqsolveError as error:
        print(f"Error: {printable(reader.words(message_of(error)))}", file=sys.stderr)
        return 2
    print(output)
    return 0 if any(table.estimates() for table in dossier.tables) else 1


def _settled(command: str, flags: dict[str, Any]) -> tuple[Settings, Recipe]:
    is_demo = command == "demo"
    plan = read_plan(flags["plan"], reads_file=not is_demo) if "plan" in flags else None
    settings, overrides = overridden(plan.settings, flags) if plan else (Settings(dict(flags)), [])
    if is_demo:
        settings.values.setdefault("patients", OPTIONS["patients"].default)
    elif "file" not in settings.values:
        raise eq.DataError("The trial's file is missing. Name it after the word analyze, or as `file` in a --plan.")
    written_to = flags.get("write_plan")
    recipe = Recipe(
        command=command_line(command, flags),
        as_run=plan_text(settings, written_to and str(written_to)),
        plan=plan.source if plan else None,
        overrides=overrides,
        is_demo=is_demo,
    )
    return settings, recipe


def _check_outputs(values: dict[str, Any]) -> None:
    """Refuse before the analysis what would be refused after it."""
    inputs = [values[name] for name in ("file", "adsl", "long", "plan") if name in values]
    taken: dict[Path, str] = {}
    for name in [name for name in ("report", "csv", "write_plan") if name in values]:
        other = taken.setdefault(check_target(values[name], inputs), name)
        if other != name:
            raise eq.DataError(f"--{key_of(other)} and --{key_of(name)} name the same file. Give each its own.")
    if "csv_folder" in values:
        csv_folder.check_early(values["csv_folder"], inputs)


def _fitted(settings: Settings, flags: dict[str, Any]) -> Dossier:
    values = settings.values
    options = stated = options_of(settings)
    names = names_of(options, flags)
    if "file" in values:
        trial = Trial.read(values["file"], **reading_keywords(settings))
    else:
        check(patients=values["patients"])
        trial = simulate(values["patients"], seed=options["seed"])
        if not values.keys() & {"covariates", "formula"}:
            options = options.changed(covariates=_DEMO_COVARIATES)
    additive, of_ratios = requests_for(trial, options, names)
    account_for(stated, additive, of_ratios, flags)
    ratios = runner.run(of_ratios) if of_ratios else None
    outputs = Outputs(json="json" in values, every_table="csv_folder" in values, report="report" in values)
    return dossier_of(run_with_headline(additive), ratios, outputs)


def _rendered(dossier: Dossier, recipe: Recipe, reader: Reader, settings: Settings) -> str:
    """Write the files, and return what is to be printed."""
    values = settings.values
    files = {values["csv"]: tables.results_table(dossier, reader)} if "csv" in values else {}
    if "csv_folder" in values:
        files |= csv_folder.placed(values["csv_folder"], tables.every_table(dossier, reader))
    for path, table in files.items():
        write_csv(table, path)
    if "write_plan" in values:
        write_whole(values["write_plan"], recipe.as_run.text)
        lacking = "".join(f", without {flag}, since a plan runs no code" for flag in code_flags(settings))
        print(f"Wrote {values['write_plan']}{lacking}", file=sys.stderr)
    if "report" in values:
        from ..report.html import to_html  # matplotlib takes long to load

        write_whole(values["report"], to_html(dossier, recipe, reader))
        print(f"Wrote {values['report']}", file=sys.stderr)
    return to_json(dossier, recipe, reader) if "json" in values else printable(to_text(dossier, recipe, reader))
