"""The scenarios of the lifetime model, as the outputs show them."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats
from ..data.trial import Trial
from ..messages import Message, collected, message_of
from ..options.option import Value
from ..sentences import Sentence
from ..switching.api.lifetime_model import WITHOUT_PROGRESSION, lifetime_model
from ..switching.catalogue import by_name
from ..switching.core.adjustment import Adjustment
from ..switching.core.counted_rows import CountedRows
from ..switching.core.method import NAIVE, POLICY, Scale
from ..switching.core.result_table import MethodRow, ResultTable
from ..switching.core.setting import Setting, follow_up_for
from ..switching.summaries.states.lifetime_model import LifetimeModel
from ..switching.summaries.tails.parametric_fits import ParametricFits
from .extrapolation import Extrapolations, cycle_times
from .review import adjustment_in
from .scenario_requests import FitChoice, ScenarioRequest, ScenarioRequests

_DRAWN_TIMES = 256
_JUST_BEFORE = 1 - 1e-9  # A line has a point on either side of a jump.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """One scenario. The tables are those of `LifetimeModel`, and None where no output needs them.

    Attributes:
        model: It has the scenario's choices and its draws.
        table: The mean time in each state.
        by_cycle: The curves at the workbook's cycles.
        lines: The curves at many times, for drawing.
        life_table: The path of its life table, if that is a file.
        is_naive: Whether its method is prone to selection bias.
        method_warnings: The warnings that the method's row already has.
    """

    name: str
    model: LifetimeModel
    table: pd.DataFrame
    by_cycle: pd.DataFrame | None
    lines: pd.DataFrame | None
    life_table: str | None = None
    is_naive: bool = False
    method_warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def choices(self) -> dict[str, Value]:
        """What defines it, as plain data. None stands for a part that it lacks."""
        overall, *others = self.model.endpoints
        second = others[0] if others else None
        waning_start, waning_end = self.model.steps.waning or (None, None)
        return {
            "method": overall.tails.method,
            "distribution": overall.name,
            "progression_free_method": second and second.tails.method,
            "progression_free_distribution": second and second.name,
            "shared_shape": overall.tails.shared_shape,
            "life_table": self.life_table or (self.model.steps.population and "given in Python"),
            "waning_start": waning_start,
            "waning_end": waning_end,
            "cure": self.model.steps.cure,
            "discount": self.model.discount,
        }

    @property
    def warnings(self) -> list[str]:
        """The warnings of its fits and its steps."""
        return [text for text in self.model.warnings if text not in self.method_warnings]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenarios:
    """Every scenario of an analysis."""

    trial: Trial
    time: float  # the model's horizon
    base_case: str  # it may be among the `missing`
    found: list[Scenario]
    missing: dict[str, str]  # why a scenario has no result
    about_data: list[str]  # the warnings that are no method's own


def scenario_of(name: str, model: LifetimeModel, time: float, cycles: Floats | None, is_drawn: bool) -> Scenario:
    """Take from a model what the outputs show. The model is left as it was."""
    model = model.apart()
    with collected([], show=False):  # the model keeps its own warnings
        table = model.table(time)
    breaks = np.array([one for one in model.steps.breaks if 0 < one < time])
    drawn_times = np.concatenate([time * np.linspace(0, 1, _DRAWN_TIMES) ** 2, breaks, _JUST_BEFORE * breaks])
    return Scenario(
        name=name,
        model=model,
        table=table,
        by_cycle=None if cycles is None else model.curves(cycles),
        lines=model.curves(drawn_times) if is_drawn else None,
    )


def scenarios(
    requests: ScenarioRequests, tables: list[ResultTable], tails: Extrapolations, *, by_cycle: bool, is_drawn: bool
) -> Scenarios:
    """Run each scenario. One that fails gets a reason, and stops no other."""
    fits = _Fits(requests, tables, tails)
    cycles = cycle_times(tails.time, tails.cycle) if by_cycle else None

    def run(name: str, request: ScenarioRequest) -> Scenario:
        second = request.progression_free
        with collected([], show=False):
            model = lifetime_model(
                fits.overall(request.overall),
                request.overall.distribution,
                second and fits.progression_free(second),
                second and second.distribution,
                seed=tables[0].options["seed"],
                **request.steps,
            )
        row = fits.rows[request.overall.method].row
        life_table = request.steps.get("life_table")
        return dataclasses.replace(
            scenario_of(name, model, tails.time, cycles, is_drawn),
            life_table=life_table and life_table.as_posix(),
            is_naive=row.about.estimand == NAIVE,
            method_warnings=row.warnings,
        )

    found = []
    missing: dict[str, str] = {}
    for name, request in requests.by_name.items():
        try:
            found.append(run(name, request))
        except eq.EqsolveError as error:
            missing[name] = message_of(error)
    base_case = next(iter(requests.by_name))
    return Scenarios(
        trial=tails.trial,
        time=tails.time,
        base_case=base_case,
        found=found,
        missing=missing,
        about_data=tails.about_data,
    )


class _RowInTable(NamedTuple):
    row: MethodRow
    table: ResultTable


class _Fits:
    """Both endpoints' parametric fits, each made once however many scenarios use it."""

    def __init__(self, requests: ScenarioRequests, tables: list[ResultTable], tails: Extrapolations) -> None:
        self.rows = {
            name: _RowInTable(row, table)
            for table in tables
            for name, row in table.rows.items()
            if row.about.shows_follow_up
        }
        self._requests = requests
        self._options = tables[0].options
        self._extrapolated = {
            FitChoice(one.method, name, one.tails.shared_shape): one.tails
            for one in tails.found
            for name in one.distributions
        }
        self.overall = functools.cache(self._overall)
        self.progression_free = functools.cache(self._progression_free)
        self._adjusted = functools.cache(self._adjust_progression_free)

    def _overall(self, choice: FitChoice) -> ParametricFits:
        if choice in self._extrapolated:
            return self._extrapolated[choice]
        row, table = self.rows[choice.method]
        if row.fit is None:
            raise eq.ConvergenceError(Sentence("{} has no result. {}", choice.method, row.reason))
        return self._fitted(choice, adjustment_in(row, table.options), row.warnings)

    def _progression_free(self, choice: FitChoice) -> ParametricFits:
        try:
            adjustment, warnings = self._adjusted(choice.method)
        except eq.EqsolveError as error:
            raise eq.DataError(Message(WITHOUT_PROGRESSION, message_of(error))) from None
        return self._fitted(choice, adjustment, [*self._requests.warnings, *warnings])

    def _adjust_progression_free(self, name: str) -> tuple[Adjustment | None, list[str]]:
        """Return its follow-up as a method adjusts it, with that method's warnings."""
        assert self._requests.progression_free
        options = self._options
        follow_up = follow_up_for(self._requests.progression_free, options)
        if name == POLICY:
            return CountedRows.as_randomised(follow_up), []
        method = by_name()[name]
        setting = Setting(follow_up, options)
        if method.scale is Scale.HAZARD_RATIO:
            setting.prepare_outcome_model()
        with np.errstate(all="ignore"):
            fit = setting.fit(method)
        return fit.own_adjustment(method.keywords(options).get("bootstrap"), options["seed"]), fit.warnings

    def _fitted(self, choice: FitChoice, adjustment: Adjustment | None, known: list[str]) -> ParametricFits:
        assert adjustment
        level = self._options["level"]
        return ParametricFits(choice.method, adjustment, [choice.distribution], level, known, choice.shared_shape)
