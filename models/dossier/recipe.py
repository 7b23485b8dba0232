"""The recipe of an analysis: the command and the plan that repeat it, even if it was made in Python."""

import dataclasses
import os

import numpy as np

import eqsolve as eq

from ..data.trial import Trial
from ..files.cells import one_or_many
from ..files.formats.any_format import FilePath
from ..options.declared import OPTIONS
from ..options.given import PlainOptions
from ..options.option import Addition, Kind, Value
from ..options.options_to_plan import Override, PlanText, plan_text
from ..options.values_as_text import as_text, command_line
from ..switching.core.method import Family
from ..switching.core.result_table import ResultTable
from ..switching.methods.sncstm.exposure.exposures import ReadyMade, described
from ..switching.methods.sncstm.terms.cross_fitted import CrossFitted
from ..switching.methods.sncstm.terms.effects import Piecewise, Spline

# The recipe's name for the file of a trial that was not read from one.
SAVED_AS = "trial.csv"
# The solver that each of the command's words stands for.
SOLVERS = {"newton": eq.Newton, "one-step": eq.OneStep, "lbfgs": eq.Optax}
_OF_RATIOS_ALONE = [name for name, option in OPTIONS.items() if option.only_for is Addition.HAZARD_RATIOS]
# These options declare no default, since the methods decide it.
_METHODS_DEFAULTS: dict[str, Value] = {"variance": "full", "switcher_gain": 1.0}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """All that the outputs say of how they were asked for.

    Attributes:
        command: The command that repeats the analysis.
        as_run: The analysis as a plan.
        plan: The plan that was read, if one was.
        overrides: The flags that depart from that plan.
        python_only: The choices that no flag or key can say, in words.
        own_methods: The names of the user's own adjustments, which no command or plan repeats.
        life_tables: The checksum of each life table, by its path.
        is_demo: Whether the trial is the demo's.
    """

    command: str
    as_run: PlanText
    plan: PlanText | None = None
    overrides: list[Override] = dataclasses.field(default_factory=list)
    python_only: dict[str, str] = dataclasses.field(default_factory=dict)
    own_methods: list[str] = dataclasses.field(default_factory=list)
    life_tables: dict[str, str] = dataclasses.field(default_factory=dict)
    is_demo: bool = False
    implied: tuple[str, ...] = ()  # the options that the demo adds without being asked


def recipe_of(table: ResultTable, ratios: ResultTable | None, report: FilePath) -> Recipe:
    """Work out the command and the plan that would write the same report as Python did from these tables."""
    values = _of_reading(table.trial)
    python_only = {}
    if table.trial.source.has_long_table and "long" not in values:
        python_only["long table"] = "a table in memory"
    for keyword, value in table.options.given.items():
        flags = _as_flags(keyword, value)
        if flags is None or ("formula" in flags and _holds_code(table.trial, value)):
            python_only[keyword.replace("_", " ")] = described(value) if keyword == "exposure" else _in_words(value)
        else:
            values |= flags
    own = [method.name for method in ratios.methods if method.family is Family.OWN] if ratios else []
    if values.get("primary") in own:
        del values["primary"]
    if ratios and (standard := {name: row for name, row in ratios.rows.items() if name not in own}):
        ratios = dataclasses.replace(ratios, rows=standard)
        values |= _of_ratios(table, ratios)
        python_only |= _differences(table, ratios)
    command = command_line("analyze", values | {"report": os.fspath(report)})
    return Recipe(command=command, as_run=plan_text(PlainOptions(values)), python_only=python_only, own_methods=own)


def _of_reading(trial: Trial) -> dict[str, Value]:
    """Return the options with which the trial was read, as plain values."""
    source = trial.source
    values: dict[str, Value] = {"file": source.paths.get("main", SAVED_AS)}
    values |= {role: path for role, path in source.paths.items() if role != "main"}
    for keyword, value in source.options.items():
        values[keyword] = _plain(OPTIONS[keyword].kind, value)
    return values


