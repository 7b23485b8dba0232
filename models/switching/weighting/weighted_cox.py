"""Cox's model with inverse-probability weights, whose own models are fitted within it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid

import eqsolve as eq

from ...arrays import AnyArray, Array, Shared, record
from ...survival.exposures import Exposures, weighted_cox
from ...survival.intervals import Intervals, cumulate
from ...survival.ranking import counted_quantile
from ..ratios.periods import logistic, spline
from .reset_models import ResetModels, reset_log_weights
from .steep_switch_model import steep_switch_model
from .switch_models import Models, SwitchData, fit_switch_models, in_earlier_rows

_LARGEST_EXPONENT = 300.0


@record
class Decisions:
    """Each switching arm's decision rows, along the first axis."""

    row: AnyArray
    counted: AnyArray  # 0 for padding
    switch: AnyArray
    stop: AnyArray
    x: AnyArray
    in_numerator: AnyArray  # for each column
    stabilised: AnyArray


@record
class SwitchHazards:
    rows: SwitchData
    models: Models
    before: AnyArray  # (strata, times of death): how many slots of the switches come before each
    stratum: AnyArray  # by unit
    steep: bool = dataclasses.field(default=False, metadata={"static": True})


@record
class WeightedData:
    """The engine's units are the patients, and all else is shared."""

    experimental: AnyArray
    patient: Shared[AnyArray]  # of each row
    first_row: Shared[AnyArray]  # of each row's patient
    pooled: Shared[AnyArray]  # 1 for the rows that the outcome model has
    switches: Shared[Decisions | SwitchHazards | ResetModels]
    exposed: Shared[Exposures]
    owner: Shared[AnyArray]  # the patient of each of the outcome model's units
    x: Shared[AnyArray]
    start: Shared[AnyArray]
    efron: Shared[AnyArray]
    hold_weights: Shared[AnyArray]
    truncate: Shared[AnyArray | None]


class Found(NamedTuple):
    coefficients: Array
    dropped: Array
    log_weights: Array  # by row, or by unit and time of death
    by_row: Array  # what each row adds to its patient's log weight, without a numerator
    limit: Array  # whether a switch model was taken in the limit


def _logistic_log_weights(data: WeightedData, w: Array) -> tuple[Array, Array, Array]:
    """A row's weight is Π p_numerator / p_denominator over the earlier decisions, as they were taken."""

    def of_arm(arm: Decisions) -> tuple[Array, Array]:
        counts = w[data.patient[arm.row]] * arm.counted
        in_time = spline(arm.stop, arm.stop, counts * arm.switch)

        def log_probability(columns: Array) -> tuple[Array, Array]:
            x = jnp.column_stack([arm.x * columns, in_time])
            found = logistic(x, arm.switch, counts)
            return log_sigmoid((2 * arm.switch - 1) * (x @ found.value)), (found.dropped & x.any(axis=0)).any()

        both = jnp.stack([arm.in_numerator, jnp.ones_like(arm.in_numerator)])
        (numerator, denominator), limit = jax.lax.map(log_probability, both)
        terms = jnp.column_stack([arm.stabilised * numerator - denominator, -denominator])
        return jnp.where(counts[:, None] > 0, terms, 0.0), limit.any()

    assert isinstance(data.switches, Decisions)
    terms, limit = jax.lax.map(of_arm, data.switches)
    as_asked, unstabilised = jnp.zeros((len(data.patient), 2)).at[data.switches.row].add(terms).T
    sums = cumulate(as_asked)
    return sums[:-1] - sums[data.first_row], unstabilised, limit.any()


