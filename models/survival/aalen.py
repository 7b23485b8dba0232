"""Aalen's additive hazards model, with constant effects, time-varying effects or both.

The hazard is α₀(t) + α(t)'V + β'X. At a given β, the increments of the integrals of α₀ and α are found in each slot by
least squares. The constant effects β solve an estimating equation in the residuals that are left.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ..arrays import AnyArray, Array, Devices, Flags, Floats, Shared, record
from ..data.covariates.design import Covariates, Design, design
from ..data.sampling_weights import allows_gaps_at_zero_weight
from ..files.table import Table
from ..messages import collected, own_options, warn
from ..options.counts import whole_counts
from .coefficient_fit import CoefficientFit, require_variation
from .confidence_limits import warn_of_no_width, with_bands
from .risk_sets import time_grid
from .risk_sets.range_sums import cumulate
from .risk_sets.sets import RiskSets, least_squares
from .rows import RowOptions, Rows, SamplingWeights
from .solve_model import solve_model
from .thin_levels import warn_of_thin_follow_up

_ALIASED = 1e-7  # What is left of a standardised row after projections is only rounding below this length.
_RISING = 1e-12  # A cumulative hazard that falls by more than this rounding error gets a warning.


@record
class AalenData:
    """The data of Aalen's model.

    Attributes:
        sets: The risk sets, with a slot for every time at which they change.
        x: The covariates with constant effects, centred.
        varying: The intercept and the covariates with time-varying effects, standardised.
        x_centre: What was subtracted from each column of `x`.
        centre: What was subtracted from each column of `varying`.
        scale: What each column of `varying` was then divided by.
        at: For each time at which curves are wanted, how many slots have ended by then; None if there are none.
    """

    sets: RiskSets
    x: AnyArray
    varying: AnyArray
    x_centre: Shared[AnyArray]
    centre: Shared[AnyArray]
    scale: Shared[AnyArray]
    at: Shared[AnyArray | None]


class _RiskSetSums(NamedTuple):
    """The weighted sums over each risk set of 1, of X, and of the events in excess, dN − β'X dt."""

    size: Array
    x: Array
    excess: Array


def lin_ying(beta: Array, x: AnyArray, sets: RiskSets, w: Array, baseline_w: Array | None = None) -> Array:
    """Return Σ w ∫ (X − X̄)(dN − Y (dΛ₀ + β'X dt)), integrated exactly. dΛ₀ is fitted with `baseline_w`, or else `w`."""

    def sums_with(w: Array) -> _RiskSetSums:
        both = sets.at_risk(w[..., None] * jnp.concatenate([jnp.ones_like(w)[..., None], x], axis=-1))
        return _RiskSetSums(size=both[:, 0], x=both[:, 1:], excess=sets.at_events(w) - both[:, 1:] @ beta * sets.widths)

    sums = sums_with(w)
    for_baseline = sums if baseline_w is None else sums_with(baseline_w)
    mean = eq.fitted(sets.ratio(sums.x, sums.size))
    baseline = eq.fitted(sets.ratio(for_baseline.excess, for_baseline.size))
    # One pass gives each row's cumulative baseline hazard and its time at risk.
    integrals = sets.integral(jnp.stack([baseline, sets.widths], axis=1))
    residual = sets.event - integrals[..., 0] - x @ beta * integrals[..., 1]
    return jnp.tensordot(w * residual, x, w.ndim) - (sums.excess - sums.size * baseline) @ mean


class _VaryingEffects(NamedTuple):
    """The time-varying effects in each slot.

    Attributes:
        increments: Those of the cumulative coefficients, as (slots, columns).
        aliased: Whether aliased columns were dropped in a slot in which someone is at risk.
        occupied: Whether anyone is at risk.
    """

    increments: Array
    aliased: Array
    occupied: Array


def _varying_effects(beta: Array, data: AalenData, w: Array) -> _VaryingEffects:
    """Regress dN − β'X dt on the columns with time-varying effects, among those at risk in each slot."""
    sets = data.sets
    weighted = w[:, None] * data.varying
    gram = sets.at_risk(weighted[:, :, None] * data.varying[:, None])
    moment = sets.at_events(weighted) - sets.at_risk(weighted * (data.x @ beta)[:, None]) * sets.widths[:, None]
    increments, dropped = least_squares(gram, moment, "time-varying effects")
    occupied = gram[:, 0, 0] > 0
    return _VaryingEffects(increments=increments, aliased=dropped & occupied, occupied=occupied)


