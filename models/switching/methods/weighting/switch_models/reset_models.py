"""The models of the clock-reset weights, which are our own addition. They are fitted inside an equation.

A model runs on one of two clocks: the time since randomisation until progression, and the time since progression
after it. In each slot j of its clock, a patient who is at risk switches with chance p = expit(a_j + b'x). The weight
is 1 / Π (1 − p) over the patient's earlier slots.
"""

import dataclasses
import operator
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import sigmoid as expit

import eqsolve as eq

from .....arrays import AnyArray, Array, record
from .....survival.risk_sets.matrix_blocks import Blocks, count_below
from ....core.switch_logistic import SWITCH_MODEL


class ResetRoots(NamedTuple):
    """The roots of one model, or of several along a first axis.

    Attributes:
        slopes: The coefficients b.
        intercepts: Each slot's a at that b.
    """

    slopes: eq.Root
    intercepts: eq.Root


@record
class ResetClock:
    """The data of one arm's model on one clock. Its members are the patients who reach that clock.

    Attributes:
        slots: The times of the switches on this clock, padded with infinity.
        x: The predictors, as (rows, columns), with zeros in the columns that this model lacks.
        member: Each patient's number among the members, or −1.
        patient: Each member's number among the patients.
        origin: When each member's clock starts.
        at_risk_in: In how many slots each member is at risk, from the first; 0 for a padded member.
        switched_in: The slot of each member's switch, or −1.
        passed_at_end: How many slots lie before the end of each member's follow-up.
        known: The model's roots, once it has been fitted.
    """

    slots: AnyArray
    x: AnyArray
    member: AnyArray
    patient: AnyArray
    origin: AnyArray
    at_risk_in: AnyArray
    switched_in: AnyArray
    passed_at_end: AnyArray
    known: ResetRoots | None = None


@record
class ResetModels:
    """The data of all the models. The predictors have a row for each change, and a patient's rows are neighbours.

    Attributes:
        clocks: Each model's own data, along the first axis.
        start: The time after which each row holds.
        first_row: Each patient's first row.
        changes: How many more rows each patient has.
        noise: By how much two equal times may differ.
        depth: How many bisections it takes to search any patient's rows.
    """

    clocks: ResetClock
    start: AnyArray
    first_row: AnyArray
    changes: AnyArray
    noise: float
    depth: int = dataclasses.field(metadata={"static": True})

    def row_at(self, clock: ResetClock, member: AnyArray, xp: ModuleType) -> AnyArray:
        """Return the row that holds just before each slot, as (members, slots); (members, 1) if nothing changes."""
        patient = clock.patient[member, None]
        first = self.first_row[patient]
        time = clock.origin[member, None] + clock.slots - self.noise
        return first + count_below(self.start, first + 1, self.changes[patient], self.depth, time, xp)


