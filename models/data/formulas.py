"""Model columns from a formula."""

import ast
import builtins
import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats
from ..files.table import Table
from ..messages import listed
from .covariates import Covariate, check_width, levels_of, read_like
from .formula_syntax import refuse_code, refuse_many_terms, refuse_surplus_arguments, tree_of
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
    with _faults_of_syntax(text):
        for expression in _expressions(parsed, "python"):
            refuse_surplus_arguments(expression)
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
    try:
        with np.errstate(all="ignore"):
            frame = pd.DataFrame(values, index=range(len(source)))
            matrix = spec.get_model_matrix(frame, context={}, na_action="ignore", output="numpy")
        is_finite = np.isfinite(np.asarray(matrix, dtype=np.float64)).all(axis=1)
    except Exception as error:  # a term can raise anything, or give what is no number
        raise eq.DataError(f"The formula {formula!r} cannot be evaluated: {_first_line(error)}") from error
    if not is_finite.all():
        rows = source.where(np.asarray(~is_finite))
        raise eq.DataError(f"The formula {formula!r} is not finite in {rows}. Check its logarithms and divisions.")
    return matrix


def require_no_code(table: Table, formula: str) -> None:
    """Refuse a formula that holds more than a plan's may. Nothing of it is evaluated."""
    if table.first_present(formula):
        return
    with _faults_of_syntax(formula):
        refuse_many_terms(_as_parsed(table, formula))
        for expression in _expressions(_parse(table, formula), "python"):
            refuse_code(expression, table.frame.columns)


def _parse(table: Table, formula: str) -> Any:
    from formulaic import Formula, SimpleFormula

    with _faults_of_syntax(formula):
        parsed = Formula(_as_parsed(table, formula))
    if not isinstance(parsed, SimpleFormula):
        raise eq.DataError(f"The formula {formula!r} must hold covariates alone, as in 'age + sex'.")
    return parsed


@contextlib.contextmanager
def _faults_of_syntax(formula: str) -> Iterator[None]:
    try:
        yield
    except eq.EqsolveError:
        raise
    except (RecursionError, MemoryError):  # Python's parser raises either
        raise eq.DataError(f"The formula {listed([formula])!r} is nested too deeply. Simplify it.") from None
    except Exception as error:  # formulaic lets many kinds through, such as IndexError for empty backticks
        raise eq.DataError(
            f"{formula!r} is neither a column nor a formula: {_first_line(error)} For several columns pass a list."
        ) from error


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__


def _as_parsed(table: Table, formula: str) -> str:
    return _with_backticks(table, formula).strip().removeprefix("~")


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
    parsed = _parse(table, formula)
    names = set(_expressions(parsed, "lookup"))
    for expression in _expressions(parsed, "python"):
        with _faults_of_syntax(formula):
            names |= {name for name in _names_in(expression) if name in table.frame or not _is_provided(name)}
    return {name: table.find(name) for name in sorted(names)}


def factors_of(table: Table, formula: str) -> set[str]:
    """Return the names that stand within C()."""
    calls = [one for one in _expressions(_parse(table, formula), "python") if one.startswith("C(")]
    return {name for call in calls for name in _names_in(call)}


def _expressions(parsed: Any, method: str) -> list[str]:
    """Return the factors that formulaic finds by "lookup" among the columns, or those that it runs as "python"."""
    return [str(factor.expr) for term in parsed for factor in term.factors if factor.eval_method.value == method]


def _names_in(expression: str) -> set[str]:
    """Return the names that a term reads, without those that it calls."""
    tree, quoted = tree_of(expression)
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    read = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called]
    return {quoted.get(name, name) for name in read}


def _is_provided(name: str) -> bool:
    from formulaic.transforms import TRANSFORMS

    return name in TRANSFORMS or isinstance(getattr(builtins, name, None), type)
