"""Follow-up on a grid, with a new row wherever a predictor changes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...data.analysed_trial import time_varying
from ...data.covariates.design import Covariates
from ...data.times.ties import snap
from ...data.trial import Trial


class SplitRows(NamedTuple):
    """Row r is at risk in the slots first[r] ≤ k < last[r]. Every patient has a row, which may be empty."""

    patient: Ints
    first: Ints
    last: Ints
    final: Flags  # the patient's last row
    confounders: Floats
    names: list[str]  # of the confounders' columns


def split_rows(trial: Trial, grid: Floats, exit: Ints, onsets: Iterable[Ints], confounders: Covariates) -> SplitRows:
    """`exit` and each of `onsets` have a slot for each patient."""
    # A row's key is its patient and its first slot in one number, so that sorting orders both.
    span = len(grid) + 1
    entry = np.arange(trial.n) * span
    keys: list[Ints] = [entry, *(entry + slot for slot in onsets)]
    if confounders:
        history = time_varying(trial, confounders)
        slot = np.where(history.start <= 0, 0, np.searchsorted(grid, snap(history.start, grid), "right"))
        keys.append(history.patient * span + slot)
    key = np.unique(np.concatenate(keys))
    key = key[key % span < np.maximum(exit[key // span], 1)]
    patient, first = key // span, key % span
    final = np.diff(patient, append=-1) != 0
    last = np.where(final, exit[patient], np.roll(first, -1))
    if not confounders:
        return SplitRows(patient, first, last, final, np.empty((len(key), 0)), [])
    values = history.design.matrix[np.searchsorted(keys[-1], key, "right") - 1]
    return SplitRows(patient, first, last, final, values, history.design.names)
