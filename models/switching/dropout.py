"""Who dropped out, and what may predict it over time."""

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..data.clock import snap
from ..data.design import Covariates
from ..data.selection import time_varying
from .follow_up import FollowUp


def dropped_out(follow_up: FollowUp) -> Flags:
    """Censored before the patient's cut-off and the horizon. Without a cut-off column, before the horizon."""
    cut_off = follow_up.trial.cut_off
    end = follow_up.horizon if cut_off is None else np.minimum(cut_off, follow_up.horizon)
    return ~follow_up.event & (follow_up.time < np.minimum(end, follow_up.time.max())) & (follow_up.weights > 0)


class DropoutRows:
    """Follow-up on the grid of dropout times, with a new row wherever a predictor changes.

    Row r is at risk in the slots first[r] ≤ k < last[r]. Every patient has a row, which may be empty.
    """

    def __init__(self, follow_up: FollowUp, confounders: Covariates) -> None:
        trial, self.left = follow_up.trial, dropped_out(follow_up)
        self.grid = grid = np.unique(follow_up.time[self.left])
        self.exit = np.searchsorted(grid, follow_up.time, "right")
        onsets = {"progression": trial.progression, "switched": follow_up.switches[:, 0]}
        since = {name: np.searchsorted(grid, times) for name, times in onsets.items() if times is not None}
        # A row's key is its patient and its first slot in one number, so that sorting orders both.
        span = len(grid) + 1
        keys: list[Ints] = [np.arange(trial.n) * span]
        keys += [keys[0] + slot for slot in since.values()]
        if confounders:
            history = time_varying(trial, confounders)
            slot = np.where(history.start <= 0, 0, np.searchsorted(grid, snap(history.start, grid), "right"))
            keys.append(history.patient * span + slot)
        key = np.unique(np.concatenate(keys))
        key = key[key % span < np.maximum(self.exit[key // span], 1)]
        self.patient, self.first = key // span, key % span
        final = np.diff(self.patient, append=-1) != 0
        self.last = np.where(final, self.exit[self.patient], np.roll(self.first, -1))
        self.event = final & self.left[self.patient]
        self.names = list(since)
        self.x: Floats = np.column_stack([self.first >= slot[self.patient] for slot in since.values()]) * 1.0
        if confounders:
            self.x = np.hstack([self.x, history.design.matrix[np.searchsorted(keys[-1], key, "right") - 1]])
            self.names += history.design.names