@eq.total(pad=True)
def aalen_equation(beta: Array, data: AalenData, w: Array) -> Array:
    """Return the equation of the constant effects: Lin and Ying's, or with time-varying ones McKeague and Sasieni's."""
    sets = data.sets
    if data.varying.shape[1] == 1:
        return lin_ying(beta, data.x, sets, w)
    from_varying = (data.varying * sets.integral(_varying_effects(beta, data, w).increments)).sum(axis=1)
    residual = sets.event - from_varying - data.x @ beta * sets.integral(sets.widths)
    return (w * residual) @ data.x


def _cumulative(beta: Array, data: AalenData, w: Array) -> tuple[Array, Array, Array]:
    """Return the cumulative coefficients and the time under observation at the wanted times, and the aliased slots."""
    effects = _varying_effects(beta, data, w)
    elapsed = cumulate(effects.occupied * data.sets.widths)[data.at]
    total = cumulate(effects.increments)[data.at] / data.scale
    # The intercept took up what centring removed from the covariates, and now gives it back.
    shift = total @ data.centre + elapsed * (data.x_centre @ beta)
    return total.at[:, 0].add(-shift), elapsed, effects.aliased


def cumulative_coefficients(*arguments: Any) -> tuple[Array, Array]:
    """Return the cumulative coefficients, and the aliased slots.

    `eq.statistic` passes the constant effects only if there are any, and then the data and the weights.
    """
    *beta, data, w = arguments
    cumulative, _, aliased = _cumulative(beta[0] if beta else jnp.zeros(0), data, w)
    return cumulative, aliased


@dataclasses.dataclass(frozen=True, eq=False)
class _AalenModel:
    """The rows of a fit, its designs for the constant and the time-varying effects, and where it runs."""

    rows: Rows
    constant: Design
    varying: Design
    device: Devices

    def data(self, times: Floats | None = None) -> AalenData:
        """Return the data of the equation. Any `times` become the ends of slots, and curves are read there."""
        x = self.constant.matrix
        grid = self.rows.grid(() if times is None else times)
        varying, centre, scale = self._standardised()
        return AalenData(
            sets=RiskSets(*time_grid.at_times(self.rows, grid)),
            x=x - x.mean(axis=0),
            varying=varying,
            x_centre=x.mean(axis=0),
            centre=centre,
            scale=scale,
            at=None if times is None else time_grid.slots_until(grid, times),
        )

    def ends(self, combinations: Floats) -> Floats:
        """Return the last time that identifies each combination of the intercept and the time-varying effects.

        For a group's prediction, that is the end of the group's own follow-up.
        """
        varying, centre, scale = self._standardised()
        followed = varying[self.rows.counted]
        stop = self.rows.stop[self.rows.counted]
        wanted = (combinations - combinations[:, :1] * centre) / scale
        wanted = wanted / np.linalg.norm(wanted, axis=1, keepdims=True)
        ends = np.zeros(len(wanted))
        # Going back in time, each row that is no combination of later ones identifies one more direction.
        while (new := np.flatnonzero(np.linalg.norm(followed, axis=1) > _ALIASED)).size:
            last = new[np.argmax(stop[new])]
            direction = followed[last] / np.linalg.norm(followed[last])
            ends[np.linalg.norm(wanted, axis=1) > _ALIASED] = stop[last]
            followed = followed - np.outer(followed @ direction, direction)
            wanted = wanted - np.outer(wanted @ direction, direction)
        return np.where(np.linalg.norm(wanted, axis=1) > _ALIASED, 0.0, ends)

    def _standardised(self) -> tuple[Floats, Floats, Floats]:
        """Return the time-varying columns with an intercept, and their centres and scales.

        They are standardised so that their rank is judged on a common scale.
        """
        columns = self.varying.matrix
        centre = np.r_[0.0, columns.mean(axis=0)]
        scale = np.r_[1.0, columns.std(axis=0)]
        return (np.column_stack([np.ones(len(columns)), columns]) - centre) / scale, centre, scale


