"""Split follow-up on a grid of times, with a new row wherever a predictor changes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...data.analysed_trial import time_varying
from ...data.covariates.design import Covariates
from ...data.times.ties import snap
from ...data.trial import Trial


class SplitRows(NamedTuple):
    """Rows of follow-up, sorted by patient and time. Every patient has a row, which may be empty.

    Attributes:
        patient: Each row's patient.
        first: Each row's first slot. Slot k ends at time k of the grid.
        last: The slot after each row's last.
        final: Whether the row is its patient's last.
        confounders: The confounders' values, as (rows, columns).
        names: The names of those columns.
    """

    patient: Ints
    first: Ints
    last: Ints
    final: Flags
    confounders: Floats
    names: list[str]


def split_rows(
    trial: Trial, grid: Floats, exit: Ints, onsets: Iterable[Ints], confounders: Covariates, *, snapped: bool = True
) -> SplitRows:
    """Start a new row at each onset, and in the first slot after each change of a confounder.

    Args:
        trial: The trial.
        grid: The times at which the slots end.
        exit: For each patient, the slot after the last at risk.
        onsets: For each kind of onset, such as progression, each patient's first slot with it.
        confounders: Columns of the trial's long table.
        snapped: Move a confounder's change to a time of the grid that it equals but for rounding.
    """
    # A row's key is its patient and its first slot in one number, so that sorting orders both.
    span = len(grid) + 1
    entry = np.arange(trial.n) * span
    keys: list[Ints] = [entry, *(entry + slot for slot in onsets)]
    if confounders:
        history = time_varying(trial, confounders)
        changed_at = snap(history.start, grid) if snapped else history.start
        slot = np.where(history.start <= 0, 0, np.searchsorted(grid, changed_at, "right"))
        changes = history.patient * span + slot
        keys.append(changes)
    key = np.unique(np.concatenate(keys))
    key = key[key % span < np.maximum(exit[key // span], 1)]
    patient, first = np.divmod(key, span)
    final = np.diff(patient, append=-1) != 0
    last = np.where(final, exit[patient], np.roll(first, -1))
    if not confounders:
        return SplitRows(patient, first, last, final, confounders=np.empty((len(key), 0)), names=[])
    latest = np.searchsorted(changes, key, "right") - 1
    return SplitRows(patient, first, last, final, confounders=history.design.matrix[latest], names=history.design.names)
