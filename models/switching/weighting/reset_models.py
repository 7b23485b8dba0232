"""The models of the clock-reset weights, which are our own addition.

In each slot j of its clock, a patient who is at risk switches with chance p = expit(a_j + b'x). The weight is
1 / Π (1 − p) over the patient's earlier slots.
"""

import jax
import jax.numpy as jnp
from jax.nn import sigmoid as expit

import eqsolve as eq

from ...arrays import AnyArray, Array, record
from ...survival.intervals import cumulate
from .switch_models import NAME, Coefficients, coefficients_of


@record
class ResetModels:
    """Along the first axis, a model for each arm and clock. Its members are the patients who reach that clock."""

    patient: AnyArray  # of each member
    x: AnyArray  # (rows, columns)
    row: AnyArray  # (members, slots): the row of x that holds then, or −1 for a member who is not at risk
    switched_in: AnyArray  # each member's slot, or −1
    passed: AnyArray  # (members, times): how many slots lie before each time of death, and last before the member's end


def reset_log_weights(models: ResetModels, w: Array) -> tuple[Array, Array, Array, Coefficients]:
    """By patient and time of death; at the end of each patient's follow-up; whether a model is a limit; and b."""

    def of_model(model: ResetModels) -> tuple[Array, Array, Coefficients]:
        by_slot, limit, b = _log_steps(model, w[model.patient])
        return jnp.take_along_axis(cumulate(by_slot.T).T, model.passed, axis=1), limit, b

    by_member, limit, b = jax.lax.map(of_model, models)
    log_weights = jnp.zeros((len(w), by_member.shape[2])).at[models.patient].add(by_member)
    return log_weights[:, :-1], log_weights[:, -1], limit.any(), b


def _log_steps(model: ResetModels, w: Array) -> tuple[Array, Array, Coefficients]:
    """−log(1 − p) for each member and slot, by maximum likelihood, with each slot's own a profiled out."""
    switches = (model.switched_in[:, None] == jnp.arange(model.row.shape[1])) * 1.0
    at_risk = jnp.where(model.row >= 0, w[:, None], 0.0)
    switchers, stayers = (at_risk * switches).sum(axis=0), (at_risk * (1 - switches)).sum(axis=0)
    # Where everyone switches there is nobody to weight. In a bootstrap a slot may also have lost its switchers.
    is_used = (switchers > 0) & (stayers > 0)
    at_risk *= is_used

    def log_odds(b: Array) -> Array:
        offset = (model.x @ b)[model.row]
        odds = (at_risk * (1 - switches) * jnp.exp(offset)).sum(axis=0)
        guess = jnp.log(jnp.where(is_used, switchers, 1.0) / jnp.where(is_used, odds, 1.0))

        def residual(a: Array, cells: tuple[Array, Array, Array]) -> Array:
            weight, switch, known = cells
            return weight * (switch - expit(a + known))

        cells = at_risk[None], switches[None], offset[None]
        ones = jnp.ones((1, len(w), 1))
        return eq.regressions(residual, ones, cells, guess[:, None], singular="limit", name=NAME).value.T + offset

    def score(b: Array) -> Array:
        residuals = at_risk * (switches - expit(log_odds(b)))
        return jnp.zeros(len(model.x)).at[model.row].add(residuals) @ model.x

    found = eq.root(score, jnp.zeros(model.x.shape[1]), singular="limit", full_output=True, name=NAME)
    steps = jnp.where(at_risk > 0, jax.nn.softplus(log_odds(found.value)), 0.0)
    return steps, (found.dropped & model.x.any(axis=0)).any(), coefficients_of(found)
