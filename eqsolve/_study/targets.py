"""The true and the null value of each parameter of each analysis."""

import inspect
import numbers
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._errors import DataError, listed
from .._inference.parameter_names import ParameterNames, flattened, is_labelled
from .._types import PyTree
from .scenarios import ScenarioName, Scenarios

# None, a number, one for each parameter by name or in order, or a dict of those by analysis. A study also takes a
# dict of any of these by scenario, or a function of a scenario's keywords.
TargetValue: TypeAlias = PyTree


class Target:
    """A study's `truth` or `null`. It holds for all the analyses, unless it is a dict by their names."""

    def __init__(
        self, argument: str, value: TargetValue, analyses: Collection[str], otherwise: float, hint: str = ""
    ) -> None:
        """Take the `value` of `study`'s `argument`. A parameter for which that has nothing gets `otherwise`.

        `hint` ends the error about a name that is not known.
        """
        self._hint = hint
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
                f"names its parameters, and a dict does not.{self._hint}"
            )


class Targets:
    """A study's `truth` or `null` in each scenario. Scenarios that were given one value share one `Target`."""

    def __init__(self, argument: str, value: TargetValue, scenarios: Scenarios, otherwise: float) -> None:
        self._argument = argument
        analyses = list(dict.fromkeys(name for scenario in scenarios.values() for name in scenario.analyses))
        by_name = _by_name(value)
        is_by_scenario = all(name in by_name for name in scenarios)
        self._scenario_keys = list(by_name) if is_by_scenario else []
        self.refuse_ambiguous(analyses, "analyses")
        if callable(value):
            by_name = {name: _called(argument, value, name, scenarios) for name in scenarios}
        if callable(value) or is_by_scenario:
            self.by_scenario = {name: Target(argument, by_name[name], analyses, otherwise) for name in scenarios}
            return
        hint = "" if None in scenarios else f" A dict by scenario must have each of {listed(scenarios, most=20)}."
        self.by_scenario = dict.fromkeys(scenarios, Target(argument, value, analyses, otherwise, hint))

    def refuse_ambiguous(self, names: Collection[str], kind: str) -> None:
        """Refuse a dict by scenario that could as well be one by these `names`, of analyses or of parameters."""
        if self._scenario_keys and all(key in names for key in self._scenario_keys):
            raise DataError(
                f"{self._argument} has {listed(self._scenario_keys)}, which name both scenarios and {kind}. Rename the "
                f"scenarios, or give {self._argument} as a function of a scenario's keywords."
            )


def _by_name(value: TargetValue) -> dict[ScenarioName, TargetValue]:
    """Return the entries of a dict or a Series, or the rows of a frame."""
    if isinstance(value, pd.DataFrame):
        return dict(value.iterrows())
    return dict(value) if isinstance(value, Mapping | pd.Series) else {}


def _called(argument: str, function: TargetValue, name: ScenarioName, scenarios: Scenarios) -> TargetValue:
    """Return a function's value for one scenario."""
    keywords = scenarios[name].keywords
    try:
        inspect.signature(function).bind(**keywords)
    except TypeError as error:
        raise DataError(
            f"{argument} is a function, and is called as {argument}(**scenario) with {listed(keywords) or 'nothing'}: "
            f"{error}. Let it take those keywords."
        ) from None
    return function(**keywords)


def _is_numeric(value: object) -> bool:
    if isinstance(value, Mapping):
        return all(part is None or _is_numeric(part) for part in value.values())
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return isinstance(value, numbers.Real) or np.asarray(value).dtype.kind in "biuf"
