"""Design matrices, from a list of columns or from a formula."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Array
from ..files.limits import MOST_MODEL_COLUMNS
from ..files.table import Table, fold
from ..messages import listed, option

Covariates = str | Sequence[str] | None
_ALIASED = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Model columns without the intercept, and the way to make them for new rows."""

    matrix: Array
    names: list[str]
    remake: Callable[[Table], Array]
    intercept: bool = True

    def require_full_rank(self) -> "Design":
        lost = ~independent_columns(self.matrix, self.intercept)
        if lost.any():
            raise eq.SingularJacobianError(
                f"{listed(np.array(self.names)[lost])}: constant, or a combination of earlier covariates, so the "
                "effect cannot be identified. Leave it out."
            )
        return self


def independent_columns(matrix: Array, intercept: bool = True) -> Array:
    """Which columns are not combinations of the intercept and earlier ones."""
    return _orthonormalise(matrix, intercept)[1]


def basis(matrix: Array) -> Array:
    """The intercept, then uncorrelated columns of variance 1 with the same successive spans."""
    return np.column_stack([np.ones(len(matrix)), _orthonormalise(matrix, True)[0] * np.sqrt(len(matrix))])


def _orthonormalise(matrix: Array, centre: bool) -> tuple[Array, Array]:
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
        return list(_formula_columns(table, _parse(str(covariates))).values())
    names = [covariates] if isinstance(covariates, str) else [] if covariates is None else covariates
    return list(dict.fromkeys(table.find(name) for name in names))


def design(table: Table, covariates: Covariates) -> Design:
    """A list names columns literally, and text columns become factors. Only a string can be a formula."""
    if _is_formula(table, covariates):
        return _from_formula(table, str(covariates))
    values = {name: _covariate(table, name) for name in used_columns(table, covariates)}
    levels = {name: list(v.categories) if isinstance(v, pd.Categorical) else None for name, v in values.items()}
    names = [
        n
        for name, found in levels.items()
        for n in ([str(name)] if found is None else [f"{name}[{level}]" for level in found[1:]])
    ]
    _check_width(len(names), values)

    def assemble(rows: int, values: dict[str, Any]) -> Array:
        blocks = [
            v.codes[:, None] == np.arange(1, len(v.categories)) if levels[name] else v for name, v in values.items()
        ]
        return np.column_stack([np.empty((rows, 0)), *blocks])

    def remake(new: Table) -> Array:
        return assemble(len(new), {name: _like(new, name, value) for name, value in values.items()})

    return Design(assemble(len(table), values), names, remake)


def _is_formula(table: Table, covariates: Covariates) -> bool:
    return isinstance(covariates, str) and not table.first_present(covariates)


