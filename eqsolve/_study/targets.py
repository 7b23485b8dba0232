"""The true and the null value of each parameter of each analysis."""

import numbers
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._errors import DataError, listed
from .._inference.parameter_names import ParameterNames, flattened, is_labelled
from .._types import PyTree

# None, a number, one for each parameter by name or in order, or a dict of those by analysis.
TargetValue: TypeAlias = PyTree


class Target:
    """A study's `truth` or `null`. It holds for all the analyses, unless it is a dict by their names."""

    def __init__(self, argument: str, value: TargetValue, analyses: Collection[str], otherwise: float) -> None:
        """Take the `value` of `study`'s `argument`. A parameter for which that has nothing gets `otherwise`."""
        self._argument = argument
        self._otherwise = otherwise
        self._analyses = list(analyses)
        has_keys = isinstance(value, Mapping | pd.Series) and is_labelled(value)
        self._keys = list(value.keys()) if has_keys else []
        self._is_by_analysis = has_keys and all(key in analyses for key in self._keys)
        self._by_analysis = dict(value) if self._is_by_analysis else dict.fromkeys(analyses, value)
        if not (value is None or _is_numeric(value)):
            raise DataError(f"{argument} must be a number, or a dict of them by analysis or parameter, not {value!r}.")

    def size(self, analysis: str) -> int:
        """Return how many numbers were given for an analysis."""
        value = self._by_analysis.get(analysis)
        return 0 if value is None else len(flattened(self._argument, value))

    def has_names(self, analysis: str) -> bool:
        """Say whether an analysis's numbers were given by the names of its parameters."""
        return is_labelled(self._by_analysis.get(analysis))

    def of(self, analysis: str, parameters: ParameterNames) -> dict[str, float]:
        """Return the value of each of an analysis's parameters."""
        value = self._by_analysis.get(analysis)
        names = list(parameters.names)
        found = dict.fromkeys(names, self._otherwise)
        if value is None:
            return found
        if is_labelled(value):
            if self._keys and not self._is_by_analysis:  # some of them may be for the other analyses
                value = {key: value[key] for key in self._keys if parameters.knows(key)}
            given = parameters.labelled(f"The {self._argument} of {analysis!r}", value) if len(value) else {}
            return found | {names[k]: one for k, one in given.items()}
        flat = flattened(self._argument, value)
        one_serves_all = len(flat) == 1 and self._argument == "null"
        if len(flat) != len(names) and not one_serves_all:
            raise DataError(
                f"The analysis {analysis!r} estimates {listed(names) or 'one number'}, and its {self._argument} has "
                f"{len(flat)} values. Give one for each, or a dict by name, or return one row of its summary."
            )
        return dict(zip(names, np.resize(flat, len(names)), strict=True))

    def refuse_unknown(self, parameters: Collection[ParameterNames]) -> None:
        """Refuse a name that none of the analyses' parameters has."""
        unknown = [key for key in self._keys if not any(own.knows(key) for own in parameters)]
        if unknown and not self._is_by_analysis:
            names = listed(dict.fromkeys(name for own in parameters for name in own.names if name), most=20)
            raise DataError(
                f"{self._argument} has {listed(unknown)}, but the analyses are {listed(self._analyses)}, and their "
                f"parameters {names or 'have no names'}. Use the one or the other. A fit, a table or a Series "
                "names its parameters, and a dict does not."
            )


def _is_numeric(value: object) -> bool:
    if isinstance(value, Mapping):
        return all(part is None or _is_numeric(part) for part in value.values())
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return isinstance(value, numbers.Real) or np.asarray(value).dtype.kind in "biuf"
