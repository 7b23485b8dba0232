"""The workbook's sheets for the lifetime model, from which a spreadsheet can work out every scenario again."""

from collections.abc import Callable, Iterator

import pandas as pd

from ..dossier.scenarios import Scenario, Scenarios
from ..sentences import Reader
from ..switching.core.milestone import AS_SHOWN
from .words import lifetime_section
from .words.trial_terms import Times
from .xlsx import Sheet, flat

_ABOUT_SHEETS = {
    "Scenarios": (
        "The lifetime model's mean time in each state. estimate, se, lower and upper are discounted. The intervals are "
        f"the percentiles of the Joint draws. {lifetime_section.WARNING}"
    ),
    "Scenario inputs": (
        "What defines each scenario. Take each arm's hazard from its formula. Between waning_start and waning_end, "
        "move the experimental arm's in a line to the control arm's, for both endpoints. After cure, the hazard of "
        "death is the population's; with a life table it is never below that. Last, hold the curve without progression "
        "down to that of the living."
    ),
    "States": (
        "The share of patients in each state at the start of each cycle, from the estimates. discount multiplies time "
        "then. population is the patients' expected survival by the life table, and is the same in every draw."
    ),
    "Joint parameters": "Each scenario's estimates, as in Parameters. alive is overall survival.",
    "Joint draws": (
        "Parameter values for a probabilistic analysis of each scenario. Take both endpoints and both arms from the "
        "same row, since their errors are correlated. The columns that start with mean have that row's discounted "
        "result, to check yours against."
    ),
}


def lifetime_sheets(scenarios: Scenarios) -> list[Sheet]:
    if not scenarios.found:
        return []

    def stacked(part: Callable[[Scenario], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat({one.name: part(one) for one in scenarios.found}, names=["scenario"]).reset_index()

    inputs = pd.DataFrame([{"scenario": one.name} | _as_cells(one) for one in scenarios.found])
    parameters = stacked(lambda one: one.model.parameters())
    draws = stacked(lambda one: _draws(one, scenarios.time))
    # A scenario with further parameters would put them after the means.
    columns = sorted(draws.columns, key=lambda name: name.startswith("mean "))
    return [
        Sheet("Scenarios", stacked(lambda one: one.table), labels=3),
        Sheet("Scenario inputs", inputs, labels=1),
        Sheet("States", stacked(_states), labels=3),
        Sheet("Joint parameters", parameters, labels=4),
        Sheet("Joint draws", draws[columns], labels=2),
    ]


def about_lifetime(scenarios: Scenarios, reader: Reader) -> Iterator[tuple[str, str]]:
    """Yield the rows that these sheets add to the first."""
    if scenarios.found:
        yield from _ABOUT_SHEETS.items()
    yield from lifetime_section.descriptions(scenarios, reader, Times(scenarios.trial.time_unit)).items()
    for text in lifetime_section.notes(scenarios, reader):
        yield "Note on the scenarios", text


def _as_cells(one: Scenario) -> dict[str, str | float]:
    cells = {name: "" if value is None else value for name, value in one.choices.items()}
    return cells | {"shared_shape": "yes" if cells["shared_shape"] else "no"}


def _states(one: Scenario) -> pd.DataFrame:
    assert one.by_cycle is not None
    by_arm = {arm: one.by_cycle.loc[arm] for arm in AS_SHOWN}
    columns = {f"{state} {arm}": by_arm[arm][state] for state in one.model.states for arm in AS_SHOWN}
    shared = by_arm["control"].filter(["discount", "population"])
    return pd.DataFrame(columns).join(shared).reset_index().rename_axis("cycle")


def _draws(one: Scenario, time: float) -> pd.DataFrame:
    parameters = one.model.parameter_draws()
    means = one.model.draws(time)
    names = [*flat(parameters.columns), *(f"mean {name}" for name in flat(means.columns))]
    return pd.concat([parameters, means], axis=1, ignore_index=True).set_axis(names, axis=1)
