"""Weights exp(G) that remove a hazard G: what control treatment has added so far, or what the switches have.

In general dG = dose · dB + δ Z dt. The dose is the share of control treatment's effect that acts on a patient, and δ is
the direct effect of the control arm. There are five ways to these weights, each as cheap as its case allows:

- `_shared_effect` is for the paper's model.
- `_by_kind_of_spell` adds the switchers' gain and the direct effect.
- `_own_effects` adds modifiers, and so has a term for every patient at every time.
- `_by_exposure` reads the doses from the table of the user's exposure.
- `_by_exposures` gives each of several its own coefficient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import eqsolve as eq

from .....arrays import Array
from .....survival.risk_sets.range_sums import running_sum
from .....survival.risk_sets.varying_weights import SeparableWeight, VaryingWeight, Weight, by_kind
from .cohort_data import CohortData, on_control, own_parameters
from .dropout_weights import dropout_weights
from .effects import effect_at, effect_at_one
from .switchers import deaths_after_switching


class Removed(NamedTuple):
    """The weights that remove a hazard G.

    Attributes:
        weights: Factors whose product is w exp(G), times any dropout weight.
        exposed: Factors whose product is the same times dG / `scale`.
        scale: The factor of dG that all patients share, for each slot.
        increment: dG itself, or None where that is D times `scale`.
    """

    weights: tuple[Weight, ...]
    exposed: tuple[Weight, ...]
    scale: Array
    increment: VaryingWeight | None = None


class _BySpell(NamedTuple):
    """A number for each kind of spell: by the patient's arm, and by whether the patient has switched."""

    control_unswitched: Array | float
    control_switched: Array | float
    experimental_unswitched: Array | float
    experimental_switched: Array | float

    def as_array(self) -> Array:
        """Return the numbers as an array, for `_kinds_of_spells` to index."""
        return jnp.array(list(self))


def _kinds_of_spells(data: CohortData) -> Array:
    """Return each spell's place among the fields of `_BySpell`, as (patients, spells). Each switch undoes the last."""
    return (2 * (1 - data.Z[:, None]) + jnp.arange(data.sets.event.shape[1]) % 2).astype(int)


def remove_effect(theta: Array, data: CohortData, w: Array) -> Removed:
    """Weight the patients as if nobody had taken control treatment. G includes the step to each event time."""
    if data.has_several_exposures:
        removed = _by_exposures(theta, data, w, of_switches=False)
    elif data.exposed is not None:
        removed = _by_exposure(theta, data, w, assigned_dose=0.0, is_lagged=False)
    elif data.departure is None and data.V is None:
        removed = _shared_effect(theta, data, w)
    else:
        gain, direct = _gain_and_direct_effect(data, w)
        # This is the model's main assumption: control treatment has the same effect on whoever takes it, and a control
        # patient who switches sheds the share `gain` of it. In the paper that share is 1.
        doses = _BySpell(
            control_unswitched=1.0, control_switched=1 - gain, experimental_unswitched=0.0, experimental_switched=1.0
        )
        removed = _by_doses(theta, data, w, doses.as_array(), direct, is_lagged=False)
    return _with_dropout(removed, data, w, stabilised=True)


def remove_switches(theta: Array, data: CohortData, w: Array) -> Removed:
    """Weight the patients as if all had stayed on their assigned treatment. G lags one step behind."""
    if data.has_several_exposures:
        removed = _by_exposures(theta, data, w, of_switches=True)
    elif data.exposed is not None:
        removed = _by_exposure(theta, data, w, assigned_dose=1.0, is_lagged=True)
    else:
        gain, direct = _gain_and_direct_effect(data, w)
        # These are the doses of `remove_effect`, less that of the assigned treatment.
        doses = _BySpell(
            control_unswitched=0.0, control_switched=-gain, experimental_unswitched=0.0, experimental_switched=1.0
        )
        removed = _by_doses(theta, data, w, doses.as_array(), direct, is_lagged=True)
    # A curve does not adjust for covariates, so those in a numerator would go on predicting dropout.
    return _with_dropout(removed, data, w, stabilised=False)


def _gain_and_direct_effect(data: CohortData, w: Array) -> tuple[Array | float, Array | float]:
    """Return the switchers' gain and the direct effect. A relative gain is a nuisance, which the variance counts."""
    if data.departure is None:
        return 1.0, 0.0
    risk = eq.fitted(data.sets.ratio(*deaths_after_switching(data, w)))
    gain = jnp.where(data.departure.is_relative, risk, data.departure.switcher_gain)
    return gain, jnp.asarray(data.departure.direct_effect)


