"""The trial's patients inside an equation: who is at risk, on which treatment, with what weight."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import eqsolve as eq

from ...arrays import Array, Data


class RiskSet(NamedTuple):
    """All patients at the j-th event time, with the effect of control treatment taken out."""

    weight: Array  # w Y exp(∫ D dB)
    response: Array  # dN − D dB


class Patients:
    """The processes Y, dN and D, made from each patient's positions on the grid when they are needed."""

    def __init__(self, data: Data) -> None:
        self.Z, self.times = data["Z"], data["times"]
        self.widths = jnp.diff(self.times, prepend=0.0)
        self._exit, self._death, self._switch = data["exit"], data["death"], data["switch"].T
        # Each switch undoes the last one's change in D.
        self._change = (1 - 2 * self.Z) * (1.0 - 2 * (jnp.arange(len(self._switch)) % 2))[:, None]

    def observed(self, j: Array) -> tuple[Array, Array, Array]:
        """Y, dN and D at the j-th event time."""
        on_control = self.Z + jnp.where(j >= self._switch, self._change, 0.0).sum(axis=0)
        return jnp.where(j < self._exit, 1.0, 0.0), jnp.where(j == self._death, 1.0, 0.0), on_control


class Cohort(Patients):
    """What a hazard model sees. It is a function `hazard(cohort)` that returns a function of `j`.

    The inner function gives every patient's hazard increment under experimental treatment at the j-th event
    time. Fit it from `experimental(j)`, so that case weights and switches in both arms are accounted for.

    Attributes:
        L: The hazard model's design, one row a patient: the intercept, then the covariates as they were given.
        Z: 1 for the control arm.
        times: The event times, padded at the end with steps in which nobody is at risk.
        widths: The time since the previous event time.
    """

    def __init__(self, theta: Array, data: Data, w: Array) -> None:
        super().__init__(data)
        self.L: Array = data.get("H")
        self._w = w
        B = effect_at(data["effect"], theta, jnp.concatenate([jnp.zeros(1), self.times]))
        self._B, self._dB, self._B_before_switch = B[1:], jnp.diff(B), B[self._switch]

    def at(self, j: Array) -> RiskSet:
        """Both arms at the j-th event time, as `(weight, response)`: w Y exp(∫ D dB), and dN − D dB."""
        Y, dN, D = self.observed(j)
        since_switch = jnp.where(j >= self._switch, self._change * (self._B[j] - self._B_before_switch), 0.0)
        G = self.Z * self._B[j] + since_switch.sum(axis=0)
        return RiskSet(self._w * Y * jnp.exp(G), dN - D * self._dB[j])

    def experimental(self, j: Array) -> RiskSet:
        """The same, with weight 0 in the control arm."""
        weight, response = self.at(j)
        return RiskSet(weight * (1 - self.Z), response)

    def map(self, function: Callable[[Array], Any]) -> Any:
        """`function(j)` stacked over the event times, in bounded memory. Its result should be small."""
        return eq.sweep(lambda _, j: (None, function(j)), None, jnp.arange(len(self.times)), width=len(self.Z))


def effect_at(effect: Callable[[Array, Array], Array], theta: Array, times: Array) -> Array:
    """B(t; θ) at each time. B(0) is 0, also where the formula or its derivative is undefined there."""
    safe = jnp.where(times > 0, times, jnp.max(times))
    return jnp.where(times > 0, jax.vmap(lambda t: jnp.reshape(effect(t, theta), ()))(safe), 0.0)


def effect_index(effect: Callable[[Array, Array], Array], theta: Array, times: Array) -> Array:
    """(∂dB_j/∂θ) / Δ_j, which gives one equation for each parameter. It is 1 for a constant effect."""
    before = jnp.concatenate([jnp.zeros(1), times[:-1]])
    after = jnp.where(times > before, times, times + 1e-9 * times[-1])  # events at time 0 have no step before them
    return jax.jacfwd(
        lambda theta: (effect_at(effect, theta, after) - effect_at(effect, theta, before)) / (after - before)
    )(theta)