def _cox_log_weights(data: WeightedData, w: Array) -> tuple[Array, Array, Array]:
    """Λ_denominator(t−) − Λ_numerator(t−), by unit and time of death."""
    assert isinstance(data.switches, SwitchHazards)
    models, sets, row = data.switches.models, data.switches.rows.sets, data.exposed.row
    fits, hazards = fit_switch_models(data.switches.rows, w[data.patient], models, jnp.zeros(models.columns.shape))
    # Each cell sums the slots of its own row alone. After prompt switches the increments of other times and strata
    # can be larger by many orders of magnitude, and a difference of running sums would keep no digit.
    first = jnp.asarray(sets.first)[row]
    until = jnp.where(row >= 0, jnp.asarray(data.switches.before)[data.switches.stratum], first)
    cells = Intervals(first.ravel(), until.ravel(), len(sets.times), late=True, fleeting=True)
    within_row = cells.collect(jnp.asarray(hazards.increments)).reshape(*row.shape, -1)
    log_weights = jnp.asarray(hazards.earlier)[row] + (hazards.loadings[row] * within_row).sum(axis=2)
    return log_weights, _of_denominators(models, fits.by_row), jnp.any(fits.dropped * models.columns)


def _steep_log_weights(data: WeightedData, w: Array) -> tuple[Array, Array, Array]:
    """The same, for switch models that need logarithms."""
    assert isinstance(data.switches, SwitchHazards)
    models, rows, row = data.switches.models, data.switches.rows, data.exposed.row
    hazards, dropped = jax.lax.map(lambda model: steep_switch_model(rows, w[data.patient], model), models)
    by_row = jnp.where(jnp.arange(hazards.shape[2]) < rows.until[:, None], hazards, 0.0).sum(axis=2)
    within_row = cumulate(jnp.tensordot(models.sign, hazards, 1).T)
    before = jnp.asarray(data.switches.before)[data.switches.stratum]
    log_weights = in_earlier_rows(rows, models.sign @ by_row)[row] + within_row[before, row]
    return log_weights, _of_denominators(models, by_row), jnp.any(dropped * models.columns)


def _of_denominators(models: Models, by_row: AnyArray) -> Array:
    return jnp.where(models.sign[:, None] > 0, by_row, 0.0).sum(axis=0)


def _log_weights(data: WeightedData, w: Array) -> tuple[Array, Array, Array]:
    """With `Found.by_row` and `Found.limit`."""
    if isinstance(data.switches, Decisions):
        return _logistic_log_weights(data, w)
    if isinstance(data.switches, ResetModels):
        log_weights, at_the_end, limit = reset_log_weights(data.switches, w)
        return log_weights[data.owner], at_the_end, limit
    return _steep_log_weights(data, w) if data.switches.steep else _cox_log_weights(data, w)


def _truncated(log_weights: Array, counts: Array, experimental: AnyArray, share: AnyArray) -> Array:
    """From above, within each arm."""
    weights = jnp.exp(log_weights)
    caps = [counted_quantile(weights.ravel(), (counts * (experimental == k)).ravel(), 1 - share) for k in (0, 1)]
    cap = jnp.log(jnp.where(experimental, caps[1], caps[0]))
    return jnp.where(log_weights > cap, cap, log_weights)


def weighted_analysis(data: WeightedData, w: Array) -> tuple[Array, Found]:
    """The log hazard ratio. The weights `w` are frequencies."""
    by_row, at_risk = isinstance(data.switches, Decisions), data.exposed.row >= 0
    for_models = jnp.where(data.hold_weights, jax.lax.stop_gradient(w), w)
    log_weights, unstabilised, limit = _log_weights(data, for_models)
    log_weights = jnp.minimum(log_weights, _LARGEST_EXPONENT)
    if data.truncate is not None:
        patient = data.patient if by_row else data.owner[:, None]
        counts = w[patient] * (data.pooled if by_row else at_risk)
        log_weights = _truncated(log_weights, counts, data.experimental[patient], data.truncate)
    weights = jnp.exp(log_weights)[data.exposed.row] if by_row else jnp.exp(log_weights)
    found = weighted_cox(data.exposed, jnp.where(at_risk, weights, 0.0), data.x, w[data.owner], data.efron, data.start)
    log_hr = found.value[0] + jnp.where(found.dropped[0], jnp.nan, 0.0)
    return log_hr, Found(found.value, found.dropped, log_weights, unstabilised, limit)


def weighted_replicate(data: WeightedData, w: Array) -> Array:
    return weighted_analysis(data, w)[0]


@eq.total(pad=True)
def weighted_equation(log_hr: Array, data: WeightedData, w: Array) -> Array:
    """With every other coefficient profiled out."""
    return weighted_replicate(data, w) - log_hr
