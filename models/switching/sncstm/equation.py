"""The doubly robust estimating equation of Michiels, Vandebosch and Vansteelandt."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid as expit

import eqsolve as eq

from ...arrays import Array, Data
from .cohort import Cohort, effect_index
from .hazards import fit_hazard
from .pooling import arm_model_rows


def no_arm_models(data: Data) -> Data:
    """The first carry: at each event time the arm model's coefficients, and whether it was taken in the limit."""
    size = len(data["times"])
    return {"gamma": np.zeros((size, data["L"].shape[1])), "limit": np.zeros(size, bool)}


@eq.total(pad=True, carry=no_arm_models)
def sncstm_equation(theta: Array, data: Data, w: Array, last: Data) -> tuple[Array, Data]:
    """U = Σ_i w_i Σ_j (Z_i − expit(γ_j'L_i)) Y_ij exp(∫ D_i dB) (dN_ij − D_ij dB_j − dΛ_j(L_i))."""
    cohort, (Z, L, pool) = Cohort(theta, data, w), arm_model_rows(data)
    idle = ~L.any(axis=1)  # columns of padding, whose coefficients are held at 0
    hazard = fit_hazard(data["hazard"], cohort)

    def at_event_time(state: Any, step: tuple[Array, Array]) -> tuple[Any, Any]:
        j, guess = step
        weight, response = cohort.at(j)  # w Y exp(∫ D dB), and dN − D dB
        state, dLambda = hazard.step(state, j)
        at_risk = pool(weight)

        def arm_score(gamma: Array) -> Array:  # Ê(Z | T(0) ≥ t, L) is a weighted logistic regression
            return (at_risk * (Z - expit(gamma @ L))) @ L.T - idle * gamma

        gamma = eq.root(arm_score, guess, singular="limit", full_output=True, name="arm model")
        U = (Z - expit(gamma.value @ L)) @ pool(weight * (response - eq.fitted(dLambda)))
        return state, (U, {"gamma": gamma.value, "limit": gamma.dropped.any()})

    guesses = jnp.where(last["limit"][:, None], 0.0, last["gamma"])  # a limit is no place to start from
    U, arm_models = eq.sweep(at_event_time, hazard.state, (jnp.arange(len(guesses)), guesses), width=len(w))
    return U @ effect_index(data["effect"], theta, data["times"]), arm_models
