"""Running `demo` or `analyze`, from the flags to the outputs.

flags or plan → PlainOptions → GivenOptions and Trial → each Method → ResultTable → Dossier → report
"""

import contextlib
import dataclasses
import errno
import sys
from collections.abc import Iterator

import eqsolve as eq

from ..data.analysed_trial import shown_in
from ..data.trial import Trial, checksum
from ..dossier.dossier import Dossier, Outputs, dossier_of
from ..dossier.headline import run_with_headline
from ..dossier.recipe import Recipe
from ..messages import collected, message_of, printable, worded_for
from ..options.declared import OPTIONS, check
from ..options.given import PlainOptions
from ..options.option import Value
from ..options.options_to_plan import Override, plan_text
from ..options.plan_to_options import Plan, read_plan
from ..options.values_as_text import command_line, from_flag
from ..report.json_writer import to_json
from ..report.safe_writing import writing
from ..report.text_writer import to_text
from ..report.words.command_user import CommandUser
from ..report.words.trial_terms import Times
from ..switching.catalogue import plan_tables
from ..switching.run import run_table
from . import demo
from .flags_over_plan import options_to_run
from .output_files import FinishedAnalysis, require_readable, try_outputs, write_outputs
from .process import discard, say, saying_stages
from .python_arguments import options_of, reading_keywords
from .table_requests import TableRequests, requests_for


def run(command: str, typed: dict[str, Value]) -> int:
    """Run `demo` or `analyze`, and return the exit status: 1 if no method gave a result, and 2 after an error."""
    # The reader words any error. It learns of the options and of the unit of time as soon as each is known.
    reader = CommandUser(reads_file=command == "analyze", flags=frozenset(typed) if "plan" in typed else None)
    errors: list[eq.EqsolveError] = []
    try:
        with saying_stages(), worded_for(None), collected([], show=False):  # every warning is in the output
            flags = {keyword: from_flag(OPTIONS[keyword], value) for keyword, value in typed.items()}
            plan = read_plan(flags["plan"], plan_tables(), reader.reads_file) if "plan" in flags else None
            plain, overrides = options_to_run(command, flags, plan)
            reader = dataclasses.replace(reader, given=frozenset(plain.values))
            try_outputs(plain)
            if demo.only_saves(flags):
                demo.save(demo.simulated(plain.values), flags["save"])
                return 0
            with _as_asked_to_run(plain.values):
                requests = _requests(plain, flags)
                recipe = _recipe(command, flags, requests.as_run, plan, overrides)
                if "save" in flags:
                    demo.save(requests.additive.follow_up.trial, flags["save"])
                dossier = _fitted(requests)
            reader = dataclasses.replace(reader, times=Times.of(dossier.headline.table.trial))
            analysis = FinishedAnalysis(dossier=dossier, recipe=recipe, reader=reader, options=plain)
            results = to_json(dossier, recipe, reader) if "json" in flags else to_text(dossier, recipe, reader)
            try:
                errors += write_outputs(analysis)
            finally:  # whatever becomes of a file, the user gets the results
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
            # A reader such as head has had enough. Windows says so with the second.
            if error.errno not in (errno.EPIPE, errno.EINVAL):
                raise


@contextlib.contextmanager
def _as_asked_to_run(values: dict[str, Value]) -> Iterator[None]:
    """Within this context, the engine follows --no-cache and --memory-budget."""
    with contextlib.ExitStack() as stack:
        if not values.get("cache", True):
            stack.enter_context(eq.compile_cache(False))
        if "memory_budget" in values:
            check(memory_budget=values["memory_budget"])
            stack.enter_context(eq.memory_budget(values["memory_budget"]))
        yield


def _recipe(
    command: str, flags: dict[str, Value], plain: PlainOptions, plan: Plan | None, overrides: list[Override]
) -> Recipe:
    as_run = plan_text(plain, str(flags["write_plan"]) if "write_plan" in flags else None)
    if "write_plan" in flags:
        require_readable(as_run)
    return Recipe(
        command=command_line(command, flags),
        as_run=as_run,
        plan=plan.source if plan else None,
        overrides=overrides,
        life_tables={path.as_posix(): checksum(path) for path in plain.life_tables},
        is_demo=command == "demo",
        implied=tuple(_implied(plain)),
    )


def _requests(plain: PlainOptions, flags: dict[str, Value]) -> TableRequests:
    """Read or simulate the trial, and return the request for each table."""
    values = plain.values
    options = options_of(plain)
    is_demo = "file" not in values
    trial = demo.simulated(values) if is_demo else Trial.read(values["file"], **reading_keywords(plain))
    if "show_unit" in values:
        trial = shown_in(trial, values["show_unit"])
    if "formula" in values:
        trial.columns.require_no_code(values["formula"])
    return requests_for(trial, plain, options, flags, _implied(plain))


def _implied(plain: PlainOptions) -> dict[str, list[str]]:
    """Return the options that the demo adds without being asked."""
    is_given = plain.values.keys() & {"file", "covariates", "formula"}
    return {} if is_given else {"covariates": demo.COVARIATES}


def _fitted(requests: TableRequests) -> Dossier:
    """Fit the tables, and all else that the requested outputs need."""
    values = requests.as_run.values
    ratios = run_table(requests.ratios) if requests.ratios else None
    outputs = Outputs(
        json="json" in values,
        every_table="csv_folder" in values,
        report="report" in values or "figures" in values,
        csv="csv" in values,
        workbook="workbook" in values,
    )
    return dossier_of(run_with_headline(requests.additive), ratios, outputs, requests.scenarios)
