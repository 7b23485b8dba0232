"""A hazard ratio as the answer, for the first page and the terminal, and the other methods beside a primary one."""

import math

import pandas as pd

from ...data.term_labels import term_label
from ...dossier.dossier import Dossier
from ...dossier.primary import PrimaryRatio, StudyReport
from ...messages import listed
from ...options.level import percent
from ...switching.core.method import NAIVE, Family
from ...switching.core.result import Estimate, Quantity
from ...switching.core.result_table import MethodRow, ResultTable
from . import hazard_ratio_section, rounding
from .answer_section import RowGroup, about_method, opening, verdict
from .caveats import rejects_proportionality
from .trial_terms import Times, follow_up_of, treatments
from .warning_ranks import failed_checks


def lead(primary: PrimaryRatio, table: ResultTable) -> str:
    """Give the hazard ratio with the medians in one sentence, and its interval in a second."""
    row = primary.row
    if row.estimate is None:
        return f"There is no estimate by {row.about.wording.in_a_sentence}, the primary analysis."
    control, experimental = treatments(table.trial)
    start, verb = opening(row, table.trial)
    ratio, _ = rounding.ratio(row.estimate.ratio, row.estimate.ci)
    first = f"{start}, the hazard ratio of {experimental} against {control} {verb} {ratio}"
    return f"{first}{_medians(row, Times.of(table.trial))}. {verdict(row.estimate, table)}"


def _medians(row: MethodRow, times: Times) -> str:
    """Return the lead's clause on the medians, if both are reached."""
    experimental = row.cells["experimental_median"]
    control = row.cells["control_median"]
    if math.isnan(experimental) or math.isnan(control):
        return ""
    in_unit = f" {times.unit}" if times.unit else ""
    return f", with medians of {times.median(experimental)} and {times.median(control)}{in_unit}"


def reading(primary: PrimaryRatio, table: ResultTable) -> list[str]:
    """Say which method gave the answer, what it rests on, and what its checks found."""
    row = primary.row
    if row.estimate is None:
        return []
    sentences = [about_method(row, table)]
    proportionality_p = primary.review.assessment.proportionality_p if primary.review else None
    is_rejected = rejects_proportionality(primary)  # A caveat then says so.
    if proportionality_p is not None and not is_rejected:
        sentences.append(f"The test of proportional hazards gives {rounding.p_equals(proportionality_p)}.")
    if row.about.family is not Family.OWN and not failed_checks(row, table.warnings):
        but_for = ", but for that of proportional hazards" if is_rejected else ""
        sentences.append(f"None of its own checks failed{but_for}.")
    figures = [cell for group in row_groups(primary, table) for _, *cells in group.rows for cell in cells]
    if any(hazard_ratio_section.NOT_REACHED in cell for cell in figures):
        sentences.append(f"{hazard_ratio_section.NOT_REACHED} is not reached.")
    return sentences


def row_groups(primary: PrimaryRatio, table: ResultTable) -> list[RowGroup]:
    """Return the answer's table: the primary analysis, and then the arms as randomised."""
    groups = []
    row = primary.row
    times = Times.of(table.trial)
    if row.estimate:
        figures = primary.review.figures if primary.review else None
        rows = [_hazard_ratio_row(row.estimate), *_figure_rows(figures, times)]
        start, _ = opening(row, table.trial)
        groups.append(RowGroup(f"{start}: {row.about.title} ({follow_up_of(table)})", rows))
    if report := primary.study_report:
        rows = [_hazard_ratio_row(report.estimate, test="log-rank "), *_figure_rows(report.figures, times)]
        groups.append(RowGroup(_study_report_title(report, table), rows))
    return groups


def _study_report_title(report: StudyReport, table: ResultTable) -> str:
    strata = listed([term_label(table.trial, name) for name in report.strata])
    model = f"stratified by {strata}, without covariates" if strata else "without strata or covariates"
    patients = "" if report.patients == table.trial.n else f", in {report.patients:,} patients"
    return f"As in a study report: as randomised, {model}{patients}"


