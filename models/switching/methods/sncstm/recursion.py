"""Ying and Tchetgen Tchetgen's recursion for B(t), and the starts that it gives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid as expit

import eqsolve as eq

from ....arrays import AnyArray, Array, Floats, Shared, one_device, record
from ....data.covariates.design import basis
from ....survival.risk_sets import layout
from ....survival.risk_sets.sets import RiskSets, by_pool
from ...core.observed_follow_up import ObservedFollowUp
from .cohort_data import EffectFunction, effect_at, effect_index, on_control
from .effects import Effect, constant, for_compiling

_SMALLEST_DENOMINATOR = 0.01  # as in the R package ivsacim


@record
class RecursionData:
    sets: RiskSets
    Z: AnyArray
    L: AnyArray
    at_risk: Shared[AnyArray]  # held fixed in the variance
    smallest: Shared[float]
    at: Shared[AnyArray | None] = None


class Recursion(NamedTuple):
    dB: Array
    beta: Array
    contrast: Array  # the denominator, as a share of what it would be if nobody had switched
    separated: Array | bool


def centred_arm(data: RecursionData, w: Array) -> tuple[Array, Array | bool]:
    """Z − Ê(Z | L), and whether that model is separated."""
    Z, L = jnp.asarray(data.Z), data.L.T
    if len(L) == 1:
        return Z - eq.fitted(w @ Z / w.sum()), False

    def arm_score(gamma: Array) -> Array:
        return (w * (Z - expit(gamma @ L))) @ L.T

    gamma = eq.root(arm_score, jnp.zeros(len(L)), singular="limit", full_output=True, name="arm model")
    return Z - expit(gamma.value @ L), gamma.dropped.any()


def recursion(data: RecursionData, w: Array) -> Recursion:
    """dB_j = Σ Zc exp(G) dN / Σ Zc exp(G) Y D, with G = Σ_{l<j} D dB; and its weighted mean slope β."""
    Zc, separated = centred_arm(data, w)
    sets, first_weights, Z = by_pool(data.sets, jnp.stack([w * Zc, w * Zc**2], axis=1), data.Z)
    processes, (wZc, wZc2) = sets.processes(1.0, on_control(sets, Z)), first_weights.T

    def step(exp_G: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        dN, Y, YD = processes(j)
        denominator = (wZc * exp_G) @ YD
        dB = sets.ratio((wZc * exp_G) @ dN, jnp.where(jnp.abs(denominator) >= data.smallest, denominator, 0.0))
        contrast = denominator / jnp.maximum((wZc2 * exp_G) @ Y, data.smallest)
        return exp_G * jnp.where(YD > 0, jnp.exp(dB), 1.0), (dB, contrast)

    dB, contrast = sets.scan(step, jnp.ones_like(wZc))
    return Recursion(dB, dB @ data.at_risk / (data.at_risk @ sets.widths), contrast, separated)


def recursion_data(follow_up: ObservedFollowUp, columns: Floats | None) -> RecursionData:
    """`columns` are the arm model's covariates."""
    weights, own = follow_up.weights, follow_up.own
    L = np.ones((len(weights), 1)) if columns is None else basis(columns)
    smallest = _SMALLEST_DENOMINATOR * weights[weights > 0].mean()
    history = np.column_stack([follow_up.control, follow_up.event, follow_up.time, follow_up.switches])
    sets = follow_up.risk_sets(alike=history, is_tight=False)
    at_risk = layout.by_slot(sets, follow_up.at_risk(follow_up.event_times, weights), fill=0.0)
    return RecursionData(sets=sets, Z=follow_up.control[own] * 1.0, L=L[own], at_risk=at_risk, smallest=smallest)


@record
class Increments:
    dB: AnyArray
    times: AnyArray
    effect: Shared[EffectFunction]


@eq.total
def projection_equation(theta: Array, data: Increments, w: Array) -> Array:
    """Weighted least squares of the recursion's increments on the effect's; the units are the event times."""
    steps = jnp.diff(effect_at(data.effect, theta, data.times), prepend=0.0)
    return (w * (data.dB - steps)) @ effect_index(data.effect, theta, data.times)


def start_from_recursion(follow_up: ObservedFollowUp, columns: Floats | None, effect: Effect) -> Floats:
    """The parameters of `effect` nearest to the recursion. For a constant effect, its β."""
    data = recursion_data(follow_up, columns)
    found = eq.evaluate(recursion, data, pad=True, **follow_up.sampling)
    if not np.isfinite(found.beta):
        raise eq.NonFiniteError(
            "The recursion overflows, since the arms no longer differ in treatment, so the one-step estimate has no "
            "start. Use the root, or an earlier horizon."
        )
    if effect.function is constant:
        return found.beta
    steps = Increments(found.dB, data.sets.times, for_compiling(effect.function))
    return eq.solve(
        projection_equation, steps, effect.start, weights=data.at_risk, device=one_device(follow_up.device)
    ).params
