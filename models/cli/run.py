"""From the command's flags to its output."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

import eqsolve as eq

from ..data.selection import for_covariates
from ..data.simulate import simulate
from ..data.trial import Trial
from ..messages import collected, printable
from ..report.as_json import to_json
from ..report.command import Command
from ..report.details import Detail, details
from ..report.files import check_target, write_csv
from ..report.ratios import as_records, as_tables, as_text, with_results
from ..report.reader import CommandUser
from ..report.text import to_text
from ..switching.compare import planned
from ..switching.headline import Headline, compare_with_headline, with_every_method
from ..switching.options import Options
from . import csv_folder
from .flags import Flags, analysis_options, numbers, ratio_options, reading_options

if TYPE_CHECKING:
    from ..switching.ratios.table import HazardRatios


def run(flags: Flags, name: str, typed: Flags) -> int:
    """Run `demo` or `analyze`, whose user gave the flags `typed`. The exit status is 1 if no method gave a result."""
    _check_outputs(flags)
    options, times = analysis_options(flags), numbers(flags, "times")
    for_ratios, ratios = ratio_options(flags, options), None
    with collected([], show=False):  # every warning is in the output
        if "file" in flags:
            trial = Trial.read(flags["file"], **reading_options(flags))
        else:
            trial = simulate(flags["patients"], seed=flags["seed"])
        analysis = Options(**options)
        if for_ratios is not None:
            from ..switching.ratios.table import hazard_ratios

            # Both tables get the same complete cases.
            covariates = [*analysis.every_covariate(), for_ratios["strata"]]
            trial = for_covariates(trial, *covariates, confounders=analysis.confounders)
            ratios = hazard_ratios(trial, **for_ratios)
        headline = compare_with_headline(planned(trial, analysis))
        comparison = headline.comparison
        curves = flags["curves"] or times is not None
        found = details(comparison, times, flags["seed"], curves or "csv_folder" in flags)
        shown = {name: detail for name, detail in found.items() if curves or name in ("effect", "modifiers")}
        needs_every = (curves and flags["json"]) or "report" in flags or "csv_folder" in flags
        in_full = with_every_method(headline) if needs_every else headline
        if flags["json"]:
            output = to_json(
                in_full if curves else headline,
                shown,
                {"hazard_ratios": as_records(ratios)} if ratios else {},
            )
        else:
            output = to_text(headline, shown, curves)
            output = printable(output + (as_text(ratios, comparison.warnings) if ratios else ""))
        _write_tables(in_full, found, ratios, flags)
        if "report" in flags:
            from ..report.html import write_page

            write_page(in_full, ratios, Command(name, typed), flags["report"], flags["seed"])
            print(f"Wrote {flags['report']}", file=sys.stderr)
    print(output)
    return int(not (comparison.record.fits() or (ratios and any(row.fit for row in ratios.record.rows.values()))))


def _check_outputs(flags: Flags) -> None:
    """Refuse before the analysis what would be refused after it."""
    inputs = [flags[name] for name in ("file", "adsl", "long") if name in flags]
    outputs = [check_target(flags[name], inputs) for name in ("report", "csv") if name in flags]
    if len(set(outputs)) < len(outputs):
        raise eq.DataError("--report and --csv name the same file. Give each its own.")
    if "csv_folder" in flags:
        csv_folder.check_early(flags["csv_folder"], inputs)


def _write_tables(headline: Headline, found: dict[str, Detail], ratios: "HazardRatios | None", flags: Flags) -> None:
    comparison, tables = headline.comparison, dict[Path, pd.DataFrame]()
    if "csv" in flags:
        tables[flags["csv"]] = with_results(comparison.summary(), ratios) if ratios else comparison.summary()
    if "csv_folder" in flags:
        tables |= csv_folder.placed(flags["csv_folder"], headline, found, as_tables(ratios) if ratios else {})
    for path, table in tables.items():
        write_csv(table.assign(notes=table["notes"].map(CommandUser().words)) if _has_notes(table) else table, path)


def _has_notes(table: pd.DataFrame) -> bool:
    """Of ours: an adjusted data set may have a covariate of that name."""
    return "notes" in table and not isinstance(table.index, pd.RangeIndex)
