"""The scenarios of the lifetime model, in words and in tables."""

import math

import pandas as pd

from ...dossier.scenarios import Scenario, Scenarios
from ...options.level import percent
from ...sentences import Reader
from ...switching.core.method import POLICY
from ...switching.core.milestone import AS_SHOWN
from ...switching.core.result import PAST_THE_DATA
from . import rounding, tails_section
from .trial_terms import Times, arm_titles, treatments

WARNING = (
    "Past the end of the data these means rest on each scenario's assumptions, which the trial cannot check. The "
    "intervals count the adjustment for switching, the fits and their correlation, and not those assumptions."
)
STATE_TITLES = {"alive": "alive", "progression_free": "free of progression", "progressed": "progressed"}
_SOURCES = {
    "sandwich": "The intervals are from the sandwich.",
    "bootstrap": "The intervals are from a bootstrap of every step.",
    "none": "Without a bootstrap there are no intervals.",
}


def opening(scenarios: Scenarios) -> str:
    """Say what the table gives."""
    control, experimental = treatments(scenarios.trial)
    times = Times.of(scenarios.trial)
    in_unit = f", in {times.unit}," if times.unit else ""
    discounting = ", discounted as each scenario says" if is_discounted(scenarios) else ", without discounting"
    return (
        f"Mean time in each state{in_unit} to {times.at(scenarios.time)}{discounting}. The difference is "
        f"{experimental} less {control}."
    )


def is_discounted(scenarios: Scenarios) -> bool:
    return any(one.model.discount for one in scenarios.found)


def title(name: str, scenarios: Scenarios) -> str:
    """Return a scenario's name, and say so if it is the base case."""
    is_unsaid = name == scenarios.base_case and "base" not in name.lower()
    return f"{name} (base case)" if is_unsaid else name


def means_table(scenarios: Scenarios, discounted: bool = True) -> pd.DataFrame:
    """Return the means by scenario and state. Beside discounted ones stands the undiscounted difference."""
    titles = arm_titles(scenarios.trial)
    length = Times.of(scenarios.trial).length
    places = tails_section.places_for(scenarios.found[0].table / length)
    columns = (
        ["estimate", "lower", "upper"] if discounted else ["undiscounted", "undiscounted_lower", "undiscounted_upper"]
    )
    rows = {}
    for one in scenarios.found:
        for state in one.model.states:
            own = one.table.loc[state]
            estimates, lower, upper = (own[name] / length for name in columns)
            ends = (lower["difference"], upper["difference"])
            cells = {getattr(titles, arm): rounding.fixed(estimates[arm], places) for arm in AS_SHOWN}
            cells["difference"] = rounding.fixed(estimates["difference"], places)
            cells[f"{percent(one.model.level)} interval"] = (
                "" if math.isnan(ends[0]) else rounding.interval(ends, places)
            )
            if discounted:
                if is_discounted(scenarios):
                    cells["undiscounted"] = rounding.fixed(own.loc["difference", "undiscounted"] / length, places)
                cells["% past the data"] = tails_section.pair(100 * own["beyond_data"], places=0)
            rows[title(one.name, scenarios), STATE_TITLES[state]] = cells
    return pd.DataFrame.from_dict(rows, orient="index")


def descriptions(scenarios: Scenarios, reader: Reader, times: Times | None = None) -> dict[str, str]:
    """Say by each scenario's title what it assumes, or why it has no result. After the first, only how it differs."""
    times = times or Times.of(scenarios.trial)
    described = {}
    base: dict[str, str] = {}
    for one in scenarios.found:
        own = _assumptions(one, scenarios, times)
        differing = [text for part, text in own.items() if text != base.get(part)]
        described[title(one.name, scenarios)] = " ".join(differing) or "It is the same as the base case."
        if one.name == scenarios.base_case:
            base = own
    missing = {
        title(name, scenarios): f"It has no result. {reader.words(why)}" for name, why in scenarios.missing.items()
    }
    return described | missing if base else missing | described


def _assumptions(one: Scenario, scenarios: Scenarios, times: Times) -> dict[str, str]:
    """Return a sentence on each part of a scenario."""
    model = one.model
    steps = model.steps
    doubt = tails_section.doubt(one.is_naive, one.method_warnings, scenarios.about_data)
    choices = one.choices
    overall = _fit(choices["distribution"], choices["method"], choices["shared_shape"])
    parts = {"overall": f"Overall survival: {overall}. {tails_section.DOUBTS.get(doubt, '')}".strip()}
    if second := choices["progression_free_distribution"]:
        fit = _fit(second, choices["progression_free_method"], model.endpoints[1].tails.shared_shape)
        parts["second"] = f"Progression-free survival: {fit}."
    named = f" {one.life_table}" if one.life_table else ""
    parts["population"] = "There is no life table."
    if steps.population:
        ages = f"for patients whose mean age is {steps.population.mean_age:.0f}"
        parts["population"] = f"Mortality is at least that of the life table{named}, {ages}."
    parts["waning"] = _waning(steps.waning, times) if steps.waning else "The effect does not wane."
    parts["cure"] = (
        "Nobody counts as cured."
        if steps.cure is None
        else f"After {times.at(steps.cure)} mortality is the population's."
    )
    parts["discount"] = (
        f"Discounting is {100 * model.discount:g}% a year." if model.discount else "There is no discounting."
    )
    parts["interval"] = _SOURCES[model.interval]
    return parts


def _fit(distribution: str, method: str, shared_shape: bool) -> str:
    shape = " with a shared shape" if shared_shape else ""
    adjustment = "as randomised" if method == POLICY else f"after {method}"
    return f"{distribution}{shape}, {adjustment}"


def _waning(period: tuple[float, float], times: Times) -> str:
    start, end = period
    if start == end:
        return f"The effect ends at {times.at(end)}."
    return f"The effect wanes from {times.at(start)} to {times.at(end)}."


def notes(scenarios: Scenarios, reader: Reader) -> list[str]:
    """Return each warning that says more than the table, after the names of its scenarios unless it is true of all."""
    by_text: dict[str, list[str]] = {}
    for one in scenarios.found:
        own = [reader.words(text) for text in one.warnings if getattr(text, "subject", "") != PAST_THE_DATA]
        for text in dict.fromkeys(own):
            by_text.setdefault(text, []).append(one.name)
    return [
        text if len(names) == len(scenarios.found) else f"{', '.join(names)}: {text}" for text, names in by_text.items()
    ]


def joined_tables(scenarios: Scenarios) -> dict[str, pd.DataFrame]:
    """Return the unrounded table of all the scenarios, by the name of its CSV file."""
    if not scenarios.found:
        return {}
    return {"lifetime": pd.concat({one.name: one.table for one in scenarios.found}, names=["scenario"])}
