"""The table of hazard ratios as text, as records for JSON, and as tables for CSV."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from . import wording

if TYPE_CHECKING:  # the methods load only when they are asked for
    from ..switching.ratios.result import HazardRatio
    from ..switching.ratios.table import HazardRatios

_WIDTH = 112
_HEADER = ["HR", "95% interval", "p", "interval from", "deaths", "medians", "not recensored"]
_COLUMNS = [7, 18, 9, 15, 11, 15, 16]


def as_text(table: "HazardRatios") -> str:
    control, experimental = table.trial.arms
    lines = ["", "", f"Hazard ratios: {experimental!r} over {control!r}. Below 1 favours {experimental!r}."]
    lines.append(_line("method", _HEADER))
    for row in table.record.values():
        lines.append(
            _line("  " + row.method, _cells(row.fit)) if row.fit else f"  {row.method:<20}{row.status}: see the notes"
        )
    lines.append("Deaths and medians are those of the adjusted data, control first. NR is not reached.")
    if notes := [note for note in table.notes() if not note.startswith("Data: ")]:
        lines += ["", "Warnings and notes on the hazard ratios"]
        lines += [
            textwrap.fill(note, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
            for note in notes
        ]
    return "\n".join(lines)


def _cells(fit: "HazardRatio") -> list[str]:
    medians = ", ".join("NR" if math.isnan(median) else f"{median:.4g}" for median in fit.medians)
    plain = wording.ratio(fit.without_recensoring.hr) if fit.without_recensoring else ""
    figures = [wording.ratio(fit.hr), wording.interval(fit.ci), wording.p_value(fit.p)]
    return [*figures, fit.interval, ", ".join(map(str, fit.events)), medians, plain]


def _line(name: str, cells: list[str]) -> str:
    return (
        f"{name:<19}" + "".join(f" {cell:>{width - 1}}" for cell, width in zip(cells, _COLUMNS, strict=True))
    ).rstrip()


def as_records(table: "HazardRatios") -> list[dict[str, Any]]:
    records = []
    for row in table.record.values():
        record: dict[str, Any] = {"method": row.method, "status": row.status, "hr": None, "ci": None, "p": None}
        if fit := row.fit:
            plain, draws = fit.without_recensoring, fit.replicates
            record |= _figures(fit) | {"medians": fit.medians, "checks": fit.checks}
            record["bootstrap"] = None if draws is None else {"replicates": len(draws), "failed": fit.failed}
            if fit.psi:
                record |= {"psi_ci": fit.psi_ci, "psi_roots": fit.roots, "hr_other_side": fit.hr_other_side}
                record |= {"recensored": fit.recensored, "without_recensoring": plain and _figures(plain)}
        records.append(record | {"reason": row.reason, "warnings": row.warnings})
    return records


def _figures(fit: "HazardRatio") -> dict[str, Any]:
    figures = {name: getattr(fit, name) for name in ("hr", "ci", "p", "se", "interval", "events")}
    return figures | ({"psi": fit.psi} if fit.psi else {})


def as_tables(table: "HazardRatios") -> dict[str, pd.DataFrame]:
    tables = {"hazard_ratios": table.summary()}
    for row in table.record.values():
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