class ResetFits(NamedTuple):
    """One fitted model, or several. Then all fields but `is_counted` have a first axis over the models.

    Attributes:
        intercepts: Each slot's a.
        is_used: Whether each slot has both a patient who switches and one who stays.
        offsets: Each row's b'x.
        is_counted: Whether each patient has a positive case weight.
    """

    intercepts: AnyArray
    is_used: AnyArray
    offsets: AnyArray
    is_counted: AnyArray

    @property
    def by_model(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the fields that each model has for itself."""
        return self.intercepts, self.is_used, self.offsets

    def steps(self, models: ResetModels, clock: ResetClock, member: AnyArray, xp: ModuleType) -> AnyArray:
        """Return −log(1 − p) as (members, slots), from the fit of that one model."""
        at_risk = (xp.arange(len(clock.slots)) < clock.at_risk_in[member, None]) & self.is_used
        log_odds = self.intercepts + self.offsets[models.row_at(clock, member, xp)]
        counts = at_risk & self.is_counted[clock.patient[member], None]
        steps: AnyArray = xp.where(counts, xp.logaddexp(log_odds, 0.0), 0.0)
        return steps

    def log_weights(self, models: ResetModels, patient: AnyArray, times: AnyArray, xp: ModuleType) -> AnyArray:
        """Return the log weights as (patients, times), from the fits of all the models."""

        def of_model(clock: ResetClock, own: tuple[AnyArray, AnyArray, AnyArray]) -> AnyArray:
            fit = ResetFits(*own, is_counted=self.is_counted)
            member = clock.member[patient]
            steps = xp.where(member[:, None] >= 0, fit.steps(models, clock, member, xp), 0.0)
            sums = xp.concatenate([xp.zeros((len(member), 1)), xp.cumsum(steps, axis=1)], axis=1)
            passed = xp.searchsorted(clock.slots, times - clock.origin[member, None] - models.noise)
            log_weights: AnyArray = xp.take_along_axis(sums, passed, axis=1)
            return log_weights

        every = (models.clocks, self.by_model)
        if xp is jnp:
            return jax.vmap(of_model)(*every).sum(axis=0)
        total: AnyArray = xp.zeros((len(patient), len(times)))
        for k in range(len(self.intercepts)):
            total += of_model(*jax.tree.map(operator.itemgetter(k), every))
        return total


def fit_reset_models(models: ResetModels, w: Array) -> tuple[ResetFits, Array, ResetRoots]:
    """Return the fits, the log weight at the end of each patient's follow-up, and each model's roots."""

    def of_model(clock: ResetClock) -> tuple[tuple[AnyArray, ...], Array, ResetRoots]:
        blocks = Blocks.of(len(clock.patient), len(clock.slots))
        roots = clock.known
        if roots is None:
            # The search comes first and has no derivatives, so that these need no search for the intercepts.
            _, roots = _fit(models, clock, blocks, jax.lax.stop_gradient(w), known=None)
        fit, _ = _fit(models, clock, blocks, w, known=roots)

        def at_the_end(member: Array) -> Array:
            is_passed = jnp.arange(len(clock.slots)) < clock.passed_at_end[member, None]
            return jnp.where(is_passed, fit.steps(models, clock, member, jnp), 0.0).sum(axis=1)

        return fit.by_model, blocks.stacked(at_the_end), roots

    (intercepts, is_used, offsets), by_member, roots = eq.each(of_model, models.clocks)
    fits = ResetFits(intercepts=intercepts, is_used=is_used, offsets=offsets, is_counted=w > 0)
    return fits, jnp.zeros(len(w)).at[models.clocks.patient].add(by_member), roots


def _fit(
    models: ResetModels, clock: ResetClock, blocks: Blocks, w: Array, known: ResetRoots | None
) -> tuple[ResetFits, ResetRoots]:
    """Maximise one model's likelihood, with each slot's own a profiled out."""
    slot = jnp.arange(len(clock.slots))

    def cells_of(member: Array, counted: Array) -> tuple[Array, Array, AnyArray]:
        """Return for each member and slot the case weight while at risk, 1 for a switch, and the row of predictors."""
        weight = jnp.where(slot < clock.at_risk_in[member, None], (counted * w[clock.patient[member]])[:, None], 0.0)
        switch = 1.0 * (slot == clock.switched_in[member, None])
        return weight, switch, models.row_at(clock, member, jnp)

    cells = blocks.once_if_single(cells_of)

    def switchers_and_odds(offsets: Array) -> tuple[Array, Array]:
        """Return for each slot the number who switch, and Σ exp(b'x) over those who stay."""

        def of_block(member: Array, counted: Array) -> tuple[Array, Array]:
            weight, switch, row = cells(member, counted)
            return (weight * switch).sum(axis=0), (weight * (1 - switch) * jnp.exp(offsets[row])).sum(axis=0)

        sums: tuple[Array, Array] = blocks.summed(of_block)
        return sums

    switchers, stayers = switchers_and_odds(jnp.zeros(len(clock.x)))
    # Where everyone switches there is nobody to weight. In a bootstrap a slot may also have lost its switchers.
    is_used = (switchers > 0) & (stayers > 0)

    def residuals(a: Array, offsets: Array, member: Array, counted: Array) -> tuple[Array, Array]:
        """Return the weighted residuals as (members, slots), and the row of predictors that each belongs to."""
        weight, switch, row = cells(member, counted)
        return weight * is_used * (switch - expit(a + offsets[row])), row

    def intercepts(offsets: Array) -> eq.Root:
        _, odds = switchers_and_odds(jax.lax.stop_gradient(offsets))
        guess = jnp.log(jnp.where(is_used, switchers, 1.0) / jnp.where(is_used, odds, 1.0))

        def of_block(a: Array, block: tuple[Array, Array]) -> Array:
            values, _ = residuals(a, offsets, *block)
            return values

        return eq.regressions(
            of_block,
            jnp.ones((*blocks.unit.shape, 1)),
            (blocks.unit, blocks.real),
            guess[:, None],
            singular="limit",
            name=SWITCH_MODEL,
            known=known.intercepts if known else None,
        )

    def score(b: Array) -> Array:
        offsets = jnp.asarray(clock.x) @ b
        a = intercepts(offsets).value[:, 0]

        def by_row(member: Array, counted: Array) -> Array:
            values, row = residuals(a, offsets, member, counted)
            if not models.depth:  # Then one row holds in all of a member's slots.
                values = values.sum(axis=1, keepdims=True)
            return jnp.zeros(len(clock.x)).at[row].add(values)

        total: Array = blocks.summed(by_row) @ clock.x
        return total

    start = jnp.zeros(clock.x.shape[1])
    known_slopes = known.slopes if known else None
    b = eq.root(score, start, singular="limit", full_output=True, name=SWITCH_MODEL, known=known_slopes)
    offsets = clock.x @ b.value
    a = intercepts(offsets)
    fit = ResetFits(intercepts=a.value[:, 0], is_used=is_used, offsets=offsets, is_counted=w > 0)
    return fit, ResetRoots(slopes=b, intercepts=a)
