"""Cox models for the time to a switch, and the inverse-probability weights that they give."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array, Ints, record
from ....messages import Advice, Message
from ....survival.partial_likelihood import breslow_root
from ....survival.risk_sets.range_sums import Intervals, cumulate
from ....survival.risk_sets.sets import RiskSets

NAME = "switch model"
# What the other weighting methods advise when their checks fail.
ADD_PROGRESSION = "Prefer weights that have progression among their predictors."
TRY_RESET = "If the switches follow progression, try the hazard ratio of ipcw-reset, whose weights are made for that."


@record
class SwitchData:
    """Follow-up censored at the first switch, with a new row wherever a predictor changes."""

    sets: RiskSets  # whose event is the switch
    x: AnyArray  # the predictors; the last is the row's part of the time since progression
    progressed: AnyArray
    clock: AnyArray  # each slot's part of the time since progression
    patients_first_row: AnyArray
    until: AnyArray  # `sets.last`, but without a slot at the very end of follow-up: weights are taken just before

    def subset(self, row: Ints) -> "SwitchData":
        """Return some rows on the same slots. Each then stands alone, as its patient's first."""
        sets = self.sets
        return SwitchData(
            sets=dataclasses.replace(sets, first=sets.first[row], last=sets.last[row], event=sets.event[row]),
            x=self.x[row],
            progressed=self.progressed[row],
            clock=self.clock,
            patients_first_row=np.arange(len(row)),
            until=self.until[row],
        )


class Part(NamedTuple):
    """The rows that one model sees, on the slots of its own switches. Its search need pass over no others."""

    row: AnyArray
    first: AnyArray
    last: AnyArray  # 0 for padding
    slot: AnyArray
    is_slot: AnyArray


class Models(NamedTuple):
    """A row for each switch model."""

    eligible: AnyArray
    columns: AnyArray
    sign: AnyArray  # in the log weight
    part: Part | None = None
    known: eq.Root | None = None  # the coefficients, once they have been fitted


class SwitchFits(NamedTuple):
    """A row for each switch model. Row r's hazard in slot j is loadings[r] @ increments[j]."""

    loadings: AnyArray
    increments: AnyArray
    by_row: AnyArray  # that hazard, summed over the row's slots up to `until`
    root: eq.Root


class Coefficients(NamedTuple):
    """Of one switch model, or with a row for each of several."""

    value: AnyArray
    variance: AnyArray
    dropped: AnyArray


def coefficients_of(found: eq.Root) -> Coefficients:
    """From the root of a likelihood's score. The variance is the model's own."""
    variance = -found.inverse_jacobian.diagonal(axis1=-2, axis2=-1)
    return Coefficients(value=found.value, variance=variance, dropped=found.dropped)


class Hazards(NamedTuple):
    """The same for log W = Λ̂_denominator − Λ̂_numerator, with the models side by side."""

    earlier: AnyArray  # its value where each row begins
    loadings: AnyArray
    increments: AnyArray


def switch_model(data: SwitchData, w: Array, model: Models, guess: Array) -> SwitchFits:
    """Cox's model with Breslow's ties for the rows that `model` marks, and their hazards.

    The time since progression is a row's constant plus a clock that all progressed rows share. So the risk is
    separable, and its sums stay O(n).
    """
    sets, w = data.sets, w * model.eligible
    x, clock = data.x * model.columns, data.clock * model.columns[-1]
    groups = jnp.stack([1 - data.progressed, data.progressed], axis=1) * model.eligible[:, None]
    switches, after_progression = sets.at_events(jnp.stack([w, w * data.progressed], axis=1)).T
    observed = ((w * sets.event) @ x).at[-1].add(after_progression @ clock)

    def risks(alpha: Array) -> tuple[Array, Array, Array]:
        by_row = jnp.exp(alpha @ x.T * model.eligible)[:, None] * groups
        by_slot = jnp.exp(jnp.outer(alpha[-1] * clock, jnp.arange(2.0)))
        return by_row, by_slot, jnp.where(switches > 0, sets.at_risk(w, sets.separable(by_row, by_slot)), 1.0)

    if (part := model.part) is None:
        found = breslow_root(observed, switches, lambda alpha: risks(alpha)[2], guess, NAME, model.known)
    else:
        own_switches = switches[part.slot] * part.is_slot
        total_risk = _total_risk(part, x[part.row], (w[:, None] * groups)[part.row], clock[part.slot], own_switches)
        found = breslow_root(observed, own_switches, total_risk, guess, NAME, model.known)
    loadings, by_slot, total = risks(found.value)
    increments = by_slot * (switches / total)[:, None]
    # The risk of a row that does not count is not bounded by the fit.
    loadings = jnp.where(w[:, None] > 0, loadings, 0.0)
    own_slots = Intervals(sets.first, data.until, len(sets.times), late=True)
    return SwitchFits(
        loadings=loadings,
        increments=increments,
        by_row=(loadings * own_slots.collect(increments)).sum(axis=1),
        root=found,
    )


def _total_risk(part: Part, x: AnyArray, by_group: Array, clock: AnyArray, switches: Array) -> Callable[[Array], Array]:
    intervals = Intervals(part.first, part.last, len(part.slot), late=True)

    def total_risk(alpha: Array) -> Array:
        before, after = intervals.spread(jnp.exp(x @ alpha)[:, None] * by_group).T
        return jnp.where(switches > 0, before + after * jnp.exp(alpha[-1] * clock), 1.0)

    return total_risk


def fit_switch_models(data: SwitchData, w: Array, models: Models, guesses: Array) -> tuple[SwitchFits, Hazards]:
    fits: SwitchFits = eq.each(lambda one: switch_model(data, w, *one), (models, guesses))
    hazards = Hazards(
        earlier=in_earlier_rows(data, models.sign @ jnp.asarray(fits.by_row)),
        loadings=jnp.hstack(list(models.sign[:, None, None] * fits.loadings)),
        increments=jnp.hstack(list(fits.increments)),
    )
    return fits, hazards


def in_earlier_rows(data: SwitchData, hazards: AnyArray) -> Array:
    """For each row, the sum over its patient's earlier ones."""
    # A model's hazards add up to its number of switches, so this running sum stays small.
    running = cumulate(jnp.asarray(hazards))
    return running[:-1] - running[data.patients_first_row]


@contextlib.contextmanager
def explaining_divergence(with_time_since: bool, with_strata: bool, instead: Advice = TRY_RESET) -> Iterator[None]:
    """Give the likely cause and the remedy, if a switch model does not converge."""
    try:
        yield
    except eq.ConvergenceError as error:
        if error.subject != NAME:
            raise
        cause = "Its predictors may tell exactly who switches"
        remedy = "fewer predictors"
        if with_time_since:
            cause = "Switches may follow progression so promptly that the time since it tells exactly who switches"
            remedy = "weights without the time since progression"
        if with_strata:
            cause += " in a stratum"
            remedy = f"fewer strata, {remedy}"
        cause = f"The model for the switch has no finite fit. {cause}, and then nobody who stays can stand in for them."
        remedy = f"Use {remedy}, or a method that needs no weights, such as the SNCSTM or RPSFTM."
        raise eq.ConvergenceError(Message(cause, remedy, instead)) from error
