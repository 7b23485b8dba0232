"""The doubly robust estimating equation of Michiels, Vandebosch and Vansteelandt.

One patient's estimating function, in the paper's notation, is

    U(β) = ∫ {Z − Ê(Z | T(0) ≥ t, L)} · exp{β ∫₀ᵗ D(s) ds} · {dN(t) − Y(t) β D(t) dt − Y(t) λ(t | Z = 0, L) dt}.

Z is 1 in the control arm, and D(t) is 1 while the patient takes control treatment. Y(t) is 1 while the patient is at
risk, dN(t) marks the death, and L holds the baseline covariates.

- The middle factor removes the effect: with these weights, those at risk are as if nobody had taken control treatment.
- The first factor is the arm, less its weighted logistic regression on L. At the true β the arm then says nothing more
  about death.
- The last factor has three terms: the deaths **observed**, those **from treatment**, and those **expected** anyway,
  under a model for the hazard.

The expected deaths cancel if that hazard is linear in L, as Aalen's is, because the logistic regression's own equation
makes Σ weight · (Z − Ê) · L zero at every time. Such a hazard is therefore not fitted.

Our additions put any B(t) in the place of βt, weight the times, and give each modifier of the effect an equation.
They also put Σ β_k D_k(t) in the place of β D(t), with an equation for each instrument.
"""

import jax.numpy as jnp
from jax.nn import sigmoid as expit

import eqsolve as eq

from ....arrays import Array
from .terms.cohort_data import (
    ArmAndCovariates,
    ArmModels,
    CohortData,
    first_arm_models,
    guess_from,
    keep_for_next,
    modifiers_by_spell,
    search_range,
    sum_over_time,
)
from .terms.hazards import expected_events
from .terms.removal import remove_effect


@eq.total(pad=True, carry=first_arm_models, reach=search_range)
def sncstm_equation(theta: Array, data: dict[str, CohortData], w: Array, last: ArmModels) -> tuple[Array, ArmModels]:
    """Return the sum of U over the patients, with the case weights w."""
    trial = data["sncstm"]
    sets = trial.sets
    patients = ArmAndCovariates(Z=trial.Z, L=jnp.asarray(trial.L))

    # w · exp{β ∫ D}, and the same times D.
    removed = remove_effect(theta, trial, w)

    # Z − Ê(Z | T(0) ≥ t, L), from a regression at each event time.
    def residual(predictor: Array, Z: Array, dN: Array) -> Array:
        return Z - expit(predictor)

    arm = sets.regress(
        residual, patients.L, patients.Z, 1.0, *removed.weights, start=guess_from(last), name="arm model"
    )
    centred_arm = sets.varying(lambda patient, gamma: patient.Z - expit(patient.L @ gamma), patients, arm.value)

    # The three terms at each event time. Without modifiers or instruments V is 1, and `removed.scale` is β dt.
    V = modifiers_by_spell(trial)
    observed = sets.at_events(V, *removed.weights, centred_arm).T
    from_treatment = sets.at_risk(V, *removed.exposed, centred_arm).T * removed.scale
    expected = expected_events(theta, trial, w, removed, centred_arm)

    U = sum_over_time(observed - from_treatment - expected, theta, trial)
    if trial.penalty is not None:  # smoothing.py explains it
        U = trial.penalty.mix @ U - w.sum() * trial.penalty.matrix @ theta
    return U, keep_for_next(arm, trial)
