"""What the SNCSTM's equation and curves are given, and the effect B(t) on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....arrays import AnyArray, Array, Shared, record
from ....options.declared import RELATIVE
from ....survival.risk_sets.sets import RiskSets
from .dropout_weights import DropoutData

EffectFunction = Callable[[Array, Array], Array]


@record
class Departure:
    """From the paper's assumptions. They are data, so that a sweep over them compiles once."""

    switcher_gain: Shared[AnyArray]
    direct_effect: Shared[AnyArray]
    is_relative: Shared[AnyArray]  # then the gain is the switchers' risk

    @classmethod
    def of(cls, switcher_gain: float | str, direct_effect: float) -> "Departure":
        is_relative = switcher_gain == RELATIVE
        return cls(
            switcher_gain=np.array(1.0 if is_relative else switcher_gain, np.float64),
            direct_effect=np.array(direct_effect, np.float64),
            is_relative=np.array(is_relative),
        )


@record
class Exposed:
    """The user's exposure. Patients of one kind have the same exposure, arm, switches and modifiers."""

    kind: AnyArray  # each patient's
    table: Shared[AnyArray]  # (slots, kinds)
    # For each kind:
    Z: Shared[AnyArray]
    switches: Shared[AnyArray]  # the slot from which each one holds
    V: Shared[AnyArray | None]


@record
class CohortData:
    sets: RiskSets  # with a spell between each two switches
    Z: AnyArray  # 1 for the control arm
    effect: Shared[EffectFunction]
    hazard: Shared[Any] = None
    L: AnyArray | None = None  # the arm model's design
    in_use: Shared[AnyArray | None] = None  # which of its columns are not padding
    H: AnyArray | None = None  # the hazard model's; or a learned model's increments, for each slot
    at: Shared[AnyArray | None] = None  # the times of a curve
    members: AnyArray | None = None  # a column for each subgroup that gets a curve
    # Each of the rest is None while its option is off.
    time_weights: Shared[AnyArray | None] = None
    departure: Departure | None = None
    V: AnyArray | None = None  # 1, then the modifiers
    mean_V: Shared[AnyArray | None] = None
    dropout: DropoutData | None = None
    exposed: Exposed | None = None


class Patient(NamedTuple):
    Z: AnyArray
    L: AnyArray


def modifiers_by_spell(data: CohortData) -> Array | float:
    """(1, V) for each of a patient's spells; just 1 without modifiers."""
    return 1.0 if data.V is None else jnp.repeat(data.V[:, None], data.sets.event.shape[1], axis=1)


def sum_over_time(terms: Array, theta: Array, data: CohortData) -> Array:
    """An equation for each parameter, from terms with the event times last. For a constant effect, their plain sum."""
    if data.time_weights is not None:
        terms *= data.time_weights
    index = effect_index(data.effect, typical_parameters(theta, data), data.sets.times)
    return (terms @ index).reshape(jnp.shape(theta))


def on_control(sets: RiskSets, Z: AnyArray) -> Array:
    """D, for each spell: each switch undoes the last."""
    return jnp.abs(Z[:, None] - jnp.arange(sets.event.shape[1]) % 2)


def own_parameters(theta: Array, data: CohortData) -> Array:
    """Each patient's parameters of the effect, θ₀ + θ'V."""
    if data.V is None:
        return jnp.broadcast_to(theta, (len(data.Z), *jnp.shape(theta)))
    return jnp.asarray(data.V) @ theta.reshape(data.V.shape[1], -1)


def typical_parameters(theta: Array, data: CohortData) -> Array:
    """Those of a patient with the mean of each modifier."""
    return theta if data.mean_V is None else jnp.asarray(data.mean_V) @ theta.reshape(len(data.mean_V), -1)


def effect_at(effect: EffectFunction, theta: Array, times: AnyArray) -> Array:
    """B(t; θ) at each time. B(0) is 0, also where the formula or its derivative is undefined there."""
    return jax.vmap(lambda t: effect_at_one(effect, theta, t, jnp.max(times)))(times)


def effect_at_one(effect: EffectFunction, theta: Array, time: Array, positive: Array) -> Array:
    """The same at one time. The formula is given the time `positive` in place of 0."""
    return jnp.where(time > 0, jnp.reshape(effect(jnp.where(time > 0, time, positive), theta), ()), 0.0)


def effect_index(effect: EffectFunction, theta: Array, times: AnyArray) -> Array:
    """(∂dB_j/∂θ) / Δ_j, which gives one equation for each parameter. It is 1 for a constant effect."""
    before = jnp.concatenate([jnp.zeros(1), times[:-1]])
    after = jnp.where(times > before, times, times + 1e-9 * times[-1])  # events at time 0 have no step before them
    return jax.jacfwd(
        lambda theta: (effect_at(effect, theta, after) - effect_at(effect, theta, before)) / (after - before)
    )(theta)
