"""The command and the plan that repeat an analysis which was made in Python."""

import dataclasses
import os
from typing import Any

import numpy as np

import eqsolve as eq

from ..data.trial import Trial
from ..files.cells import one_or_many
from ..files.formats.any_format import FilePath
from ..options.declared import OPTIONS
from ..options.given import Settings
from ..options.option import Addition, Kind
from ..options.plan_writing import Override, PlanText, plan_text
from ..options.text import as_text, command_line
from ..switching.core.result_table import ResultTable
from ..switching.methods.sncstm.effects import Piecewise, Spline
from ..switching.methods.sncstm.exposures import ReadyMade, described
from ..switching.methods.sncstm.learned import CrossFitted

SOLVERS = {"newton": eq.Newton, "one-step": eq.OneStep, "lbfgs": eq.Optax}
_OF_RATIOS_ALONE = [name for name, option in OPTIONS.items() if option.only_for is Addition.HAZARD_RATIOS]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """All that the outputs say of how they were asked for.

    Attributes:
        command: The one that repeats the analysis.
        as_run: The analysis as a plan.
        plan: The plan that was read, if one was.
        python_only: The choices that no flag or key can say, in words.
    """

    command: str
    as_run: PlanText
    plan: PlanText | None = None
    overrides: list[Override] = dataclasses.field(default_factory=list)
    python_only: dict[str, str] = dataclasses.field(default_factory=dict)
    is_demo: bool = False


def recipe_of(table: ResultTable, ratios: ResultTable | None, report: FilePath) -> Recipe:
    values, python_only = _of_reading(table.trial), {}
    if table.trial.source.has_long_table and "long" not in values:
        python_only["long table"] = "a table in memory"
    for keyword, value in table.options.given.items():
        said = _as_settings(keyword, value)
        if said and "formula" in said and _holds_code(table.trial, value):
            said = None
        if said is None:
            python_only[keyword.replace("_", " ")] = described(value) if keyword == "exposure" else _described(value)
        values |= said or {}
    if ratios:
        values |= _of_ratios(table, ratios)
        python_only |= _differences(table, ratios)
    command = command_line("analyze", values | {"report": os.fspath(report)})
    return Recipe(command=command, as_run=plan_text(Settings(values)), python_only=python_only)


def _of_reading(trial: Trial) -> dict[str, Any]:
    source = trial.source
    values: dict[str, Any] = {"file": source.paths.get("main", SAVED_AS)}
    values |= {role: path for role, path in source.paths.items() if role != "main"}
    for keyword, value in source.options.items():
        values[keyword] = _plain(OPTIONS[keyword].kind, value)
    return values


def _plain(kind: Kind, value: Any) -> Any:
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


def _as_settings(keyword: str, value: Any) -> dict[str, Any] | None:
    """None for a value that only Python can give."""
    kind = OPTIONS[keyword].kind
    if keyword == "covariates" and isinstance(value, str):
        return {"formula": value}
    if kind is Kind.NAMES:
        is_formula = isinstance(value, str) and keyword != "methods" and not value.isidentifier()
        return None if is_formula else {keyword: _plain(kind, value)}
    if keyword == "solver":
        return next(({keyword: word} for word, solver in SOLVERS.items() if _is_plain(value, solver)), None)
    if isinstance(value, ReadyMade):
        return {keyword: value.text}
    if isinstance(value, Piecewise):
        return {"knots": list(value.knots)}
    if isinstance(value, Spline) and value.end is None:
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


def _is_plain(value: Any, solver: type) -> bool:
    return type(value) is solver and value == solver()


def _of_ratios(table: ResultTable, ratios: ResultTable) -> dict[str, Any]:
    values: dict[str, Any] = {"hazard_ratios": True}
    for keyword in ratios.options.given.keys() & set(_OF_RATIOS_ALONE):
        values[keyword] = _plain(OPTIONS[keyword].kind, ratios.options[keyword])
    if "methods" in table.options.given | ratios.options.given:
        values["methods"] = list(table.rows | ratios.rows)
    return values


def _differences(table: ResultTable, ratios: ResultTable) -> dict[str, str]:
    """The command gives both tables the same options, so it cannot say where the hazard ratios had others."""
    taken = {
        name for method in ratios.methods for name in method.own_options if name not in method.rules.own_table_only
    }
    shared = (taken | {"covariates", "horizon", "level", "seed"}) - set(_OF_RATIOS_ALONE)
    usual: dict[str, Any] = {"variance": "full", "switcher_gain": 1.0}
    differences = {}
    for keyword in [name for name in OPTIONS if name in shared]:
        default: Any = usual.get(keyword, OPTIONS[keyword].default)
        own = ratios.options.given.get(keyword, default)
        if not np.array_equal(own, table.options.given.get(keyword, default)):
            differences[f"{keyword.replace('_', ' ')} of the hazard ratios"] = _described(own)
    return differences


def _described(value: Any) -> str:
    if isinstance(value, CrossFitted):
        return f"{_described(value.learner)}, cross-fitted in {value.folds} folds with seed {value.seed}"
    function = getattr(value, "function", value)
    return getattr(function, "__name__", None) or (value if isinstance(value, str) else repr(value))


SAVED_AS = "trial.csv"