def _by_doses(
    theta: Array, data: CohortData, w: Array, doses: Array, direct: Array | float, *, is_lagged: bool
) -> Removed:
    """Remove dG = dose · dB + δ Z dt. `doses` has one for each kind of spell, and δ is `direct`."""
    kind = _kinds_of_spells(data)
    if data.V is None:
        return _by_kind_of_spell(theta, data, w, kind, doses, direct, is_lagged)
    return _own_effects(theta, data, w, doses[kind], direct, is_lagged)


def _with_dropout(removed: Removed, data: CohortData, w: Array, stabilised: bool) -> Removed:
    """Multiply in the weights for dropout, if there are any."""
    if data.dropout is None:
        return removed
    staying = dropout_weights(data.dropout, data.Z, w, stabilised)
    return removed._replace(weights=(*removed.weights, staying), exposed=(*removed.exposed, staying))


def _shared_effect(theta: Array, data: CohortData, w: Array) -> Removed:
    """Remove dG = D dB.

    Within a spell, exp(G) is a constant off control treatment, and a constant times exp(B(t)) on it. So the weight is
    a sum of two products, of which only the second is exposed.
    """
    sets = data.sets
    D = on_control(sets, data.Z)
    B = effect_at(data.effect, theta, jnp.concatenate([jnp.zeros(1), sets.times]))
    constant = _constants_of_spells(D, B[sets.first], w)
    by_spell = constant[..., None] * jnp.stack([1 - D, D], axis=2)
    by_time = jnp.stack([jnp.ones_like(B[1:]), jnp.exp(B[1:])], axis=1)
    return Removed(
        weights=(SeparableWeight(by_spell, by_time),),
        exposed=(SeparableWeight(by_spell[..., 1:], by_time[:, 1:]),),
        scale=jnp.diff(B),
    )


def _by_kind_of_spell(
    theta: Array, data: CohortData, w: Array, kind: Array, doses: Array, direct: Array | float, is_lagged: bool
) -> Removed:
    """Remove a hazard that all spells of one kind share. The weight is a sum of products, one for each kind."""
    sets = data.sets
    edges = jnp.concatenate([jnp.zeros(1), sets.times])
    B = effect_at(data.effect, theta, edges)
    directs = _BySpell(
        control_unswitched=direct, control_switched=direct, experimental_unswitched=0.0, experimental_switched=0.0
    )
    G = jnp.outer(B, doses) + jnp.outer(edges, directs.as_array())  # (slots + 1, kinds)
    dG = jnp.diff(G, axis=0)
    constant = _constants_of_spells(doses[kind], B[sets.first], w)[..., None]
    indicators = (kind[..., None] == jnp.arange(len(doses))).astype(constant.dtype)
    by_spell = constant * indicators
    by_time = jnp.exp(G[:-1] if is_lagged else G[1:])

    def own_dG(patient: tuple[Array, Array], slot: tuple[Array, Array]) -> Array:
        first, kinds = patient
        number, dG_by_kind = slot
        spell = jnp.sum(first <= number) - 1
        return dG_by_kind[kinds[spell]]

    increment = sets.varying(own_dG, (jnp.asarray(sets.first), kind), (jnp.arange(len(dG)), dG))
    return Removed(
        weights=(SeparableWeight(by_spell, by_time),),
        exposed=(SeparableWeight(by_spell, by_time * dG),),
        scale=jnp.ones(len(dG)),
        increment=increment,
    )


def _constants_of_spells(dose: Array, B_at_start: Array, w: Array) -> Array:
    """Return the c for which w exp(∫ dose dB) is c exp(dose · B(t)) within each spell."""
    offsets = [jnp.zeros_like(w)]
    for k in range(1, dose.shape[1]):
        offsets.append(offsets[-1] + (dose[:, k - 1] - dose[:, k]) * B_at_start[:, k])
    return w[:, None] * jnp.exp(jnp.stack(offsets, axis=1))


def _by_exposure(theta: Array, data: CohortData, w: Array, assigned_dose: float, is_lagged: bool) -> Removed:
    """Remove dG = (exposure − assigned_dose · Z) dB + δ Z dt, which has a column for each kind of patient."""
    sets = data.sets
    kinds = data.exposed
    assert kinds is not None
    edges = jnp.concatenate([jnp.zeros(1), sets.times])
    if kinds.V is None:
        B = effect_at(data.effect, theta, edges)[:, None]
    else:
        own = jnp.asarray(kinds.V) @ theta.reshape(kinds.V.shape[1], -1)
        B = jax.vmap(lambda theta: effect_at(data.effect, theta, edges), out_axes=1)(own)
    dose = jnp.asarray(kinds.table)
    gain, direct = _gain_and_direct_effect(data, w)
    if data.departure is not None:
        has_switched = jnp.sum(kinds.switches <= jnp.arange(len(sets.times))[:, None, None], axis=2) % 2
        # A control patient who has switched sheds only the share `gain` of what the exposure has shed.
        dose += kinds.Z * has_switched * (1 - gain) * (1 - dose)
    dG = (dose - assigned_dose * kinds.Z) * jnp.diff(B, axis=0) + direct * jnp.diff(edges)[:, None] * kinds.Z
    return _by_kind_of_patient(dG, data, w, is_lagged)