class AalenFit(CoefficientFit):
    """A fitted additive hazards model, with `coef`, `se` and `summary()` for its constant effects."""

    def __init__(self, fit: eq.Fit | None, warnings: list[str], model: _AalenModel) -> None:
        super().__init__(fit, warnings)
        self._model = model
        self._beta = np.zeros(0) if fit is None else fit.params

    @whole_counts
    def cumulative(self, times: ArrayLike | None = None, level: float = 0.95, seed: int = 0) -> dict[str, pd.DataFrame]:
        """Return the cumulative coefficient of `Intercept` and of each time-varying covariate, with robust bands.

        Each is NaN past the follow-up of the groups that it compares.
        """
        model = self._model
        names = ["Intercept", *model.varying.names]
        times = model.rows.report_times(times, per_time=len(names))
        fits = [self.estimates] if self.estimates else []
        options = {"pad": True, "device": model.device, **model.rows.sampling}
        found = eq.statistic(cumulative_coefficients, model.data(times), *fits, has_aux=True, **options)
        self._warn_if_aliased(found.aux, times, until=times.max())
        ends = model.ends(np.eye(len(names)))
        curves = {}
        for k, name in enumerate(names):
            own = k + len(names) * np.arange(len(times))
            curve = with_bands(found, own, times, "cumulative", level, seed)
            warn_of_no_width(curve, f"the cumulative coefficient of {name!r}")
            curve.loc[times > ends[k]] = np.nan
            curves[name] = curve
        return curves

    @own_options
    def survival(self, new: pd.DataFrame, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return survival by time (rows) for the fixed covariates of each row of `new` (columns).

        An additive model can predict a negative hazard. The curve is then kept from rising, with a warning. It is NaN
        past the follow-up of its own group of the time-varying covariates.
        """
        model = self._model
        table = Table.of(new)
        times = model.rows.report_times(times)
        # The cumulative hazard can peak at any event time, so those are read as well as the requested ones.
        every = np.union1d(times, model.rows.stop[model.rows.event])
        cumulative, elapsed, aliased = eq.evaluate(
            _cumulative, model.data(every), self._beta, weights=model.rows.weights, pad=True, device=model.device
        )
        self._warn_if_aliased(aliased, every, until=times.max())
        varying = np.column_stack([np.ones(len(table)), model.varying.remake(table)])
        constant_hazard = model.constant.remake(table) @ self._beta
        hazard = cumulative[: len(every)] @ varying.T + np.outer(elapsed[: len(every)], constant_hazard)
        chosen = np.searchsorted(every, times)
        shown = np.maximum.accumulate(np.maximum(hazard, 0), axis=0)[chosen]
        shown[times[:, None] > model.ends(varying)] = np.nan
        if np.any(shown > hazard[chosen] + _RISING):
            warn(
                "The additive model predicts a negative hazard at times; survival was kept at most 1 and from rising.",
                subject="survival curve",
                severity="note",
            )
        return pd.DataFrame(np.exp(-shown), pd.Index(times, name="time"), table.frame.index)

    def _warn_if_aliased(self, is_aliased: Flags, times: Floats, until: float) -> None:
        """Warn of the marked slots up to `until`, on the grid of the model's data for these `times`."""
        grid = self._model.rows.grid(times)
        aliased = grid[is_aliased[: len(grid)] & (grid <= until)]
        if len(aliased):
            with collected(self.warnings):
                warn(
                    f"The risk set is rank deficient at {len(aliased)} times, first at {aliased[0]:g}. Aliased "
                    "covariates were dropped there, so read the cumulative coefficients only before it.",
                    eq.LimitWarning,
                    subject="time-varying effects",
                )


@own_options
@allows_gaps_at_zero_weight
def aalen(
    frame: pd.DataFrame,
    constant: Covariates = None,
    varying: Covariates = None,
    *,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: SamplingWeights = None,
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
    table = Table.of(frame)
    warnings: list[str] = []
    fit = None
    with collected(warnings):
        rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
        model = _AalenModel(rows, design(table, constant), design(table, varying), device)
        every_column = np.hstack([model.varying.matrix, model.constant.matrix])
        every_name = model.varying.names + model.constant.names
        Design(every_column, every_name, model.constant.remake).require_full_rank()
        if names := model.constant.names:
            options = {"solver": eq.Newton(), "names": names, "device": device, **rows.sampling}
            fit = solve_model(aalen_equation, model.data(), np.zeros(len(names)), **options)
            require_variation(fit, model.constant.matrix, exposure=np.sum(rows.durations * rows.weights_or_ones))
        one_stratum = np.zeros(len(table), int)
        warn_of_thin_follow_up(table, rows, every_column, every_name, rows.counted, one_stratum)
    return AalenFit(fit, warnings, model)
