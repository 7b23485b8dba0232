"""Who dropped out, and what may predict it over time."""

import numpy as np

from ...arrays import Flags, Floats
from ...data.covariates.design import Covariates
from .observed_follow_up import ObservedFollowUp
from .split_rows import split_rows


def dropped_out(follow_up: ObservedFollowUp) -> Flags:
    """Mark the patients who were censored before the horizon, and before their own cut-off if the trial has those."""
    cut_off = follow_up.trial.cut_off
    end = follow_up.horizon if cut_off is None else np.minimum(cut_off, follow_up.horizon)
    is_early = follow_up.time < np.minimum(end, follow_up.time.max())
    return ~follow_up.event & is_early & (follow_up.weights > 0)


class DropoutRows:
    """Follow-up on the grid of dropout times, with a new row wherever a predictor changes.

    Attributes:
        left: Whether each patient dropped out.
        grid: The times of dropout, at which the slots end.
        exit: For each patient, the slot after the last at risk.
        patient: Each row's patient. Every patient has a row, which may be empty.
        first: Each row's first slot.
        last: The slot after each row's last.
        event: Whether the row ends in dropout.
        names: The predictors' names: progression if the trial has it, having switched, and any confounders.
        x: Their values, as (rows, predictors).
    """

    def __init__(self, follow_up: ObservedFollowUp, confounders: Covariates) -> None:
        trial = follow_up.trial
        self.left = dropped_out(follow_up)
        self.grid = np.unique(follow_up.time[self.left])
        self.exit = np.searchsorted(self.grid, follow_up.time, "right")
        onset_times = {"progression": trial.progression, "switched": follow_up.switches[:, 0]}
        onsets = {name: np.searchsorted(self.grid, times) for name, times in onset_times.items() if times is not None}
        rows = split_rows(trial, self.grid, self.exit, onsets.values(), confounders)
        self.patient = rows.patient
        self.first = rows.first
        self.last = rows.last
        self.event = rows.final & self.left[rows.patient]
        self.names = [*onsets, *rows.names]
        reached = [rows.first >= slot[rows.patient] for slot in onsets.values()]
        self.x: Floats = np.column_stack([*reached, rows.confounders])
