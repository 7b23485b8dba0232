"""What the SNCSTM's equation and curves are given: their data, and what one evaluation leaves for the next.

The names are those of `equation.py`. A slot is the time from one death to the next, and a spell is a patient's
follow-up between two switches.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import AnyArray, Array, Shared, record
from .....options.declared import RELATIVE
from .....survival.risk_sets.sets import RiskSets
from ....core.analysis import search_distance
from .dropout_weights import DropoutData
from .effects import EffectFunction, effect_index, is_built_in

# The user's hazard model. It takes a `Cohort`, and returns a function from a slot to every patient's increment.
HazardFunction: TypeAlias = Callable[..., Callable[[Array], Array]]
# What one evaluation of the equation carries to the next. At each event time it has the arm model's coefficients as
# "gamma", and as "limit" whether they were taken in the limit.
ArmModels: TypeAlias = dict[str, AnyArray]

_REACH_OF_OWN_EFFECT = 16  # standard errors


@record
class Departure:
    """Departures from the paper's assumptions. They are data, so that a sweep over them compiles once.

    Attributes:
        switcher_gain: The share of the effect that control patients gain by switching.
        direct_effect: The hazard δ that the control arm adds, whatever is taken.
        is_relative: Whether the switchers' risk takes the place of `switcher_gain`.
    """

    switcher_gain: Shared[AnyArray]
    direct_effect: Shared[AnyArray]
    is_relative: Shared[AnyArray]

    @classmethod
    def of(cls, switcher_gain: float | str = 1.0, direct_effect: float = 0.0) -> "Departure":
        """Return the record of these options. The defaults are the paper's assumptions."""
        is_relative = switcher_gain == RELATIVE
        return cls(
            switcher_gain=np.array(1.0 if is_relative else switcher_gain, np.float64),
            direct_effect=np.array(direct_effect, np.float64),
            is_relative=np.array(is_relative),
        )


@record
class Exposed:
    """The user's exposure. Patients of one kind have the same exposure, arm, switches and modifiers.

    Attributes:
        kind: Each patient's kind.
        table: The exposure, as (slots, kinds). The kinds are padded with some that no patient has. Several exposures
            have a further axis.
        Z: For each kind, 1 in the control arm.
        switches: For each kind, the slot from which each of its switches holds.
        V: For each kind, 1 and then its modifiers; None without modifiers.
        unswitched: For several exposures, their table had the patient never switched.
    """

    kind: AnyArray
    table: Shared[AnyArray]
    Z: Shared[AnyArray]
    switches: Shared[AnyArray]
    V: Shared[AnyArray | None]
    unswitched: Shared[AnyArray | None] = None


@record
class Penalty:
    """What makes the equation mix · U − matrix · θ. Both are data, so that another penalty needs no new program.

    Attributes:
        mix: The weights of the equations.
        matrix: The penalty for each unit of case weight.
    """

    mix: Shared[AnyArray]
    matrix: Shared[AnyArray]


@record
class CohortData:
    """The trial and the model, as compiled code takes them. A field that is not needed is None.

    Attributes:
        sets: The risk sets, with a spell between each two switches.
        Z: 1 for the control arm.
        effect: The function B(t, theta).
        hazard: The name of a built-in hazard model, or the user's function.
        L: The arm model's design, padded with columns of zeros.
        in_use: Which columns of `L` are not padding.
        H: The hazard model's design; or a learned model's increments, with a column for each slot.
        at: The times at which a curve is wanted, padded.
        members: For each subgroup that gets a curve, a column that is 1 for its patients.
        time_weights: The weight q of each slot.
        departure: The switchers' gain and the direct effect.
        V: 1, and then the patient's modifiers of the effect, or the instruments of several exposures.
        mean_V: The weighted mean of `V`.
        dropout: The data of the models for dropout.
        exposed: The exposure that replaces the treatment taken.
        penalty: That on the roughness of a spline.
    """

    sets: RiskSets
    Z: AnyArray
    effect: Shared[EffectFunction]
    hazard: Shared[str | HazardFunction | None] = None
    L: AnyArray | None = None
    in_use: Shared[AnyArray | None] = None
    H: AnyArray | None = None
    at: Shared[AnyArray | None] = None
    members: AnyArray | None = None
    time_weights: Shared[AnyArray | None] = None
    departure: Departure | None = None
    V: AnyArray | None = None
    mean_V: Shared[AnyArray | None] = None
    dropout: DropoutData | None = None
    exposed: Exposed | None = None
    penalty: Shared[Penalty | None] = None

    @property
    def has_several_exposures(self) -> bool:
        return self.exposed is not None and self.exposed.unswitched is not None


