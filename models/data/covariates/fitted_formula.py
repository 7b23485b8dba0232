"""Make model columns from a formula, through formulaic, for the fitted rows and for new ones.

formulaic is slow to import, so each function imports it only when a formula is used.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import copy
import dataclasses
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Floats, HostArray
from ...files.cells import tidy
from ...files.table import Table
from ...messages import listed
from .covariate import Covariate, check_width, levels_of, read_as_fitted
from .formula_syntax import refuse_code, refuse_many_terms, refuse_surplus_arguments, tree_of

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec, SimpleFormula

# The model columns of a large table are first counted on this many of its rows.
_SAMPLE_ROWS = 2000
# This matches text in quotes, so that it can be left alone, or else a name with dots.
_QUOTED_OR_DOTTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])(?P<name>[^\W\d]\w*(\.\w+)+)""")
_MODULES = ("np", "contr")


@dataclasses.dataclass(frozen=True, eq=False)
class FittedFormula:
    """A formula with what it learnt from the fitted rows. Call it to make the model columns of new rows."""

    text: str  # as the user wrote it
    spec: ModelSpec  # formulaic's record of what it learnt, such as levels and means
    columns: dict[str, str]  # the table's column behind each name in the formula
    fitted: dict[str, Covariate]  # each name's values in the fitted rows
    kept: list[int]  # the positions of formulaic's columns other than the intercept

    @property
    def names(self) -> list[str]:
        """The names of the model columns, without the intercept."""
        every = self.spec.column_names
        return [every[position] for position in self.kept]

    @property
    def has_intercept(self) -> bool:
        return len(self.kept) < len(self.spec.column_names)

    def __call__(self, new: Table) -> Floats:
        values = {name: read_as_fitted(new, self.columns[name], levels_of(old)) for name, old in self.fitted.items()}
        _check_terms(self.spec, self.fitted, values, new)
        matrix = _model_matrix(self.text, self.spec, new, values)
        return np.asarray(matrix, dtype=np.float64)[:, self.kept]


def fit_formula(
    table: Table, text: str, columns: dict[str, str], values: dict[str, Covariate]
) -> tuple[Floats, FittedFormula]:
    """Return the model columns without the intercept, and the formula as fitted.

    For each name in the formula, `columns` gives the table's column and `values` its values.
    """
    parsed = _parse(table, text)
    with _syntax_errors_as_data_errors(text):
        for expression in _expressions(parsed, "python"):
            refuse_surplus_arguments(expression)
    # A factor of an id, as in C(id), would make a huge matrix, so it is refused before all the rows are built.
    if len(table) > 2 * _SAMPLE_ROWS:
        check_width(_width_on_a_sample(text, parsed, table, values), columns)
    matrix = _model_matrix(text, parsed, table, values)
    spec = matrix.model_spec
    assert spec is not None
    kept = [position for position, name in enumerate(spec.column_names) if name != "Intercept"]
    check_width(len(kept), columns)
    # Where a formula gives the levels, formulaic takes any other value for the first of them.
    if "levels" in text:
        _check_terms(spec, values, values, table)
    return np.asarray(matrix, dtype=np.float64)[:, kept], FittedFormula(text, spec, columns, values, kept)


def formula_columns(table: Table, formula: str) -> dict[str, str]:
    """Return the table's column behind each name in a formula."""
    parsed = _parse(table, formula)
    names = set(_expressions(parsed, "lookup"))
    for expression in _expressions(parsed, "python"):
        with _syntax_errors_as_data_errors(formula):
            names |= {name for name in _names_in(expression) if name in table.frame or not _is_provided(name)}
    return {name: table.find(name) for name in sorted(names)}


def factors_of(table: Table, formula: str) -> set[str]:
    """Return the names that stand within C()."""
    names: set[str] = set()
    for expression in _expressions(_parse(table, formula), "python"):
        if expression.startswith("C("):
            names |= _names_in(expression)
    return names


def require_no_code(table: Table, formula: str) -> None:
    """Refuse a formula that holds more than a plan's may. Nothing of it is evaluated."""
    if table.first_present(formula):
        return
    with _syntax_errors_as_data_errors(formula):
        refuse_many_terms(_for_formulaic(table, formula))
        for expression in _expressions(_parse(table, formula), "python"):
            refuse_code(expression, table.frame.columns)


# Parsing


def _parse(table: Table, formula: str) -> SimpleFormula:
    from formulaic import Formula, SimpleFormula

    with _syntax_errors_as_data_errors(formula):
        parsed = Formula(_for_formulaic(table, formula))
    if not isinstance(parsed, SimpleFormula):
        raise eq.DataError(f"The formula {formula!r} must hold covariates alone, as in 'age + sex'.")
    return parsed


@contextlib.contextmanager
def _syntax_errors_as_data_errors(formula: str) -> Iterator[None]:
    try:
        yield
    except eq.EqsolveError:
        raise
    except (RecursionError, MemoryError):  # Python's parser raises either.
        raise eq.DataError(f"The formula {listed([formula])!r} is nested too deeply. Simplify it.") from None
    except Exception as error:  # formulaic lets many kinds through, such as IndexError for empty backticks.
        raise eq.DataError(
            f"{formula!r} is neither a column nor a formula: {_first_line(error)} For several columns pass a list."
        ) from error


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__


