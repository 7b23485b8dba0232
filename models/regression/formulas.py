"""From a DataFrame and a formula such as "y ~ x + g" to arrays."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, HostArray
from ..data.design import Design, design
from ..data.weights import aligned, for_engine, read_weights
from ..files.table import Table


def complete_numbers(table: Table, name: str) -> HostArray:
    """A numeric column without gaps."""
    values = table.numbers(name)
    table.refuse(name, ~np.isfinite(values), "is missing or infinite", "Fill it in, or remove those rows.")
    return values


def solve_options(frame: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
    """The user's keywords for `eq.solve`, with the columns that they name looked up."""
    table, weights = Table.of(frame), options.get("weights")
    columns = {
        key: table.frame[table.find(given)].to_numpy() if isinstance(given, str) else aligned(table, given, key)
        for key, given in options.items()
        if key in ("counts", "cluster")
    }
    return options | columns | {"weights": for_engine(table, weights, read_weights(table, weights))}


def require(table: Table, allowed: Flags, formula: str, support: str, model: str) -> None:
    """Refuse an outcome that the model cannot have."""
    if not allowed.all():
        raise eq.DataError(
            f"The outcome of {formula!r} must be {support} for a {model} model, but is not in "
            f"{table.where(~allowed)}. Recode it, or use another model."
        )


def conditioner(design: HostArray) -> HostArray:
    """The matrix that makes a design's columns orthogonal, for a nuisance whose coefficients nobody reads."""
    return np.linalg.inv(np.linalg.qr(design, mode="r")) * np.sqrt(len(design))


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """The right side of a formula."""

    model: Design

    @classmethod
    def of(cls, table: Table, formula: str, independent: bool = True) -> "Terms":
        model = design(table, formula.strip())
        return cls(model.require_full_rank() if independent else model)

    @property
    def names(self) -> list[str]:
        return ["Intercept"] * self.model.intercept + self.model.names

    def matrix(self, table: Table | None = None) -> HostArray:
        """The design matrix, for the fitted rows or for those of `table`."""
        columns = self.model.matrix if table is None else self.model.remake(table)
        return np.hstack([np.ones((len(columns), int(self.model.intercept))), columns])


def sides(formula: str) -> tuple[str, str]:
    left, tilde, right = formula.partition("~")
    if not (tilde and left.strip() and right.strip()):
        raise eq.DataError(f"The formula {formula!r} needs both sides, as in 'y ~ x'.")
    quoted = re.fullmatch("`([^`]*)`", left.strip())
    return quoted[1] if quoted else left.strip(), right


def outcome_and_terms(table: Table, formula: str, independent: bool = True) -> tuple[HostArray, Terms]:
    left, right = sides(formula)
    if table.first_present(left) or left.isidentifier():
        return complete_numbers(table, left), Terms.of(table, right, independent)
    transformed = design(table, f"I({left})").matrix  # arithmetic, as in R, and not a list of terms
    if transformed.shape[1] != 1:
        raise eq.DataError(f"The left side of {formula!r} must give one numeric column.")
    return transformed[:, 0], Terms.of(table, right, independent)
