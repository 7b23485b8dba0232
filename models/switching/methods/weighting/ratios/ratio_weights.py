"""Fit the weights of a hazard ratio, inside its equation.

The weights form a matrix of units × times of death, which in a large trial is never whole in memory. So each kind of
model for the switch keeps what it needs to give any block of the matrix. The same code serves on the host, where `xp`
is NumPy.
"""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp

import eqsolve as eq

from .....arrays import AnyArray, Array
from .....survival.risk_sets.quantiles import Cells, counted_quantile, log_quantiles
from .....survival.risk_sets.range_sums import RangeSums, cumulate
from .....survival.risk_sets.varying_weights import Arrays
from ..switch_models.cox_models import BASELINES, CoxSwitchData, fit_cox_models, fit_steep_model, in_earlier_rows
from ..switch_models.logistic_models import SwitchDecisions, fit_logistic_models
from ..switch_models.reset_models import ResetFits, ResetModels, fit_reset_models
from ..switch_models.switch_coefficients import SwitchCoefficients
from ..weight_checks import LARGEST_LOG_WEIGHT
from .ratio_data import RatioData, SwitchHazards, WeightPair

# Each switching arm has these two Cox models, in this order.
_DENOMINATOR = 0
_NUMERATOR = 1
_PARTS = 2

# Each of the next four records gives the log weights of some units with its `at`, as (units, times of death). There,
# `row` is the row that is at risk in each cell, or −1 where the answer does not matter.


class LogisticLogWeights(NamedTuple):
    """The log weights of the logistic models, which stay the same within each row.

    Attributes:
        by_row: Their values, already truncated.
    """

    by_row: WeightPair

    def at(self, data: RatioData, unit: AnyArray, row: AnyArray, xp: ModuleType) -> WeightPair:
        return WeightPair(*(values[row] for values in self.by_row))


class CoxLogWeights(NamedTuple):
    """The log weights of the Cox models, Λ̂_denominator(t−) − Λ̂_numerator(t−).

    Attributes:
        earlier: The hazard in the patient's earlier rows, as (2, rows): the denominator's, and the numerator's.
        risk: Each row's relative risk, in the same shape.
        column: The number of each row's baseline hazard, in the same shape.
        baselines: The sums of those hazards over any range of slots.
    """

    earlier: AnyArray
    risk: AnyArray
    column: AnyArray
    baselines: RangeSums

    def at(self, data: RatioData, unit: AnyArray, row: AnyArray, xp: ModuleType) -> WeightPair:
        assert isinstance(data.switches, SwitchHazards)
        # Each cell sums the slots of its own row alone. After prompt switches the increments of other times and strata
        # can be larger by many orders of magnitude, and a difference of running sums would keep no digit.
        first = data.switches.rows.sets.first[row]
        until = xp.where(row >= 0, data.switches.before[data.rows_by_time.stratum[unit]], first)
        denominator, numerator = (
            self.earlier[k][row] + self.risk[k][row] * self.baselines.between(first, until, self.column[k][row], xp)
            for k in (_DENOMINATOR, _NUMERATOR)
        )
        return _from_hazards(data.switches, denominator, numerator)


class SteepLogWeights(NamedTuple):
    """The log weights of Cox models that were fitted in logarithms, which only a small trial's are.

    Attributes:
        matrices: Their values, as (units, times of death).
    """

    matrices: WeightPair

    def at(self, data: RatioData, unit: AnyArray, row: AnyArray, xp: ModuleType) -> WeightPair:
        return WeightPair(*(matrix[unit] for matrix in self.matrices))


class ResetLogWeights(NamedTuple):
    """The log weights of the clock-reset models, which have no numerator.

    Attributes:
        fits: The fitted models.
    """

    fits: ResetFits

    def at(self, data: RatioData, unit: AnyArray, row: AnyArray, xp: ModuleType) -> WeightPair:
        assert isinstance(data.switches, ResetModels)
        log_weights = self.fits.log_weights(data.switches, data.owner[unit], data.rows_by_time.times, xp)
        return WeightPair(as_asked=log_weights, without_numerator=log_weights)