class ArmAndCovariates(NamedTuple):
    """What the arm model reads of a patient: `Z` is 1 in the control arm, and `L` is a row of its design."""

    Z: AnyArray
    L: AnyArray


def modifiers_by_spell(data: CohortData) -> Array | float:
    """Return (1, V) for each of a patient's spells, or just 1 without modifiers."""
    return 1.0 if data.V is None else jnp.repeat(data.V[:, None], data.sets.event.shape[1], axis=1)


def sum_over_time(terms: Array, theta: Array, data: CohortData) -> Array:
    """Sum terms whose last axis is time into an equation for each parameter.

    For a constant effect, without weights for the times, that is their plain sum.
    """
    if data.time_weights is not None:
        terms *= data.time_weights
    if data.has_several_exposures:  # There is an equation for each column of V, and perhaps more than parameters.
        return terms.sum(axis=-1)
    index = effect_index(data.effect, typical_parameters(theta, data), data.sets.times)
    return (terms @ index).reshape(jnp.shape(theta))


def on_control(sets: RiskSets, Z: AnyArray) -> Array:
    """Return D for each spell. Each switch undoes the last."""
    return jnp.abs(Z[:, None] - jnp.arange(sets.event.shape[1]) % 2)


def own_parameters(theta: Array, data: CohortData) -> Array:
    """Return each patient's parameters of the effect, θ₀ + θ'V."""
    if data.V is None:
        return jnp.broadcast_to(theta, (len(data.Z), *jnp.shape(theta)))
    return jnp.asarray(data.V) @ theta.reshape(data.V.shape[1], -1)


def typical_parameters(theta: Array, data: CohortData) -> Array:
    """Return the parameters of a patient who has the mean of each modifier."""
    return theta if data.mean_V is None else jnp.asarray(data.mean_V) @ theta.reshape(len(data.mean_V), -1)


# The rest helps the searches on the equation, and changes none of its values.


def first_arm_models(data: dict[str, CohortData]) -> ArmModels:
    """Return the arm models from which the first evaluation starts."""
    trial = data["sncstm"]
    assert trial.L is not None
    slots = len(trial.sets.times)
    return {"gamma": np.zeros((slots, trial.L.shape[1])), "limit": np.zeros(slots, bool)}


def guess_from(last: ArmModels) -> Array:
    """Start each regression where it last ended, unless that was a limit, which lies too far out."""
    return jnp.where(last["limit"][:, None], 0.0, last["gamma"])


def keep_for_next(arm: eq.Root, trial: CohortData) -> ArmModels:
    """Return the arm models for the next evaluation. Padded columns are always dropped, and do not make a limit."""
    return {"gamma": arm.value, "limit": (arm.dropped & trial.in_use).any(axis=1)}


def search_range(data: dict[str, CohortData], se: float) -> float:
    """Return how far from the estimate to search for the ends of an interval."""
    trial = data["sncstm"]
    if is_built_in(trial.effect):
        return search_distance(float(trial.sets.times.max()), se)
    # The parameters of a user's effect have no known scale but their standard errors.
    return _REACH_OF_OWN_EFFECT * se
