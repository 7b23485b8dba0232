"""What helps the searches on the SNCSTM's equation, and changes none of its values."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array
from ...core.analysis import within_reason
from .cohort_data import CohortData
from .effects import is_built_in

# At each event time, the arm model's coefficients as "gamma", and as "limit" whether they were taken in the limit.
ArmModels: TypeAlias = dict[str, AnyArray]


def first_arm_models(data: dict[str, CohortData]) -> ArmModels:
    trial = data["sncstm"]
    assert trial.L is not None
    slots = len(trial.sets.times)
    return {"gamma": np.zeros((slots, trial.L.shape[1])), "limit": np.zeros(slots, bool)}


def guess_from(last: ArmModels) -> Array:
    """Each regression starts where it last ended, unless that was a limit, which lies too far out."""
    return jnp.where(last["limit"][:, None], 0.0, last["gamma"])


def keep_for_next(arm: eq.Root, trial: CohortData) -> ArmModels:
    """Columns that only pad the design are always dropped, and do not make a limit."""
    return {"gamma": arm.value, "limit": (arm.dropped & trial.in_use).any(axis=1)}


def search_range(data: dict[str, CohortData], se: float) -> float:
    """The parameters of a user's effect have no known scale but their standard errors."""
    trial = data["sncstm"]
    return within_reason(float(trial.sets.times.max()), se) if is_built_in(trial.effect) else 16 * se