class RatioWeights(NamedTuple):
    """The fitted weights of a hazard ratio, with their models for the switch.

    Attributes:
        log_weights: What gives any block of the log weights.
        by_row: What each row adds to its patient's log weight, without a numerator.
        is_limit: Whether a model for the switch was taken in the limit.
        coefficients: The models' coefficients, for their table.
        roots: The models' roots, in the form that their `known` takes.
        caps: Each arm's largest log weight, if `log_weights` are still to be truncated.
    """

    log_weights: LogisticLogWeights | CoxLogWeights | SteepLogWeights | ResetLogWeights
    by_row: Array
    is_limit: Array
    coefficients: SwitchCoefficients
    roots: Arrays
    caps: WeightPair | None = None

    def of_block(self, data: RatioData, unit: AnyArray, xp: ModuleType = jnp) -> WeightPair:
        """Return the weights of these units at each time of death, with 0 where they are not at risk."""
        row = data.rows_by_time.rows_of(unit, xp)
        logs = [xp.minimum(values, LARGEST_LOG_WEIGHT) for values in self.log_weights.at(data, unit, row, xp)]
        if self.caps is not None:
            arm = _arm_of(data, unit)
            logs = [xp.where(values > cap[arm], cap[arm], values) for values, cap in zip(logs, self.caps, strict=True)]
        return WeightPair(*(xp.where(row >= 0, xp.exp(values), 0.0) for values in logs))


def fit_weights(data: RatioData, w: Array) -> RatioWeights:
    """Fit the models for the switch, and return their weights. The case weights `w` are frequencies."""
    for_models = jnp.where(data.hold_weights, jax.lax.stop_gradient(w), w)
    if isinstance(data.switches, SwitchDecisions):
        return _logistic_weights(data, data.switches, for_models)  # These are truncated by row, and need no caps.
    if isinstance(data.switches, ResetModels):
        fitted = _reset_weights(data.switches, for_models)
    elif data.switches.steep:
        fitted = _steep_weights(data, data.switches, for_models)
    else:
        fitted = _cox_weights(data, data.switches, for_models)
    if data.truncate is None:
        return fitted
    return fitted._replace(caps=data.caps or _caps(data, jax.lax.stop_gradient(fitted), w))


def with_fitted_models(data: RatioData, fitted: RatioWeights) -> RatioData:
    """Return data from which `fit_weights` gives these weights and their derivatives, without any search."""
    switches = data.switches
    if isinstance(switches, SwitchDecisions):
        switches = dataclasses.replace(switches, known=fitted.roots)
    elif isinstance(switches, ResetModels):
        switches = dataclasses.replace(switches, clocks=dataclasses.replace(switches.clocks, known=fitted.roots))
    else:
        switches = dataclasses.replace(switches, models=switches.models._replace(known=fitted.roots))
    return dataclasses.replace(data, switches=switches, caps=fitted.caps)


def _arm_of(data: RatioData, unit: AnyArray) -> AnyArray:
    """Return the number of each unit's arm, as a column."""
    return data.experimental[data.owner[unit], None].astype(int)


def _caps(data: RatioData, fitted: RatioWeights, w: Array) -> WeightPair:
    """Return each arm's log weight at the quantile 1 − `truncate` of the cells that are at risk."""

    def caps_of(field: str) -> Array:
        def cells_of(unit: Array, counted: Array) -> Cells:
            row = data.rows_by_time.rows_of(unit)
            values = jnp.minimum(getattr(fitted.log_weights.at(data, unit, row, jnp), field), LARGEST_LOG_WEIGHT)
            counts = (counted * jax.lax.stop_gradient(w)[data.owner[unit]])[:, None] * (row >= 0)
            return Cells(values=values, counts=counts, group=jnp.asarray(_arm_of(data, unit)))

        assert data.truncate is not None
        return log_quantiles(data.rows_by_time.blocks(), cells_of, 1 - data.truncate)

    as_asked = caps_of("as_asked")
    if isinstance(fitted.log_weights, ResetLogWeights):
        return WeightPair(as_asked=as_asked, without_numerator=as_asked)
    return WeightPair(as_asked=as_asked, without_numerator=caps_of("without_numerator"))


def _logistic_weights(data: RatioData, decisions: SwitchDecisions, w: Array) -> RatioWeights:
    """Fit the logistic models. A row's log weight is the sum of the steps at its patient's earlier decisions."""
    fits = fit_logistic_models(decisions, data.patient, w)
    steps = jnp.zeros((len(data.patient), 2)).at[decisions.row].add(fits.steps)
    sums = cumulate(steps)
    as_asked, without_numerator = jnp.minimum(sums[:-1] - sums[data.first_row], LARGEST_LOG_WEIGHT).T
    truncated = WeightPair(
        as_asked=_truncated(data, as_asked, data.pooled, w),
        without_numerator=_truncated(data, without_numerator, data.before_switch, w),
    )
    return RatioWeights(
        log_weights=LogisticLogWeights(truncated),
        by_row=steps[:, 1],
        is_limit=fits.is_limit.any(),
        coefficients=jax.tree.map(jnp.concatenate, SwitchCoefficients.of(fits.roots)),
        roots=fits.roots,
    )


