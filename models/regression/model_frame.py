"""From a table and a formula such as "y ~ x + g" to the outcome and the design matrix of a model."""

import dataclasses
import re

import numpy as np

import eqsolve as eq

from ..arrays import Flags, HostArray
from ..data.covariates.design import Design, design
from ..files.table import Table


def complete_numbers(table: Table, name: str) -> HostArray:
    """Return a numeric column, and refuse it if it has a gap or an infinite value."""
    values = table.numbers(name)
    table.refuse(name, ~np.isfinite(values), "is missing or infinite", "Fill it in, or remove those rows.")
    return values


def read_offset(table: Table, name: str | None) -> HostArray | float:
    """Return the column that is added to the linear predictor, or 0 if none is named."""
    return complete_numbers(table, name) if name else 0.0


def require_support(table: Table, allowed: Flags, formula: str, support: str, model: str) -> None:
    """Refuse an outcome that the model cannot have. `support` says in words which values are `allowed`."""
    if not allowed.all():
        raise eq.DataError(
            f"The outcome of {formula!r} must be {support} for a {model} model, but is not in "
            f"{table.where(~allowed)}. Recode it, or use another model."
        )


def conditioner(design: HostArray) -> HostArray:
    """Return the matrix that makes a design's columns orthogonal, each with a mean square of 1.

    It changes the coefficients but not the fitted values, and so suits a nuisance whose coefficients nobody reads.
    """
    return np.linalg.inv(np.linalg.qr(design, mode="r")) * np.sqrt(len(design))


@dataclasses.dataclass(frozen=True, eq=False)
class ModelTerms:
    """The right side of a formula. Its `model` holds every column but the intercept."""

    model: Design

    @classmethod
    def of(cls, table: Table, formula: str, independent: bool = True) -> "ModelTerms":
        """Read the right side of a formula. If the terms must be `independent`, collinear ones are refused."""
        model = design(table, formula.strip())
        return cls(model.require_full_rank() if independent else model)

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is the intercept."""
        return self.model.intercept

    @property
    def names(self) -> list[str]:
        return ["Intercept", *self.model.names] if self.has_intercept else list(self.model.names)

    def matrix(self, table: Table | None = None) -> HostArray:
        """Return the design matrix, for the fitted rows or for those of `table`."""
        columns = self.model.matrix if table is None else self.model.remake(table)
        return np.hstack([np.ones((len(columns), int(self.has_intercept))), columns])


def split_formula(formula: str) -> tuple[str, str]:
    """Return a formula's left side, without any backticks round it, and its right side."""
    left, tilde, right = formula.partition("~")
    if not (tilde and left.strip() and right.strip()):
        raise eq.DataError(f"The formula {formula!r} needs both split_formula, as in 'y ~ x'.")
    quoted = re.fullmatch("`([^`]*)`", left.strip())
    return (quoted[1] if quoted else left.strip()), right


def outcome_and_terms(table: Table, formula: str, independent: bool = True) -> tuple[HostArray, ModelTerms]:
    """Return the values of a formula's left side, and the terms of its right side."""
    left, right = split_formula(formula)
    if table.first_present(left) or left.isidentifier():
        return complete_numbers(table, left), ModelTerms.of(table, right, independent)
    # As in R, the left side is arithmetic, and not a list of terms.
    transformed = design(table, f"I({left})").matrix
    if transformed.shape[1] != 1:
        raise eq.DataError(f"The left side of {formula!r} must give one numeric column.")
    return transformed[:, 0], ModelTerms.of(table, right, independent)
