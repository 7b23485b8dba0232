"""The fitted weights of a hazard ratio, from which any block of their matrix of units × times of death follows."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid

import eqsolve as eq

from ....arrays import AnyArray, Array
from ....survival.risk_sets.quantiles import Cells, counted_quantile, log_quantiles
from ....survival.risk_sets.range_sums import RangeSums, cumulate
from ...core.periods import logistic, spline
from .reset_models import ResetFits, ResetModels, fit_reset_models
from .steep_switch_model import steep_switch_model
from .switch_models import Coefficients, SwitchData, coefficients_of, fit_switch_models, in_earlier_rows
from .weighted_data import Both, Decisions, SwitchHazards, WeightedData

LARGEST_EXPONENT = 300.0


class ByRow(NamedTuple):
    """Log weights that stay the same within each row of follow-up."""

    log_weights: Both

    def at(self, data: WeightedData, unit: Any, row: Any, xp: ModuleType) -> Both:
        return Both(*(one[row] for one in self.log_weights))


class ByHazards(NamedTuple):
    """Λ_denominator(t−) − Λ_numerator(t−). The arrays have a row for each of the two, and a column for each row."""

    earlier: AnyArray  # the hazard in the patient's earlier rows
    risk: AnyArray
    column: AnyArray  # of the baseline hazards
    baselines: RangeSums

    def at(self, data: WeightedData, unit: Any, row: Any, xp: ModuleType) -> Both:
        assert isinstance(data.switches, SwitchHazards)
        # Each cell sums the slots of its own row alone. After prompt switches the increments of other times and strata
        # can be larger by many orders of magnitude, and a difference of running sums would keep no digit.
        first = data.switches.rows.sets.first[row]
        until = xp.where(row >= 0, data.switches.before[data.rows_by_time.stratum[unit]], first)
        denominator, numerator = (
            self.earlier[k][row] + self.risk[k][row] * self.baselines.between(first, until, self.column[k][row], xp)
            for k in range(2)
        )
        return Both(denominator + data.switches.models.sign[1] * numerator, denominator)


class Whole(NamedTuple):
    """Both matrices, for a small trial."""

    log_weights: Both

    def at(self, data: WeightedData, unit: Any, row: Any, xp: ModuleType) -> Both:
        return Both(*(one[unit] for one in self.log_weights))


class ByReset(NamedTuple):
    fits: ResetFits

    def at(self, data: WeightedData, unit: Any, row: Any, xp: ModuleType) -> Both:
        assert isinstance(data.switches, ResetModels)
        log_weights = self.fits.log_weights(data.switches, data.owner[unit], data.rows_by_time.times, xp)
        return Both(log_weights, log_weights)


class Weights(NamedTuple):
    source: ByRow | ByHazards | Whole | ByReset
    by_row: Array  # what each row adds to its patient's log weight, without a numerator
    limit: Array  # whether a switch model was taken in the limit
    coefficients: Coefficients
    roots: Any  # of the switch models, as their `known` takes them
    caps: Both | None = None  # for each arm, the largest log weight

    def of_block(self, data: WeightedData, unit: Any, xp: ModuleType = jnp) -> Both:
        """The weights of these units at each time of death, and 0 where they are not at risk."""
        row = data.rows_by_time.rows_of(unit, xp)
        logs = [xp.minimum(one, LARGEST_EXPONENT) for one in self.source.at(data, unit, row, xp)]
        if self.caps is not None:
            arm = _arm(data, unit)
            logs = [xp.where(one > cap[arm], cap[arm], one) for one, cap in zip(logs, self.caps, strict=True)]
        return Both(*(xp.where(row >= 0, xp.exp(one), 0.0) for one in logs))


def _arm(data: WeightedData, unit: Any) -> Any:
    return data.experimental[data.owner[unit], None] * 1


def weights_of(data: WeightedData, w: Array) -> Weights:
    """The weights `w` are frequencies."""
    for_models = jnp.where(data.hold_weights, jax.lax.stop_gradient(w), w)
    if isinstance(data.switches, Decisions):
        return _logistic_weights(data, data.switches, for_models)
    if isinstance(data.switches, ResetModels):
        found = _reset_weights(data.switches, for_models)
    else:
        found = (_steep_weights if data.switches.steep else _cox_weights)(data, data.switches, for_models)
    if data.truncate is None:
        return found
    return found._replace(caps=data.caps or _caps(data, jax.lax.stop_gradient(found), w))


def with_fitted_models(data: WeightedData, fitted: Weights) -> WeightedData:
    """Return data from which `weights_of` gives these weights and their derivatives, without any search."""
    switches = data.switches
    if isinstance(switches, Decisions):
        switches = dataclasses.replace(switches, known=fitted.roots)
    elif isinstance(switches, ResetModels):
        switches = dataclasses.replace(switches, clocks=dataclasses.replace(switches.clocks, known=fitted.roots))
    else:
        switches = dataclasses.replace(switches, models=switches.models._replace(known=fitted.roots))
    return dataclasses.replace(data, switches=switches, caps=fitted.caps)


def _caps(data: WeightedData, fitted: Weights, w: Array) -> Both:
    """A quantile of each arm's cells."""

    def of_kind(k: int) -> Array:
        def cells_of(unit: Array, real: Array) -> Cells:
            row = data.rows_by_time.rows_of(unit)
            values = jnp.minimum(fitted.source.at(data, unit, row, jnp)[k], LARGEST_EXPONENT)
            counts = (real * jax.lax.stop_gradient(w)[data.owner[unit]])[:, None] * (row >= 0)
            return Cells(values=values, counts=counts, group=_arm(data, unit))

        assert data.truncate is not None
        return log_quantiles(data.rows_by_time.blocks(), cells_of, 1 - data.truncate)

    as_asked = of_kind(0)
    return Both(as_asked, as_asked if isinstance(fitted.source, ByReset) else of_kind(1))


