"""Runs one analysis of one data set, and reads from its result the figures that a study keeps."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._errors import DataError, EqsolveWarning, collect_warnings
from .._inference.estimates import Estimates, parameters_of
from .._inference.parameter_names import ParameterNames
from .._types import TestResult

# A simulator may make data of any type. An analysis may return any of the things that `study` lists.
DataSet: TypeAlias = Any
Returned: TypeAlias = Any
Simulator: TypeAlias = Callable[..., DataSet]  # of a seed, and a scenario's keywords
Analyser: TypeAlias = Callable[[DataSet], Returned]
Figures: TypeAlias = dict[str, float]  # one parameter's numbers, by name

FIGURES = ["estimate", "se", "lower", "upper"]
DIED = "Its worker died."
EXECUTOR_FAILED = "The executor failed on this replicate's batch."
NOT_FINITE = "The estimate is not finite."
_ESTIMATE_AND_INTERVAL = ["estimate", "lower", "upper"]
_SIZE_OF_A_TEST = 0.05


class AnalysisOutcome(NamedTuple):
    """What a study keeps of one analysis of one data set."""

    figures: dict[str, Figures]  # by parameter, whose name may be empty; there are none after a failure
    error: str = ""  # why it failed
    warnings: str = ""  # the text of eqsolve's warnings
    paths: Sequence[str] = ()  # where a fit's parameters lie in its start
    is_unreadable: bool = False  # whether it failed by returning something that a study cannot read
    is_array: bool = False  # whether it returned an array: of estimates, or perhaps of an estimate and its interval

    @property
    def parameters(self) -> ParameterNames:
        return ParameterNames(list(self.figures), self.paths)


Replicate: TypeAlias = dict[str, AnalysisOutcome]  # by the name of the analysis


class Unreadable(DataError):
    """A fault in the study's own code, which every replicate may repeat."""


def attempt(name: str, analysis: Analyser, data: DataSet) -> AnalysisOutcome:
    """Run one analysis. Its error and warnings become part of the outcome."""
    caught: list[EqsolveWarning] = []
    try:
        with collect_warnings(caught):  # a fit may find its interval only when it is read
            outcome = _outcome(analysis(data), name)
    except Unreadable as fault:
        outcome = AnalysisOutcome({}, error=str(fault), is_unreadable=True)
    except Exception as fault:
        outcome = AnalysisOutcome({}, error=described(fault))
    distinct = dict.fromkeys(map(str, caught))
    return outcome._replace(warnings=" ".join(distinct))


def described(error: BaseException) -> str:
    """Return an error's class and text."""
    return f"{type(error).__name__}: {error}"


def _outcome(result: Returned, name: str) -> AnalysisOutcome:
    """Read the result of the analysis `name`."""
    is_array = _is_array_of_estimates(result)
    if is_array:
        labels = result.index if isinstance(result, pd.Series) else [f"[{k}]" for k in range(len(result))]
        values = zip(labels, np.asarray(result), strict=True)
        figures = {_label(label): _numbers({"estimate": value}, name) for label, value in values}
    else:
        figures = _read(result, name)
    # A bare NaN is the user's sign of a failure, and no further parameter.
    if not any(np.isfinite(own.get("estimate", 0.0)) for own in figures.values()):
        return AnalysisOutcome({}, error=NOT_FINITE)
    paths = parameters_of(result).paths if isinstance(result, Estimates) else ()
    return AnalysisOutcome(figures, paths=paths if len(paths) == len(figures) else (), is_array=is_array)


def _is_array_of_estimates(result: Returned) -> bool:
    """Say whether a result is a vector of estimates, and not one row of a table, whose entries are unlike figures."""
    if isinstance(result, pd.Series) and "estimate" in result:
        return False
    is_row_of_a_table = isinstance(result, pd.Series) and len(result) != 3 and any(key in result for key in FIGURES)
    return len(getattr(result, "shape", ())) == 1 and not is_row_of_a_table


def as_interval(outcome: AnalysisOutcome) -> AnalysisOutcome | None:
    """Return an array as (estimate, lower, upper), if it could be that."""
    if not outcome.is_array or len(outcome.figures) != 3:
        return None
    estimate, lower, upper = (own["estimate"] for own in outcome.figures.values())
    if estimate < lower or estimate > upper:
        return None
    return outcome._replace(figures={"": {"estimate": estimate, "lower": lower, "upper": upper}})


def _read(result: Returned, name: str) -> dict[str, Figures]:
    """Return the figures of each parameter, from any result but an array."""
    if result is None:
        raise DataError("The analysis returned None.")
    if isinstance(result, TestResult) or hasattr(result, "pvalue"):
        return {"": _verdict_of_a_test(result, name)}
    # A model's `for_study()` goes before its summary, whose columns are its own.
    table = result
    if hasattr(result, "for_study"):
        table = result.for_study()
    elif callable(getattr(result, "summary", None)):
        table = result.summary()
    if isinstance(table, pd.DataFrame) and "estimate" in table and len(table):
        kept = table[[column for column in FIGURES if column in table]]
        return {_label(parameter): _numbers(row, name) for parameter, row in kept.iterrows()}
    if isinstance(result, pd.Series) and "estimate" in result:
        return {"": _numbers(result[[column for column in FIGURES if column in result]], name)}
    if isinstance(result, Mapping):
        return {"": _numbers(result, name)}
    if isinstance(result, numbers.Real) or getattr(result, "shape", None) == ():
        return {"": _numbers({"estimate": result}, name)}
    if set(_ESTIMATE_AND_INTERVAL) <= set(getattr(result, "_fields", ())):
        return {"": _numbers({key: getattr(result, key) for key in FIGURES if hasattr(result, key)}, name)}
    if isinstance(result, tuple | list) and len(result) == 3:
        return {"": _numbers(dict(zip(_ESTIMATE_AND_INTERVAL, result, strict=True)), name)}
    if isinstance(table, pd.DataFrame | pd.Series):
        raise Unreadable(
            f"The analysis {name!r} returned a table without `estimate`. Return one fit, or rename a column."
        )
    raise Unreadable(
        f"The analysis {name!r} returned a {type(result).__name__}, which a study cannot read. Return one fit, "
        "(estimate, lower, upper), or a dict of numbers."
    )


def _verdict_of_a_test(result: Returned, name: str) -> Figures:
    """Return the p-value of a test, ours or scipy's, and whether it rejects."""
    figures = _numbers({"p": result.p if isinstance(result, TestResult) else result.pvalue}, name)
    if np.isnan(figures["p"]):
        raise DataError("The test has no p-value.")
    return figures | {"rejected": float(figures["p"] < _SIZE_OF_A_TEST)}


def _label(parameter: object) -> str:
    """Name a parameter by its label in an index, which may have several levels."""
    parts = parameter if isinstance(parameter, tuple) else [parameter]
    return ", ".join(str(part) for part in parts if not pd.isna(part))


def _numbers(values: Mapping[str, object] | pd.Series, name: str) -> Figures:
    """Convert each figure to one float, and refuse an interval that lacks an end or has them the wrong way round."""
    try:
        figures = {str(key): float(np.asarray(value, dtype=float).item()) for key, value in values.items()}
    except (TypeError, ValueError):
        raise Unreadable(f"The analysis {name!r} returned {values!r}. Give one number for each figure.") from None
    if ("lower" in figures) != ("upper" in figures) or figures.get("lower", 0) > figures.get("upper", 0):
        raise Unreadable(f"The analysis {name!r} returned {figures}. Give both ends of the interval, the lower first.")
    return figures
