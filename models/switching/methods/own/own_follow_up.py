"""The follow-up that a user's function gives, for the trial and for each bootstrap replicate of it."""

import copy
import dataclasses
import hashlib
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Floats, Ints
from ....data.arms import ByArm
from ....data.resampled_trial import cut_off_trial, identified, resampled_trial
from ....data.times.ties import snap
from ....data.trial import Trial
from ....messages import Message, collected, listed, message_of, warn
from ....survival.risk_sets import layout
from ....survival.rows import Rows
from ....survival.tally import Tally, spans_of, tally_of
from ...core.adjustment import Adjustment
from ...core.bootstrap import BootstrapScheme
from ...core.setting import Setting
from ...summaries.hazard_ratio.outcome_model import OutcomeFit, efron_in_replicates, fit_rows
from .returned_rows import read_rows

Adjuster: TypeAlias = Callable[[Trial], pd.DataFrame]

# Where patients have several rows, their number differs by replicate. So much room lets nearly all share one shape.
_ROOM_FOR_ROWS = 1.25
_SAME = 1e-9  # Two calls give the same rows if no value differs by more than this share.


class _Replicate(NamedTuple):
    """What is kept of one replicate. One that fails has only its `failure`, which says why."""

    log_hr: float = np.nan
    tally: Tally | None = None
    failure: str = ""