def _logistic_weights(data: WeightedData, decisions: Decisions, w: Array) -> Weights:
    """A row's weight is Π p_numerator / p_denominator over the earlier decisions, as they were taken."""

    def of_arm(arm: Decisions) -> tuple[Array, Array, eq.Root]:
        counts = w[data.patient[arm.row]] * arm.counted
        in_time = spline(arm.stop, arm.stop, counts * arm.switch)

        def log_probability(model: tuple[Array, eq.Root | None]) -> tuple[Array, Array, eq.Root]:
            columns, known = model
            x = jnp.column_stack([arm.x * columns, in_time])
            found = logistic(x, arm.switch, counts, known)
            limit = (found.dropped & x.any(axis=0)).any()
            return log_sigmoid((2 * arm.switch - 1) * (x @ found.value)), limit, found

        both = jnp.stack([jnp.ones_like(arm.in_numerator), arm.in_numerator])
        (denominator, numerator), limit, roots = _each_model(log_probability, (both, arm.known), decisions)
        terms = jnp.column_stack([arm.stabilised * numerator - denominator, -denominator])
        return jnp.where(counts[:, None] > 0, terms, 0.0), limit.any(), roots

    terms, limit, roots = _each_model(of_arm, decisions, decisions)
    by_row = jnp.zeros((len(data.patient), 2)).at[decisions.row].add(terms)
    sums = cumulate(by_row)
    as_asked, without_numerator = jnp.minimum(sums[:-1] - sums[data.first_row], LARGEST_EXPONENT).T
    limited = Both(
        _truncated(data, as_asked, data.pooled, w), _truncated(data, without_numerator, data.before_switch, w)
    )
    return Weights(
        source=ByRow(limited),
        by_row=by_row[:, 1],
        limit=limit.any(),
        coefficients=jax.tree.map(jnp.concatenate, coefficients_of(roots)),
        roots=roots,
    )


