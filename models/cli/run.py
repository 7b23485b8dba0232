"""From the command's flags to its output: flags or plan → Options → Trial → each Method → Dossier → report."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

import eqsolve as eq

from ..data.trial import Trial
from ..dossier.dossier import Dossier, Outputs, dossier_of
from ..dossier.headline import run_with_headline
from ..dossier.recipe import Recipe
from ..messages import collected, message_of, printable, worded_for
from ..options.declared import OPTIONS, check
from ..options.given import Settings
from ..options.plan_reading import Plan, read_plan, require_files
from ..options.plan_writing import Override, plan_text
from ..options.text import command_line, from_flag
from ..report.as_json import to_json
from ..report.files import writing
from ..report.text import to_text
from ..report.words.reader import CommandUser
from ..switching.catalogue import options_by_method
from ..switching.run import run_table
from . import demo
from .keywords import options_of, reading_keywords
from .output_files import Finished, require_readable, try_outputs, write_outputs
from .overrides import overridden
from .requests import Requests, requests_for
from .standard_error import discard, say, saying_stages


def run(command: str, typed: dict[str, Any]) -> int:
    """Run `demo` or `analyze`. The exit status is 1 if no method gave a result, and 2 after an error."""
    reader = CommandUser(reads_file=command == "analyze", flags=frozenset(typed) if "plan" in typed else None)
    errors: list[eq.EqsolveError] = []
    try:
        with saying_stages(), worded_for(None), collected([], show=False):  # every warning is in the output
            flags = {keyword: from_flag(OPTIONS[keyword], value) for keyword, value in typed.items()}
            plan = read_plan(flags["plan"], options_by_method(), reader.reads_file) if "plan" in flags else None
            settings, overrides = _settled(command, flags, plan)
            reader = dataclasses.replace(reader, given=frozenset(settings.values))
            try_outputs(settings.values)
            if demo.only_saves(flags):
                demo.save(demo.simulated(settings.values), flags["save"])
                return 0
            with _as_asked_to_run(settings.values):
                requests = _requests(settings, flags)
                recipe = _recipe(command, flags, requests.settings, plan, overrides)
                if "save" in flags:
                    demo.save(requests.additive.follow_up.trial, flags["save"])
                dossier = _fitted(requests)
            reader = dataclasses.replace(reader, unit=dossier.headline.table.trial.time_unit)
            results = to_json(dossier, recipe, reader) if "json" in flags else to_text(dossier, recipe, reader)
            try:
                errors += write_outputs(Finished(dossier=dossier, recipe=recipe, reader=reader, settings=settings))
            finally:
                _print_results(printable(results))
    except eq.EqsolveError as error:
        errors.append(error)
    for one in errors:
        say(f"Error: {reader.words(message_of(one))}")
    if errors:
        return 2
    return 0 if any(table.estimates() for table in dossier.tables) else 1


def _print_results(results: str) -> None:
    with writing("Standard output"):
        try:
            print(results, flush=True)
        except OSError as error:
            discard(sys.stdout)
            if not isinstance(error, BrokenPipeError):  # a reader such as head has had enough
                raise


@contextlib.contextmanager
def _as_asked_to_run(values: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if not values.get("cache", True):
            stack.enter_context(eq.compile_cache(False))
        if "memory_budget" in values:
            check(memory_budget=values["memory_budget"])
            stack.enter_context(eq.memory_budget(values["memory_budget"]))
        yield


def _settled(command: str, flags: dict[str, Any], plan: Plan | None) -> tuple[Settings, list[Override]]:
    settings, overrides = overridden(plan.settings, flags) if plan else (Settings(dict(flags)), [])
    if plan:
        require_files(plan, unless=flags)
    if command == "demo":
        settings.values.setdefault("patients", OPTIONS["patients"].default)
    elif "file" not in settings.values:
        raise eq.DataError("The trial's file is missing. Name it after the word analyze, or as `file` in a --plan.")
    elif settings.values["file"].suffix.lower() == ".toml":
        raise eq.DataError(f"{settings.values['file']} looks like a plan, and not a trial. Put --plan in front of it.")
    return settings, overrides


def _recipe(
    command: str, flags: dict[str, Any], settings: Settings, plan: Plan | None, overrides: list[Override]
) -> Recipe:
    as_run = plan_text(settings, str(flags["write_plan"]) if "write_plan" in flags else None)
    if "write_plan" in flags:
        require_readable(as_run)
    return Recipe(
        command=command_line(command, flags),
        as_run=as_run,
        plan=plan.source if plan else None,
        overrides=overrides,
        is_demo=command == "demo",
    )


def _requests(settings: Settings, flags: dict[str, Any]) -> Requests:
    values, options = settings.values, options_of(settings)
    is_demo = "file" not in values
    trial = demo.simulated(values) if is_demo else Trial.read(values["file"], **reading_keywords(settings))
    if "formula" in values:
        trial.columns.require_no_code(values["formula"])
    implied = {"covariates": demo.COVARIATES} if is_demo and not values.keys() & {"covariates", "formula"} else {}
    return requests_for(trial, settings, options, flags, implied)


def _fitted(requests: Requests) -> Dossier:
    values = requests.settings.values
    ratios = run_table(requests.ratios) if requests.ratios else None
    outputs = Outputs(
        json="json" in values,
        every_table="csv_folder" in values,
        report="report" in values,
        csv="csv" in values,
        workbook="workbook" in values,
    )
    return dossier_of(run_with_headline(requests.additive), ratios, outputs)
