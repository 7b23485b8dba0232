"""A study's scenarios: the simulator's keywords and the analyses of each."""

import inspect
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from .._errors import DataError, listed
from .replicates import Analyser, Simulator

ScenarioName: TypeAlias = Any  # a string or a number, and None in a study without scenarios
Keywords: TypeAlias = Mapping[str, Any]
Analyses: TypeAlias = Mapping[str, Analyser]


class Scenario(NamedTuple):
    """What is run in one scenario."""

    keywords: Keywords  # for the simulator
    analyses: Analyses


class Job(NamedTuple):
    """One replicate of one scenario."""

    scenario: ScenarioName
    seed: int


Scenarios: TypeAlias = dict[ScenarioName, Scenario]


def scenarios_of(
    simulate: Simulator,
    analyses: Analyses | Mapping[ScenarioName, Analyses],
    scenarios: Mapping[ScenarioName, Keywords] | None,
) -> Scenarios:
    """Return the scenarios of `study`'s arguments. A study without any has one, whose name is None."""
    if scenarios is None:
        return {None: Scenario({}, _checked_analyses(analyses))}
    if not (isinstance(scenarios, Mapping) and scenarios):
        raise DataError('Give the scenarios as a dict by name, such as {"small": {"n": 50}, "large": {"n": 500}}.')
    for name, keywords in scenarios.items():
        _check_scenario(simulate, name, keywords)
    by_scenario = _analyses_by_scenario(analyses, list(scenarios))
    return {name: Scenario(dict(scenarios[name]), _checked_analyses(by_scenario[name])) for name in scenarios}


def in_scenario(name: ScenarioName) -> str:
    """Return the words that place something in a scenario, which are none in a study without scenarios."""
    return "" if name is None else f" in the scenario '{name}'"


def _check_scenario(simulate: Simulator, name: ScenarioName, keywords: object) -> None:
    """Refuse a scenario that the simulator cannot take, since every replicate of it would fail."""
    if not isinstance(name, str | numbers.Real) or name != name:
        raise DataError(f'A scenario is named {name!r}. Name it by a string or a number, such as "n=50, weak".')
    if not (isinstance(keywords, Mapping) and all(isinstance(key, str) for key in keywords)):
        raise DataError(
            f"The scenario '{name}' is {keywords!r}. Give a dict of the simulator's keywords, such as " + '{"n": 50}.'
        )
    try:
        signature = inspect.signature(simulate, follow_wrapped=False)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(0, **keywords)
    except TypeError as error:
        raise DataError(
            f"The scenario '{name}' does not fit the simulator: {error}. It is called as simulate(seed, **scenario)."
        ) from None


def _analyses_by_scenario(analyses: object, names: list[ScenarioName]) -> Mapping[ScenarioName, object]:
    """Return each scenario's analyses, from a dict of them by scenario, or from those that serve all."""
    if not (isinstance(analyses, Mapping) and analyses and all(isinstance(one, Mapping) for one in analyses.values())):
        return dict.fromkeys(names, analyses)
    if lacking := [name for name in names if name not in analyses]:
        raise DataError(f"The analyses are given by scenario, but not for {listed(lacking)}. Give them for each.")
    return analyses


def _checked_analyses(analyses: object) -> Analyses:
    if not (isinstance(analyses, Mapping) and analyses and all(map(callable, analyses.values()))):
        raise DataError('Give the analyses as a dict of functions, such as {"mean": lambda data: data.mean()}.')
    return dict(analyses)
