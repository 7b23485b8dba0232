"""The weights exp(G) that remove the effect of control treatment, where G is the hazard that it has added so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...arrays import Array
from ...survival.weights import Separable, Varying, Weight
from .cohort_data import CohortData, effect_at, effect_at_one, on_control, own_parameters
from .dropout_weights import dropout_weights


class Removed(NamedTuple):
    weights: tuple[Weight, ...]  # their product is w exp(G), times any dropout weight
    exposed: tuple[Weight, ...]  # the same times dG / scale
    scale: Array  # for each slot
    increment: Varying | None = None  # dG, where it is not D times the scale


def remove_effect(theta: Array, data: CohortData, w: Array) -> Removed:
    is_shared = data.departure is None and data.V is None
    removed = _shared_effect(theta, data, w) if is_shared else _own_effects(theta, data, w)
    if data.dropout is None:
        return removed
    staying = dropout_weights(data.dropout, data.Z, w)
    return removed._replace(weights=(*removed.weights, staying), exposed=(*removed.exposed, staying))


def _shared_effect(theta: Array, data: CohortData, w: Array) -> Removed:
    """dG = D dB. Within a spell, exp(G) is a constant times exp(B(t)) on control treatment, and a constant off it."""
    sets, D = data.sets, on_control(data.sets, data.Z)
    B = effect_at(data.effect, theta, jnp.concatenate([jnp.zeros(1), sets.times]))
    offsets = [jnp.zeros_like(w)]
    for k in range(1, D.shape[1]):
        offsets.append(offsets[-1] + (D[:, k - 1] - D[:, k]) * B[sets.first[:, k]])
    constant = w[:, None] * jnp.exp(jnp.stack(offsets, axis=1))
    by_spell = constant[..., None] * jnp.stack([1 - D, D], axis=2)
    by_time = jnp.stack([jnp.ones_like(B[1:]), jnp.exp(B[1:])], axis=1)
    return Removed((Separable(by_spell, by_time),), (Separable(by_spell[..., 1:], by_time[:, 1:]),), jnp.diff(B))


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


def _own_effects(theta: Array, data: CohortData, w: Array) -> Removed:
    """dG = dose · dB(t; θ₀ + θ'V) + δ Z dt. The dose is D, or 1 − gain for a control patient who has switched."""
    sets, Z, D = data.sets, jnp.asarray(data.Z), on_control(data.sets, data.Z)
    gain, direct = (data.departure.switcher_gain, data.departure.direct_effect) if data.departure else (1.0, 0.0)
    dose = D + (1 - gain) * (1 - D) * Z[:, None]
    edges = jnp.concatenate([jnp.zeros(1), sets.times])

    def B(theta: Array, time: Array) -> Array:
        return effect_at_one(data.effect, theta, time, edges[-1])

    def over_spells(patient: _Patient, slot: _Slot, values: Array) -> Array:
        terms = [
            jnp.where(slot.number >= first, value, 0.0) for first, value in zip(patient.first, values, strict=True)
        ]
        return sum(terms[1:], terms[0])

    def exp_G(patient: _Patient, slot: _Slot) -> Array:
        since_change = patient.change * (B(patient.theta, slot.stop) - patient.B_before)
        return jnp.exp(over_spells(patient, slot, since_change) + patient.direct * slot.stop)

    def dG(patient: _Patient, slot: _Slot) -> Array:
        dB = B(patient.theta, slot.stop) - B(patient.theta, slot.start)
        return over_spells(patient, slot, patient.change) * dB + patient.direct * (slot.stop - slot.start)

    own = own_parameters(theta, data)
    B_before = jax.vmap(jax.vmap(B, (None, 0)))(own, edges[sets.first])
    patients = _Patient(own, Z * direct, jnp.asarray(sets.first), jnp.diff(dose, axis=1, prepend=0.0), B_before)
    slots = _Slot(jnp.arange(len(sets.times)), edges[:-1], edges[1:])
    ones = jnp.ones(len(sets.times))
    case_weight = Separable(jnp.broadcast_to(w[:, None, None], (*D.shape, 1)), ones[:, None])
    weights, increment = (case_weight, sets.varying(exp_G, patients, slots)), sets.varying(dG, patients, slots)
    return Removed(weights, (*weights, increment), ones, increment)