class OwnFollowUp(Adjustment):
    """The rows that a user's function returns, with Cox's model for them as `outcome`.

    Nothing is known of how the function found them, so there is no sandwich. A replicate calls it on a trial of the
    patients drawn, once, for the hazard ratio and every other summary.
    """

    has_sandwich = False
    estimated = "what the function estimates"

    def __init__(self, setting: Setting, function: Adjuster) -> None:
        self._setting = setting
        self._function = function
        self._name = setting.method.name
        self._horizon = None if setting.options["horizon"] is None else setting.follow_up.horizon
        self._trial = setting.trial if self._horizon is None else cut_off_trial(setting.trial, self._horizon)
        self.rows = self._rows_of(identified(self._trial))
        treated = setting.experimental[self.rows.cluster]
        super().__init__(setting.follow_up, ByArm(self.rows.subset(~treated), self.rows.subset(treated)))
        self.outcome = self._cox(setting, self.rows)
        self._of_replicates = copy.copy(setting)
        self._of_replicates.efron = efron_in_replicates(setting)
        self._replicates: dict[bytes, _Replicate] = {}  # by the patients' counts; its copies share this

    @property
    def exits(self) -> Floats:
        """The times at which a patient's last row ends."""
        is_last = np.diff(np.asarray(self.rows.cluster), append=self._setting.n) > 0
        return np.unique(self.rows.stop[is_last])

    def tally(self) -> Tally:
        return self._tally_of(self.rows)

    def bootstrap_scheme(self) -> BootstrapScheme:
        return self._setting.bootstrap_scheme

    def replicate(self, number: int | None, counts: Ints) -> Tally | None:
        return self._replicate(counts).tally

    def replicates(self) -> list[Tally | None]:
        return self.tallies_of(self.counts())

    def tallies_of(self, counts: Ints) -> list[Tally | None]:
        return [one.tally for one in self._every_replicate(counts)]

    def log_hazard_ratios(self) -> Floats:
        """Return the log hazard ratio of each of its own replicates, with NaN for one that failed."""
        return np.array([one.log_hr for one in self._every_replicate(self.counts())])

    def why_it_ends(self, arm: str) -> str:
        observed_end = self.follow_up.time[getattr(self.follow_up.arms, arm)].max()
        is_early = getattr(self.ends, arm) < observed_end
        return f"The function {self._name} ends the {arm} arm's follow-up early." if is_early else ""

    def _every_replicate(self, counts: Ints) -> list[_Replicate]:
        """Return the replicates, and say why the first of any failures failed. Raise if every one did."""
        if any(_key(row) not in self._replicates for row in counts):
            self._check_that_it_repeats()
        with eq.repeating(len(counts)):
            found = [self._replicate(row) for row in counts]
        if failures := [one.failure for one in found if one.failure]:
            if len(failures) == len(found):
                cause = f"All {len(found)} bootstrap replicates failed. In the first: {failures[0]}"
                remedy = "A replicate has other patients and new ids, so read them all from the function's argument."
                raise eq.DataError(Message(cause, remedy))
            warn(f"In the first replicate that failed: {failures[0]}", subject="bootstrap", severity="note")
        return found

    def _replicate(self, counts: Ints) -> _Replicate:
        key = _key(counts)
        if key not in self._replicates:
            try:
                with collected([], show=False), np.errstate(all="ignore"):
                    self._replicates[key] = self._repeated_on(counts)
            except eq.OutOfMemoryError:
                raise
            except eq.EqsolveError as error:
                self._replicates[key] = _Replicate(failure=message_of(error).cause)
        return self._replicates[key]

    def _repeated_on(self, counts: Ints) -> _Replicate:
        drawn = np.repeat(np.arange(len(counts)), counts)
        rows = self._rows_of(resampled_trial(self._trial, drawn))
        # Each copy of a patient has that patient's arm, covariates and stratum.
        rows = dataclasses.replace(rows, cluster=drawn[rows.cluster])
        return _Replicate(log_hr=self._cox(self._of_replicates, rows).log_hr, tally=self._tally_of(rows))

    def _rows_of(self, trial: Trial) -> Rows:
        """Call the function, and return its rows up to any horizon."""
        ids = trial.ids  # The function may change its trial.
        try:
            frame = self._function(trial)
        except (eq.OutOfMemoryError, MemoryError):
            raise
        except Exception as error:
            cause = f"The function {self._name} raised {type(error).__name__}: {str(error).rstrip('.')}."
            raise eq.DataError(Message(cause, self._remedy_for(error))) from error
        rows = read_rows(self._name, frame, ids)
        if self._horizon is None:
            return rows
        horizon = snap(self._horizon, np.unique(rows.stop))
        cut = dataclasses.replace(rows, stop=np.minimum(rows.stop, horizon), event=rows.event & (rows.stop <= horizon))
        return cut.subset(cut.counted)

    def _remedy_for(self, error: Exception) -> str:
        left_out = self._setting.trial.frame.columns.difference(self._trial.frame.columns, sort=False)
        if len(left_out) and isinstance(error, KeyError | AttributeError):
            return f"Under a horizon its frame lacks {listed(map(repr, left_out))}: use arrays such as trial.time."
        return "Call it on the trial to see where."

    def _cox(self, setting: Setting, rows: Rows) -> OutcomeFit:
        """Fit the outcome model, with rows that do not count added so that the replicates share its program."""
        if not rows.event.any():
            raise eq.NoRootError(f"The rows of {self._name} have no event, and so no hazard ratio.")
        length = setting.n * (setting.follow_up.switches.shape[1] + 1)  # as in the standard methods
        if len(self.rows.stop) > setting.n:
            length = max(length, int(_ROOM_FOR_ROWS * len(self.rows.stop)))
        chosen, counted = layout.select(np.arange(len(rows.stop)), like=length)
        longer = rows.subset(chosen)
        longer = dataclasses.replace(
            longer, event=longer.event & (counted > 0), weights=longer.weights_or_ones * counted, engine_weights=None
        )
        return fit_rows(setting, longer, setting.experimental[longer.cluster])

    def _tally_of(self, rows: Rows) -> Tally:
        return tally_of(spans_of(rows, self._setting.experimental[rows.cluster]), rows.weights_or_ones, np)

    def _check_that_it_repeats(self) -> None:
        """Warn if the function no longer gives the rows of the estimate, whose uncertainty the replicates are for."""
        with collected([], show=False), np.errstate(all="ignore"):
            again = _as_matrix(self._rows_of(identified(self._trial)))
        first = _as_matrix(self.rows)
        if again.shape != first.shape or not np.allclose(again, first, rtol=_SAME, atol=0):
            warn(
                f"The function {self._name} gave other rows when it was called on the same trial again. If it is "
                "random, no seed repeats this result. If it has changed since the fit, the intervals are wrong.",
                subject="own function",
                remedy="Make any generator within the function, from a fixed seed; or fit again.",
            )


def _key(counts: Ints) -> bytes:
    return hashlib.sha256(counts.astype(np.int32).tobytes()).digest()


def _as_matrix(rows: Rows) -> Floats:
    return np.array([rows.cluster, rows.start, rows.stop, rows.event, rows.weights], dtype=float)
