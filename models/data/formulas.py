"""Model columns from a formula."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats
from ..files.table import Table
from .covariates import Covariate, Levels, check_width, levels_of, read_like


@dataclasses.dataclass(frozen=True, eq=False)
class FittedFormula:
    """A formula with what it learnt from the fitted rows, such as levels and means. Call it for new rows."""

    text: str
    spec: Any
    columns: dict[str, str]
    levels: dict[str, Levels]
    keep: list[int]

    def __call__(self, new: Table) -> Floats:
        values = {name: read_like(new, self.columns[name], levels) for name, levels in self.levels.items()}
        return np.asarray(_build(self.text, self.spec, new, values), dtype=np.float64)[:, self.keep]


def fit_formula(
    table: Table, text: str, columns: dict[str, str], values: dict[str, Covariate]
) -> tuple[Floats, FittedFormula]:
    """The model columns without the intercept."""
    parsed = _parse(text)
    # Sized on a few rows first where a factor of an id, as in C(id), would make a huge matrix.
    if len(table) > 5000:
        first = table.subset(np.arange(len(table)) < 2000)
        check_width(
            _build(text, parsed, first, {name: value[:2000] for name, value in values.items()}).shape[1] - 1, columns
        )
    matrix = _build(text, parsed, table, values)
    keep = [k for k, name in enumerate(matrix.model_spec.column_names) if name != "Intercept"]
    check_width(len(keep), columns)
    levels = {name: levels_of(value) for name, value in values.items()}
    return np.asarray(matrix, dtype=np.float64)[:, keep], FittedFormula(text, matrix.model_spec, columns, levels, keep)


def _build(formula: str, spec: Any, source: Table, values: dict[str, Covariate]) -> Any:
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            frame = pd.DataFrame(values, index=range(len(source)))
            matrix = spec.get_model_matrix(frame, context={}, na_action="ignore", output="numpy")
    except FormulaicError as error:
        raise eq.DataError(f"The formula {formula!r} cannot be evaluated: {str(error).splitlines()[0]}") from error
    if (bad := ~np.isfinite(np.asarray(matrix, dtype=np.float64)).all(axis=1)).any():
        rows = source.where(np.asarray(bad))
        raise eq.DataError(f"The formula {formula!r} is not finite in {rows}. Check its logarithms and divisions.")
    return matrix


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


def formula_columns(table: Table, formula: str) -> dict[str, str]:
    """The column behind each name in a formula."""
    from formulaic.transforms import TRANSFORMS

    parsed = _parse(formula)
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