def _each_model(function: Callable[[Any], Any], xs: Any, decisions: Decisions) -> Any:
    """With many rows, the reverse pass makes each design again and keeps none."""
    _, rows, columns = decisions.x.shape
    if rows <= eq.block_size(columns):
        return eq.each(function, xs)
    return eq.sweep(lambda _, x: (None, function(x)), None, xs, width=rows * columns, batch=1)


def _truncated(data: WeightedData, log_weights: Array, pooled: AnyArray, w: Array) -> Array:
    """From above, at a quantile of each arm's rows."""
    if data.truncate is None:
        return log_weights
    weights, counts, experimental = jnp.exp(log_weights), w[data.patient] * pooled, data.experimental[data.patient]
    caps = [counted_quantile(weights, counts * (experimental == k), 1 - data.truncate) for k in (0, 1)]
    cap = jnp.log(jnp.where(experimental, caps[1], caps[0]))
    return jnp.where(log_weights > cap, cap, log_weights)


def _cox_weights(data: WeightedData, hazards: SwitchHazards, w: Array) -> Weights:
    models, rows = hazards.models, hazards.rows
    guesses = jnp.zeros(models.columns.shape) if data.switch_start is None else jnp.asarray(data.switch_start)
    fits = fit_switch_models(rows, w[data.patient], models, guesses)[0]
    by_row = _by_part(fits.by_row)
    # A row has a hazard only in its own arm's models, and there on one of two baselines.
    arm = jnp.argmax(jnp.reshape(models.eligible, (-1, 2, len(data.patient))).sum(axis=1), axis=0)
    model = 2 * arm + jnp.arange(2)[:, None]
    source = ByHazards(
        earlier=_earlier(rows, by_row),
        risk=_by_part(fits.loadings.sum(axis=2)),
        column=2 * model + rows.progressed.astype(int),
        baselines=RangeSums.of(jnp.hstack(list(fits.increments))),
    )
    limit = jnp.any(fits.root.dropped * models.columns)
    return Weights(source, by_row=by_row[0], limit=limit, coefficients=coefficients_of(fits.root), roots=fits.root)


def _steep_weights(data: WeightedData, hazards: SwitchHazards, w: Array) -> Weights:
    """The same, for switch models that need logarithms."""
    models, rows = hazards.models, hazards.rows
    by_slot, roots = eq.each(lambda model: steep_switch_model(rows, w[data.patient], model), models)
    by_slot = _by_part(by_slot)
    by_row = jnp.where(jnp.arange(by_slot.shape[2]) < rows.until[:, None], by_slot, 0.0).sum(axis=2)
    row = data.rows_by_time.rows_of(jnp.arange(len(data.owner)))
    before = jnp.asarray(hazards.before)[data.rows_by_time.stratum]
    denominator, numerator = _earlier(rows, by_row)[:, row] + jax.vmap(lambda own: cumulate(own.T)[before, row])(
        by_slot
    )
    return Weights(
        source=Whole(Both(denominator + models.sign[1] * numerator, denominator)),
        by_row=by_row[0],
        limit=jnp.any(roots.dropped * models.columns),
        coefficients=coefficients_of(roots),
        roots=roots,
    )


def _reset_weights(models: ResetModels, w: Array) -> Weights:
    fits, at_the_end, roots = fit_reset_models(models, w)
    return Weights(
        source=ByReset(fits),
        by_row=at_the_end,
        limit=jnp.any(roots.slopes.dropped & models.clocks.x.any(axis=1)),
        coefficients=coefficients_of(roots.slopes),
        roots=roots,
    )


def _by_part(by_model: AnyArray) -> Array:
    """The sum over the arms: of their denominators, and of their numerators."""
    return jnp.reshape(by_model, (-1, 2, *by_model.shape[1:])).sum(axis=0)


def _earlier(rows: SwitchData, by_row: Array) -> Array:
    return in_earlier_rows(rows, by_row.T).T
