"""A dossier's tables at full precision, and any table as a CSV file in which text stays inert."""

import csv
from typing import Protocol

import numpy as np
import pandas as pd

import eqsolve as eq

from ..dossier.dossier import Dossier
from ..dossier.headline import Headline
from ..files.formats.any_format import FilePath
from ..options.declared import USUAL_LEVEL
from ..sentences import Reader, joined
from ..switching.core.milestone import AS_SHOWN, Figure
from ..switching.core.result import Interval, with_notes
from ..switching.core.result_table import MethodRow, ResultTable
from .safe_writing import write_whole
from .words import lifetime_section, tails_section

# The columns of ψ among the hazard ratios, each with the arms that its ψ may be of.
_PSI_COLUMNS = {"psi": ("both", "control"), "experimental_psi": ("experimental",)}


def results_table(dossier: Dossier, reader: Reader) -> pd.DataFrame:
    """Return the table of --csv: the comparison's rows, then any hazard ratios', whose `estimand` is "hazard-ratio"."""
    table = dossier.headline.table
    parts = [_worded(table.summary(), reader)] if table.rows else []
    if dossier.ratios:
        ratios = _worded(_with_psi(dossier.ratios), reader).rename(columns={"lower": "hr_lower", "upper": "hr_upper"})
        parts.append(ratios.assign(estimand="hazard-ratio"))
    return _with_level(pd.concat(parts), table.level)


def every_table(dossier: Dossier, reader: Reader) -> dict[str, pd.DataFrame]:
    """Return the tables of --csv-folder, each by the name of its file."""
    headline = dossier.in_full
    table = headline.table
    ratios = dossier.ratios

    with_intervals = {name: _worded(one, reader) for name, one in _tables_with_notes(dossier).items()}
    with_intervals |= _milestones(headline)
    with_intervals |= _detail_tables(table.rows | table.extensions, prefix="")
    if ratios:
        with_intervals |= _detail_tables(ratios.rows, prefix="hr_")
    if dossier.extrapolations:
        with_intervals |= tails_section.joined_tables(dossier.extrapolations)
    if dossier.scenarios:
        with_intervals |= lifetime_section.joined_tables(dossier.scenarios)

    by_name = {name: _with_level(one, table.level) for name, one in with_intervals.items()}
    by_name["trial"] = table.trial.summary().assign(label=table.trial.arms)
    by_name |= _own_tables(table, prefix="")
    if ratios:
        by_name |= _own_tables(ratios, prefix="hr_")
    return by_name


def _tables_with_notes(dossier: Dossier) -> dict[str, pd.DataFrame]:
    """Return the tables that have a column of notes, which are still to be worded."""
    headline = dossier.in_full
    by_name = {"results": headline.table.summary(), **_sweeps(headline.table, "sensitivity")}
    if headline.refit:
        by_name["results_at_supported_time"] = headline.refit.summary()
        by_name |= _sweeps(headline.refit, "sensitivity_at_supported_time")
    if dossier.ratios:
        by_name["hazard_ratios"] = _with_psi(dossier.ratios)
        by_name |= {f"hr_{name}": sweep for name, sweep in _sweeps(dossier.ratios, "sensitivity").items()}
    if dossier.subgroups:
        by_name["subgroups"] = dossier.subgroups.levels
    if headline.models:
        by_name["corrected_by_model"] = _survival_by_model(headline)
    return by_name


def _with_psi(ratios: ResultTable) -> pd.DataFrame:
    """Return the summary of the hazard ratios, with the ends of each ψ's interval after it."""
    table = ratios.summary()
    for column, arms in _PSI_COLUMNS.items():
        lower, upper = np.transpose([_psi_interval(row, arms) for row in ratios.rows.values()])
        position = table.columns.get_loc(column)
        table.insert(position + 1, f"{column}_lower", lower)
        table.insert(position + 2, f"{column}_upper", upper)
    return table


