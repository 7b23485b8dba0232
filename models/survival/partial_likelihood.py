"""Cox's partial likelihood, and what its derivatives give: the equation, residuals and a test of proportionality."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, Ints, Shared, record
from .risk_sets import time_grid
from .risk_sets.ranked_sets import Ties
from .risk_sets.sets import RiskSets
from .rows import Rows


@record
class CoxData:
    sets: RiskSets
    x: AnyArray
    offset: AnyArray
    ties: Shared[Ties]


def cox_data(rows: Rows, stratum: Ints | None, x: Floats, offset: Floats, efron: bool, room: int = 0) -> CoxData:
    """With centred covariates. `room` is a number of events to pad to, for one shape with or without late entry."""
    placed = time_grid.placed(rows, stratum, exact=False)
    placed = time_grid.with_room(placed, room)._replace(late=True) if room else placed
    counted = rows.event if rows.weights is None else rows.event & (rows.weights > 0)
    ties = Ties(*time_grid.tied_events(placed.last[counted] - 1, efron, room))
    return CoxData(RiskSets(*placed), x - x.mean(axis=0), offset - np.mean(offset), ties)


def log_denominators(predictor: Array, data: CoxData, w: Array) -> Array:
    """By event. The k-th of d tied ones sees the risk set less the share k/d of the tied (Efron), or all of it."""
    sets, (slot, share, _) = data.sets, data.ties
    log_total = sets.log_at_risk(w, predictor)
    relative = jnp.where(w * sets.event > 0, predictor - sets.at_exit(log_total), 0.0)
    return log_total[slot] + jnp.log1p(-share * sets.at_events(w * jnp.exp(relative))[slot])


def log_likelihood(predictor: Array, data: CoxData, w: Array) -> Array:
    deaths = data.sets.at_events(w)[data.ties.slot] * data.ties.portion
    return (w * data.sets.event) @ predictor - deaths @ log_denominators(predictor, data, w)


@eq.total(pad=True)
def cox_equation(beta: Array, data: CoxData, w: Array) -> Array:
    """The gradient of the log partial likelihood."""
    return jax.grad(lambda beta: log_likelihood(data.x @ beta + data.offset, data, w))(beta)


def log_breslow(beta: Array, data: CoxData, w: Array) -> Array:
    """The logarithm of each slot's baseline hazard."""
    return jnp.log(data.sets.at_events(w)) - data.sets.log_at_risk(w, data.x @ beta + data.offset)


def residuals(beta: Array, data: CoxData, w: Array) -> tuple[Array, AnyArray]:
    """A row's martingale residual is the slope in its own predictor, and Schoenfeld's is x less the risk set's mean."""
    martingale = jax.grad(log_likelihood)(data.x @ beta + data.offset, data, w) / w
    means = jax.jacfwd(lambda beta: _by_slot(beta, data, w))(beta)
    return martingale, data.x - data.sets.at_exit(means)


def _by_slot(beta: Array, data: CoxData, w: Array) -> Array:
    """The mean of each slot's log denominators."""
    terms = data.ties.portion * log_denominators(data.x @ beta + data.offset, data, w)
    return jax.ops.segment_sum(terms, data.ties.slot, len(data.sets.times))


def drift_score(beta: Array, g: Array, data: CoxData, w: Array) -> tuple[Array, Array]:
    """The score of the further covariates x · g(t), and the information summed with the weights 1, g and g²."""

    def weighted(beta: Array, by_slot: Array) -> Array:
        return by_slot @ (data.sets.at_events(w * (data.x @ beta)) - data.sets.at_events(w) * _by_slot(beta, data, w))

    return jax.grad(weighted)(beta, g), -jax.vmap(jax.hessian(weighted), (None, 0))(beta, jnp.stack([g**0, g, g * g]))


def breslow_root(
    observed: Array,
    events: Array,
    total_risk: Callable[[Array], Array],
    start: Array,
    name: str,
    known: eq.Root | None = None,
) -> eq.Root:
    """Cox's model with Breslow's ties, within another equation. Diverging coefficients are taken in the limit.

    Args:
        observed: The weighted sum of the predictors over the events.
        events: Each slot's weighted events.
        total_risk: From the coefficients, each slot's weighted sum of exp(x'α); 1 where it has no event.
        start: A guess at the coefficients.
        name: For messages.
        known: The result, if it has been found before.
    """

    def log_likelihood(alpha: Array) -> Array:
        return observed @ alpha - events @ jnp.log(total_risk(alpha))

    return eq.root(jax.grad(log_likelihood), start, singular="limit", full_output=True, name=name, known=known)
