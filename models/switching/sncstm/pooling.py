"""Pooling patients with the same arm and covariates, for whom the arm model need be computed only once."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from ...arrays import Array, Data, padded

# Summing by group has its own cost, which a smaller reduction does not repay.
_MOST_GROUPS_PER_PATIENT = 0.5


def pooled(control: Array, covariates: Array, L: Array) -> tuple[Data, Data]:
    """The arm model's data: what is shared, and what has a row for each patient."""
    group = control.astype(np.int64)
    for column in covariates.T:
        codes, values = pd.factorize(column)
        group = pd.factorize(group * len(values) + codes)[0]
    first = np.unique(group, return_index=True)[1]
    if len(first) > _MOST_GROUPS_PER_PATIENT * len(group):
        return {}, {"L": L}
    return {"L": padded(L[first]), "group_Z": padded(control[first] * 1.0)}, {"group": group}


def arm_model_rows(data: Data) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Z and L' for the arm model's rows, and the function that sums patients' values into those rows."""
    if "group" not in data:
        return data["Z"], data["L"].T, lambda values: values
    group, Z = data["group"].astype("int32"), data["group_Z"]
    return Z, data["L"].T, lambda values: jax.ops.segment_sum(values, group, len(Z), mode="promise_in_bounds")
