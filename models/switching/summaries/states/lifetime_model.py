"""The result of `lifetime_model`: a partitioned survival model, with the uncertainty of all its steps."""

import copy
import dataclasses
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ....arrays import Floats
from ....data.arms import ARMS, ByArm
from ....messages import collected, printed
from ....options.declared import check
from ....options.level import OWN_LEVEL, or_own
from ....result_mixins import Portable
from ....survival.rows import checked_times
from ...core.milestone import AS_SHOWN, TREATMENTS
from ...core.result import PAST_THE_DATA, level_note
from ..curves.arm_curves import CONTROL, EXPERIMENTAL
from ..tails.distribution_fit import DistributionFit
from ..tails.parametric_fits import product_index
from .hazard_steps import Cells, HazardSteps
from .joint_draws import Endpoint, interval_of
from .state_warnings import (
    TO_THE_HORIZON,
    warn_if_data_are_overruled,
    warn_if_waning_helps,
    warn_of_crossing,
    warn_of_extrapolation,
    warn_of_late_steps,
)

STATES = ("alive", "progression_free", "progressed")
# The error of a mean falls with the square of these: to about 1e-7 of an estimate, and 1e-4 of a draw.
_CELLS = 4096
_CELLS_OF_A_DRAW = 192
_DRAWS_AT_ONCE = 250  # so that their arrays stay in the processor's cache


class _Means(NamedTuple):
    """The mean time in each state, as (sets of parameters, states, treatments as they are shown)."""

    discounted: Floats
    undiscounted: Floats


