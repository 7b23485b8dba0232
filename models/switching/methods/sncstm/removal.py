"""Weights exp(G) that remove a hazard G: what control treatment has added so far, or what the switches have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ....arrays import Array
from ....survival.risk_sets.range_sums import running_sum
from ....survival.risk_sets.varying_weights import SeparableWeight, VaryingWeight, Weight, by_kind
from .cohort_data import CohortData, effect_at, effect_at_one, on_control, own_parameters
from .dropout_weights import dropout_weights
from .switchers import departures


class Removed(NamedTuple):
    weights: tuple[Weight, ...]  # their product is w exp(G), times any dropout weight
    exposed: tuple[Weight, ...]  # the same times dG / scale
    scale: Array  # for each slot
    increment: VaryingWeight | None = None  # dG, where it is not D times the scale


def remove_effect(theta: Array, data: CohortData, w: Array) -> Removed:
    """As if nobody had taken control treatment. G includes the step to each event time."""
    if data.exposed is not None:
        removed = _by_exposure(theta, data, w, assigned_dose=0.0, is_lagged=False)
    elif data.departure is None and data.V is None:
        removed = _shared_effect(theta, data, w)
    else:
        gain, direct = departures(data, w)
        removed = _remove(theta, data, w, jnp.array([1.0, 1 - gain, 0.0, 1.0]), direct, is_lagged=False)
    return _with_dropout(removed, data, w, stabilised=True)


def remove_switches(theta: Array, data: CohortData, w: Array) -> Removed:
    """As if everyone had stayed on the assigned treatment, whose dose is taken off. G lags one step behind."""
    if data.exposed is not None:
        removed = _by_exposure(theta, data, w, assigned_dose=1.0, is_lagged=True)
    else:
        gain, direct = departures(data, w)
        removed = _remove(theta, data, w, jnp.array([0.0, -gain, 0.0, 1.0]), direct, is_lagged=True)
    # A curve does not adjust for covariates, so those in a numerator would go on predicting dropout.
    return _with_dropout(removed, data, w, stabilised=False)


def _remove(theta: Array, data: CohortData, w: Array, doses: Array, direct: Array | float, is_lagged: bool) -> Removed:
    """dG = dose · dB + δ Z dt, where δ is `direct`.

    `doses` has one for each kind of spell: in the control arm before and after a switch, and then in the other arm.
    """
    kind = (2 * (1 - data.Z[:, None]) + jnp.arange(data.sets.event.shape[1]) % 2).astype(int)
    if data.V is None:
        return _by_kind(theta, data, w, kind, doses, direct, is_lagged)
    return _own_effects(theta, data, w, doses[kind], direct, is_lagged)


def _with_dropout(removed: Removed, data: CohortData, w: Array, stabilised: bool) -> Removed:
    if data.dropout is None:
        return removed
    staying = dropout_weights(data.dropout, data.Z, w, stabilised)
    return removed._replace(weights=(*removed.weights, staying), exposed=(*removed.exposed, staying))


def _shared_effect(theta: Array, data: CohortData, w: Array) -> Removed:
    """dG = D dB. Within a spell, exp(G) is a constant times exp(B(t)) on control treatment, and a constant off it."""
    sets, D = data.sets, on_control(data.sets, data.Z)
    B = effect_at(data.effect, theta, jnp.concatenate([jnp.zeros(1), sets.times]))
    constant = _constants_of_spells(D, B[sets.first], w)
    by_spell = constant[..., None] * jnp.stack([1 - D, D], axis=2)
    by_time = jnp.stack([jnp.ones_like(B[1:]), jnp.exp(B[1:])], axis=1)
    return Removed(
        (SeparableWeight(by_spell, by_time),), (SeparableWeight(by_spell[..., 1:], by_time[:, 1:]),), jnp.diff(B)
    )


def _by_kind(
    theta: Array, data: CohortData, w: Array, kind: Array, doses: Array, direct: Array | float, is_lagged: bool
) -> Removed:
    """The spells of one kind share a factor in time."""
    sets = data.sets
    edges = jnp.concatenate([jnp.zeros(1), sets.times])
    B = effect_at(data.effect, theta, edges)
    G = jnp.outer(B, doses) + jnp.outer(edges, jnp.array([direct, direct, 0.0, 0.0]))
    dG = jnp.diff(G, axis=0)
    by_spell = _constants_of_spells(doses[kind], B[sets.first], w)[..., None] * (
        kind[..., None] == jnp.arange(len(doses))
    )
    by_time = jnp.exp(G[:-1] if is_lagged else G[1:])

    def own_dG(patient: tuple[Array, Array], slot: tuple[Array, Array]) -> Array:
        (first, kinds), (number, of_kinds) = patient, slot
        return of_kinds[kinds[jnp.sum(first <= number) - 1]]

    increment = sets.varying(own_dG, (jnp.asarray(sets.first), kind), (jnp.arange(len(dG)), dG))
    return Removed(
        (SeparableWeight(by_spell, by_time),), (SeparableWeight(by_spell, by_time * dG),), jnp.ones(len(dG)), increment
    )


def _constants_of_spells(dose: Array, B_at_start: Array, w: Array) -> Array:
    """The c for which w exp(∫ dose dB) is c exp(dose · B(t)) within each spell."""
    offsets = [jnp.zeros_like(w)]
    for k in range(1, dose.shape[1]):
        offsets.append(offsets[-1] + (dose[:, k - 1] - dose[:, k]) * B_at_start[:, k])
    return w[:, None] * jnp.exp(jnp.stack(offsets, axis=1))


def _by_exposure(theta: Array, data: CohortData, w: Array, assigned_dose: float, is_lagged: bool) -> Removed:
    """dG = (exposure − assigned_dose · Z) dB + δ Z dt, with a column for each kind of patient."""
    sets, kinds = data.sets, data.exposed
    assert kinds is not None
    edges = jnp.concatenate([jnp.zeros(1), sets.times])
    if kinds.V is None:
        B = effect_at(data.effect, theta, edges)[:, None]
    else:
        own = jnp.asarray(kinds.V) @ theta.reshape(kinds.V.shape[1], -1)
        B = jax.vmap(lambda theta: effect_at(data.effect, theta, edges), out_axes=1)(own)
    dose = jnp.asarray(kinds.table)
    gain, direct = departures(data, w)
    if data.departure is not None:
        has_switched = jnp.sum(kinds.switches <= jnp.arange(len(sets.times))[:, None, None], axis=2) % 2
        dose += kinds.Z * has_switched * (1 - gain) * (1 - dose)
    dG = (dose - assigned_dose * kinds.Z) * jnp.diff(B, axis=0) + direct * jnp.diff(edges)[:, None] * kinds.Z
    G = running_sum(dG)
    exp_G = jnp.exp(G - dG if is_lagged else G)
    case_weight, ones = _case_weight(data, w), jnp.ones(len(sets.times))
    weights, exposed = ((case_weight, by_kind(kinds.kind, table)) for table in (exp_G, exp_G * dG))
    return Removed(weights, exposed, ones, by_kind(kinds.kind, dG))


def _case_weight(data: CohortData, w: Array) -> SeparableWeight:
    return SeparableWeight(
        jnp.broadcast_to(w[:, None, None], (*data.sets.event.shape, 1)), jnp.ones((len(data.sets.times), 1))
    )


class _Patient(NamedTuple):
    theta: Array
    direct: Array  # δ Z
    # For each spell:
    first: Array
    change: Array  # in the dose
    B_before: Array


class _Slot(NamedTuple):
    number: Array
    start: Array
    stop: Array


def _own_effects(
    theta: Array, data: CohortData, w: Array, dose: Array, direct: Array | float, is_lagged: bool
) -> Removed:
    """dG = dose · dB(t; θ₀ + θ'V) + δ Z dt, where δ is `direct`."""
    sets, Z = data.sets, jnp.asarray(data.Z)
    edges = jnp.concatenate([jnp.zeros(1), sets.times])

    def B(theta: Array, time: Array) -> Array:
        return effect_at_one(data.effect, theta, time, edges[-1])

    def over_spells(patient: _Patient, slot: _Slot, values: Array) -> Array:
        terms = [
            jnp.where(slot.number >= first, value, 0.0) for first, value in zip(patient.first, values, strict=True)
        ]
        return sum(terms[1:], terms[0])

    def exp_G(patient: _Patient, slot: _Slot) -> Array:
        time = slot.start if is_lagged else slot.stop
        since_change = patient.change * (B(patient.theta, time) - patient.B_before)
        return jnp.exp(over_spells(patient, slot, since_change) + patient.direct * time)

    def dG(patient: _Patient, slot: _Slot) -> Array:
        dB = B(patient.theta, slot.stop) - B(patient.theta, slot.start)
        return over_spells(patient, slot, patient.change) * dB + patient.direct * (slot.stop - slot.start)

    own = own_parameters(theta, data)
    B_before = jax.vmap(jax.vmap(B, (None, 0)))(own, edges[sets.first])
    patients = _Patient(own, Z * direct, jnp.asarray(sets.first), jnp.diff(dose, axis=1, prepend=0.0), B_before)
    slots = _Slot(jnp.arange(len(sets.times)), edges[:-1], edges[1:])
    case_weight, ones = _case_weight(data, w), jnp.ones(len(sets.times))
    weights, increment = (case_weight, sets.varying(exp_G, patients, slots)), sets.varying(dG, patients, slots)
    return Removed(weights, (*weights, increment), ones, increment)