def _psi_interval(row: MethodRow, arms: tuple[str, ...]) -> Interval:
    intervals: dict[str, Interval] = row.keys.get("psi_ci", {})
    return next((intervals[arm] for arm in arms if arm in intervals), (np.nan, np.nan))


def _detail_tables(rows: dict[str, MethodRow], prefix: str) -> dict[str, pd.DataFrame]:
    """Return the curves of those methods that have some."""
    details = {name: row.detail for name, row in rows.items() if row.detail}
    return {f"{prefix}{name}_{key}": one for name, detail in details.items() for key, one in detail.tables.items()}


def _own_tables(table: ResultTable, prefix: str) -> dict[str, pd.DataFrame]:
    """Return the tables that each method gives of itself, such as its weights."""
    return {f"{prefix}{name}_{key}": one for name, row in table.rows.items() for key, one in row.tables.items()}


def _milestones(headline: Headline) -> dict[str, pd.DataFrame]:
    milestones = {
        "corrected": headline.corrected,
        "without_switching": headline.by_the_paper,
        "as_randomised": headline.as_randomised,
        "all_randomised": headline.all_randomised.milestone if headline.all_randomised else None,
    }
    return {name: one.table(headline.time) for name, one in milestones.items() if one}


def _survival_by_model(headline: Headline) -> pd.DataFrame:
    """Return the corrected survival under each alternative model."""
    rows = {}
    for model in headline.models:
        figures = model.survival.as_shown() if model.survival else {}
        for treatment in (*AS_SHOWN, "difference"):
            figure = figures.get(treatment, Figure(np.nan, np.nan, np.nan, np.nan))
            rows[model.name, treatment] = {"time": headline.time, **figure._asdict()}
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["model", "treatment"]))
    notes = {model.name: model.reason or joined(model.warnings) for model in headline.models}
    return with_notes(table, [notes[name] for name, _ in rows])


def _sweeps(table: ResultTable, name: str) -> dict[str, pd.DataFrame]:
    """Return each sweep with the time of its ratios, which RPSFTM's lack, and the end of its follow-up."""
    return {
        f"{method}_{name}": sweep.summary().assign(time=sweep.time, follow_up=table.horizon)
        for method, sweep in table.sweeps.items()
    }


def _worded(table: pd.DataFrame, reader: Reader) -> pd.DataFrame:
    return table.assign(notes=[reader.words(text) for text in table["notes"]])


def _with_level(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Add a last column with the level, where the intervals are not the usual ones."""
    return table if level == USUAL_LEVEL else table.assign(level=level)


class HasSummary(Protocol):
    """Any result that can give itself as a table."""

    def summary(self) -> pd.DataFrame: ...


def write_csv(table: pd.DataFrame | pd.Series | HasSummary, path: FilePath) -> None:
    """Save a DataFrame, or the `summary()` of any result, as CSV.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    if not isinstance(table, pd.DataFrame | pd.Series) and not hasattr(table, "summary"):
        raise eq.DataError(f"A {type(table).__name__} has no summary. Give a table, such as model.table(time).")
    write_whole(path, csv_content(table))


def csv_content(table: pd.DataFrame | pd.Series | HasSummary) -> bytes:
    """Return what a table's file holds. Its byte-order mark makes Excel read UTF-8."""
    return as_csv(table).encode("utf-8-sig", "backslashreplace")


def as_csv(table: pd.DataFrame | pd.Series | HasSummary) -> str:
    """Return a table as CSV, with its index unless that only counts the rows."""
    frame = pd.DataFrame(table if isinstance(table, pd.DataFrame | pd.Series) else table.summary())
    frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex), allow_duplicates=True)
    inert = frame.astype(object).map(_inert).rename(columns=_inert)
    # The quotes keep a semicolon from starting a new cell.
    return str(inert.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC))


def _inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    is_risky = cell.lstrip().startswith(tuple("=+-@＝＋－＠")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if is_risky else cell
