"""The models of the clock-reset weights, which are our own addition.

In each slot j of its clock, a patient who is at risk switches with chance p = expit(a_j + b'x). The weight is
1 / Π (1 − p) over the patient's earlier slots.
"""

import dataclasses
import operator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import sigmoid as expit

import eqsolve as eq

from ....arrays import AnyArray, Array, record
from ....survival.risk_sets.matrix_blocks import Blocks, count_below
from .switch_models import NAME


class Roots(NamedTuple):
    """One model's b, and each slot's a at that b."""

    slopes: eq.Root
    intercepts: eq.Root


@record
class Clock:
    """One arm's model on one clock. Its members are the patients who reach that clock."""

    slots: AnyArray  # their times on it; infinite for padding
    x: AnyArray  # (rows, columns)
    member: AnyArray  # for each patient, or −1
    # For each member:
    patient: AnyArray
    origin: AnyArray
    at_risk_in: AnyArray  # how many slots, from the first
    switched_in: AnyArray  # the slot, or −1
    passed_at_end: AnyArray  # how many slots lie before the end of its follow-up
    known: Roots | None = None  # once it has been fitted


@record
class ResetModels:
    """The predictors have a row for each change, and each patient's rows are neighbours."""

    clocks: Clock  # with a leading axis over the models
    start: AnyArray  # of each row
    first_row: AnyArray  # of each patient
    changes: AnyArray  # how many more that patient has
    noise: float  # by which two equal times may differ
    depth: int = dataclasses.field(metadata={"static": True})

    def row_at(self, clock: Clock, member: Any, xp: ModuleType) -> Any:
        """For each member and slot, the row that holds just before. Without changes it has one column."""
        patient = clock.patient[member, None]
        first, time = self.first_row[patient], clock.origin[member, None] + clock.slots - self.noise
        return first + count_below(self.start, first + 1, self.changes[patient], self.depth, time, xp)


class ResetFits(NamedTuple):
    """The first three have a row for each model."""

    intercepts: AnyArray
    is_used: AnyArray  # for each slot
    offsets: AnyArray  # b'x, for each row
    counts: AnyArray  # whether each patient does

    def steps(self, models: ResetModels, clock: Clock, member: Any, xp: ModuleType) -> Any:
        """−log(1 − p) for each member and slot, from the fit of that one model."""
        at_risk = (xp.arange(len(clock.slots)) < clock.at_risk_in[member, None]) & self.is_used
        log_odds = self.intercepts + self.offsets[models.row_at(clock, member, xp)]
        return xp.where(at_risk & self.counts[clock.patient[member], None], xp.logaddexp(log_odds, 0.0), 0.0)

    def log_weights(self, models: ResetModels, patient: Any, times: AnyArray, xp: ModuleType) -> Any:
        """For each of these patients and times."""

        def of_model(model: tuple[Clock, tuple[Any, ...]]) -> Any:
            clock, (intercepts, is_used, offsets) = model
            fit = ResetFits(intercepts, is_used, offsets, self.counts)
            member = clock.member[patient]
            steps = xp.where(member[:, None] >= 0, fit.steps(models, clock, member, xp), 0.0)
            sums = xp.concatenate([xp.zeros((len(member), 1)), xp.cumsum(steps, axis=1)], axis=1)
            passed = xp.searchsorted(clock.slots, times - clock.origin[member, None] - models.noise)
            return xp.take_along_axis(sums, passed, axis=1)

        every = models.clocks, self[:3]
        if xp is jnp:
            return jax.vmap(of_model)(every).sum(axis=0)
        return sum(of_model(jax.tree.map(operator.itemgetter(k), every)) for k in range(len(self.intercepts)))


