"""The Cox model for the switch on a matrix of rows × slots, in logarithms.

In small strata with prompt switches, whoever switches is often the last to have progressed. The coefficient of the
time since progression then diverges, and the two factors of the separable risk overflow long before its limit.
"""

import jax
import jax.numpy as jnp

import eqsolve as eq

from ....arrays import Array
from .switch_models import NAME, Models, SwitchData

MOST_CELLS = 2_000_000
_NOTHING = -1e300  # the logarithm of 0, but safe to subtract


def steep_switch_model(data: SwitchData, w: Array, model: Models) -> tuple[Array, eq.Root]:
    """Each row's hazard in each slot, and the coefficients."""
    sets, w = data.sets, w * model.eligible
    slot = jnp.arange(len(sets.times))
    at_risk = (sets.first[:, None] <= slot) & (slot < sets.last[:, None]) & (w[:, None] > 0)
    switches = jnp.where(at_risk & (slot == sets.last[:, None] - 1), (w * sets.event)[:, None], 0.0)
    x = data.x * model.columns
    clock = data.progressed[:, None] * data.clock * model.columns[-1]

    def log_shares(alpha: Array) -> Array:
        """Of each slot's risk, for one patient."""
        log_risk = jnp.where(at_risk, (x @ alpha)[:, None] + alpha[-1] * clock, _NOTHING)
        log_risk -= jax.lax.stop_gradient(log_risk.max(axis=0))
        total = w @ jnp.exp(log_risk)
        return jnp.where(at_risk, log_risk - jnp.log(jnp.where(total > 0, total, 1.0)), _NOTHING)

    def log_likelihood(alpha: Array) -> Array:
        return jnp.sum(switches * jnp.where(at_risk, log_shares(alpha), 0.0))

    start = jnp.zeros(x.shape[1])
    found = eq.root(jax.grad(log_likelihood), start, singular="limit", full_output=True, name=NAME, known=model.known)
    return jnp.exp(log_shares(found.value)) * switches.sum(axis=0), found
