"""The trial's patients inside an equation: who is at risk, on which treatment, with what weight."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...arrays import AnyArray, Array, Shared, record
from ...survival.risk_sets import RiskSets
from ...survival.weights import Separable

EffectFunction = Callable[[Array, Array], Array]


@record
class CohortData:
    sets: RiskSets  # with a spell between each two switches
    Z: AnyArray  # 1 for the control arm
    effect: Shared[EffectFunction]
    hazard: Shared[Any] = None
    L: AnyArray | None = None  # the arm model's design
    H: AnyArray | None = None  # the hazard model's
    at: Shared[AnyArray | None] = None  # the times of a curve


def on_control(sets: RiskSets, Z: AnyArray) -> Array:
    """D, for each spell: each switch undoes the last."""
    return jnp.abs(Z[:, None] - jnp.arange(sets.event.shape[1]) % 2)


class Removed(NamedTuple):
    """What it takes to remove the effect of control treatment."""

    weight: Separable  # w exp(∫ D dB)
    weight_D: Separable  # the same, times D
    dB: Array


def remove_effect(theta: Array, data: CohortData, w: Array) -> Removed:
    """Within a spell, exp(∫ D dB) is a constant times exp(B(t)) on control treatment, and a constant off it."""
    sets, D = data.sets, on_control(data.sets, data.Z)
    B = effect_at(data.effect, theta, jnp.concatenate([jnp.zeros(1), sets.times]))
    offsets = [jnp.zeros_like(w)]
    for k in range(1, D.shape[1]):
        offsets.append(offsets[-1] + (D[:, k - 1] - D[:, k]) * B[sets.first[:, k]])
    constant = w[:, None] * jnp.exp(jnp.stack(offsets, axis=1))
    by_spell = constant[..., None] * jnp.stack([1 - D, D], axis=2)
    by_time = jnp.stack([jnp.ones_like(B[1:]), jnp.exp(B[1:])], axis=1)
    return Removed(Separable(by_spell, by_time), Separable(by_spell[..., 1:], by_time[:, 1:]), jnp.diff(B))


class RiskSet(NamedTuple):
    """All patients at the j-th event time, with the effect of control treatment taken out."""

    weight: Array  # w Y exp(∫ D dB)
    response: Array  # dN − D dB


class Cohort:
    """What a hazard model sees. It is a function `hazard(cohort)` that returns a function of `j`.

    The inner function gives every patient's hazard increment under experimental treatment at the j-th event
    time. Fit it from `experimental(j)`, so that case weights and switches in both arms are accounted for.

    Attributes:
        L: The hazard model's design, one row a patient: the intercept, then the covariates as they were given.
        Z: 1 for the control arm.
        times: The event times, padded at the end with steps in which nobody is at risk.
        widths: The time since the previous event time.
    """

    def __init__(self, theta: Array, data: CohortData, w: Array) -> None:
        self._sets = sets = data.sets
        self.L: Any = data.H
        self.Z, self.times, self.widths = data.Z, sets.times, sets.widths
        (by_spell, self._by_time), _, self._dB = remove_effect(theta, data, w)
        self._processes = sets.processes(1.0, by_spell[..., 0], by_spell[..., 1])
        self._switches, self._changes = sets.first[:, 1:].T, jnp.diff(on_control(sets, data.Z), axis=1).T

    def observed(self, j: Array) -> tuple[Array, Array, Array]:
        """Y, dN and D at the j-th event time."""
        dN, Y, *_ = self._processes(j)
        return Y, dN, jnp.where(j >= self._switches, self._changes, 0.0).sum(axis=0) + self.Z

    def at(self, j: Array) -> RiskSet:
        """Both arms at the j-th event time, as `(weight, response)`: w Y exp(∫ D dB), and dN − D dB."""
        dN, _, off_control, on = self._processes(j)
        return RiskSet(off_control + on * self._by_time[j, 1], dN - self.observed(j)[2] * self._dB[j])

    def experimental(self, j: Array) -> RiskSet:
        """The same, with weight 0 in the control arm."""
        weight, response = self.at(j)
        return RiskSet(weight * (1 - self.Z), response)

    def map(self, function: Callable[[Array], Any]) -> Any:
        """`function(j)` stacked over the event times, in bounded memory. Its result should be small."""
        return self._sets.scan(lambda _, j: (None, function(j)))


def effect_at(effect: EffectFunction, theta: Array, times: AnyArray) -> Array:
    """B(t; θ) at each time. B(0) is 0, also where the formula or its derivative is undefined there."""
    safe = jnp.where(times > 0, times, jnp.max(times))
    return jnp.where(times > 0, jax.vmap(lambda t: jnp.reshape(effect(t, theta), ()))(safe), 0.0)


def effect_index(effect: EffectFunction, theta: Array, times: AnyArray) -> Array:
    """(∂dB_j/∂θ) / Δ_j, which gives one equation for each parameter. It is 1 for a constant effect."""
    before = jnp.concatenate([jnp.zeros(1), times[:-1]])
    after = jnp.where(times > before, times, times + 1e-9 * times[-1])  # events at time 0 have no step before them
    return jax.jacfwd(
        lambda theta: (effect_at(effect, theta, after) - effect_at(effect, theta, before)) / (after - before)
    )(theta)