def fit_reset_models(models: ResetModels, w: Array) -> tuple[ResetFits, Array, Roots]:
    """Return the fits, the log weight at the end of each patient's follow-up, and each model's roots."""

    def of_model(clock: Clock) -> tuple[tuple[Any, ...], Array, Roots]:
        blocks = Blocks.of(len(clock.patient), len(clock.slots))
        # Searched without derivatives, so that these need no search of their own for the intercepts.
        known = clock.known or _fit(models, clock, blocks, jax.lax.stop_gradient(w), None)[1]
        fit = _fit(models, clock, blocks, w, known)[0]

        def at_the_end(member: Array) -> Array:
            is_passed = jnp.arange(len(clock.slots)) < clock.passed_at_end[member, None]
            return jnp.where(is_passed, fit.steps(models, clock, member, jnp), 0.0).sum(axis=1)

        return fit[:3], blocks.stacked(at_the_end), known

    fits, by_member, roots = eq.each(of_model, models.clocks)
    fitted = ResetFits(intercepts=fits[0], is_used=fits[1], offsets=fits[2], counts=w > 0)
    return fitted, jnp.zeros(len(w)).at[models.clocks.patient].add(by_member), roots


def _fit(models: ResetModels, clock: Clock, blocks: Blocks, w: Array, known: Roots | None) -> tuple[ResetFits, Roots]:
    """Maximise the likelihood, with each slot's own a profiled out."""
    slot = jnp.arange(len(clock.slots))

    def cells_of(member: Array, real: Array) -> tuple[Array, Array, Array]:
        """Each member's weight in each slot, 1 where it switches, and its row."""
        weight = jnp.where(slot < clock.at_risk_in[member, None], (real * w[clock.patient[member]])[:, None], 0.0)
        return weight, 1.0 * (slot == clock.switched_in[member, None]), models.row_at(clock, member, jnp)

    cells = blocks.once_if_single(cells_of)

    def switchers_and_odds(offsets: Array) -> tuple[Array, Array]:
        def of_block(member: Array, real: Array) -> tuple[Array, Array]:
            weight, switch, row = cells(member, real)
            return (weight * switch).sum(axis=0), (weight * (1 - switch) * jnp.exp(offsets[row])).sum(axis=0)

        found: tuple[Array, Array] = blocks.summed(of_block)
        return found

    switchers, stayers = switchers_and_odds(jnp.zeros(len(clock.x)))
    # Where everyone switches there is nobody to weight. In a bootstrap a slot may also have lost its switchers.
    is_used = (switchers > 0) & (stayers > 0)

    def residuals(a: Array, offsets: Array, member: Array, real: Array) -> tuple[Array, Array]:
        weight, switch, row = cells(member, real)
        return weight * is_used * (switch - expit(a + offsets[row])), row

    def intercepts(offsets: Array) -> eq.Root:
        odds = switchers_and_odds(jax.lax.stop_gradient(offsets))[1]
        guess = jnp.log(jnp.where(is_used, switchers, 1.0) / jnp.where(is_used, odds, 1.0))
        ones, members = jnp.ones((*blocks.unit.shape, 1)), (blocks.unit, blocks.real)
        return eq.regressions(
            lambda a, block: residuals(a, offsets, *block)[0],
            ones,
            members,
            guess[:, None],
            singular="limit",
            name=NAME,
            known=known.intercepts if known else None,
        )

    def score(b: Array) -> Array:
        offsets = jnp.asarray(clock.x) @ b
        a = intercepts(offsets).value[:, 0]

        def by_row(member: Array, real: Array) -> Array:
            values, row = residuals(a, offsets, member, real)
            values = values if models.depth else values.sum(axis=1, keepdims=True)
            return jnp.zeros(len(clock.x)).at[row].add(values)

        total: Array = blocks.summed(by_row) @ clock.x
        return total

    start = jnp.zeros(clock.x.shape[1])
    b = eq.root(score, start, singular="limit", full_output=True, name=NAME, known=known.slopes if known else None)
    offsets = clock.x @ b.value
    a = intercepts(offsets)
    return ResetFits(a.value[:, 0], is_used, offsets, w > 0), Roots(slopes=b, intercepts=a)
