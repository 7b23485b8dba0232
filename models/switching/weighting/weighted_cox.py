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
from .switch_models import Coefficients, Models, SwitchData, coefficients_of, fit_switch_models, in_earlier_rows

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
    before_switch: Shared[AnyArray]  # and for those that the curves have
    switches: Shared[Decisions | SwitchHazards | ResetModels]
    exposed: Shared[Exposures]
    owner: Shared[AnyArray]  # the patient of each of the outcome model's units
    x: Shared[AnyArray]
    start: Shared[AnyArray]
    efron: Shared[AnyArray]
    hold_weights: Shared[AnyArray]
    truncate: Shared[AnyArray | None]


class Weights(NamedTuple):
    """The first two are logarithms, by row or by unit and time of death."""

    as_asked: Array
    without_numerator: Array
    by_row: Array  # what each row adds to its patient's log weight, without a numerator
    limit: Array  # whether a switch model was taken in the limit
    coefficients: Coefficients


class Found(NamedTuple):
    coefficients: Array
    dropped: Array
    weights: Weights


def _logistic_weights(data: WeightedData, w: Array) -> Weights:
    """A row's weight is Π p_numerator / p_denominator over the earlier decisions, as they were taken."""

    def of_arm(arm: Decisions) -> tuple[Array, Array, Coefficients]:
        counts = w[data.patient[arm.row]] * arm.counted
        in_time = spline(arm.stop, arm.stop, counts * arm.switch)

        def log_probability(columns: Array) -> tuple[Array, Array, Coefficients]:
            x = jnp.column_stack([arm.x * columns, in_time])
            found = logistic(x, arm.switch, counts)
            limit = (found.dropped & x.any(axis=0)).any()
            return log_sigmoid((2 * arm.switch - 1) * (x @ found.value)), limit, coefficients_of(found)

        both = jnp.stack([jnp.ones_like(arm.in_numerator), arm.in_numerator])
        (denominator, numerator), limit, coefficients = jax.lax.map(log_probability, both)
        terms = jnp.column_stack([arm.stabilised * numerator - denominator, -denominator])
        return jnp.where(counts[:, None] > 0, terms, 0.0), limit.any(), coefficients

    assert isinstance(data.switches, Decisions)
    terms, limit, coefficients = jax.lax.map(of_arm, data.switches)
    by_row = jnp.zeros((len(data.patient), 2)).at[data.switches.row].add(terms)
    sums = cumulate(by_row)
    as_asked, without_numerator = (sums[:-1] - sums[data.first_row]).T
    return Weights(
        as_asked=as_asked,
        without_numerator=without_numerator,
        by_row=by_row[:, 1],
        limit=limit.any(),
        coefficients=jax.tree.map(jnp.concatenate, coefficients),
    )


