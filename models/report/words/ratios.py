"""The table of hazard ratios in words."""

import math

from ...data.arms import ARMS
from ...options.level import percent
from ...sentences import Reader
from ...switching.core.result_table import ResultTable, Row
from . import rounding, wording
from .ranking import METHOD, NOTE, failed_checks, ranked_ratio_warnings
from .results import ratio_cells
from .terminal import aligned, bulleted, paragraph, titled


def header(table: ResultTable) -> list[str]:
    interval = f"{percent(table.level)} interval"
    return ["hazard ratio", interval, "p", "interval from", "deaths", "medians", "not recensored"]


def as_text(table: ResultTable, known: list[str], reader: Reader) -> list[str]:
    """`known` are the warnings about the data that have been shown."""
    rows = [["method", *header(table), "checks"]]
    for row in table.rows.values():
        checks = "failed" if failed_checks(row, table.warnings) else ""
        rows.append([f"  {row.method}", *([*cells(row), checks] if row.estimate else [row.status])])
    lines = ["", paragraph(f"Hazard ratios. {title(table)}"), *aligned(rows)]
    if explained := meanings(table):
        lines += ["", paragraph(explained)]
    warnings = ranked_ratio_warnings(table, known, reader)
    lines += bulleted("What limits a hazard ratio", warnings, METHOD)
    return lines + bulleted("Notes on the hazard ratios", warnings, NOTE)


def curves_as_text(table: ResultTable) -> list[str]:
    lines = []
    for row in [row for row in table.rows.values() if row.detail]:
        assert row.detail
        lines += titled(f"{row.about.title}: adjusted survival", row.detail.tables["adjusted_survival"])
    return lines


def title(table: ResultTable) -> str:
    control, experimental = wording.treatments(table.trial)
    adjusted = ", adjusted for the covariates" if table.is_adjusted else ""
    stratified = ", stratified" if table.options["strata"] else ""
    return (
        f"The hazard on {experimental} over that on {control}{adjusted}{stratified}, in {table.trial.n:,} patients, "
        f"from {wording.follow_up_of(table)}. Below 1 favours {experimental}."
    )


def meanings(table: ResultTable) -> str:
    """Of what the table shows."""
    rows, unit = [row for row in table.rows.values() if row.estimate], table.trial.time_unit
    sentences = []
    if rows:
        in_unit = f" (in {unit})" if unit else ""
        sentences.append(f"Deaths and medians{in_unit} are those of the adjusted data, control first.")
    if any(math.isnan(median) for row in rows for median in _by_arm(row, "median")):
        sentences.append("NR is not reached.")
    return " ".join(sentences)


def cells(row: Row) -> list[str]:
    assert row.estimate
    deaths = ", ".join(map(str, _by_arm(row, "events")))
    medians = ", ".join("NR" if math.isnan(median) else rounding.plain(median) for median in _by_arm(row, "median"))
    not_recensored = row.cells["hr_without_recensoring"]
    plain = "" if math.isnan(not_recensored) else rounding.ratio(not_recensored, row.estimate.ci)[0]
    return [*ratio_cells(row.estimate), row.cells["interval"], deaths, medians, plain]


def _by_arm(row: Row, column: str) -> list[float]:
    return [row.cells[f"{arm}_{column}"] for arm in ARMS]
