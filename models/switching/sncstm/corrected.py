"""Corrected curves: each arm's own deaths, with the hazard that its switches took away put back. Our own addition.

    dH = (Z − D) dB        the hazard that the switch took away
    W = Y exp(−H)          with H up to the previous event time
    S(t) = Π {1 − Σ W (dN + dH) / Σ W}

The sums are over one arm. Without switches dH is 0, and this is Kaplan and Meier's curve.
"""

import dataclasses

import jax.numpy as jnp

import eqsolve as eq

from ...arrays import Array, record
from ...survival.curves import ALL_DIE, product_of_steps
from ..arm_curves import ArmCurves, Readings, read_off
from .cohort_data import CohortData, Departure
from .removal import remove_switches
from .statistics import Statistics


@record
class CorrectedData:
    cohort: CohortData
    readings: Readings


def corrected_survival(theta: Array, data: CorrectedData, w: Array) -> tuple[Array, Array]:
    """The readings; and each arm's whole curve, after 0, 1, 2, ... event times."""
    sets, Z = data.cohort.sets, data.cohort.Z
    arms = jnp.broadcast_to(jnp.stack([Z, 1 - Z], axis=1)[:, None], (*sets.event.shape, 2))
    unswitched = remove_switches(theta, data.cohort, w)
    at_risk = sets.at_risk(arms, *unswitched.weights)
    observed = sets.ratio(sets.at_events(arms, *unswitched.weights), at_risk)
    taken_away = -sets.ratio(sets.at_risk(arms, *unswitched.exposed), at_risk)
    curves = product_of_steps(jnp.where(observed > ALL_DIE, 1.0, observed + taken_away))
    return read_off(curves, sets.times, data.readings), curves


def corrected_curves(statistics: Statistics) -> ArmCurves:
    model = statistics.model
    # With a departure, even one that is none, every gain shares one program.
    cohort = dataclasses.replace(model.cohort, departure=model.departure or Departure.of(1.0, 0.0))

    def read(readings: Readings, correction: str | None) -> eq.Estimates:
        data = CorrectedData(cohort, readings)
        return statistics.of(corrected_survival, data, has_aux=True, correction=correction)

    return ArmCurves(model.follow_up, read)
