"""Model columns from a formula."""

import ast
import builtins
import contextlib
import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats
from ..files.table import Table
from .covariates import Covariate, check_width, levels_of, read_like
from .predictions import check_factors

_SIZED_ON = 2000
# Text in quotes, which is left alone; or a name with dots.
_DOTTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])(?P<name>[^\W\d]\w*(\.\w+)+)""")


@dataclasses.dataclass(frozen=True, eq=False)
class FittedFormula:
    """A formula with what it learnt from the fitted rows, such as levels and means. Call it for new rows."""

    text: str
    spec: Any
    columns: dict[str, str]
    fitted: dict[str, Covariate]
    keep: list[int]

    def __call__(self, new: Table) -> Floats:
        values = {name: read_like(new, self.columns[name], levels_of(old)) for name, old in self.fitted.items()}
        check_factors(self.spec, self.fitted, values, new)
        return np.asarray(_build(self.text, self.spec, new, values), dtype=np.float64)[:, self.keep]


def fit_formula(
    table: Table, text: str, columns: dict[str, str], values: dict[str, Covariate]
) -> tuple[Floats, FittedFormula]:
    """The model columns without the intercept."""
    parsed = _parse(table, text)
    if len(table) > 2 * _SIZED_ON:
        check_width(_width_on_a_sample(text, parsed, table, values), columns)
    matrix = _build(text, parsed, table, values)
    keep = [k for k, name in enumerate(matrix.model_spec.column_names) if name != "Intercept"]
    check_width(len(keep), columns)
    if "levels" in text:  # formulaic takes any value that is not among given levels for the first of them
        check_factors(matrix.model_spec, values, values, table)
    return np.asarray(matrix, dtype=np.float64)[:, keep], FittedFormula(text, matrix.model_spec, columns, values, keep)


def _width_on_a_sample(text: str, parsed: Any, table: Table, values: dict[str, Covariate]) -> int:
    """A factor of an id, as in C(id), would make a huge matrix. Any other fault is for all the rows to show."""
    rows = np.linspace(0, len(table) - 1, _SIZED_ON).astype(int)
    with contextlib.suppress(eq.DataError):
        return _build(text, parsed, table.subset(rows), {name: one[rows] for name, one in values.items()}).shape[1] - 1
    return 0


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


def _parse(table: Table, formula: str) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(_with_backticks(table, formula).strip().removeprefix("~"))
    except (FormulaicError, SyntaxError) as error:
        raise eq.DataError(
            f"{formula!r} is neither a column nor a formula: {str(error).splitlines()[0]} For several columns pass a "
            "list."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise eq.DataError(f"The formula {formula!r} must hold covariates alone, as in 'age + sex'.")
    return parsed


def _with_backticks(table: Table, formula: str) -> str:
    """R's names, such as perf.score, would inside a call be read as an attribute of perf."""

    def quoted(found: re.Match[str]) -> str:
        parts = (found["name"] or "").split(".")
        for count in range(len(parts), 0, -1):
            if found["name"] and table.first_present(name := ".".join(parts[:count])):
                return found[0] if count == 1 else ".".join([f"`{name}`", *parts[count:]])
        is_module = parts[0] in ("", "np", "contr")
        return found[0] if is_module or formula[found.end() :].startswith("(") else f"`{found[0]}`"

    return _DOTTED.sub(quoted, formula)


def formula_columns(table: Table, formula: str) -> dict[str, str]:
    """The column behind each name in a formula."""
    from formulaic.transforms import TRANSFORMS

    parsed = _parse(table, formula)
    names = {str(factor.expr) for term in parsed for factor in term.factors if factor.eval_method.value == "lookup"}
    for term in parsed:
        for factor in term.factors:
            if factor.eval_method.value == "python":
                names |= {name for name in _names_in(factor.expr) if name not in TRANSFORMS or name in table.frame}
    return {name: table.find(name) for name in sorted(names)}


def _names_in(expression: str) -> set[str]:
    quoted = re.findall("`([^`]*)`", expression)
    tree = ast.parse(re.sub("`[^`]*`", "(0)", expression), mode="eval")
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called}
    return {*quoted, *(name for name in names if not isinstance(getattr(builtins, name, None), type))}
