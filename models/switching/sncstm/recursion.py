"""Ying and Tchetgen Tchetgen's recursion for B(t), and the starts that it gives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid as expit

import eqsolve as eq

from ...arrays import Array, Data, padded
from ...data.design import Covariates
from ..follow_up import FollowUp
from .cohort import Patients, effect_at, effect_index
from .effects import Effect, constant

_SMALLEST_DENOMINATOR = 0.01  # as in the R package ivsacim


class Recursion(NamedTuple):
    dB: Array
    beta: Array
    contrast: Array  # the denominator, as a share of what it would be if nobody had switched
    separated: Array


def centred_arm(data: Data, w: Array) -> tuple[Array, Array]:
    """Z − Ê(Z | L), and whether that model is separated."""
    Z, L = data["Z"], data["L"].T
    if len(L) == 1:
        return Z - eq.fitted(w @ Z / w.sum()), False

    def arm_score(gamma: Array) -> Array:
        return L @ (w * (Z - expit(gamma @ L)))

    gamma = eq.root(arm_score, jnp.zeros(len(L)), singular="limit", full_output=True, name="arm model")
    return Z - expit(gamma.value @ L), gamma.dropped.any()


def recursion(data: Data, w: Array) -> Recursion:
    """dB_j = Σ Zc exp(G) dN / Σ Zc exp(G) Y D, with G = Σ_{l<j} D dB; and its weighted mean slope β."""
    patients, (Zc, separated) = Patients(data), centred_arm(data, w)

    def step(G: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        Y, dN, D = patients.observed(j)
        weight = w * Zc * jnp.exp(G) * Y
        denominator = weight @ D
        usable = jnp.abs(denominator) >= data["smallest"]
        dB = jnp.where(usable, weight @ dN / jnp.where(usable, denominator, 1.0), 0.0)
        return G + Y * D * dB, (dB, denominator / jnp.maximum(weight @ Zc, data["smallest"]))

    dB, contrast = eq.sweep(step, jnp.zeros_like(w), jnp.arange(len(patients.times)), width=len(w))
    return Recursion(dB, data["at_risk"] @ dB / (data["at_risk"] @ patients.widths), contrast, separated)


def recursion_data(follow_up: FollowUp, covariates: Covariates) -> Data:
    weights = follow_up.weights
    at_risk = padded(follow_up.at_risk(follow_up.event_times, weights), 0.0)
    shared = {"at_risk": at_risk, "smallest": _SMALLEST_DENOMINATOR * weights[weights > 0].mean()}
    return follow_up.data(shared, L=follow_up.basis(covariates))


@eq.total
def projection_equation(theta: Array, data: Data, w: Array) -> Array:
    """Weighted least squares of the recursion's increments on the effect's; the units are the event times."""
    steps = jnp.diff(effect_at(data["effect"], theta, data["times"]), prepend=0.0)
    return (w * (data["dB"] - steps)) @ effect_index(data["effect"], theta, data["times"])


def start_from_recursion(follow_up: FollowUp, covariates: Covariates, effect: Effect) -> Array:
    """The parameters of `effect` nearest to the recursion. For a constant effect, its β."""
    data = recursion_data(follow_up, covariates)
    found = eq.evaluate(recursion, data, pad=True, **follow_up.sampling)
    if not np.isfinite(found.beta):
        raise eq.NonFiniteError(
            "The recursion overflows, since the arms no longer differ in treatment, so the one-step estimate has no "
            "start. Use the root, or an earlier horizon."
        )
    if effect.function is constant:
        return found.beta
    steps = {"dB": found.dB, "times": data["times"].value, "effect": eq.Shared(effect.function)}
    return eq.solve(projection_equation, steps, effect.start, weights=data["at_risk"].value).params