def _cox_weights(data: WeightedData, w: Array) -> Weights:
    """Λ_denominator(t−) − Λ_numerator(t−), by unit and time of death."""
    assert isinstance(data.switches, SwitchHazards)
    models, rows, row = data.switches.models, data.switches.rows, data.exposed.row
    fits, hazards = fit_switch_models(rows, w[data.patient], models, jnp.zeros(models.columns.shape))
    # Each cell sums the slots of its own row alone. After prompt switches the increments of other times and strata
    # can be larger by many orders of magnitude, and a difference of running sums would keep no digit.
    first = jnp.asarray(rows.sets.first)[row]
    until = jnp.where(row >= 0, jnp.asarray(data.switches.before)[data.switches.stratum], first)
    cells = Intervals(first.ravel(), until.ravel(), len(rows.sets.times), late=True, fleeting=True)
    within_row = hazards.loadings[row] * cells.collect(jnp.asarray(hazards.increments)).reshape(*row.shape, -1)
    by_row = _of_denominators(models, fits.by_row)
    in_denominator = jnp.repeat(models.sign > 0, within_row.shape[2] // len(models.sign))
    return Weights(
        as_asked=jnp.asarray(hazards.earlier)[row] + within_row.sum(axis=2),
        without_numerator=in_earlier_rows(rows, by_row)[row] + jnp.where(in_denominator, within_row, 0.0).sum(axis=2),
        by_row=by_row,
        limit=jnp.any(fits.dropped * models.columns),
        coefficients=Coefficients(value=fits.alpha, variance=fits.variance, dropped=fits.dropped),
    )


def _steep_weights(data: WeightedData, w: Array) -> Weights:
    """The same, for switch models that need logarithms."""
    assert isinstance(data.switches, SwitchHazards)
    models, rows, row = data.switches.models, data.switches.rows, data.exposed.row
    hazards, coefficients = jax.lax.map(lambda model: steep_switch_model(rows, w[data.patient], model), models)
    by_row = jnp.where(jnp.arange(hazards.shape[2]) < rows.until[:, None], hazards, 0.0).sum(axis=2)
    before = jnp.asarray(data.switches.before)[data.switches.stratum]

    def log_weights(sign: AnyArray) -> Array:
        within_row = cumulate(jnp.tensordot(sign, hazards, 1).T)
        return in_earlier_rows(rows, sign @ by_row)[row] + within_row[before, row]

    return Weights(
        as_asked=log_weights(models.sign),
        without_numerator=log_weights(jnp.maximum(models.sign, 0.0)),
        by_row=_of_denominators(models, by_row),
        limit=jnp.any(coefficients.dropped * models.columns),
        coefficients=coefficients,
    )


def _of_denominators(models: Models, by_row: AnyArray) -> Array:
    return jnp.where(models.sign[:, None] > 0, by_row, 0.0).sum(axis=0)


def _untruncated(data: WeightedData, w: Array) -> Weights:
    if isinstance(data.switches, Decisions):
        return _logistic_weights(data, w)
    if isinstance(data.switches, ResetModels):
        log_weights, at_the_end, limit, coefficients = reset_log_weights(data.switches, w)
        by_unit = log_weights[data.owner]
        return Weights(by_unit, without_numerator=by_unit, by_row=at_the_end, limit=limit, coefficients=coefficients)
    return _steep_weights(data, w) if data.switches.steep else _cox_weights(data, w)


def _truncated(log_weights: Array, counts: Array, experimental: AnyArray, share: AnyArray) -> Array:
    """From above, within each arm."""
    weights = jnp.exp(log_weights)
    caps = [counted_quantile(weights.ravel(), (counts * (experimental == k)).ravel(), 1 - share) for k in (0, 1)]
    cap = jnp.log(jnp.where(experimental, caps[1], caps[0]))
    return jnp.where(log_weights > cap, cap, log_weights)


def weights_of(data: WeightedData, w: Array) -> Weights:
    """The weights `w` are frequencies."""
    by_row = isinstance(data.switches, Decisions)
    found = _untruncated(data, jnp.where(data.hold_weights, jax.lax.stop_gradient(w), w))

    def limited(log_weights: Array, pooled: AnyArray) -> Array:
        log_weights = jnp.minimum(log_weights, _LARGEST_EXPONENT)
        if data.truncate is None:
            return log_weights
        patient = data.patient if by_row else data.owner[:, None]
        counts = w[patient] * (pooled if by_row else data.exposed.row >= 0)
        return _truncated(log_weights, counts, data.experimental[patient], data.truncate)

    return found._replace(
        as_asked=limited(found.as_asked, data.pooled),
        without_numerator=limited(found.without_numerator, data.before_switch),
    )


def weighted_analysis(data: WeightedData, w: Array) -> tuple[Array, Found]:
    """The log hazard ratio."""
    fitted = weights_of(data, w)
    weights = jnp.exp(fitted.as_asked)
    if isinstance(data.switches, Decisions):
        weights = weights[data.exposed.row]
    weights = jnp.where(data.exposed.row >= 0, weights, 0.0)
    found = weighted_cox(data.exposed, weights, data.x, w[data.owner], data.efron, data.start)
    log_hr = found.value[0] + jnp.where(found.dropped[0], jnp.nan, 0.0)
    return log_hr, Found(coefficients=found.value, dropped=found.dropped, weights=fitted)


def weighted_replicate(data: WeightedData, w: Array) -> Array:
    return weighted_analysis(data, w)[0]


@eq.total(pad=True)
def weighted_equation(log_hr: Array, data: WeightedData, w: Array) -> Array:
    """With every other coefficient profiled out."""
    return weighted_replicate(data, w) - log_hr