def _for_formulaic(table: Table, formula: str) -> str:
    """Return a formula without its leading ~, and with R's dotted names in backticks.

    Inside a call, Python would otherwise read perf.score as an attribute of perf.
    """

    def with_backticks(found: re.Match[str]) -> str:
        dotted = found["name"]
        if not dotted:
            return found.group()
        # The longest beginning that names a column is that column, and the rest is a method: perf.score.mean.
        parts = dotted.split(".")
        for count in range(len(parts), 0, -1):
            column = ".".join(parts[:count])
            if table.first_present(column):
                return dotted if count == 1 else ".".join([f"`{column}`", *parts[count:]])
        is_called = formula[found.end() :].startswith("(")
        return dotted if parts[0] in _MODULES or is_called else f"`{dotted}`"

    return _QUOTED_OR_DOTTED.sub(with_backticks, formula).strip().removeprefix("~")


def _expressions(parsed: SimpleFormula, method: Literal["lookup", "python"]) -> list[str]:
    """Return the factors that formulaic finds by "lookup" among the columns, or those that it runs as "python"."""
    factors = [factor for term in parsed for factor in term.factors]
    return [str(factor.expr) for factor in factors if factor.eval_method.value == method]


def _names_in(expression: str) -> set[str]:
    """Return the names that a term reads, without those that it calls."""
    tree, quoted = tree_of(expression)
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    read = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called]
    return {quoted.get(name, name) for name in read}


def _is_provided(name: str) -> bool:
    """Return whether a name is one of formulaic's own, such as np, or one of Python's types, such as int."""
    from formulaic.transforms import TRANSFORMS

    return name in TRANSFORMS or isinstance(getattr(builtins, name, None), type)


# Evaluating


def _model_matrix(
    formula: str, spec: SimpleFormula | ModelSpec, table: Table, values: dict[str, Covariate]
) -> ModelMatrix:
    """Return formulaic's matrix, whose cells must be finite. `table` serves to name the rows in a message."""
    try:
        with np.errstate(all="ignore"):
            frame = pd.DataFrame(values, index=range(len(table)))
            matrix = spec.get_model_matrix(frame, context={}, na_action="ignore", output="numpy")
        is_finite = np.isfinite(np.asarray(matrix, dtype=np.float64)).all(axis=1)
    except Exception as error:  # A term can raise anything, or give what is no number.
        raise eq.DataError(f"The formula {formula!r} cannot be evaluated: {_first_line(error)}") from error
    if not is_finite.all():
        rows = table.where(np.asarray(~is_finite))
        raise eq.DataError(f"The formula {formula!r} is not finite in {rows}. Check its logarithms and divisions.")
    return matrix


def _width_on_a_sample(text: str, parsed: SimpleFormula, table: Table, values: dict[str, Covariate]) -> int:
    """Return the number of model columns on evenly spaced rows, or 0 on a fault, which all the rows will then show."""
    rows = np.linspace(0, len(table) - 1, _SAMPLE_ROWS).astype(int)
    sample = {name: column[rows] for name, column in values.items()}
    try:
        with_intercept = _model_matrix(text, parsed, table.subset(rows), sample)
    except eq.DataError:
        return 0
    return with_intercept.shape[1] - 1


def _check_terms(spec: ModelSpec, fitted: dict[str, Covariate], values: dict[str, Covariate], new: Table) -> None:
    """Refuse a term that does not mean for new rows what it meant for the fitted ones.

    Such a term reads other rows, as `I(age - age.mean())` does, or has a level that the fit has not seen.
    """
    fitted_rows = pd.DataFrame(fitted)
    new_rows = pd.DataFrame(values)
    for expression in sorted(set(_expressions(spec.formula, "python"))):
        in_fit = _evaluate(expression, spec, fitted_rows)
        in_new = _evaluate(expression, spec, new_rows)
        # The same rows again, as when only the treatment is set, may use their mean.
        if not _alike(in_fit, in_new):
            together = _evaluate(expression, spec, pd.concat([fitted_rows, new_rows], ignore_index=True))
            if not _alike(together, np.vstack([in_fit, in_new])):
                raise eq.DataError(
                    f"The term {expression!r} depends on all the rows, so for new ones it would not be the term that "
                    "was fitted. Use center() or scale(), which keep the fit's mean, or make it a column first."
                )
        _refuse_unseen_levels(expression, spec, in_new, new)


def _refuse_unseen_levels(expression: str, spec: ModelSpec, values: HostArray, new: Table) -> None:
    _kind, state = spec.encoder_state.get(expression, (None, {}))
    levels = state.get("categories")
    if levels is None:
        return
    labels = values[:, 0]
    unseen = ~pd.Series(labels).isin(list(levels)).to_numpy()
    if unseen.any():
        found = listed(map(tidy, dict.fromkeys(labels[unseen])))
        raise eq.DataError(
            f"The term {expression!r} has a level that the fit has not seen in {new.where(unseen)}: {found}. Use "
            f"{listed(map(tidy, levels))}."
        )


def _evaluate(expression: str, spec: ModelSpec, frame: pd.DataFrame) -> HostArray:
    """Return a term's values before they are coded, with a column for each of its parts."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    names = {**TRANSFORMS, **dict(frame.items())}
    try:
        with np.errstate(all="ignore"):
            found = stateful_eval(expression, names, {}, copy.deepcopy(spec.transform_state), spec)
    except Exception as error:  # This is the user's own Python, which can raise anything.
        raise eq.DataError(f"The term {expression!r} cannot be evaluated for these rows: {error}") from error
    if isinstance(found, dict):
        return np.column_stack([part for name, part in found.items() if not str(name).startswith("__")])
    return np.asarray(found).reshape(len(frame), -1)


def _alike(one: HostArray, other: HostArray) -> bool:
    """Return whether two arrays are equal, but for rounding error."""
    if one.shape != other.shape:
        return False
    if one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-12, atol=1e-14, equal_nan=True)
    return np.array_equal(one, other)
