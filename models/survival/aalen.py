"""Aalen's additive hazards model, with constant effects, time-varying effects or both."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, Flags, Floats, Shared, record
from ..data.design import Covariates, Design, design
from ..data.weights import past_weightless
from ..devices import Devices
from ..files.table import Table
from ..messages import collected, own_options, warn
from .bands import with_bands
from .coefficients import CoefficientFit, require_variation
from .exact_limits import warn_of_no_width
from .risk_sets import time_grid
from .risk_sets.range_sums import cumulate
from .risk_sets.sets import RiskSets, least_squares
from .rows import RowOptions, Rows
from .solving import solve_model
from .thin_levels import warn_of_thin_follow_up

_ALIASED = 1e-7


@record
class AalenData:
    sets: RiskSets
    x: AnyArray  # the covariates with constant effects, centred
    varying: AnyArray  # the intercept and the others, standardised
    x_centre: Shared[AnyArray]
    centre: Shared[AnyArray]
    scale: Shared[AnyArray]
    at: Shared[AnyArray | None]


def lin_ying(beta: Array, x: AnyArray, sets: RiskSets, w: Array, baseline_w: Array | None = None) -> Array:
    """Σ w ∫ (X − X̄)(dN − Y (dΛ₀ + β'X dt)), integrated exactly. dΛ₀ is fitted with `baseline_w`, or else `w`."""

    def sums(w: Array) -> tuple[Array, Array, Array]:
        """Over each risk set: the weight, X, and dN − β'X dt."""
        both = sets.at_risk(w[..., None] * jnp.concatenate([jnp.ones_like(w)[..., None], x], axis=-1))
        return both[:, 0], both[:, 1:], sets.at_events(w) - both[:, 1:] @ beta * sets.widths

    size, x_total, excess = for_baseline = sums(w)
    if baseline_w is not None:
        for_baseline = sums(baseline_w)
    mean = eq.fitted(sets.ratio(x_total, size))
    baseline = eq.fitted(sets.ratio(for_baseline[2], for_baseline[0]))
    integrals = sets.integral(jnp.stack([baseline, sets.widths], axis=1))
    residual = sets.event - integrals[..., 0] - x @ beta * integrals[..., 1]
    return jnp.tensordot(w * residual, x, w.ndim) - (excess - size * baseline) @ mean


def varying_effects(beta: Array, data: AalenData, w: Array) -> tuple[Array, Array, Array]:
    """Each slot's increments by least squares, whether aliased ones were dropped, and whether anyone is at risk."""
    sets, weighted = data.sets, w[:, None] * data.varying
    gram = sets.at_risk(weighted[:, :, None] * data.varying[:, None])
    moment = sets.at_events(weighted) - sets.at_risk(weighted * (data.x @ beta)[:, None]) * sets.widths[:, None]
    increments, dropped = least_squares(gram, moment, "time-varying effects")
    occupied = gram[:, 0, 0] > 0
    return increments, dropped & occupied, occupied


@eq.total(pad=True)
def aalen_equation(beta: Array, data: AalenData, w: Array) -> Array:
    """The constant effects: Lin and Ying's equation, or McKeague and Sasieni's beside time-varying ones."""
    sets, x = data.sets, data.x
    if data.varying.shape[1] == 1:
        return lin_ying(beta, x, sets, w)
    varying = (data.varying * sets.integral(varying_effects(beta, data, w)[0])).sum(axis=1)
    return (w * (sets.event - varying - x @ beta * sets.integral(sets.widths))) @ x


def _cumulative(beta: Array, data: AalenData, w: Array) -> tuple[Array, Array, Array]:
    """At the chosen slots, the cumulative coefficients and the time under observation; and the aliased slots."""
    increments, dropped, occupied = varying_effects(beta, data, w)
    elapsed = cumulate(occupied * data.sets.widths)[data.at]
    total = cumulate(increments)[data.at] / data.scale
    shift = total @ data.centre + elapsed * (data.x_centre @ beta)
    return total.at[:, 0].add(-shift), elapsed, dropped


def cumulative_coefficients(*arguments: Any) -> tuple[Array, Array]:
    """For `eq.statistic`: takes the constant effects, if there are any, then the data and weights."""
    *beta, data, w = arguments
    cumulative, _, dropped = _cumulative(beta[0] if beta else jnp.zeros(0), data, w)
    return cumulative, dropped


@dataclasses.dataclass(frozen=True, eq=False)
class _Model:
    rows: Rows
    constant: Design
    varying: Design
    device: Devices

    def data(self, times: Floats | None = None) -> AalenData:
        """Standardised, so that rank is judged on a common scale; `times` become slots' ends."""
        x, v = self.constant.matrix, self.varying.matrix
        every = self.rows.grid(() if times is None else times)
        centre, scale = np.r_[0.0, v.mean(axis=0)], np.r_[1.0, v.std(axis=0)]
        varying = (np.column_stack([np.ones(len(v)), v]) - centre) / scale
        at = None if times is None else time_grid.slots_until(every, times)
        sets = RiskSets(*time_grid.at_times(self.rows, every))
        return AalenData(sets, x - x.mean(axis=0), varying, x.mean(axis=0), centre, scale, at)

    def ends(self, combinations: Floats) -> Floats:
        """For each combination of the intercept and the time-varying effects, the last time that identifies it.

        For a group's prediction, that is the end of the group's own follow-up.
        """
        v, counted = self.varying.matrix, self.rows.counted
        centre, scale = np.r_[0.0, v.mean(axis=0)], np.r_[1.0, v.std(axis=0)]
        followed = (np.column_stack([np.ones(len(v)), v]) - centre)[counted] / scale
        wanted = (combinations - combinations[:, :1] * centre) / scale
        wanted = wanted / np.linalg.norm(wanted, axis=1, keepdims=True)
        stop, ends = self.rows.stop[counted], np.zeros(len(wanted))
        # Going back in time, each row that is no combination of later ones identifies one more direction.
        while (new := np.flatnonzero(np.linalg.norm(followed, axis=1) > _ALIASED)).size:
            last = new[np.argmax(stop[new])]
            direction = followed[last] / np.linalg.norm(followed[last])
            ends[np.linalg.norm(wanted, axis=1) > _ALIASED] = stop[last]
            followed = followed - np.outer(followed @ direction, direction)
            wanted = wanted - np.outer(wanted @ direction, direction)
        return np.where(np.linalg.norm(wanted, axis=1) > _ALIASED, 0.0, ends)


class AalenFit(CoefficientFit):
    """A fitted additive hazards model, with `coef`, `se` and `summary()` for its constant effects."""

    def __init__(self, fit: eq.Fit | None, warnings: list[str], model: _Model) -> None:
        super().__init__(fit, warnings)
        self._model, self._beta = model, np.zeros(0) if fit is None else fit.params

    def cumulative(self, times: Any = None, level: float = 0.95, seed: int = 0) -> dict[str, pd.DataFrame]:
        """The cumulative coefficient of `Intercept` and of each time-varying covariate, with robust bands.

        Each is NaN past the follow-up of the groups that it compares.
        """
        model, names = self._model, ["Intercept", *self._model.varying.names]
        times = model.rows.report_times(times, len(names))
        fits = [self.estimates] if self.estimates else []
        options = {"pad": True, "device": model.device, **model.rows.sampling}
        found = eq.statistic(cumulative_coefficients, model.data(times), *fits, has_aux=True, **options)
        self._warn_if_aliased(found.aux, times, times.max())
        curves, ends = {}, model.ends(np.eye(len(names)))
        for k, name in enumerate(names):
            curves[name] = with_bands(found, k + len(names) * np.arange(len(times)), times, "cumulative", level, seed)
            warn_of_no_width(curves[name], f"the cumulative coefficient of {name!r}")
            curves[name].loc[times > ends[k]] = np.nan
        return curves

    @own_options
    def survival(self, new: pd.DataFrame, times: Any = None) -> pd.DataFrame:
        """Survival by time (rows) for the fixed covariates of each row of `new` (columns).

        An additive model can predict a negative hazard. The curve is then kept from rising, with a warning. It is NaN
        past the follow-up of its own group of the time-varying covariates.
        """
        model, table = self._model, Table.of(new)
        times = model.rows.report_times(times)
        every = np.union1d(times, model.rows.stop[model.rows.event])
        options: dict[str, Any] = {"weights": model.rows.weights, "pad": True, "device": model.device}
        cumulative, elapsed, dropped = eq.evaluate(_cumulative, model.data(every), self._beta, **options)
        cumulative, elapsed = cumulative[: len(every)], elapsed[: len(every)]
        self._warn_if_aliased(dropped, every, times.max())
        varying = np.column_stack([np.ones(len(table)), model.varying.remake(table)])
        hazard = cumulative @ varying.T + np.outer(elapsed, model.constant.remake(table) @ self._beta)
        chosen = np.searchsorted(every, times)
        shown = np.maximum.accumulate(np.maximum(hazard, 0), axis=0)[chosen]
        shown[times[:, None] > model.ends(varying)] = np.nan
        if np.any(shown > hazard[chosen] + 1e-12):
            warn(
                "The additive model predicts a negative hazard at times; survival was kept at most 1 and from rising.",
                subject="survival curve",
                severity="note",
            )
        return pd.DataFrame(np.exp(-shown), pd.Index(times, name="time"), table.frame.index)

    def _warn_if_aliased(self, dropped: Flags, times: Floats, until: float) -> None:
        every = self._model.rows.grid(times)
        if len(aliased := every[dropped[: len(every)] & (every <= until)]):
            with collected(self.warnings):
                warn(
                    f"The risk set is rank deficient at {len(aliased)} times, first at {aliased[0]:g}. Aliased "
                    "covariates were dropped there, so read the cumulative coefficients only before it.",
                    eq.LimitWarning,
                    subject="time-varying effects",
                )


@own_options
@past_weightless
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
    event_value: object = None,
    censored: str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    device: Devices = None,
) -> AalenFit:
    """Fit Aalen's (1989) hazard α₀(t) + α(t)'varying + β'constant, with robust standard errors.

    `constant` and `varying` are each a list of columns or a formula. The other arguments are those of
    `kaplan_meier`. Covariates may change from one of a patient's rows to the next.
    """
    table, warnings, fit = Table.of(frame), list[str](), None
    with collected(warnings):
        rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
        model = _Model(rows, design(table, constant), design(table, varying), device)
        both, names = np.hstack([model.varying.matrix, model.constant.matrix]), model.constant.names
        Design(both, model.varying.names + names, model.constant.remake).require_full_rank()
        if names:
            fit = solve_model(
                aalen_equation,
                model.data(),
                np.zeros(len(names)),
                solver=eq.Newton(),
                names=names,
                device=device,
                **rows.sampling,
            )
            length = rows.stop - (0 if rows.start is None else rows.start)
            require_variation(
                fit, model.constant.matrix, np.sum(length * (1 if rows.weights is None else rows.weights))
            )
        warn_of_thin_follow_up(table, rows, both, model.varying.names + names, rows.counted, np.zeros(len(table), int))
    return AalenFit(fit, warnings, model)
