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
from .terms.cohort_data import on_control
from .terms.effects import Effect, EffectFunction, constant, effect_at, effect_index, for_compiling

_SMALLEST_DENOMINATOR = 0.01  # as in the R package ivsacim


@record
class RecursionData:
    """The trial, as the recursion takes it.

    Attributes:
        sets: The risk sets, with a spell between each two switches.
        Z: 1 for the control arm.
        L: The arm model's design.
        at_risk: The weight at risk in each slot, which is held fixed in the variance.
        smallest: The size of denominator below which a step is 0.
        at: The slots at which B(t) is wanted, padded.
    """

    sets: RiskSets
    Z: AnyArray
    L: AnyArray
    at_risk: Shared[AnyArray]
    smallest: Shared[float]
    at: Shared[AnyArray | None] = None


class Recursion(NamedTuple):
    """What the recursion finds.

    Attributes:
        dB: The step of B(t) in each slot.
        beta: Its mean slope, weighted by those at risk.
        contrast: Each step's denominator, as a share of what it would be if nobody had switched.
        separated: Whether the covariates predict some patients' arm perfectly.
    """

    dB: Array
    beta: Array
    contrast: Array
    separated: Array | bool


def centred_arm(data: RecursionData, w: Array) -> tuple[Array, Array | bool]:
    """Return Z − Ê(Z | L), and whether that model is separated."""
    Z = jnp.asarray(data.Z)
    L = data.L.T
    if len(L) == 1:
        return Z - eq.fitted(w @ Z / w.sum()), False

    def arm_score(gamma: Array) -> Array:
        return (w * (Z - expit(gamma @ L))) @ L.T

    gamma = eq.root(arm_score, jnp.zeros(len(L)), singular="limit", full_output=True, name="arm model")
    return Z - expit(gamma.value @ L), gamma.dropped.any()


def recursion(data: RecursionData, w: Array) -> Recursion:
    """Return dB_j = Σ Zc exp(G) dN / Σ Zc exp(G) Y D, with G = Σ_{l<j} D dB; and its weighted mean slope β."""
    Zc, separated = centred_arm(data, w)
    sets, first_weights, Z = by_pool(data.sets, jnp.stack([w * Zc, w * Zc**2], axis=1), data.Z)
    processes = sets.processes(1.0, on_control(sets, Z))
    wZc, wZc2 = first_weights.T

    def step(exp_G: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        dN, Y, YD = processes(j)
        denominator = (wZc * exp_G) @ YD
        numerator = (wZc * exp_G) @ dN
        dB = sets.ratio(numerator, jnp.where(jnp.abs(denominator) >= data.smallest, denominator, 0.0))
        contrast = denominator / jnp.maximum((wZc2 * exp_G) @ Y, data.smallest)
        return exp_G * jnp.where(YD > 0, jnp.exp(dB), 1.0), (dB, contrast)

    dB, contrast = sets.scan(step, jnp.ones_like(wZc))
    beta = dB @ data.at_risk / (data.at_risk @ sets.widths)
    return Recursion(dB=dB, beta=beta, contrast=contrast, separated=separated)


def recursion_data(follow_up: ObservedFollowUp, columns: Floats | None) -> RecursionData:
    """Lay the trial out for the recursion. `columns` are the arm model's covariates."""
    weights = follow_up.weights
    own = follow_up.own
    L = np.ones((len(weights), 1)) if columns is None else basis(columns)
    smallest = _SMALLEST_DENOMINATOR * weights[weights > 0].mean()
    history = np.column_stack([follow_up.control, follow_up.event, follow_up.time, follow_up.switches])
    sets = follow_up.risk_sets(alike=history, is_tight=False)
    at_risk = layout.by_slot(sets, follow_up.at_risk(follow_up.event_times, weights), fill=0.0)
    return RecursionData(
        sets=sets, Z=follow_up.control[own].astype(float), L=L[own], at_risk=at_risk, smallest=smallest
    )


@record
class Increments:
    """The recursion's steps `dB` at the event `times`, and the `effect` that is fitted to them."""

    dB: AnyArray
    times: AnyArray
    effect: Shared[EffectFunction]


@eq.total
def projection_equation(theta: Array, data: Increments, w: Array) -> Array:
    """Fit the effect's increments to the recursion's by weighted least squares. The units are the event times."""
    steps = jnp.diff(effect_at(data.effect, theta, data.times), prepend=0.0)
    return (w * (data.dB - steps)) @ effect_index(data.effect, theta, data.times)


def start_from_recursion(follow_up: ObservedFollowUp, columns: Floats | None, effect: Effect) -> Floats:
    """Return the parameters of `effect` that are nearest to the recursion. For a constant effect that is its β."""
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