def _truncated(data: RatioData, log_weights: Array, counted: AnyArray, w: Array) -> Array:
    """Cut the rows' log weights back to the quantile 1 − `truncate` of their arm's `counted` rows."""
    if data.truncate is None:
        return log_weights
    weights = jnp.exp(log_weights)
    counts = w[data.patient] * counted
    experimental = data.experimental[data.patient]
    control_cap, experimental_cap = (
        counted_quantile(weights, counts * (experimental == arm), 1 - data.truncate) for arm in (0, 1)
    )
    cap = jnp.log(jnp.where(experimental, experimental_cap, control_cap))
    return jnp.where(log_weights > cap, cap, log_weights)


def _cox_weights(data: RatioData, hazards: SwitchHazards, w: Array) -> RatioWeights:
    """Fit the Cox models."""
    models = hazards.models
    guesses = jnp.zeros(models.columns.shape) if data.switch_start is None else jnp.asarray(data.switch_start)
    fits = fit_cox_models(hazards.rows, w[data.patient], models, guesses)
    by_row = _by_part(fits.by_row)
    # A row has a hazard only in its own arm's models, and there on one of the two baselines.
    arm = jnp.argmax(jnp.reshape(models.eligible, (-1, _PARTS, len(data.patient))).sum(axis=1), axis=0)
    model = _PARTS * arm + jnp.arange(_PARTS)[:, None]
    log_weights = CoxLogWeights(
        earlier=_earlier(hazards.rows, by_row),
        risk=_by_part(fits.loadings.sum(axis=2)),
        column=BASELINES * model + hazards.rows.progressed.astype(int),
        baselines=RangeSums.of(jnp.hstack(list(fits.increments))),
    )
    return _with_cox_models(log_weights, hazards, by_row, fits.root)


def _steep_weights(data: RatioData, hazards: SwitchHazards, w: Array) -> RatioWeights:
    """Fit the Cox models in logarithms."""
    rows = hazards.rows
    by_slot, roots = eq.each(lambda model: fit_steep_model(rows, w[data.patient], model), hazards.models)
    by_slot = _by_part(by_slot)  # (parts, rows, slots)
    by_row = jnp.where(jnp.arange(by_slot.shape[2]) < rows.until[:, None], by_slot, 0.0).sum(axis=2)
    row = data.rows_by_time.rows_of(jnp.arange(len(data.owner)))
    before = jnp.asarray(hazards.before)[data.rows_by_time.stratum]
    earlier = _earlier(rows, by_row)[:, row]
    within_row = jax.vmap(lambda own: cumulate(own.T)[before, row])(by_slot)
    denominator, numerator = earlier + within_row
    return _with_cox_models(SteepLogWeights(_from_hazards(hazards, denominator, numerator)), hazards, by_row, roots)


def _with_cox_models(
    log_weights: CoxLogWeights | SteepLogWeights, hazards: SwitchHazards, by_row: Array, roots: eq.Root
) -> RatioWeights:
    """Return the weights of Cox models, from each row's hazard as (parts, rows) and the models' roots."""
    return RatioWeights(
        log_weights=log_weights,
        by_row=by_row[_DENOMINATOR],
        is_limit=jnp.any(roots.dropped * hazards.models.columns),
        coefficients=SwitchCoefficients.of(roots),
        roots=roots,
    )


def _from_hazards(hazards: SwitchHazards, denominator: AnyArray, numerator: AnyArray) -> WeightPair:
    """Return the log weights, from the cumulative hazards of the two parts."""
    as_asked = denominator + hazards.models.sign[_NUMERATOR] * numerator
    return WeightPair(as_asked=as_asked, without_numerator=denominator)


def _by_part(by_model: AnyArray) -> Array:
    """Sum the models over the arms, which leaves a first axis for the denominator and the numerator."""
    return jnp.reshape(by_model, (-1, _PARTS, *by_model.shape[1:])).sum(axis=0)


def _earlier(rows: CoxSwitchData, by_row: Array) -> Array:
    """Return the hazard in each row's patient's earlier rows, as (parts, rows)."""
    return in_earlier_rows(rows, by_row.T).T


def _reset_weights(models: ResetModels, w: Array) -> RatioWeights:
    """Fit the clock-reset models. Their outcome model has one row for each patient."""
    fits, at_the_end, roots = fit_reset_models(models, w)
    return RatioWeights(
        log_weights=ResetLogWeights(fits),
        by_row=at_the_end,
        is_limit=jnp.any(roots.slopes.dropped & models.clocks.x.any(axis=1)),
        coefficients=SwitchCoefficients.of(roots.slopes),
        roots=roots,
    )
