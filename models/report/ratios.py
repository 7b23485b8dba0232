"""The table of hazard ratios as text, as records for JSON, and as tables for CSV."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..switching.analysis import RatioResult
from . import rounding, wording
from .ranking import METHOD, NOTE, failed_checks, ranked_ratio_warnings
from .results import ratio_cells
from .terminal import aligned, bulleted, paragraph

if TYPE_CHECKING:  # the methods load only when they are asked for
    from ..switching.ratios.result import HazardRatio
    from ..switching.ratios.table import HazardRatios

HEADER = ["hazard ratio", "95% interval", "p", "interval from", "deaths", "medians", "not recensored"]


def as_text(table: "HazardRatios", known: list[str]) -> str:
    """`known` are the warnings about the data that have been shown."""
    rows = [["method", *HEADER, "checks"]]
    for row in table.record.rows.values():
        checks = "failed" if failed_checks(row, table.warnings) else ""
        rows.append([f"  {row.method}", *([*cells(row.fit), checks] if row.fit else [row.status])])
    lines = ["", "", paragraph(f"Hazard ratios. {title(table)}"), *aligned(rows)]
    if explained := meanings(table):
        lines += ["", paragraph(explained)]
    warnings = ranked_ratio_warnings(table.record.rows.values(), table.trial, known)
    lines += bulleted("What limits a hazard ratio", warnings, METHOD)
    lines += bulleted("Notes on the hazard ratios", warnings, NOTE)
    return "\n".join(lines)


def title(table: "HazardRatios") -> str:
    (experimental, control), setting = wording.treatments(table.trial), table.record.setting
    adjusted = ", adjusted for the covariates" if setting.names else ""
    stratified = ", stratified" if setting.strata else ""
    end = wording.Times(table.trial.time_unit).at(float(setting.time.max()))
    return (
        f"The hazard on {experimental} over that on {control}{adjusted}{stratified}, in {setting.n:,} patients, from "
        f"follow-up to {end}. Below 1 favours {experimental}."
    )


def meanings(table: "HazardRatios") -> str:
    """Of what the table shows."""
    fits, unit = [row.fit for row in table.record.rows.values() if row.fit], table.trial.time_unit
    sentences = {
        f"Deaths and medians{f' (in {unit})' if unit else ''} are those of the adjusted data, control first.": fits,
        "NR is not reached.": any(math.isnan(median) for fit in fits for median in fit.medians),
    }
    return " ".join(sentence for sentence, is_shown in sentences.items() if is_shown)


def cells(fit: "HazardRatio") -> list[str]:
    medians = ", ".join("NR" if math.isnan(median) else rounding.plain(median) for median in fit.medians)
    plain = rounding.ratio(fit.without_recensoring.hr, fit.ci)[0] if fit.without_recensoring else ""
    figures = ratio_cells(RatioResult(fit.hr, fit.ci, fit.p))
    return [*figures, fit.interval, ", ".join(map(str, fit.events)), medians, plain]


def as_records(table: "HazardRatios") -> list[dict[str, Any]]:
    records = []
    for row in table.record.rows.values():
        record: dict[str, Any] = {"method": row.method, "status": row.status, "hr": None, "ci": None, "p": None}
        if fit := row.fit:
            plain, draws = fit.without_recensoring, fit.replicates
            record |= _figures(fit) | {"medians": fit.medians, "checks": fit.checks}
            record["bootstrap"] = None if draws is None else {"replicates": len(draws), "failed": fit.failed}
            if fit.psi:
                record |= {"psi_ci": fit.psi_ci, "psi_roots": fit.roots, "hr_other_side": fit.hr_other_side}
                record |= {"recensored": fit.recensored, "without_recensoring": None}
                if plain:
                    record["without_recensoring"] = _figures(plain) | {"warnings": plain.warnings}
        record["checks_failed"] = failed_checks(row, table.warnings)
        records.append(record | {"reason": row.reason, "warnings": row.warnings})
    return records


def _figures(fit: "HazardRatio") -> dict[str, Any]:
    figures = {name: getattr(fit, name) for name in ("hr", "ci", "p", "se", "interval", "events")}
    return figures | ({"psi": fit.psi} if fit.psi else {})


def as_tables(table: "HazardRatios") -> dict[str, pd.DataFrame]:
    tables = {"hazard_ratios": table.summary()}
    for row in table.record.rows.values():
        for name, fit in (
            (row.method, row.fit),
            (f"{row.method}_not_recensored", row.fit and row.fit.without_recensoring),
        ):
            if fit:
                tables |= {f"hr_{name}_data": fit.adjusted(), f"hr_{name}_survival": fit.survival()}
    return tables


def with_results(results: pd.DataFrame, table: "HazardRatios") -> pd.DataFrame:
    """The comparison's rows, and below them the hazard ratios', whose `estimand` is "hazard-ratio"."""
    ratios = table.summary().rename(columns={"lower": "hr_lower", "upper": "hr_upper"}).assign(estimand="hazard-ratio")
    return pd.concat([results, ratios])
