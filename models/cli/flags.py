"""From the command's flags to the keywords of Python's functions."""

import contextlib
import csv
import inspect
import re
import runpy
from pathlib import Path
from typing import Any

import eqsolve as eq

from ..data.trial import Trial
from ..messages import choose
from ..report.command import SOLVERS
from ..switching.catalogue import on_scale
from ..switching.compare import compare
from ..switching.method import Scale
from ..switching.sncstm.effects import Effect, Piecewise, Spline
from ..switching.sncstm.learned import CrossFitted

Flags = dict[str, Any]
_COLUMN_AND_VALUE = re.compile(r"(?P<column>[^=]*[^=<>!])=(?P<value>.*)")


def _accepted(flags: Flags, function: Any) -> Flags:
    return {name: flags[name] for name in inspect.signature(function).parameters if name in flags}


def reading_options(flags: Flags) -> Flags:
    options = _accepted(flags, Trial.read) | _accepted(flags, Trial)
    options.pop("subset", None)
    if flags.get("subset"):
        options["subset"] = _subset(flags["subset"])
    if "missing" in flags:
        options["missing"] = _names(flags["missing"])
    with contextlib.suppress(KeyError, ValueError):
        options["no_switch"] = float(flags["no_switch"])
    return options


def _subset(terms: list[str]) -> dict[str, list[str]]:
    """Terms such as ITTFL=Y,SITEID=1,2. The values of one column are alternatives."""
    subset: dict[str, list[str]] = {}
    for term in terms:
        values = None
        for part in _names(term) or [""]:
            if found := _COLUMN_AND_VALUE.fullmatch(part):
                values, part = subset.setdefault(found["column"].strip(), []), found["value"].strip()
            if values is None:
                raise eq.DataError(f"--subset takes a column and the values to keep, such as ITTFL=Y, not {term!r}.")
            values.append(part)
    return subset


def analysis_options(flags: Flags) -> Flags:
    options = _accepted(flags, compare)
    for name in ("covariates", "arm_covariates", "hazard_covariates", "confounders", "methods", "modifiers"):
        if name in flags:
            options[name] = _names(flags[name])
    if "formula" in flags:
        if "covariates" in flags:
            raise eq.DataError("Give --covariates or --formula, not both.")
        options["covariates"] = flags["formula"]
    if "solver" in flags:
        choose("solver", flags["solver"], SOLVERS)
        options["solver"] = SOLVERS[flags["solver"]]()
    if flags.get("hazard", "").lower() == "none":
        options["hazard"] = None
    if "learner" in flags:
        if "hazard" in flags:
            raise eq.DataError("Give --hazard or --learner, not both.")
        options["hazard"] = _load_learner(flags["learner"], flags["seed"])
    knots = numbers(flags, "knots")
    if (flags["spline"] and knots is None) or (knots is not None and "effect" in flags):
        raise eq.DataError("--spline needs --knots, and --effect replaces both.")
    if knots is not None:
        options["effect"] = Spline(knots) if flags["spline"] else Piecewise(knots)
    elif "effect" in flags:
        options["effect"] = _load_effect(flags["effect"])
    if options.keys() & {"effect", "modifiers"} and "methods" in options:
        options["methods"].append("sncstm")
    return options


def _names(text: str) -> list[str]:
    """A list with commas. A name that holds one goes in double quotes."""
    return [
        name.strip() for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row if name.strip()
    ]


def ratio_options(flags: Flags, analysis: Flags) -> Flags | None:
    """For `hazard_ratios`, or None. It takes its own methods out of those of `analysis`, but for the shared names."""
    if not flags["hazard_ratios"]:
        if given := [name for name in ("strata", "bootstrap") if name in flags]:
            raise eq.DataError(f"--{given[0]} is for the hazard ratios. Add --hazard-ratios.")
        return None
    from ..switching.ratios.table import hazard_ratios

    options = _accepted(flags, hazard_ratios) | _accepted(analysis, hazard_ratios)
    options["strata"] = _names(flags.get("strata", ""))
    if "methods" in analysis:
        additive, ratios = on_scale(Scale.ADDITIVE), on_scale(Scale.HAZARD_RATIO)
        options["methods"] = [name for name in analysis["methods"] if name in ratios] or None
        others = [name for name in analysis["methods"] if name in additive or name not in ratios]
        analysis["methods"] = others or ["treatment-policy"]
        if "ipe" in (options["methods"] or []) and not {"sncstm", "sncstm-unadjusted", "rpsftm"} & set(others):
            analysis.pop("switcher_gain", None)
    return options


def numbers(flags: Flags, name: str) -> list[float] | None:
    try:
        return [float(one) for one in flags[name].split(",")] if name in flags else None
    except ValueError:
        raise eq.DataError(
            f"--{name} takes numbers with commas between them, such as 300,600, not {flags[name]!r}."
        ) from None


def _load_effect(reference: str) -> Effect:
    path, name, effect = _load("effect", reference, "effects.py:waning")
    if not isinstance(effect, Effect):
        raise eq.DataError(
            f"{path} has no models.Effect named {name!r}. Define {name} = models.Effect(function, start)."
        )
    return effect


def _load_learner(reference: str, seed: int) -> CrossFitted:
    path, name, learner = _load("learner", reference, "learners.py:splines")
    if isinstance(learner, CrossFitted):
        return learner
    if not callable(learner):
        raise eq.DataError(f"{path} has no function named {name!r}. Define {name}(x, time, event, new_x, times).")
    return CrossFitted(learner, seed=seed)


def _load(flag: str, reference: str, example: str) -> tuple[str, str, Any]:
    """The path, the name, and what the user's file defines by it."""
    path, _, name = reference.rpartition(":")
    if not (path.endswith(".py") and Path(path).is_file()):
        raise eq.DataError(f"--{flag} takes a Python file and a name in it, such as {example}, not {reference!r}.")
    try:
        return path, name, runpy.run_path(path).get(name)
    except Exception as error:
        raise eq.DataError(f"{path} failed with {type(error).__name__}: {error}. Correct it.") from error