def _plain(kind: Kind, value: Value) -> Value:
    """Return a value from Python as a flag of that kind would give it."""
    match kind:
        case Kind.SUBSET:
            return {column: _plain(Kind.CELLS, kept) for column, kept in value.items()}
        case Kind.CELLS | Kind.NAMES:
            return [as_text(one) for one in one_or_many(value)]
        case Kind.LABEL | Kind.TEXT:
            return as_text(value)
        case Kind.SWITCH:
            return bool(value)
    return value.item() if isinstance(value, np.generic) else value


def _as_flags(keyword: str, value: Value) -> dict[str, Value] | None:
    """Return the flags, by keyword, that stand for one of Python's arguments; or None if only Python can give it."""
    kind = OPTIONS[keyword].kind
    if keyword == "covariates" and isinstance(value, str):
        return {"formula": value}
    if kind is Kind.NAMES:
        is_formula = isinstance(value, str) and keyword != "methods" and not value.isidentifier()
        return None if is_formula else {keyword: _plain(kind, value)}
    if keyword == "solver":
        return next(({keyword: word} for word, solver in SOLVERS.items() if _is_default_solver(value, solver)), None)
    if isinstance(value, ReadyMade):
        return {keyword: value.text}
    if isinstance(value, Piecewise):
        return {"knots": list(value.knots)}
    if isinstance(value, Spline) and value == Spline():
        return {"spline": True}
    if isinstance(value, Spline) and value.end is None and value.penalty is None:
        return {"knots": list(value.knots), "spline": True}
    if value is None:
        return {keyword: "none"}
    return {keyword: _plain(kind, value)} if isinstance(value, str | int | float | np.generic) else None


def _holds_code(trial: Trial, formula: str) -> bool:
    try:
        trial.columns.require_no_code(formula)
    except eq.DataError:
        return True
    return False


def _is_default_solver(value: Value, solver: type) -> bool:
    """Say whether `value` is that solver with all its defaults, which is all that a flag can ask for."""
    return type(value) is solver and value == solver()


def _of_ratios(table: ResultTable, ratios: ResultTable) -> dict[str, Value]:
    """Return the flags that add the table of hazard ratios."""
    values: dict[str, Value] = {"hazard_ratios": True}
    for keyword in ratios.options.given.keys() & set(_OF_RATIOS_ALONE):
        values[keyword] = _plain(OPTIONS[keyword].kind, ratios.options[keyword])
    if "methods" in table.options.given | ratios.options.given:
        values["methods"] = list(table.rows | ratios.rows)
    return values


def _differences(table: ResultTable, ratios: ResultTable) -> dict[str, str]:
    """Describe the options in which the hazard ratios differ from `table`. The command gives both tables the same."""
    shared = {"covariates", "horizon", "level", "seed"}
    for method in ratios.methods:
        shared |= set(method.own_options) - set(method.rules.own_table_only)
    shared -= set(_OF_RATIOS_ALONE)
    defaults = {keyword: option.default for keyword, option in OPTIONS.items()} | _METHODS_DEFAULTS
    of_table = defaults | table.options.given
    of_ratios = defaults | ratios.options.given
    differences = {}
    for keyword in OPTIONS:
        if keyword in shared and not np.array_equal(of_ratios[keyword], of_table[keyword]):
            differences[f"{keyword.replace('_', ' ')} of the hazard ratios"] = _in_words(of_ratios[keyword])
    return differences


def _in_words(value: Value) -> str:
    """Describe a value that only Python can give, by its function's name if it has one."""
    if isinstance(value, CrossFitted):
        return f"{_in_words(value.learner)}, cross-fitted in {value.folds} folds with seed {value.seed}"
    function = getattr(value, "function", value)
    return getattr(function, "__name__", None) or (value if isinstance(value, str) else repr(value))
