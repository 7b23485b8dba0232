"""From the command's flags to its output."""

import csv
import inspect
import runpy
import sys
from pathlib import Path
from typing import Any

import pandas as pd

import eqsolve as eq

from ..data.simulate import simulate
from ..data.trial import Trial
from ..messages import choose, collected, printable
from ..report.as_json import to_json
from ..report.details import Detail, details
from ..report.files import check_target, write_csv
from ..report.text import to_text
from ..switching.compare import compare
from ..switching.comparison import Comparison
from ..switching.sncstm.effects import Effect, Piecewise, Spline
from ..switching.weighting.ipcw import IpcwFit

Flags = dict[str, Any]


def run(flags: Flags) -> int:
    """Run `demo` or `analyze`. The exit status is 1 if no method gave a result."""
    inputs = [flags[name] for name in ("file", "adsl", "long") if name in flags]
    outputs = [check_target(flags[name], inputs) for name in ("report", "csv") if name in flags]
    if len(set(outputs)) < len(outputs):
        raise eq.DataError("--report and --csv name the same file. Give each its own.")
    options, times = _analysis_options(flags), _numbers(flags, "times")
    with collected([], show=False):  # every warning is in the output
        if "file" in flags:
            trial = Trial.read(flags["file"], **_accepted(flags, Trial.read), **_accepted(flags, Trial))
        else:
            trial = simulate(flags["patients"], seed=flags["seed"])
        comparison = compare(trial, **options)
        curves = flags["curves"] or times is not None
        found = details(comparison, times, flags["seed"], curves or "csv_folder" in flags)
        shown = {name: detail for name, detail in found.items() if curves or name == "effect"}
        output = to_json(comparison, shown) if flags["json"] else printable(to_text(comparison, shown, curves))
        _write_files(comparison, found, flags)
    print(output)
    return int(not comparison.record.fits())


def _accepted(flags: Flags, function: Any) -> Flags:
    return {name: flags[name] for name in inspect.signature(function).parameters if name in flags}


def _analysis_options(flags: Flags) -> Flags:
    options = _accepted(flags, compare)
    for name in ("covariates", "arm_covariates", "hazard_covariates", "confounders", "methods"):
        if name in flags:
            options[name] = _names(flags[name])
    if "formula" in flags:
        if "covariates" in flags:
            raise eq.DataError("Give --covariates or --formula, not both.")
        options["covariates"] = flags["formula"]
    if "solver" in flags:
        solvers = {"newton": eq.Newton, "one-step": eq.OneStep, "lbfgs": eq.Optax}
        choose("solver", flags["solver"], solvers)
        options["solver"] = solvers[flags["solver"]]()
    if flags.get("hazard", "").lower() == "none":
        options["hazard"] = None
    knots = _numbers(flags, "knots")
    if (flags["spline"] and knots is None) or (knots is not None and "effect" in flags):
        raise eq.DataError("--spline needs --knots, and --effect replaces both.")
    if knots is not None:
        options["effect"] = Spline(knots) if flags["spline"] else Piecewise(knots)
    elif "effect" in flags:
        options["effect"] = _load_effect(flags["effect"])
    if "effect" in options and "methods" in options:
        options["methods"].append("sncstm")
    return options


def _names(text: str) -> list[str]:
    """A list with commas. A name that holds one goes in double quotes."""
    return [
        name.strip() for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row if name.strip()
    ]


def _numbers(flags: Flags, name: str) -> list[float] | None:
    try:
        return [float(one) for one in flags[name].split(",")] if name in flags else None
    except ValueError:
        raise eq.DataError(
            f"--{name} takes numbers with commas between them, such as 300,600, not {flags[name]!r}."
        ) from None


def _load_effect(reference: str) -> Effect:
    path, _, name = reference.rpartition(":")
    if not (path.endswith(".py") and Path(path).is_file()):
        raise eq.DataError(
            f"--effect takes a Python file and a name in it, such as effects.py:waning, not {reference!r}."
        )
    try:
        effect = runpy.run_path(path).get(name)
    except Exception as error:
        raise eq.DataError(f"{path} failed with {type(error).__name__}: {error}. Correct it.") from error
    if not isinstance(effect, Effect):
        raise eq.DataError(
            f"{path} has no models.Effect named {name!r}. Define {name} = models.Effect(function, start)."
        )
    return effect


def _write_files(comparison: Comparison, found: dict[str, Detail], flags: Flags) -> None:
    tables: dict[Path, pd.DataFrame] = {flags["csv"]: comparison.summary()} if "csv" in flags else {}
    if folder := flags.get("csv_folder"):
        named = {
            "results": comparison.summary(),
            "trial": comparison.trial.summary().assign(label=comparison.trial.arms),
        }
        named |= {f"{name}_{key}": table for name, detail in found.items() for key, table in detail.tables.items()}
        for fit in comparison.record.fits(IpcwFit):
            named |= {
                f"{fit.method}_switch_models": fit.switch_models,
                f"{fit.method}_weights": fit.weight_summary,
            }
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise eq.DataError(f"The folder {folder} cannot be made: {error.strerror}. Choose another.") from error
        tables |= {check_target(folder / f"{name}.csv"): table for name, table in named.items()}
    for path, table in tables.items():
        write_csv(table, path)
    if "report" in flags:
        from ..report.html import write_report

        write_report(comparison, flags["report"], seed=flags["seed"])
        print(f"Wrote {flags['report']}", file=sys.stderr)
