"""Aalen's additive hazards model, with constant effects, time-varying effects or both."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Array, Data, padded
from ..data.design import Covariates, Design, design
from ..data.outcomes import read_events
from ..files.table import Table
from ..messages import collected, warn
from .bands import with_bands
from .coefficients import CoefficientFit, require_variation
from .risk_sets import RiskSets, cumulate
from .rows import Rows, risk_sets


def lin_ying(beta: Array, x: Array, sets: RiskSets, w: Array, baseline_w: Array | None = None) -> Array:
    """Σ w ∫ (X − X̄)(dN − Y (dΛ₀ + β'X dt)), integrated exactly. dΛ₀ is fitted with `baseline_w`, or else `w`."""
    mean = eq.fitted(sets.ratio(sets.at_risk(w[:, None] * x), sets.at_risk(w), w))
    excess, v = x @ beta, w if baseline_w is None else baseline_w
    baseline = eq.fitted(sets.ratio(sets.at_events(v) - sets.at_risk(v * excess) * sets.widths, sets.at_risk(v), v))
    by_row = sets.event - sets.integral(baseline) - excess * sets.integral(sets.widths)
    by_slot = sets.at_events(w) - sets.at_risk(w) * baseline - sets.at_risk(w * excess) * sets.widths
    return (w * by_row) @ x - by_slot @ mean


def least_squares(beta: Array, data: Data, w: Array) -> tuple[Array, Array]:
    """Each slot's increments of the time-varying coefficients, and whether aliased ones were dropped there."""
    sets, v = risk_sets(data), data["varying"]
    occupied, weighted = sets.occupied(w)[:, None], w[:, None] * v
    gram = sets.at_risk(weighted[:, :, None] * v[:, None]) * occupied[:, None]
    response = sets.at_events(weighted) - sets.at_risk(weighted * (data["x"] @ beta)[:, None]) * sets.widths[:, None]

    def solve(_: None, slot: tuple[Array, Array]) -> tuple[None, tuple[Array, Array]]:
        found = eq.root(
            lambda a: slot[1] - slot[0] @ a, jnp.zeros(v.shape[1]), singular="limit", full_output=True, linear=True
        )
        return None, (found.value, found.dropped.any())

    increments, dropped = eq.sweep(solve, None, (gram, response * occupied), width=v.shape[1] ** 2)
    return increments, dropped & occupied[:, 0]


@eq.total(pad=True)
def aalen_equation(beta: Array, data: Data, w: Array) -> Array:
    """The constant effects: Lin and Ying's equation, or McKeague and Sasieni's beside time-varying ones."""
    sets, x = risk_sets(data), data["x"]
    if data["varying"].shape[1] == 1:
        return lin_ying(beta, x, sets, w)
    varying = (data["varying"] * sets.integral(least_squares(beta, data, w)[0])).sum(axis=1)
    return (w * (sets.event - varying - x @ beta * sets.integral(sets.widths))) @ x


def _cumulative(beta: Array, data: Data, w: Array) -> tuple[Array, Array, Array]:
    """At the chosen slots, the cumulative coefficients and the time under observation; and the aliased slots."""
    sets = risk_sets(data)
    increments, dropped = least_squares(beta, data, w)
    elapsed = cumulate(sets.widths * sets.occupied(w))[data["at"]]
    total = cumulate(increments)[data["at"]] / data["scale"]
    shift = total @ data["centre"] + elapsed * (data["x_centre"] @ beta)
    return total.at[:, 0].add(-shift), elapsed, dropped


def cumulative_coefficients(*arguments: Any) -> Array:
    """For `eq.statistic`: takes the constant effects, if there are any, then the data and weights."""
    *beta, data, w = arguments
    return _cumulative(beta[0] if beta else jnp.zeros(0), data, w)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class _Model:
    rows: Rows
    constant: Design
    varying: Design
    device: Any

    def data(self, times: Array = ()) -> Data:
        """Standardised, so that rank is judged on a common scale; `times` become slots' ends."""
        x, v, grid = self.constant.matrix, self.varying.matrix, self.rows.grid(times)
        scaled = np.column_stack([np.ones(len(v)), (v - v.mean(axis=0)) / v.std(axis=0)])
        shared = {
            "centre": np.r_[0.0, v.mean(axis=0)],
            "scale": np.r_[1.0, v.std(axis=0)],
            "x_centre": x.mean(axis=0),
        }
        if len(times):
            shared["at"] = padded(np.searchsorted(grid, times, "right"))
        arrays = {"x": x - x.mean(axis=0), "varying": scaled}
        return self.rows.on(grid) | arrays | {name: eq.Shared(value) for name, value in shared.items()}


class AalenFit(CoefficientFit):
    """A fitted additive hazards model, with `coef`, `se` and `summary()` for its constant effects."""

    def __init__(self, fit: eq.Fit | None, warnings: list[str], model: _Model) -> None:
        super().__init__(fit, warnings)
        self._model, self._beta = model, np.zeros(0) if fit is None else fit.params

    def cumulative(self, times: Any = None, level: float = 0.95, seed: int = 0) -> dict[str, pd.DataFrame]:
        """The cumulative coefficient of `Intercept` and of each time-varying covariate, with robust bands."""
        model, names = self._model, ["Intercept", *self._model.varying.names]
        times = model.rows.report_times(times, len(names))
        self._values(times)
        fits = [self.estimates] if self.estimates else []
        options = {"pad": True, "device": model.device, **model.rows.sampling}
        found = eq.statistic(cumulative_coefficients, model.data(times), *fits, **options)
        curves = {}
        for k, name in enumerate(names):
            curves[name] = with_bands(found, k + len(names) * np.arange(len(times)), times, "cumulative", level, seed)
            curves[name].loc[times > model.rows.stop.max()] = np.nan
        return curves

    def survival(self, new: pd.DataFrame, times: Any = None) -> pd.DataFrame:
        """Survival by time (rows) for the fixed covariates of each row of `new` (columns).

        An additive model can predict a negative hazard. The curve is then kept from rising, with a warning.
        """
        model, table = self._model, Table.of(new)
        times = model.rows.report_times(times)
        every = np.union1d(times, model.rows.stop[model.rows.event])
        cumulative, elapsed = self._values(every, times.max())
        varying = np.column_stack([np.ones(len(table)), model.varying.remake(table)])
        hazard = cumulative @ varying.T + np.outer(elapsed, model.constant.remake(table) @ self._beta)
        chosen = np.searchsorted(every, times)
        shown = np.maximum.accumulate(np.maximum(hazard, 0), axis=0)[chosen]
        if np.any(shown > hazard[chosen] + 1e-12):
            warn("The additive model predicts a negative hazard at times; survival was kept at most 1 and from rising.")
        shown[times > model.rows.stop.max()] = np.nan
        return pd.DataFrame(np.exp(-shown), pd.Index(times, name="time"), table.frame.index)

    def _values(self, times: Array, until: float | None = None) -> tuple[Array, Array]:
        model, grid = self._model, self._model.rows.grid(times)
        options = {"weights": model.rows.weights, "pad": True, "device": model.device}
        cumulative, elapsed, dropped = eq.evaluate(_cumulative, model.data(times), self._beta, **options)
        if len(aliased := grid[dropped[: len(grid)] & (grid <= (until or times.max()))]):
            with collected(self.warnings):
                warn(
                    f"The risk set is rank deficient at {len(aliased)} times, first at {aliased[0]:g}. Aliased "
                    "covariates were dropped there, so read the cumulative coefficients only before it.",
                    eq.LimitWarning,
                )
        return cumulative[: len(times)], elapsed[: len(times)]


def aalen(
    frame: pd.DataFrame,
    constant: Covariates = None,
    varying: Covariates = None,
    *,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: Any = None,
    device: Any = None,
) -> AalenFit:
    """Fit the hazard α₀(t) + α(t)'varying + β'constant, with robust standard errors.

    `constant` and `varying` are each a list of columns or a formula. The other arguments are those of
    `kaplan_meier`. Covariates may change from one of a patient's rows to the next.
    """
    table, warnings, fit = Table.of(frame), list[str](), None
    with collected(warnings):
        rows = Rows.of(table, time, read_events(table, event), start, id, weights)
        model = _Model(rows, design(table, constant), design(table, varying), device)
        both, names = np.hstack([model.varying.matrix, model.constant.matrix]), model.constant.names
        Design(both, model.varying.names + names, model.constant.remake).require_full_rank()
        if names:
            fit = eq.solve(
                aalen_equation,
                model.data(),
                np.zeros(len(names)),
                names=names,
                device=device,
                **rows.sampling,
            )
            length = rows.stop - (0 if rows.start is None else rows.start)
            require_variation(
                fit, model.constant.matrix, np.sum(length * (1 if rows.weights is None else rows.weights))
            )
    return AalenFit(fit, warnings, model)
