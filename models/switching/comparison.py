"""Several analyses of one trial, as a result."""

import dataclasses
from typing import Any

import pandas as pd

from ..messages import choose
from ..portable import Portable
from .analysis import Analysis, notebook_view, quiet_summary, with_notes
from .follow_up import FollowUp
from .lifetime.rpsftm import RpsftmFit
from .method import NAIVE
from .options import Options
from .sensitivity import Sensitivity
from .sncstm.fit import SncstmFit
from .table import Row, grouped_notes, notes_in_words

_FIGURES = ["beta", "se", "lower", "upper", "p", "horizon", "survival_ratio", "ratio_lower", "ratio_upper"]


@dataclasses.dataclass(frozen=True)
class Record:
    """All that a comparison keeps, for its reports."""

    follow_up: FollowUp
    rows: dict[str, Row]
    varying: Row | None
    options: Options
    warnings: list[str]
    modified: Row | None
    sweeps: dict[str, Sensitivity]

    def fits(self, kind: type = object) -> list[Any]:
        return [row.fit for row in self.rows.values() if row.fit and isinstance(row.fit, kind)]

    def fit_or_none(self, method: str) -> Any:
        return self.rows[method].fit if method in self.rows else None

    def every_row(self) -> list[Row]:
        return [*self.rows.values(), *filter(None, [self.varying, self.modified])]

    def grouped_notes(self) -> dict[str, list[str]]:
        return grouped_notes(self.warnings, self.every_row())

    def notes(self) -> list[str]:
        return notes_in_words(self.warnings, self.every_row())


class Comparison(Portable):
    """Several analyses of one trial. `comparison["sncstm"]` is that method's own fit.

    Attributes:
        trial: The patients analysed.
        horizon: The time of the survival ratios.
        time_varying: The SNCSTM under the `effect` that was asked for, or None.
        modified: The SNCSTM with the `modifiers` that were asked for, or None.
        sensitivity: If it was asked for, each swept method's `Sensitivity`.
        warnings: Those about the data. Each method's own are in its fit and in `summary()`.
    """

    def __init__(self, record: Record) -> None:
        self.record, self.warnings = record, record.warnings
        self.trial, self.horizon = record.follow_up.trial, record.follow_up.horizon
        self.time_varying: SncstmFit | None = record.varying.fit if record.varying else None
        self.modified: SncstmFit | None = record.modified.fit if record.modified else None
        self.sensitivity = record.sweeps

    def __getitem__(self, method: str) -> Any:
        choose("method of this comparison", method, self.record.rows)
        return self.record.rows[method].result()

    def summary(self) -> pd.DataFrame:
        """One row for each method. RPSFTM's ψ has columns of its own, since it is on another scale than β."""
        rows = self.record.rows
        psi = ["psi", "psi_lower", "psi_upper"] if "rpsftm" in rows else []
        columns = ["estimand", "status", *_FIGURES, *psi, "prone_to_selection_bias", "notes"]
        table = pd.DataFrame(list(map(_cells, rows.values())), pd.Index(list(rows), name="method"), columns)
        return with_notes(table, [row.notes for row in rows.values()])

    def __repr__(self) -> str:
        table = self.summary().drop(columns=["notes", "prone_to_selection_bias"])
        return "\n".join([table.to_string(), *self.record.notes()])

    def _repr_html_(self) -> str:
        return notebook_view(self.summary().drop(columns="notes"), self.record.notes())


def _cells(row: Row) -> dict[str, Any]:
    estimand = row.about.estimand
    cells: dict[str, Any] = {"estimand": estimand, "status": row.status, "prone_to_selection_bias": estimand == NAIVE}
    if isinstance(row.fit, Analysis):
        cells |= quiet_summary(row.fit).iloc[0].to_dict()
    elif isinstance(row.fit, RpsftmFit):
        cells |= {"p": row.fit.p, "psi": row.fit.psi, "psi_lower": row.fit.ci[0], "psi_upper": row.fit.ci[1]}
    return cells | {"notes": row.notes}
