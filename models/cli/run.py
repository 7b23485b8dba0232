"""From the command's flags to its output."""

import sys
from pathlib import Path

import pandas as pd

import eqsolve as eq

from ..data.simulate import simulate
from ..data.trial import Trial
from ..messages import collected, printable
from ..report.as_json import to_json
from ..report.details import Detail, details
from ..report.files import check_target, write_csv
from ..report.text import to_text
from ..switching.compare import compare
from ..switching.comparison import Comparison
from . import csv_folder
from .flags import Flags, analysis_options, numbers, reading_options


def run(flags: Flags) -> int:
    """Run `demo` or `analyze`. The exit status is 1 if no method gave a result."""
    _check_outputs(flags)
    options, times = analysis_options(flags), numbers(flags, "times")
    with collected([], show=False):  # every warning is in the output
        if "file" in flags:
            trial = Trial.read(flags["file"], **reading_options(flags))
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


def _check_outputs(flags: Flags) -> None:
    """Refuse before the analysis what would be refused after it."""
    inputs = [flags[name] for name in ("file", "adsl", "long") if name in flags]
    outputs = [check_target(flags[name], inputs) for name in ("report", "csv") if name in flags]
    if len(set(outputs)) < len(outputs):
        raise eq.DataError("--report and --csv name the same file. Give each its own.")
    if "csv_folder" in flags:
        csv_folder.check_early(flags["csv_folder"], inputs)


def _write_files(comparison: Comparison, found: dict[str, Detail], flags: Flags) -> None:
    tables: dict[Path, pd.DataFrame] = {flags["csv"]: comparison.summary()} if "csv" in flags else {}
    if "csv_folder" in flags:
        tables |= csv_folder.placed(flags["csv_folder"], comparison, found)
    for path, table in tables.items():
        write_csv(table, path)
    if "report" in flags:
        from ..report.html import write_report

        write_report(comparison, flags["report"], seed=flags["seed"])
        print(f"Wrote {flags['report']}", file=sys.stderr)
