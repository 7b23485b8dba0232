"""Design matrices, from a list of columns or from a formula."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats, Ints
from ..files.table import Table
from ..messages import listed
from .covariates import Covariate, Levels, as_factor, check_width, levels_of, read_covariate, read_like
from .formulas import factors_of, fit_formula, formula_columns

Covariates = str | Sequence[str] | None
_ALIASED = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Model columns without the intercept, and the way to make them for new rows."""

    matrix: Floats
    names: list[str]
    remake: Callable[[Table], Floats]
    intercept: bool = True

    def require_full_rank(self) -> "Design":
        lost = ~independent_columns(self.matrix, self.intercept)
        if lost.any():
            raise eq.SingularJacobianError(
                f"{listed(np.array(self.names)[lost])}: constant, or a combination of earlier covariates, so the "
                "effect cannot be identified. Leave it out."
            )
        return self

    def only(self, kept: Flags) -> "Design":
        """The marked columns, for new rows too."""
        names = [name for name, keep in zip(self.names, kept, strict=True) if keep]
        return Design(self.matrix[:, kept], names, functools.partial(_some_columns, self.remake, kept), self.intercept)


def independent_columns(matrix: Floats, intercept: bool = True) -> Flags:
    """Which columns are not combinations of the intercept and earlier ones."""
    return _orthonormalise(matrix, intercept)[1]


def varying_within(matrix: Floats, stratum: Ints | None) -> Flags:
    """Which columns are not combinations of earlier ones and of what is constant within each stratum."""
    if stratum is None:
        return independent_columns(matrix)
    _, first, group = np.unique(stratum, return_index=True, return_inverse=True)
    differences = matrix - matrix[first][group]
    is_noise = np.linalg.norm(differences, axis=0) <= 1e-13 * np.linalg.norm(matrix, axis=0)
    return independent_columns(np.where(is_noise, 0.0, differences), intercept=False)


def basis(matrix: Floats) -> Floats:
    """The intercept, then uncorrelated columns of variance 1 with the same successive spans."""
    return np.column_stack([np.ones(len(matrix)), _orthonormalise(matrix, True)[0] * np.sqrt(len(matrix))])


def _orthonormalise(matrix: Floats, centre: bool) -> tuple[Floats, Flags]:
    found, kept = np.empty(matrix.shape[::-1]), np.zeros(matrix.shape[1], bool)
    for k, column in enumerate(matrix.T):
        rest = column - column.mean() if centre else column.copy()
        size, earlier = np.linalg.norm(rest), found[: kept.sum()]
        for _ in range(2):  # the second pass removes the first one's rounding error
            rest -= (earlier @ rest) @ earlier
        if np.linalg.norm(rest) > max(_ALIASED * size, 1e-13 * np.linalg.norm(column)):
            found[kept.sum()], kept[k] = rest / np.linalg.norm(rest), True
    return found[: kept.sum()].T, kept


def used_columns(table: Table, covariates: Covariates) -> list[str]:
    """The table's columns that `covariates` read."""
    if _is_formula(table, covariates):
        return list(formula_columns(table, str(covariates)).values())
    names = [covariates] if isinstance(covariates, str) else [] if covariates is None else covariates
    return list(dict.fromkeys(table.find(name) for name in names))


def design(table: Table, covariates: Covariates, read: Callable[[Table, str], Covariate] = read_covariate) -> Design:
    """A list names columns literally, and text columns become factors. Only a string can be a formula."""
    if _is_formula(table, covariates):
        columns = formula_columns(table, str(covariates))
        factors, values = factors_of(table, str(covariates)), {}
        for name, column in columns.items():
            with as_factor() if name in factors else contextlib.nullcontext():
                values[name] = read(table, column)
        matrix, formula = fit_formula(table, str(covariates), columns, values)
        every = formula.spec.column_names
        return Design(matrix, [every[k] for k in formula.keep], formula, len(formula.keep) < len(every))
    values = {name: read(table, name) for name in used_columns(table, covariates)}
    levels = {name: levels_of(value) for name, value in values.items()}
    names: list[str] = []
    for name, found in levels.items():
        names += [str(name)] if found is None else [f"{name}[{level}]" for level in found[1:]]
    check_width(len(names), values)
    return Design(_assemble(len(table), values.values()), names, functools.partial(_for_new_rows, levels))


def _is_formula(table: Table, covariates: Covariates) -> bool:
    return isinstance(covariates, str) and not table.first_present(covariates)


def _assemble(rows: int, values: Iterable[Covariate]) -> Floats:
    blocks = [
        v.codes[:, None] == np.arange(1, len(v.categories)) if isinstance(v, pd.Categorical) else v for v in values
    ]
    return np.column_stack([np.empty((rows, 0)), *blocks])


def _for_new_rows(levels: dict[str, Levels], new: Table) -> Floats:
    return _assemble(len(new), [read_like(new, name, found) for name, found in levels.items()])


def _some_columns(remake: Callable[[Table], Floats], kept: Flags, new: Table) -> Floats:
    return remake(new)[:, kept]
