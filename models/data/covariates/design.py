"""Make design matrices from a list of columns or from a formula, and find which of their columns are independent."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Flags, Floats, Ints
from ...files.table import Table
from ...messages import listed
from .covariate import Covariate, Levels, check_width, levels_of, read_as_fitted, read_covariate, without_factor_advice
from .fitted_formula import factors_of, fit_formula, formula_columns

# A formula, one column's name, or a list of names.
Covariates = str | Sequence[str] | None
CovariateReader: TypeAlias = Callable[[Table, str], Covariate]

# A column is aliased if the earlier columns leave no more than this share of its length.
_ALIASED = 1e-7
# Centring a constant column leaves rounding error, which is at most this share of the column's length before centring.
_ROUNDING_ERROR = 1e-13


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Model columns without the intercept, and the way to make them for new rows."""

    matrix: Floats  # (rows, model columns)
    names: list[str]  # one for each model column
    remake: Callable[[Table], Floats]  # gives the same model columns for another table
    intercept: bool = True  # whether the model has one, which a formula can remove

    def require_full_rank(self) -> "Design":
        """Return the design, or raise if one of its columns is aliased."""
        aliased = ~independent_columns(self.matrix, self.intercept)
        if aliased.any():
            raise eq.SingularJacobianError(
                f"{listed(np.array(self.names)[aliased])}: constant, or a combination of earlier covariates, so the "
                "effect cannot be identified. Leave it out."
            )
        return self

    def only(self, kept: Flags) -> "Design":
        """Return the design with only the marked columns, for new rows too."""
        names = [name for name, keep in zip(self.names, kept, strict=True) if keep]
        remake = functools.partial(_some_columns, self.remake, kept)
        return Design(self.matrix[:, kept], names, remake, self.intercept)


def design(table: Table, covariates: Covariates, read: CovariateReader = read_covariate) -> Design:
    """Return the covariates' model columns.

    A list names columns literally, and text columns become factors. Only a string can be a formula.
    """
    if _is_formula(table, covariates):
        return _design_of_formula(table, str(covariates), read)
    return _design_of_columns(table, used_columns(table, covariates), read)


def used_columns(table: Table, covariates: Covariates) -> list[str]:
    """Return the table's columns that `covariates` read."""
    if covariates is None:
        return []
    if _is_formula(table, covariates):
        return list(formula_columns(table, str(covariates)).values())
    names = [covariates] if isinstance(covariates, str) else covariates
    return list(dict.fromkeys(table.find(name) for name in names))


def independent_columns(matrix: Floats, intercept: bool = True) -> Flags:
    """Mark the columns that are not combinations of the intercept and earlier ones."""
    _, is_independent = _orthonormalise(matrix, centre=intercept)
    return is_independent


def varying_within(matrix: Floats, stratum: Ints | None) -> Flags:
    """Mark the columns that are not combinations of earlier ones and of what is constant within each stratum."""
    if stratum is None:
        return independent_columns(matrix)
    _, first_row, group = np.unique(stratum, return_index=True, return_inverse=True)
    differences = matrix - matrix[first_row][group]
    is_noise = np.linalg.norm(differences, axis=0) <= _ROUNDING_ERROR * np.linalg.norm(matrix, axis=0)
    return independent_columns(np.where(is_noise, 0.0, differences), intercept=False)


def basis(matrix: Floats) -> Floats:
    """Return the intercept, then uncorrelated columns of variance 1 with the same successive spans."""
    orthonormal, _ = _orthonormalise(matrix, centre=True)
    return np.column_stack([np.ones(len(matrix)), orthonormal * np.sqrt(len(matrix))])


def _orthonormalise(matrix: Floats, centre: bool) -> tuple[Floats, Flags]:
    """Return orthonormal columns by Gram–Schmidt, and mark the columns of `matrix` that gave one."""
    rows, columns = matrix.shape
    directions = np.empty((columns, rows))
    is_independent = np.zeros(columns, bool)
    rank = 0
    for position, column in enumerate(matrix.T):
        rest = column - column.mean() if centre else column.copy()
        least_length = max(_ALIASED * np.linalg.norm(rest), _ROUNDING_ERROR * np.linalg.norm(column))
        earlier = directions[:rank]
        # The second pass removes the first one's rounding error.
        for _ in range(2):
            rest -= (earlier @ rest) @ earlier
        length = np.linalg.norm(rest)
        if length > least_length:
            directions[rank] = rest / length
            is_independent[position] = True
            rank += 1
    return directions[:rank].T, is_independent


def _is_formula(table: Table, covariates: Covariates) -> bool:
    return isinstance(covariates, str) and not table.first_present(covariates)


def _design_of_formula(table: Table, text: str, read: CovariateReader) -> Design:
    columns = formula_columns(table, text)
    factors = factors_of(table, text)
    values = {}
    for name, column in columns.items():
        with without_factor_advice() if name in factors else contextlib.nullcontext():
            values[name] = read(table, column)
    matrix, formula = fit_formula(table, text, columns, values)
    return Design(matrix, formula.names, remake=formula, intercept=formula.has_intercept)


def _design_of_columns(table: Table, columns: list[str], read: CovariateReader) -> Design:
    values = {column: read(table, column) for column in columns}
    levels = {column: levels_of(covariate) for column, covariate in values.items()}
    names: list[str] = []
    for column, own_levels in levels.items():
        if own_levels is None:
            names.append(str(column))
        else:
            names += [f"{column}[{level}]" for level in own_levels[1:]]
    check_width(len(names), columns)
    return Design(_matrix_of(len(table), values.values()), names, remake=functools.partial(_for_new_rows, levels))


def _matrix_of(rows: int, covariates: Iterable[Covariate]) -> Floats:
    """Put covariates side by side. A factor gives an indicator for each level but its first."""
    blocks: list[Floats] = [np.empty((rows, 0))]
    for covariate in covariates:
        if isinstance(covariate, pd.Categorical):
            blocks.append(covariate.codes[:, None] == np.arange(1, len(covariate.categories)))
        else:
            blocks.append(covariate)
    return np.column_stack(blocks)


# These two are functions of the module, and not closures, so that a design can be pickled.
def _for_new_rows(levels: dict[str, Levels], new: Table) -> Floats:
    return _matrix_of(len(new), [read_as_fitted(new, column, fitted) for column, fitted in levels.items()])


def _some_columns(remake: Callable[[Table], Floats], kept: Flags, new: Table) -> Floats:
    return remake(new)[:, kept]
