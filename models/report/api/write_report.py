"""The report of an analysis that was made in Python."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import eqsolve as eq

from ...data.analysed_trial import is_same_trial
from ...dossier.dossier import Outputs, dossier_of
from ...dossier.headline import headline_of
from ...dossier.recipe import recipe_of
from ...files.formats.any_format import FilePath
from ...messages import DataWarning, warn
from ...options.counts import whole_counts
from ...options.declared import check
from ...options.given import GivenOptions
from ...options.option import Value
from ...options.seeds import repeatable_seed
from ...switching.api.tables import Comparison, HazardRatios, table_of
from ...switching.chosen_methods import Choice, as_primary, own_method, primary_of
from ...switching.core.by_subgroup import check_subgroups
from ...switching.core.method import Family, Scale
from ...switching.core.result_table import ResultTable
from ..content import content_of
from ..output_folders import FIGURES
from ..report_files import save_figures, save_report
from ..safe_writing import try_target
from ..words.command_user import CommandUser
from ..words.trial_terms import Times


@whole_counts
def write_report(
    comparison: Comparison,
    path: FilePath,
    *,
    seed: int = 0,
    hazard_ratios: HazardRatios | None = None,
    extrapolate: float | None = None,
    primary: Choice | None = None,
    subgroups: str | Sequence[str] | None = None,
    detail: bool = False,
    figures: FilePath | None = None,
) -> None:
    """Write the report of a comparison, at its confidence level. The results are left as they were.

    Args:
        comparison: The result of `compare`.
        path: The file: for Word if its name ends in .docx, and otherwise HTML.
        seed: For the simultaneous bands and the sup tests.
        hazard_ratios: The result of `hazard_ratios` on the same trial, to show with it.
        extrapolate: A time, to which the SNCSTM and each hazard ratio are extrapolated in a section of their own.
        primary: The method that gives the answer, which may be your own. A name on both scales means its hazard ratio.
        subgroups: Baseline columns, within each level of which the answer is given too.
        detail: Give every method's diagnostics and tails, and not only those of `primary`.
        figures: A folder, into which each figure is also written as SVG and PNG.
    """
    if not isinstance(comparison, Comparison):
        raise eq.DataError(f"The report needs the result of models.compare, but got {type(comparison).__name__}.")
    is_of_trial = isinstance(hazard_ratios, HazardRatios) and is_same_trial(hazard_ratios.trial, comparison.trial)
    if hazard_ratios is not None and not is_of_trial:
        raise eq.DataError("The hazard ratios must be the result of models.hazard_ratios on the comparison's trial.")
    try_target(path)
    if figures is not None:
        FIGURES.try_writing(Path(figures))
    table = table_of(comparison)
    if seed is not None and (seed := repeatable_seed(seed)):
        table = dataclasses.replace(table, options=table.options.changed(seed=seed))
    ratios = table_of(hazard_ratios) if hazard_ratios else None
    own = own_method(primary)
    named = {
        "primary": own.name if own else primary,
        "subgroups": [subgroups] if isinstance(subgroups, str) else subgroups,
        "detail": detail,
    }
    asked = GivenOptions.of({name: value for name, value in named.items() if value}).given
    if "subgroups" in asked:
        check_subgroups(table.trial, asked["subgroups"])
    table, ratios = _as_asked(table, ratios, asked)
    if extrapolate is not None:
        check(extrapolate=extrapolate)
        if not ratios and not any(method.shows_follow_up for method in table.methods):
            raise eq.DataError("No method has adjusted follow-up to extrapolate. Add sncstm, or hazard_ratios=.")
        table = dataclasses.replace(table, options=table.options.changed(extrapolate=float(extrapolate)))
    dossier = dossier_of(headline_of(table), ratios, Outputs(report=True))
    reader = CommandUser(times=Times.of(comparison.trial))
    content = content_of(dossier, recipe_of(table, ratios, path), reader)
    notes = save_report(content, path)
    if figures is not None:
        notes += save_figures(content, Path(figures))
    for note in dict.fromkeys(notes):
        warn(note, DataWarning, subject="figures", severity="note")


def _as_asked(
    table: ResultTable, ratios: ResultTable | None, asked: dict[str, Value]
) -> tuple[ResultTable, ResultTable | None]:
    """Return both tables with the report's own options, and with the primary method marked."""
    table = dataclasses.replace(table, options=table.options.changed(**asked))
    ratios = ratios and dataclasses.replace(ratios, options=ratios.options.changed(**asked))
    own = [method for method in ratios.methods if method.family is Family.OWN] if ratios else []
    primary = primary_of(table.options, own)
    if primary is None:
        return table, ratios
    # Beside a primary method a name has one result, which is its hazard ratio if there is one.
    rows = {name: row for name, row in table.rows.items() if not (ratios and name in ratios.rows)}
    sweeps = {name: sweep for name, sweep in table.sweeps.items() if name in rows}
    table = dataclasses.replace(table, rows=rows, sweeps=sweeps)
    if primary.scale is Scale.ADDITIVE:
        return _with_primary(table, primary.name, "compare"), ratios
    return table, _with_primary(ratios, primary.name, "hazard_ratios")


def _with_primary(table: ResultTable | None, name: str, function: str) -> ResultTable:
    if table is None or name not in table.rows:
        raise eq.DataError(f"The primary method {name} was not run. Pass a result of models.{function} that has it.")
    row = table.rows[name]
    return dataclasses.replace(table, rows=table.rows | {name: dataclasses.replace(row, about=as_primary(row.about))})