def _hazard_ratio_row(estimate: Estimate, test: str = "") -> list[str]:
    ratio = "{} ({})".format(*rounding.estimated_ratio(estimate))
    return [f"Hazard ratio, with {test}{rounding.p_equals(estimate.p)}", "", "", ratio]


def _figure_rows(figures: pd.DataFrame | None, times: Times) -> list[list[str]]:
    """Return the row of the medians, and one for survival at each landmark."""
    return [] if figures is None else hazard_ratio_section.figure_rows(figures.loc[["median", "survival"]], times)


def in_full(dossier: Dossier) -> list[tuple[MethodRow, ResultTable]]:
    """Return the primary method and then the variants, each with its table."""
    planned = [(row, table) for row, table in _every_row(dossier) if row.about.is_primary or row.about.variant_of]
    return sorted(planned, key=lambda pair: not pair[0].about.is_primary)


def others(dossier: Dossier) -> list[tuple[MethodRow, ResultTable]]:
    """Return the remaining methods, each with its table."""
    return [(row, table) for row, table in _every_row(dossier) if not (row.about.is_primary or row.about.variant_of)]


def _every_row(dossier: Dossier) -> list[tuple[MethodRow, ResultTable]]:
    """Return the rows on the primary method's scale first. A survival ratio is that at the supported time."""
    headline = dossier.in_full
    additive = []
    for name, row in headline.table.rows.items():
        table = headline.supported if row.about.gives_survival_ratio else headline.table
        additive.append((table.rows[name], table))
    ratios = [(row, dossier.ratios) for row in dossier.ratios.rows.values()] if dossier.ratios else []
    return [*ratios, *additive] if dossier.primary else [*additive, *ratios]


def table_of(rows: list[tuple[MethodRow, ResultTable]]) -> pd.DataFrame:
    """Return methods of either scale as one table of text, in which each names its own measure."""
    cells = {}
    for row, table in rows:
        if row.estimate is None:
            cells[row.method] = [row.status, "", "", "", "", ""]
            continue
        ratio, ends = rounding.estimated_ratio(row.estimate)
        measure = row.estimate.quantity.value
        if row.about.gives_survival_ratio:
            measure += f" at {Times.of(table.trial).at(table.horizon)}"
        medians = hazard_ratio_section.medians(row, table) if "control_median" in row.cells else ""
        cells[row.method] = [measure, ratio, ends, rounding.p_value(row.estimate.p), medians, _doubts(row, table)]
    _, first = rows[0]
    columns = ["measure", "estimate", f"{percent(first.level)} interval", "p", "medians", "checks"]
    text = pd.DataFrame.from_dict(cells, orient="index", columns=columns)
    return text.loc[:, (text != "").any()]


def _doubts(row: MethodRow, table: ResultTable) -> str:
    failed = ["failed"] if failed_checks(row, table.warnings) else []
    return ", ".join(["naive", *failed] if row.about.estimand == NAIVE else failed)


def meanings(dossier: Dossier) -> str:
    """Say what the measures of `table_of` mean."""
    trial = dossier.headline.table.trial
    control, experimental = treatments(trial)
    sentences = []
    if ratios := dossier.ratios:
        sentences += [hazard_ratio_section.title(ratios), hazard_ratio_section.about_medians(ratios)]
    if dossier.in_full.table.estimates(Quantity.TIME_RATIO):
        basis = follow_up_of(dossier.in_full.table)
        sentences.append(f"A time ratio is the factor by which {experimental} stretches lifetime, from {basis}.")
    if dossier.in_full.supported.estimates(Quantity.SURVIVAL_RATIO):
        sentences.append(
            f"A survival ratio is the chance of being alive on {experimental} over that on {control}, so above 1 "
            f"favours {experimental}."
        )
    return " ".join(filter(None, sentences))