class LifetimeModel(Portable):
    """The time alive, free of progression and progressed, as `lifetime_model` returns it.

    Attributes:
        method: The method that adjusted overall survival.
        level: The confidence level.
        interval: Where the draws come from: `"sandwich"`, `"bootstrap"`, or `"none"` if a fit has neither.
        warnings: The text of every warning about the fits and the model.
    """

    def __init__(
        self, endpoints: list[Endpoint], steps: HazardSteps, discount: float, year: float, drawn: list[Floats]
    ) -> None:
        self.endpoints = endpoints
        self.steps = steps
        self.discount = discount
        self.method = endpoints[0].tails.method
        self.trial = endpoints[0].tails.adjustment.follow_up.trial
        self.level = endpoints[0].tails.level
        self.interval = interval_of(endpoints)
        self.warnings: list[str] = []
        self.states = STATES if endpoints[1:] else STATES[:1]
        self._discount_rate = np.log1p(discount) / year if discount else 0.0
        self._drawn = drawn
        self._means_of_draws: dict[float, _Means] = {}  # by horizon

    def table(self, time: float, *, level: float = OWN_LEVEL) -> pd.DataFrame:
        """Return the mean time in each `state` up to a horizon, by `treatment`.

        `estimate`, `se`, `lower` and `upper` are discounted at the model's rate. `undiscounted`, `undiscounted_lower`
        and `undiscounted_upper` are not. An interval is the percentiles of `draws`. `beyond_data` is the share of an
        arm's estimate that lies past its data. The `difference` is experimental less control.
        """
        level = or_own(level, self.level)
        check(level=level)
        time = checked_horizon(time)
        ends = self._data_ends()
        cells = Cells(time, _CELLS, [*self.steps.breaks, *ends.ravel()])
        estimates = [one.fitted.theta[None] for one in self.endpoints]
        by_endpoint = self._cumulative_hazards(cells, estimates)
        areas = _by_state(cells, by_endpoint, self._discount_rate)[0]
        past_end = np.sum(areas * (cells.edges[:-1] >= ends[..., None]), axis=2)
        shares = np.divide(past_end, areas.sum(axis=2), out=np.zeros_like(past_end), where=past_end > 0)
        means = self._means(cells, by_endpoint)
        drawn = self._of_draws(time)
        lower, upper = _percentiles(drawn.discounted, level)
        undiscounted_lower, undiscounted_upper = _percentiles(drawn.undiscounted, level)
        columns = {
            "estimate": means.discounted,
            "se": drawn.discounted.std(axis=0, ddof=1) if len(drawn.discounted) else lower,
            "lower": lower,
            "upper": upper,
            "undiscounted": means.undiscounted,
            "undiscounted_lower": undiscounted_lower,
            "undiscounted_upper": undiscounted_upper,
            "beyond_data": np.column_stack([shares[:, EXPERIMENTAL], shares[:, CONTROL], np.full(len(shares), np.nan)]),
        }
        with collected(self.warnings):
            self._warn_of_curves(cells, by_endpoint)
            warn_of_extrapolation(time, shares[0], ByArm(*ends[0]))
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, self._index())

    def draws(self, time: float, *, discounted: bool = True) -> pd.DataFrame:
        """Return the means up to a horizon in each run of a probabilistic analysis, by `state` and `treatment`.

        Each row comes from one joint draw of both endpoints' parameters in both arms.
        """
        drawn = self._of_draws(checked_horizon(time))
        means = drawn.discounted if discounted else drawn.undiscounted
        index = self._index()
        return pd.DataFrame(
            means.reshape(-1, len(index)), pd.RangeIndex(1, len(means) + 1, name="draw"), index, copy=True
        )

    def curves(self, times: ArrayLike) -> pd.DataFrame:
        """Return the share of patients in each state, and the `hazard` of death, by `treatment` and `time`.

        `discount` is what multiplies time then. With a life table, `population` is the expected survival, and
        `population_hazard` its hazard. There are no intervals, and the hazard is NaN at time 0 and where nobody
        is left.
        """
        asked = np.unique(checked_times(times, np.empty(0)))
        positive = np.where(asked > 0, asked, 1.0)
        cells = Cells(positive.max(), _CELLS, [*self.steps.breaks, *asked])
        by_endpoint = self._cumulative_hazards(cells, [one.fitted.theta[None] for one in self.endpoints])
        at_asked = np.searchsorted(cells.edges, asked)
        shares = _with_progressed([np.exp(-own[..., at_asked]) for own in _partitioned(by_endpoint)])[0]
        columns = dict(zip(self.states, shares, strict=True))
        population = self.steps.population
        of_population = population.hazard(asked) if population else None
        fitted = np.array([self.endpoints[0].fitted.curve(arm, positive).hazard for arm in range(len(ARMS))])
        hazard = self.steps.of_death(fitted[None], asked, of_population)[0]
        columns["hazard"] = np.where(asked > 0, hazard, np.nan)
        columns["discount"] = np.exp(-self._discount_rate * asked)
        if population:
            columns["population"] = np.exp(-population.cumulative_hazard(asked))
            columns["population_hazard"] = of_population
        shown = {
            name: np.broadcast_to(own, hazard.shape)[[EXPERIMENTAL, CONTROL]].ravel() for name, own in columns.items()
        }
        return pd.DataFrame(shown, product_index(treatment=AS_SHOWN, time=asked))

    def parameter_draws(self) -> pd.DataFrame:
        """Return the parameters behind `draws`, by `state`, `treatment` and `parameter`, as flexsurv defines them."""
        columns = {}
        for state, one, drawn in zip(STATES, self.endpoints, self._drawn, strict=False):
            for arm, treatment in enumerate(ARMS):
                for parameter, values in one.fitted.distribution.plain(drawn[:, arm]).items():
                    columns[state, treatment, parameter] = values
        table = pd.DataFrame(columns, pd.RangeIndex(1, len(self._drawn[0]) + 1, name="draw"))
        return table.rename_axis(columns=["state", "treatment", "parameter"])

    def parameters(self) -> pd.DataFrame:
        """Return the estimates of those parameters, and any knots, as `ParametricFits.parameters` gives them."""
        by_state = zip(STATES, self.endpoints, strict=False)
        return pd.concat({state: one.tails.parameters().loc[one.name] for state, one in by_state}, names=["state"])

    def apart(self) -> Self:
        """Return a copy with its own warnings, less those about earlier tables. It is for eqsolve's own use."""
        other = copy.copy(self)
        other.warnings = [
            text for text in self.warnings if getattr(text, "subject", "") not in (PAST_THE_DATA, TO_THE_HORIZON)
        ]
        return other

    def _data_ends(self) -> Floats:
        """Return when the data behind each state end, as (states, arms). Time progressed rests on both endpoints."""
        ends = np.array([one.tails.data_end for one in self.endpoints])
        return np.vstack([ends, ends.min(axis=0)])[: len(self.states)]

    def _cumulative_hazards(self, cells: Cells, theta: list[Floats]) -> list[Floats]:
        """Return each endpoint's after the steps, as (sets, arms, edges), from its (sets, arms, parameters)."""
        fitted = [_fitted(one.fitted, own, cells) for one, own in zip(self.endpoints, theta, strict=True)]
        return [cells.alive(fitted[0], self.steps), *(cells.progression_free(own, self.steps) for own in fitted[1:])]

    def _means(self, cells: Cells, by_endpoint: list[Floats]) -> _Means:
        def means(discount_rate: float) -> Floats:
            control, experimental = np.moveaxis(_by_state(cells, by_endpoint, discount_rate).sum(axis=3), 2, 0)
            return np.stack([experimental, control, experimental - control], axis=2)

        undiscounted = means(0.0)
        return _Means(means(self._discount_rate) if self.discount else undiscounted, undiscounted)

    def _of_draws(self, time: float) -> _Means:
        if time not in self._means_of_draws:
            cells = Cells(time, _CELLS_OF_A_DRAW, self.steps.breaks)
            none = np.empty((0, len(self.states), len(TREATMENTS)))
            parts = [_Means(none, none)]
            for first in range(0, len(self._drawn[0]), _DRAWS_AT_ONCE):
                some = [drawn[first : first + _DRAWS_AT_ONCE] for drawn in self._drawn]
                parts.append(self._means(cells, self._cumulative_hazards(cells, some)))
            self._means_of_draws[time] = _Means._make(map(np.concatenate, zip(*parts, strict=True)))
        return self._means_of_draws[time]

    def _warn_of_curves(self, cells: Cells, by_endpoint: list[Floats]) -> None:
        overall = self.endpoints[0]
        alive, *progression_free = (np.exp(-own[0]) for own in by_endpoint)
        fitted = _fitted(overall.fitted, overall.fitted.theta[None], cells)
        as_fitted = cells.alive(fitted, HazardSteps())
        warn_of_late_steps(self.steps, cells.edges[-1])
        warn_if_data_are_overruled(np.exp(-as_fitted[0]), alive, cells.edges, overall.tails.data_end)
        if self.steps.waning:
            lasting = cells.alive(fitted, dataclasses.replace(self.steps, waning=None))
            warn_if_waning_helps(*(cells.areas(one[0, EXPERIMENTAL]).sum() for one in (by_endpoint[0], lasting)))
        if progression_free:
            warn_of_crossing(alive, progression_free[0], cells.edges)

    def _index(self) -> pd.MultiIndex:
        return product_index(state=self.states, treatment=TREATMENTS)

    def __repr__(self) -> str:
        lines = ["LifetimeModel. For its means, call table(time)."]
        for state, one in zip(STATES, self.endpoints, strict=False):
            lines.append(f"{state}: {one.name}, fitted to {one.tails.method}")
        settings = {"waning": self.steps.waning, "cure": self.steps.cure, "discount": self.discount or None}
        lines += [f"{name}: {value}" for name, value in settings.items() if value is not None]
        if self.steps.population:
            lines.append("With a life table")
        lines += level_note(self.level)
        lines += [f"Warning: {text}" for text in self.warnings]
        return printed("\n".join(lines))


