"""Who dropped out, and what may predict it over time."""

import numpy as np

from ...arrays import Flags, Floats
from ...data.covariates.design import Covariates
from .observed_follow_up import ObservedFollowUp
from .split_rows import split_rows


def dropped_out(follow_up: ObservedFollowUp) -> Flags:
    """Censored before the patient's cut-off and the horizon. Without a cut-off column, before the horizon."""
    cut_off = follow_up.trial.cut_off
    end = follow_up.horizon if cut_off is None else np.minimum(cut_off, follow_up.horizon)
    return ~follow_up.event & (follow_up.time < np.minimum(end, follow_up.time.max())) & (follow_up.weights > 0)


class DropoutRows:
    """Follow-up on the grid of dropout times, with a new row wherever a predictor changes.

    Row r is at risk in the slots first[r] ≤ k < last[r]. Every patient has a row, which may be empty.
    """

    def __init__(self, follow_up: ObservedFollowUp, confounders: Covariates) -> None:
        trial, self.left = follow_up.trial, dropped_out(follow_up)
        self.grid = grid = np.unique(follow_up.time[self.left])
        self.exit = np.searchsorted(grid, follow_up.time, "right")
        onsets = {"progression": trial.progression, "switched": follow_up.switches[:, 0]}
        since = {name: np.searchsorted(grid, times) for name, times in onsets.items() if times is not None}
        rows = split_rows(trial, grid, self.exit, since.values(), confounders)
        self.patient, self.first, self.last = rows.patient, rows.first, rows.last
        self.event = rows.final & self.left[rows.patient]
        self.names = [*since, *rows.names]
        reached = [rows.first >= slot[rows.patient] for slot in since.values()]
        self.x: Floats = np.column_stack([*reached, rows.confounders])
