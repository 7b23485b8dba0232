"""From a DataFrame and a formula such as "y ~ x + g" to arrays."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import HostArray
from ..data.design import Design, design
from ..files.table import Table


def complete_numbers(table: Table, name: str) -> HostArray:
    """A numeric column without gaps."""
    values = table.numbers(name)
    table.refuse(name, ~np.isfinite(values), "is missing or infinite", "Fill it in, or remove those rows.")
    return values


def solve_options(frame: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
    """The user's keywords for `eq.solve`, with the columns that they name looked up."""
    table = Table.of(frame)
    named = {k: v for k, v in options.items() if k in ("weights", "counts", "cluster") and isinstance(v, str)}
    return options | {key: table.frame[table.find(name)] for key, name in named.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """The right side of a formula."""

    model: Design

    @classmethod
    def of(cls, table: Table, formula: str) -> "Terms":
        return cls(design(table, formula.strip()).require_full_rank())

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


def outcome_and_terms(table: Table, formula: str) -> tuple[HostArray, Terms]:
    left, right = sides(formula)
    if table.first_present(left) or left.isidentifier():
        return complete_numbers(table, left), Terms.of(table, right)
    transformed = design(table, f"I({left})").matrix  # arithmetic, as in R, and not a list of terms
    if transformed.shape[1] != 1:
        raise eq.DataError(f"The left side of {formula!r} must give one numeric column.")
    return transformed[:, 0], Terms.of(table, right)
