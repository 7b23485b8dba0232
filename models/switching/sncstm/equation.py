"""The doubly robust estimating equation of Michiels, Vandebosch and Vansteelandt."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid as expit

import eqsolve as eq

from ...arrays import AnyArray, Array
from ..analysis import within_reason
from .cohort_data import CohortData, effect_index, typical_parameters
from .effects import is_built_in
from .hazards import expected_events
from .removal import remove_effect


def no_arm_models(data: dict[str, CohortData]) -> dict[str, AnyArray]:
    """The first carry: at each event time the arm model's coefficients, and whether it was taken in the limit."""
    size, L = len(data["sncstm"].sets.times), data["sncstm"].L
    assert L is not None
    return {"gamma": np.zeros((size, L.shape[1])), "limit": np.zeros(size, bool)}


class Baseline(NamedTuple):
    Z: AnyArray
    L: AnyArray


def search_range(data: dict[str, CohortData], se: float) -> float:
    trial = data["sncstm"]
    return within_reason(float(trial.sets.times.max()), se) if is_built_in(trial.effect) else 16 * se


@eq.total(pad=True, carry=no_arm_models, reach=search_range)
def sncstm_equation(
    theta: Array, data: dict[str, CohortData], w: Array, last: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """U = Σ_i w_i Σ_j q_j (1, V_i) (Z_i − expit(γ_j'L_i)) Y_ij exp(G_ij) (dN_ij − dG_ij − dΛ_j(L_i)).

    In the paper dG = D dB and q = 1, and there are no modifiers V.
    """
    trial = data["sncstm"]
    sets, Z, L = trial.sets, trial.Z, jnp.asarray(trial.L)
    removed = remove_effect(theta, trial, w)

    # Ê(Z | T(0) ≥ t, L) is a weighted logistic regression at each event time. A limit is no place to start from.
    guess = jnp.where(last["limit"][:, None], 0.0, last["gamma"])
    arm = sets.regress(lambda eta, Z, dN: Z - expit(eta), L, Z, 1.0, *removed.weights, start=guess, name="arm model")
    centred = sets.varying(lambda patient, gamma: patient.Z - expit(patient.L @ gamma), Baseline(Z, L), arm.value)

    V = 1.0 if trial.V is None else jnp.repeat(trial.V[:, None], sets.event.shape[1], axis=1)
    observed = sets.at_events(V, *removed.weights, centred).T
    from_treatment = sets.at_risk(V, *removed.exposed, centred).T * removed.scale
    terms = observed - from_treatment - expected_events(theta, trial, w, removed, centred)
    if trial.time_weights is not None:
        terms *= trial.time_weights
    U = (terms @ effect_index(trial.effect, typical_parameters(theta, trial), sets.times)).reshape(jnp.shape(theta))

    return U, {"gamma": arm.value, "limit": (arm.dropped & trial.in_use).any(axis=1)}
