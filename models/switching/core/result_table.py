"""A table of methods on either scale, as data."""

import dataclasses
from typing import Any

import pandas as pd

import eqsolve as eq

from ...data.trial import Trial
from ...options.given import GivenOptions
from ...sentences import joined
from .method import NAIVE, Method, Scale
from .observed_follow_up import ObservedFollowUp
from .result import Detail, Estimate, JsonKeys, Quantity, Result, RowCells, with_notes
from .sensitivity import Sensitivity


@dataclasses.dataclass(frozen=True, kw_only=True)
class MethodRow:
    """One method's outcome. In a dossier it has the last three attributes, and no longer its fit.

    Attributes:
        about: The method.
        status: "ok", "skipped" or "failed".
        reason: Why it has no result.
        fit: Its result.
        warnings: The fit's warnings.
        estimate: Its effect. It is None without a result, and for an extension.
        cells: Its figures in the table, by column.
        keys: Its own keys for the JSON output.
        tables: Its further tables, by the end of their files' names.
        detail: What --curves adds.
    """

    about: Method
    status: str
    reason: str | None = None
    fit: Result | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)
    estimate: Estimate | None = None
    cells: RowCells = dataclasses.field(default_factory=dict)
    keys: JsonKeys = dataclasses.field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    detail: Detail | None = None

    @property
    def method(self) -> str:
        return self.about.name

    @property
    def messages(self) -> list[str]:
        """The fit's warnings, or the reason why there is no fit."""
        return [self.reason] if self.reason else self.warnings

    def result(self) -> Any:
        """Return the fit, whose class depends on the method, or raise an error that says why there is none."""
        if self.fit is None:
            raise eq.DataError(joined([f"{self.method} has no result ({self.status}).", *self.messages]))
        return self.fit


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResultTable:
    """Several methods on the same patients.

    Attributes:
        scale: The scale of the estimates.
        follow_up: The patients analysed.
        options: The options that were given.
        rows: Each method's outcome, by its name.
        extensions: The fits that are no rows, by the option that asked for each.
        sweeps: The sensitivity analyses, by the name of the method that was swept.
        warnings: Those about the data and the options.
        is_adjusted: Whether an outcome model that all the methods share has covariates.
    """

    scale: Scale
    follow_up: ObservedFollowUp
    options: GivenOptions
    rows: dict[str, MethodRow]
    extensions: dict[str, MethodRow]
    sweeps: dict[str, Sensitivity]
    warnings: list[str]
    is_adjusted: bool

    @property
    def trial(self) -> Trial:
        return self.follow_up.trial

    @property
    def horizon(self) -> float:
        return self.follow_up.horizon

    @property
    def level(self) -> float:
        return float(self.options["level"])

    @property
    def methods(self) -> list[Method]:
        return [row.about for row in self.every_row()]

    @property
    def primary(self) -> MethodRow | None:
        """The row of the primary method, if it is in this table."""
        return next((row for row in self.rows.values() if row.about.is_primary), None)

    @property
    def has_subsequent(self) -> bool:
        """Whether the analysis, or any variant, is told of a subsequent therapy."""
        return self.trial.subsequent is not None or any(self.options.everywhere("subsequent_time"))

    def in_order_of_reading(self) -> list[MethodRow]:
        """Return the rows, with any primary method and then the variants before the rest."""
        rows = list(self.rows.values())
        if self.primary is None:
            return rows
        return sorted(rows, key=lambda row: (not row.about.is_primary, row.about.variant_of is None))

    def every_row(self) -> list[MethodRow]:
        """Return the rows, and then the extensions."""
        return [*self.rows.values(), *self.extensions.values()]

    def estimates(self, quantity: Quantity | None = None) -> dict[str, Estimate]:
        """Return the estimates by method: all that there are, or just those of one quantity."""
        found = {name: row.estimate for name, row in self.rows.items() if row.estimate}
        return {name: one for name, one in found.items() if quantity in (None, one.quantity)}

    def summary(self) -> pd.DataFrame:
        """Return a line for each row, with its warnings or its reason in `notes`."""
        rows = list(self.rows.values())
        cells = [self._about(row) | row.cells for row in rows]
        table = pd.DataFrame(cells, pd.Index(list(self.rows), name="method"), self._columns())
        if self.has_subsequent:
            table["subsequent_therapy"] = [row.about.subsequent_therapy for row in rows]
        return with_notes(table, [joined(row.messages) for row in rows])

    def _about(self, row: MethodRow) -> RowCells:
        estimand = row.about.estimand
        return {"estimand": estimand, "status": row.status, "prone_to_selection_bias": estimand == NAIVE}

    def _columns(self) -> list[str]:
        """Return the summary's columns. ψ has its own, since it is on another scale than β."""
        if self.scale is Scale.HAZARD_RATIO:
            return ["status", *self.scale.columns]
        has_psi = not all(row.about.gives_survival_ratio for row in self.rows.values())
        psi = ["psi", "psi_lower", "psi_upper"] if has_psi else []
        return ["estimand", "status", *self.scale.columns, *psi, "prone_to_selection_bias"]

    def grouped_notes(self) -> dict[str, list[str]]:
        """Return each distinct warning or reason, with the methods that it concerns; none for one about the data."""
        grouped: dict[str, list[str]] = {text: [] for text in self.warnings}
        for row in self.every_row():
            for text in row.messages:
                if text not in self.warnings:
                    grouped.setdefault(text, []).append(row.method)
        return grouped

    def notes(self) -> list[str]:
        """Return each distinct warning or reason as a line that starts with what it concerns."""
        return [f"{', '.join(methods) or 'Data'}: {text}" for text, methods in self.grouped_notes().items()]
