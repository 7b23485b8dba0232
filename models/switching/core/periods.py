"""Follow-up in (start, stop] periods, at whose ends patients may switch, for the models of that decision."""

import dataclasses

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...data.analysed_trial import time_varying
from ...data.covariates.design import Covariates
from ...data.times.ties import snap
from .setting import Setting, spread_of
from .split_rows import split_rows

BEFORE_ZERO = -1e-300  # A row that starts here holds the instant 0.
_EQUAL_STEPS = 30


@dataclasses.dataclass(frozen=True, eq=False)
class Periods:
    """Rows of follow-up, sorted by patient and time.

    Attributes:
        patient: Each row's patient.
        start: When each row begins. A patient's first begins just before 0, so that it holds that instant.
        stop: When each row ends.
        confounders: The confounders' values, scaled and centred, as (rows, columns).
        switch: Whether the row ends in the patient's first switch.
        after: Whether it lies after that switch.
        last: Whether it is the patient's last.
    """

    patient: Ints
    start: Floats
    stop: Floats
    confounders: Floats
    switch: Flags
    after: Flags
    last: Flags

    @classmethod
    def of(cls, setting: Setting, confounders: Covariates, cuts: Floats | None = None) -> "Periods":
        """Cut follow-up at the switch, wherever a confounder changes, and at the times in each patient's row of `cuts`.

        By default those times are equal steps of the follow-up, unless there are confounders.
        """
        if cuts is None:
            cuts = np.empty((setting.n, 0)) if confounders else np.tile(_equal_steps(setting), (setting.n, 1))
        ends = np.column_stack([cuts, setting.switch, setting.time])
        times = np.unique(ends[ends <= setting.time[:, None]])
        if confounders:
            history = time_varying(setting.trial, confounders)
            is_within = (history.start > 0) & (history.start <= setting.time[history.patient])
            times = np.union1d(times, history.start[is_within])
        exit = np.searchsorted(times, setting.time, "right")
        onsets = np.searchsorted(times, ends.T, "right")
        # This grid has each change's own time. Snapping could move it to a cut that lies just before it on purpose.
        rows = split_rows(setting.trial, times, exit, onsets, confounders, snapped=False)
        stop = times[rows.last - 1]
        start = np.where(rows.first == 0, BEFORE_ZERO, np.roll(stop, 1))
        values = rows.confounders / spread_of(history.design.matrix) if confounders else rows.confounders
        switch = setting.switch[rows.patient]
        return cls(
            patient=rows.patient,
            start=start,
            stop=stop,
            confounders=values - values.mean(axis=0),
            switch=stop == switch,
            after=start >= switch,
            last=rows.final,
        )

    def subset(self, keep: Flags) -> "Periods":
        """Return the marked rows."""
        return Periods(*(values[keep] for values in vars(self).values()))

    @property
    def decisions(self) -> Flags:
        """Mark the rows that end in a decision: a switcher's up to the switch, and the others' except the last."""
        return self.switch | ~(self.after | self.last)


def _equal_steps(setting: Setting) -> Floats:
    """Return times that cut the follow-up equally. One that equals a recorded time but for rounding becomes that."""
    steps = setting.time.max() * np.arange(1, _EQUAL_STEPS) / _EQUAL_STEPS
    progression = np.zeros(0) if setting.progression is None else setting.progression
    recorded = np.unique(np.concatenate([setting.time, setting.switch, progression]))
    return snap(steps, recorded[np.isfinite(recorded)])