def _covariate(table: Table, name: str) -> Any:
    """A column as floats, or as a Categorical."""
    remedy = f"Fill it in, leave the covariate out, or for a trial ask for {option('complete_cases')}."
    table.refuse(name, table.missing(name), "is missing", remedy)
    if table.holds_dates(name):
        raise eq.DataError(f"The covariate {name!r} holds dates. Turn them into numbers, such as an age in years.")
    if not isinstance(table.frame[name].dtype, pd.CategoricalDtype):
        values = table.maybe_numbers(name)
        numeric = ~np.isnan(values)
        # A measurement with a stray word is a mistake; a few codes such as 1, 2 and >2 are a factor.
        stray = (
            numeric.any()
            and not numeric.all()
            and (len(np.unique(values[numeric])) > 10 or (~numeric).sum() <= max(1, 0.02 * len(values)))
        )
        if numeric.all() or stray:
            table.refuse(name, np.isinf(values), "is infinite", "Correct it.")
            return table.numbers(name)
    codes, levels = table.labels(name)
    if len(levels) > min(MOST_MODEL_COLUMNS, max(10, len(table) // 2)):
        raise eq.DataError(
            f"The covariate {name!r} has {len(levels)} different labels in {len(table)} rows, such as "
            f"{listed(map(repr, levels[:3]))}, and each would be a model column (the limit is {MOST_MODEL_COLUMNS}, or "
            "half the rows). If it is an id, leave it out; otherwise group its labels, or write it as plain numbers."
        )
    return pd.Categorical.from_codes(codes, levels)


def _like(table: Table, name: str, fitted: Any) -> Any:
    """A new table's column, read as the fitted one was."""
    table.refuse(name, table.missing(name), "is missing", "Fill it in.")
    if not isinstance(fitted, pd.Categorical):
        return table.numbers(name)
    known = {fold(level): k for k, level in enumerate(fitted.categories)}
    known |= {level: k for k, level in enumerate(fitted.categories)}
    codes = table.convert(name, lambda text: known.get(text, known.get(fold(text))))
    table.refuse(name, np.isnan(codes), "has a level that the fit has not seen", f"Use {listed(fitted.categories)}.")
    return pd.Categorical.from_codes(codes.astype(int), fitted.categories)


def _check_width(columns: int, sources: Any) -> None:
    if columns > MOST_MODEL_COLUMNS:
        raise eq.DataError(
            f"The covariates {listed(sources)} make {columns} model columns, past the limit of {MOST_MODEL_COLUMNS}. "
            "Use fewer covariates, or group their labels."
        )


def _parse(formula: str) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(formula.strip().removeprefix("~"))
    except (FormulaicError, SyntaxError) as error:
        raise eq.DataError(
            f"{formula!r} is neither a column nor a formula: {str(error).splitlines()[0]} For several columns pass a "
            "list."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise eq.DataError(f"The formula {formula!r} must hold covariates alone, as in 'age + sex'.")
    return parsed


def _formula_columns(table: Table, parsed: Any) -> dict[str, str]:
    """The column behind each name in a formula."""
    from formulaic.transforms import TRANSFORMS

    names = {str(factor.expr) for term in parsed for factor in term.factors if factor.eval_method.value == "lookup"}
    for term in parsed:
        for factor in term.factors:
            if factor.eval_method.value == "python":
                names |= {name for name in _names_in(factor.expr) if name not in TRANSFORMS or name in table.frame}
    return {name: table.find(name) for name in sorted(names)}


def _names_in(expression: str) -> set[str]:
    import ast
    import builtins
    import re

    quoted = re.findall("`([^`]*)`", expression)
    tree = ast.parse(re.sub("`[^`]*`", "0", expression), mode="eval")
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called}
    return {*quoted, *(name for name in names if not isinstance(getattr(builtins, name, None), type))}


def _from_formula(table: Table, formula: str) -> Design:
    from formulaic.errors import FormulaicError

    parsed = _parse(formula)
    columns = _formula_columns(table, parsed)
    values = {name: _covariate(table, column) for name, column in columns.items()}

    def build(spec: Any, source: Table, values: dict[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                frame = pd.DataFrame(values, index=range(len(source)))
                matrix = spec.get_model_matrix(frame, context={}, na_action="ignore", output="numpy")
        except FormulaicError as error:
            raise eq.DataError(f"The formula {formula!r} cannot be evaluated: {str(error).splitlines()[0]}") from error
        if (bad := ~np.isfinite(np.asarray(matrix, dtype=np.float64)).all(axis=1)).any():
            raise eq.DataError(
                f"The formula {formula!r} is not finite in {source.where(bad)}. Check its logarithms and divisions."
            )
        return matrix

    # Sized on a few rows first where a factor of an id, as in C(id), would make a huge matrix.
    if len(table) > 5000:
        first = table.subset(np.arange(len(table)) < 2000)
        _check_width(build(parsed, first, {name: value[:2000] for name, value in values.items()}).shape[1] - 1, columns)
    matrix = build(parsed, table, values)
    spec = matrix.model_spec
    keep = [k for k, name in enumerate(spec.column_names) if name != "Intercept"]
    _check_width(len(keep), columns)

    def remake(new: Table) -> Array:
        fresh = {name: _like(new, columns[name], value) for name, value in values.items()}
        return np.asarray(build(spec, new, fresh), dtype=np.float64)[:, keep]

    names = [spec.column_names[k] for k in keep]
    return Design(np.asarray(matrix, dtype=np.float64)[:, keep], names, remake, len(keep) < matrix.shape[1])
