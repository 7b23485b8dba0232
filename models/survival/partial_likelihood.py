"""Cox's partial likelihood, and what its derivatives give: the equation, residuals and a test of proportionality.

Two lighter forms follow the general one. `breslow_root` fits the model inside another equation, and `log_hazard_ratio`
compares two groups without covariates.
"""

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
    """The data of Cox's model.

    Attributes:
        sets: The risk sets, at the event times.
        x: The covariates, centred.
        offset: What is added to each row's predictor, centred.
        ties: The slot of each event, and its place among those that are tied with it.
    """

    sets: RiskSets
    x: AnyArray
    offset: AnyArray
    ties: Shared[Ties]


def cox_data(rows: Rows, stratum: Ints | None, x: Floats, offset: Floats, efron: bool, room: int = 0) -> CoxData:
    """Return the data of Cox's model for these rows.

    With `room`, the events and the slots are padded to at least that length, and late entry is allowed for.
    The analyses of one trial then share a program, whether or not their rows are split.
    """
    on_grid = time_grid.placed(rows, stratum, exact=False)
    if room:
        on_grid = time_grid.with_padded_slots(on_grid, room)._replace(late=True)
    counted = rows.event if rows.weights is None else rows.event & (rows.weights > 0)
    ties = Ties(*time_grid.tied_events(on_grid.last[counted] - 1, efron, room))
    return CoxData(sets=RiskSets(*on_grid), x=x - x.mean(axis=0), offset=offset - np.mean(offset), ties=ties)


def _log_denominators(predictor: Array, data: CoxData, w: Array) -> Array:
    """Return the logarithm of the risk that each event is compared with.

    Under Efron's rule the k-th of d tied events sees the risk set less the share k/d of the tied. Under Breslow's it
    sees all of it.
    """
    sets = data.sets
    slot, share, _ = data.ties
    log_total = sets.log_at_risk(w, predictor)
    # The risks of the tied are taken relative to their risk set's, so that no exponential overflows.
    relative = jnp.where(w * sets.event > 0, predictor - sets.at_exit(log_total), 0.0)
    return log_total[slot] + jnp.log1p(-share * sets.at_events(w * jnp.exp(relative))[slot])


def _log_likelihood(predictor: Array, data: CoxData, w: Array) -> Array:
    """Return the log partial likelihood. Tied events each count with the mean of their weights."""
    deaths = data.sets.at_events(w)[data.ties.slot] * data.ties.portion
    return (w * data.sets.event) @ predictor - deaths @ _log_denominators(predictor, data, w)


@eq.total(pad=True)
def cox_equation(beta: Array, data: CoxData, w: Array) -> Array:
    """Return the gradient of the log partial likelihood."""
    return jax.grad(lambda beta: _log_likelihood(data.x @ beta + data.offset, data, w))(beta)


def log_breslow(beta: Array, data: CoxData, w: Array) -> Array:
    """Return the logarithm of each slot's baseline hazard."""
    return jnp.log(data.sets.at_events(w)) - data.sets.log_at_risk(w, data.x @ beta + data.offset)


def residuals(beta: Array, data: CoxData, w: Array) -> tuple[Array, AnyArray]:
    """Return each row's martingale residual, and its Schoenfeld residuals.

    The first is the slope of the log-likelihood in the row's own predictor. The others are x less the risk set's mean,
    which is the slope of the log denominator in β.
    """
    martingale = jax.grad(_log_likelihood)(data.x @ beta + data.offset, data, w) / w
    means = jax.jacfwd(lambda beta: _mean_log_denominator(beta, data, w))(beta)
    return martingale, data.x - data.sets.at_exit(means)


def _mean_log_denominator(beta: Array, data: CoxData, w: Array) -> Array:
    """Return the mean over each slot's events of their log denominators."""
    terms = data.ties.portion * _log_denominators(data.x @ beta + data.offset, data, w)
    return jax.ops.segment_sum(terms, data.ties.slot, len(data.sets.times))


def drift_score(beta: Array, g: Array, data: CoxData, w: Array) -> tuple[Array, Array]:
    """Return the score of the further covariates x · g(t), and the information summed with the weights 1, g and g²."""
    sets = data.sets

    def weighted_log_likelihood(beta: Array, by_slot: Array) -> Array:
        terms = sets.at_events(w * (data.x @ beta)) - sets.at_events(w) * _mean_log_denominator(beta, data, w)
        return by_slot @ terms

    score = jax.grad(weighted_log_likelihood)(beta, g)
    powers = jnp.stack([g**0, g, g * g])
    return score, -jax.vmap(jax.hessian(weighted_log_likelihood), in_axes=(None, 0))(beta, powers)


def breslow_root(
    observed: Array,
    events: Array,
    total_risk: Callable[[Array], Array],
    start: Array,
    name: str,
    known: eq.Root | None = None,
) -> eq.Root:
    """Fit Cox's model with Breslow's ties, within another equation. Diverging coefficients are taken in the limit.

    Args:
        observed: The weighted sum of the predictors over the events.
        events: Each slot's weighted events.
        total_risk: From the coefficients, each slot's weighted sum of exp(x'α); 1 where it has no event.
        start: A guess at the coefficients.
        name: What messages call the model.
        known: The result, if it has been found before.
    """

    def log_likelihood(alpha: Array) -> Array:
        return observed @ alpha - events @ jnp.log(total_risk(alpha))

    return eq.root(jax.grad(log_likelihood), start, singular="limit", full_output=True, name=name, known=known)
