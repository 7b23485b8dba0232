"""Several analyses of one trial, as a result."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..data.design import Covariates
from ..messages import choose
from ..portable import Portable
from .analysis import Analysis, notebook_view, quiet_summary
from .follow_up import FollowUp
from .lifetime.rpsftm import RpsftmFit
from .methods import METHODS, NAIVE
from .sensitivity import Sensitivity
from .sncstm.fit import SncstmFit

BY_DEFAULT: Any = type("ByDefault", (), {"__repr__": lambda _: "default"})()
_FIGURES = ["beta", "se", "lower", "upper", "p", "horizon", "survival_ratio", "ratio_lower", "ratio_upper"]


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `compare`, with its defaults filled in."""

    covariates: Covariates = None
    as_published: bool = False
    methods: Any = None
    horizon: float | None = None
    solver: Any = None
    hazard: Any = BY_DEFAULT
    variance: Any = None
    arm_covariates: Covariates = None
    hazard_covariates: Covariates = None
    effect: Any = None
    start: Any = "recursion"
    confounders: Covariates = None
    truncate: float | None = None
    recensor: bool = True
    device: Any = None
    # Each of the rest is None while it is off.
    time_weights: str | None = None
    switcher_gain: float | None = None
    direct_effect: float | None = None
    modifiers: Covariates = None
    dropout_weights: bool | None = None
    sensitivity: bool | None = None

    def __post_init__(self) -> None:
        # The caller may go on to change a list.
        filled: dict[str, Any] = {
            name: value.copy() for name, value in vars(self).items() if isinstance(value, list | np.ndarray)
        }
        filled |= {name: None for name in ("modifiers", "dropout_weights", "sensitivity") if not getattr(self, name)}
        filled["solver"] = self.solver or (eq.OneStep() if self.as_published else eq.Newton())
        filled["variance"] = self.variance or ("plug-in" if self.as_published else "full")
        if self.hazard is BY_DEFAULT:
            filled["hazard"] = "monotone-aalen" if self.as_published else "aalen"
        vars(self).update(filled)

    def every_covariate(self) -> list[Covariates]:
        return [self.covariates, self.arm_covariates, self.hazard_covariates, self.modifiers]

    def extensions(self) -> dict[str, Any]:
        """Those given that go beyond the paper, and apply to every fit of the SNCSTM."""
        names = ["time_weights", "switcher_gain", "direct_effect", "dropout_weights"]
        names += ["confounders"] * bool(self.dropout_weights)
        return {name: self.given()[name] for name in names if name in self.given()}

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclasses.dataclass
class Row:
    """One method's outcome."""

    method: str
    status: str  # "ok", "skipped" or "failed"
    fit: Any = None
    reason: str | None = None

    @property
    def warnings(self) -> list[str]:
        return self.fit.warnings if self.fit else []

    def result(self) -> Any:
        if self.fit is None:
            raise eq.DataError(f"{self.method} has no result ({self.status}). {self.reason}")
        return self.fit


def grouped_notes(about_data: list[str], rows: Iterable[Row]) -> dict[str, list[str]]:
    """Each distinct warning or reason, with the methods that it concerns; none for one about the data."""
    grouped: dict[str, list[str]] = {text: [] for text in about_data}
    for row in rows:
        for text in [row.reason] if row.reason else row.warnings:
            if text not in about_data:
                grouped.setdefault(text, []).append(row.method)
    return grouped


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
        return [f"{', '.join(methods) or 'Data'}: {text}" for text, methods in self.grouped_notes().items()]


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
        return pd.DataFrame(list(map(_cells, rows.values())), pd.Index(list(rows), name="method"), columns)

    def __repr__(self) -> str:
        table = self.summary().drop(columns=["notes", "prone_to_selection_bias"])
        return "\n".join([table.to_string(), *self.record.notes()])

    def _repr_html_(self) -> str:
        return notebook_view(self.summary().drop(columns="notes"), self.record.notes())


def _cells(row: Row) -> dict[str, Any]:
    estimand = METHODS[row.method].estimand
    cells: dict[str, Any] = {"estimand": estimand, "status": row.status, "prone_to_selection_bias": estimand == NAIVE}
    if isinstance(row.fit, Analysis):
        cells |= quiet_summary(row.fit).iloc[0].to_dict()
    elif isinstance(row.fit, RpsftmFit):
        cells |= {"p": row.fit.p, "psi": row.fit.psi, "psi_lower": row.fit.ci[0], "psi_upper": row.fit.ci[1]}
    return cells | {"notes": row.reason or " ".join(row.warnings)}