def checked_horizon(time: object) -> float:
    """Return the horizon of an economic model, or refuse what cannot be one."""
    if isinstance(time, bool) or not isinstance(time, int | float | np.number) or not 0 < time < np.inf:
        raise eq.DataError(f"time must be the model's horizon, a number above 0, and not {time!r}.")
    return float(time)


def _fitted(fitted: DistributionFit, theta: Floats, cells: Cells) -> Floats:
    """Return the distribution's own cumulative hazard at the end of each cell, as (sets, arms, cells)."""
    times = np.broadcast_to(cells.edges[1:], (len(theta), len(cells.edges) - 1))
    by_arm = [fitted.lifetime.cumulative_hazard(theta[:, arm], times, fitted.knots[arm]) for arm in range(len(ARMS))]
    return np.stack(by_arm, axis=1)


def _partitioned(by_endpoint: list[Floats]) -> list[Floats]:
    """Keep any curve without progression from lying above that of the living."""
    alive, *progression_free = by_endpoint
    return [alive, *(np.maximum(own, alive) for own in progression_free)]


def _with_progressed(by_endpoint: list[Floats]) -> Floats:
    """Stack each endpoint's (sets, arms, times) and any difference of the two, as (sets, states, arms, times)."""
    alive, *progression_free = by_endpoint
    return np.stack([*by_endpoint, *(alive - own for own in progression_free)], axis=1)


def _by_state(cells: Cells, by_endpoint: list[Floats], discount_rate: float) -> Floats:
    """Return the time spent in each cell, as (sets, states, arms, cells)."""
    return _with_progressed([cells.areas(own, discount_rate) for own in _partitioned(by_endpoint)])


def _percentiles(drawn: Floats, level: float) -> Floats:
    """Return the lower and the upper ends, which are NaN without any draws."""
    if not len(drawn):
        return np.full((2, *drawn.shape[1:]), np.nan)
    return np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
