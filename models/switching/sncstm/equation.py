"""The doubly robust estimating equation of Michiels, Vandebosch and Vansteelandt."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid as expit

import eqsolve as eq

from ...arrays import AnyArray, Array
from .cohort import CohortData, effect_index, remove_effect
from .hazards import expected_events


def no_arm_models(data: dict[str, CohortData]) -> dict[str, AnyArray]:
    """The first carry: at each event time the arm model's coefficients, and whether it was taken in the limit."""
    size, L = len(data["sncstm"].sets.times), data["sncstm"].L
    assert L is not None
    return {"gamma": np.zeros((size, L.shape[1])), "limit": np.zeros(size, bool)}


class Baseline(NamedTuple):
    Z: AnyArray
    L: AnyArray


@eq.total(pad=True, carry=no_arm_models)
def sncstm_equation(
    theta: Array, data: dict[str, CohortData], w: Array, last: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """U = Σ_i w_i Σ_j (Z_i − expit(γ_j'L_i)) Y_ij exp(∫ D_i dB) (dN_ij − D_ij dB_j − dΛ_j(L_i))."""
    trial = data["sncstm"]
    sets, Z, L = trial.sets, trial.Z, jnp.asarray(trial.L)
    weight, weight_D, dB = remove_effect(theta, trial, w)  # w exp(∫ D dB), and that times D

    # Ê(Z | T(0) ≥ t, L) is a weighted logistic regression at each event time. A limit is no place to start from.
    guess = jnp.where(last["limit"][:, None], 0.0, last["gamma"])
    arm = sets.regress(lambda eta, Z, dN: Z - expit(eta), L, Z, 1.0, weight, start=guess, name="arm model")
    centred = sets.varying(lambda patient, gamma: patient.Z - expit(patient.L @ gamma), Baseline(Z, L), arm.value)

    observed = sets.at_events(1.0, weight, centred)
    from_treatment = sets.at_risk(1.0, weight_D, centred) * dB
    from_hazard = expected_events(theta, trial, w, centred)
    U = (observed - from_treatment - from_hazard) @ effect_index(trial.effect, theta, sets.times)

    in_use = L.any(axis=0)  # the others are padding
    return U, {"gamma": arm.value, "limit": (arm.dropped & in_use).any(axis=1)}