def _by_exposures(theta: Array, data: CohortData, w: Array, of_switches: bool) -> Removed:
    """Remove dG = Σ β_k D_k dt + δ Z dt. With `of_switches`, each D is less what it would have been without any."""
    kinds = data.exposed
    assert kinds is not None and kinds.unswitched is not None
    doses = jnp.asarray(kinds.table - kinds.unswitched if of_switches else kinds.table)
    _, direct = _gain_and_direct_effect(data, w)
    dG = (doses @ theta + direct * kinds.Z) * data.sets.widths[:, None]
    return _by_kind_of_patient(dG, data, w, is_lagged=of_switches)


def _by_kind_of_patient(dG: Array, data: CohortData, w: Array, is_lagged: bool) -> Removed:
    """Remove a hazard whose steps are (slots, kinds)."""
    kinds = data.exposed
    assert kinds is not None
    G = running_sum(dG)
    exp_G = jnp.exp(G - dG if is_lagged else G)
    case_weight = _case_weight(data, w)
    ones = jnp.ones(len(dG))
    return Removed(
        weights=(case_weight, by_kind(kinds.kind, exp_G)),
        exposed=(case_weight, by_kind(kinds.kind, exp_G * dG)),
        scale=ones,
        increment=by_kind(kinds.kind, dG),
    )


def _case_weight(data: CohortData, w: Array) -> SeparableWeight:
    """Return w as a weight that is the same in every slot."""
    return SeparableWeight(
        jnp.broadcast_to(w[:, None, None], (*data.sets.event.shape, 1)), jnp.ones((len(data.sets.times), 1))
    )


class _OwnEffect(NamedTuple):
    """What one patient's G is made of.

    Attributes:
        theta: The patient's parameters of the effect.
        direct: δ Z.
        first: The slot in which each spell begins.
        change: The change of dose with which each spell begins.
        B_before: The patient's B(t) where each spell begins.
    """

    theta: Array
    direct: Array
    first: Array
    change: Array
    B_before: Array


class _Slot(NamedTuple):
    """A slot's number, and the times at which it starts and stops."""

    number: Array
    start: Array
    stop: Array


def _own_effects(
    theta: Array, data: CohortData, w: Array, dose: Array, direct: Array | float, is_lagged: bool
) -> Removed:
    """Remove dG = dose · dB(t; θ₀ + θ'V) + δ Z dt. `dose` is (patients, spells), and δ is `direct`."""
    sets = data.sets
    Z = jnp.asarray(data.Z)
    edges = jnp.concatenate([jnp.zeros(1), sets.times])

    def B(theta: Array, time: Array) -> Array:
        return effect_at_one(data.effect, theta, time, edges[-1])

    def over_spells(patient: _OwnEffect, slot: _Slot, values: Array) -> Array:
        """Sum the values of the spells that have begun by this slot."""
        terms = [
            jnp.where(slot.number >= first, value, 0.0) for first, value in zip(patient.first, values, strict=True)
        ]
        return sum(terms[1:], terms[0])

    def exp_G(patient: _OwnEffect, slot: _Slot) -> Array:
        time = slot.start if is_lagged else slot.stop
        since_change = patient.change * (B(patient.theta, time) - patient.B_before)
        return jnp.exp(over_spells(patient, slot, since_change) + patient.direct * time)

    def dG(patient: _OwnEffect, slot: _Slot) -> Array:
        dB = B(patient.theta, slot.stop) - B(patient.theta, slot.start)
        return over_spells(patient, slot, patient.change) * dB + patient.direct * (slot.stop - slot.start)

    own = own_parameters(theta, data)
    B_before = jax.vmap(jax.vmap(B, in_axes=(None, 0)))(own, edges[sets.first])
    patients = _OwnEffect(
        theta=own,
        direct=Z * direct,
        first=jnp.asarray(sets.first),
        change=jnp.diff(dose, axis=1, prepend=0.0),
        B_before=B_before,
    )
    slots = _Slot(number=jnp.arange(len(sets.times)), start=edges[:-1], stop=edges[1:])
    case_weight = _case_weight(data, w)
    ones = jnp.ones(len(sets.times))
    weights = (case_weight, sets.varying(exp_G, patients, slots))
    increment = sets.varying(dG, patients, slots)
    return Removed(weights=weights, exposed=(*weights, increment), scale=ones, increment=increment)
