"""The command that repeats an analysis."""

import csv
import dataclasses
import io
import os
import shlex
from typing import TYPE_CHECKING, Any

import numpy as np

import eqsolve as eq

from ..files.cells import one_or_many
from ..switching.comparison import Comparison
from ..switching.options import Options
from ..switching.sncstm.effects import Piecewise, Spline
from ..switching.sncstm.learned import CrossFitted

if TYPE_CHECKING:
    from ..switching.ratios.table import HazardRatios

SOLVERS = {"newton": eq.Newton, "one-step": eq.OneStep, "lbfgs": eq.Optax}
SAVED_AS = "trial.csv"
_LISTS = {"covariates", "arm_covariates", "hazard_covariates", "confounders", "modifiers", "methods", "strata"}
_RATIO_DEFAULTS = {"recensor": True, "variance": "full", "switcher_gain": 1.0, "ties": "efron"}
_LINE = 88


@dataclasses.dataclass(frozen=True)
class Command:
    """`flags` are by their keywords, without those at their defaults."""

    name: str
    flags: dict[str, Any]
    python_only: dict[str, str] = dataclasses.field(default_factory=dict)  # what no flag can say

    def __str__(self) -> str:
        flags, lines = dict(self.flags), [f"eqsolve {self.name}"]
        if file := flags.pop("file", None):
            path = os.fspath(file)
            lines[0] += " " + shlex.quote(f"./{path}" if path.startswith("-") else path)
        for words in (words for name, value in flags.items() for words in _words(name, value)):
            if len(lines[-1]) + len(words) > _LINE:
                lines.append("   ")
            lines[-1] += " " + words
        return " \\\n".join(lines)


def _words(name: str, value: Any) -> list[str]:
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return [f"--{flag}" if value else f"--no-{flag}"]
    values = value if isinstance(value, list | tuple) else [value]
    return [f"--{flag} {shlex.quote(_text(one))}" for one in values]


def _text(value: Any) -> str:
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def _joined(values: Any) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(map(_text, one_or_many(values)))
    return line.getvalue()


def command_of(comparison: Comparison, ratios: "HazardRatios | None", seed: int, report: Any) -> Command:
    """For an analysis that was made in Python."""
    source = comparison.trial.source
    flags: dict[str, Any] = {"file": source.paths.get("main", SAVED_AS)}
    flags |= {role: path for role, path in source.paths.items() if role != "main"}
    flags |= {name: _reading_flag(name, value) for name, value in source.options.items()}
    python_only = {}
    if source.has_long_table and "long" not in source.paths:
        python_only["long table"] = "a table in memory"
    for name, value in _changed(comparison.record.options).items():
        if (found := _analysis_flags(name, value)) is None:
            python_only[name.replace("_", " ")] = _described(value)
        flags |= found or {}
    if ratios:
        flags |= _ratio_flags(ratios, comparison, seed, python_only)
    return Command("analyze", flags | ({"seed": seed} if seed else {}) | {"report": os.fspath(report)}, python_only)


def _reading_flag(name: str, value: Any) -> Any:
    if name == "subset":
        return [_joined([f"{column}={_text(one)}" for one in one_or_many(kept)]) for column, kept in value.items()]
    if name == "missing":
        return _joined(value)
    is_label = name in ("control", "experimental", "event_value", "no_switch")
    return _text(value) if is_label else value


def _changed(options: Options) -> dict[str, Any]:
    defaults = vars(Options(as_published=options.as_published)) | {"as_published": False}
    return {name: value for name, value in vars(options).items() if not _same(value, defaults[name])}


def _same(one: Any, other: Any) -> bool:
    return type(one) is type(other) and bool(np.all(one == other))


def _analysis_flags(name: str, value: Any) -> dict[str, Any] | None:
    """None for a value that the command cannot take."""
    if name == "covariates" and isinstance(value, str):
        return {"formula": value}
    if name in _LISTS:
        is_formula = isinstance(value, str) and name != "methods" and not value.isidentifier()
        return None if is_formula else {name: _joined(value)}
    if name == "solver":
        return next(({name: word} for word, kind in SOLVERS.items() if _same(value, kind())), None)
    if isinstance(value, Piecewise):
        return {"knots": _joined(value.knots)}
    if isinstance(value, Spline) and value.end is None:
        return {"knots": _joined(value.knots), "spline": True}
    if value is None:
        return {name: "none"}
    return {name: value} if isinstance(value, str | int | float | np.number) else None


def _ratio_flags(
    ratios: "HazardRatios", comparison: Comparison, seed: int, python_only: dict[str, str]
) -> dict[str, Any]:
    """The command gives both tables the same options, so any that differ are added to `python_only`."""
    asked, options = dict(ratios.record.options), comparison.record.options
    flags: dict[str, Any] = {"hazard_ratios": True}
    if strata := asked.pop("strata"):
        flags["strata"] = _joined(strata)
    if (bootstrap := asked.pop("bootstrap")) is not None:
        flags["bootstrap"] = bootstrap
    if options.methods is not None or asked["methods"] is not None:
        both = [*comparison.record.rows, *ratios.record.rows]
        flags["methods"] = _joined(list(dict.fromkeys(both)))
    del asked["methods"]
    implied = _RATIO_DEFAULTS | options.given() | {"seed": seed, "variance": _changed(options).get("variance", "full")}
    for name, value in asked.items():
        if value != implied.get(name):
            python_only[f"{name.replace('_', ' ')} of the hazard ratios"] = _described(value)
    return flags


def _described(value: Any) -> str:
    if isinstance(value, CrossFitted):
        return f"{_described(value.learner)}, cross-fitted in {value.folds} folds with seed {value.seed}"
    function = getattr(value, "function", value)
    return getattr(function, "__name__", None) or (value if isinstance(value, str) else repr(value))
