"""A trial up to its horizon: the grid of event times, and how far the data support extrapolation."""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

import eqsolve as eq

from ...arrays import Devices, Flags, Floats, HostArray, Ints
from ...data.analysed_trial import across_processes, for_covariates
from ...data.arms import ARMS, ByArm
from ...data.covariates.design import Covariates, varying_within
from ...data.times.ties import snap
from ...data.trial import Trial
from ...files.limits import check_cells
from ...messages import DataWarning, listed, warn
from ...sentences import Sentence
from ...survival.risk_sets import layout, time_grid
from ...survival.risk_sets.sets import RiskSets
from ...survival.rows import Rows

_LEAST_SHARE = 0.1
_LEAST_PATIENTS = 5


def enough_of(patients: int) -> int:
    """Return how many of an arm must be left for the data to support a figure: a tenth, and at least five."""
    return min(patients, max(_LEAST_PATIENTS, int(np.ceil(_LEAST_SHARE * patients))))


class Support(NamedTuple):
    """For how long enough of an arm's patients stay on their assigned treatment."""

    arm: str
    needed: int
    until: float

    @property
    def stayers(self) -> str:
        return f"{self.needed} {self.arm} patients are still followed on {self.arm} treatment"


class ObservedFollowUp:
    """The patients of one analysis, with all that happened after the horizon cut off.

    Attributes:
        randomised: The trial before any patient was left out for a missing value.
    """

    least_slots = 0

    def __init__(
        self,
        trial: Trial,
        horizon: float | None,
        *covariates: Covariates,
        confounders: Covariates = None,
        weights: Any = None,
        cluster: Any = None,
        device: Devices = None,
        may_be_empty: bool = False,
        randomised: Trial | None = None,
    ) -> None:
        if not isinstance(trial, Trial):
            raise eq.DataError(
                f"Expected a Trial, but got {type(trial).__name__}. Make one with models.Trial(frame, ...)."
            )
        if horizon is not None and not (0 < horizon < np.inf or may_be_empty):
            raise eq.DataError(Sentence("{option.horizon} must be a positive time, not {!r}.", horizon))
        self.randomised = randomised or trial
        kept = for_covariates(trial, *covariates, confounders=confounders)
        if kept is not trial and not all(isinstance(one, str | None) for one in (weights, cluster)):
            raise eq.DataError("With complete cases, give weights and clusters as the names of columns.")
        self._own_cluster = kept.columns.clusters(cluster)
        self.device = copy.copy(device) if isinstance(device, list) else device
        own_weights, self._own_weights = kept.columns.weights(weights)
        self.own = eq.gather(kept.time, device)[1]
        self.trial = trial = across_processes(kept, covariates, device)
        self.weights = np.ones(trial.n) if own_weights is None else eq.gather(own_weights, device)[0]
        self.horizon = float(trial.time.max() if horizon is None else snap(horizon, np.unique(trial.time)))
        self.control, self.time = trial.in_control, np.minimum(trial.time, self.horizon)
        self.event = trial.event & (trial.time <= self.horizon) & (self.weights > 0)
        self.switches = np.where(trial.switches <= self.horizon, trial.switches, np.inf)
        self.event_times = np.unique(self.time[self.event])
        self.is_empty = not self.event_times.any()
        if self.is_empty and not may_be_empty:
            raise eq.DataError(
                Sentence(
                    "There are no events after time 0 and up to {:g}. Choose a later {option.horizon}.", self.horizon
                )
            )

    @property
    def sampling(self) -> dict[str, Any]:
        """The engine's keywords for these patients."""
        return {"weights": self._own_weights, "cluster": self._own_cluster, "device": self.device}

    def require_one_process(self, method: str) -> None:
        if self.own != slice(0, len(self.time)):
            raise eq.DataError(
                f"{method} runs in one process; sncstm and ying can span several. Give it a local device."
            )

    def note_if_nobody_switched(self) -> None:
        if not np.isfinite(self.switches).any():
            warn(
                "Nobody switched within this follow-up, so there is nothing to adjust: the estimate is of the effect "
                "as randomised.",
                subject="switches",
                severity="note",
            )

    def covariates(self, covariates: Covariates, stratum: Ints | None = None) -> tuple[Floats, list[str]]:
        """The model columns and their names, without those that add nothing."""
        model = self.trial.columns.design(covariates)
        kept = varying_within(model.matrix, stratum)
        if not kept.all():
            lost = listed(np.array(model.names)[~kept])
            constant = "constant" if stratum is None else "constant within strata"
            cause = f"{lost}: {constant}, or a combination of earlier covariates, so it adds nothing and is left out."
            warn(cause, DataWarning, subject=lost, severity="note")
        return model.matrix[:, kept], [name for name, keep in zip(model.names, kept, strict=True) if keep]

    @functools.cached_property
    def whole(self) -> "ObservedFollowUp | None":
        """A small trial without its horizon. Laid out like it, all its horizons share compiled code."""
        trial = self.trial
        is_small = layout.is_small(trial.n, len(np.unique(trial.time[trial.event])))
        if not is_small or self.horizon >= trial.time.max():
            return None
        return ObservedFollowUp(trial, None)

    def at_every_time(self) -> "ObservedFollowUp":
        """With every time at which somebody's follow-up ends among the `event_times`."""
        finer = self.as_long_as_every_time()
        finer.event_times = np.unique(self.time[self.weights > 0])
        return finer

    def as_long_as_every_time(self) -> "ObservedFollowUp":
        """Return a copy which, in a small trial, shares its compiled code with `at_every_time`."""
        other, times = copy.copy(self), len(np.unique(self.trial.time))
        other.least_slots = times if layout.is_small(self.trial.n, times) else 0
        return other

    @property
    def slots(self) -> int:
        """The number of event times of the analyses that share its compiled code."""
        return self._slots(is_tight=True)

    def _slots(self, is_tight: bool) -> int:
        return self.least_lengths.times(max(len((self.whole or self).event_times), self.least_slots), is_tight)

    @property
    def least_lengths(self) -> layout.LeastLengths:
        return layout.LeastLengths.of(self.trial.n)

    def design(self, matrix: Floats, covariates: int, like: int = 0) -> Floats:
        """A working model's columns, as compiled code wants them, with room for at least `like` covariates."""
        return layout.padded_design(matrix, covariates, len(self.time), self.slots, like)

    @property
    def arms(self) -> ByArm[Flags]:
        return ByArm(control=self.control, experimental=~self.control)

    def rows_of(self, members: Flags) -> Rows:
        return Rows(None, self.time[members], self.event[members], None, None)

    def risk_sets(self, alike: HostArray | None = None, is_tight: bool = True) -> RiskSets:
        """This process's patients at the event times, with a new spell from each switch.

        Patients whose rows of `alike` are equal may be pooled. `is_tight` is as for `Room.times`.
        """
        times, own = self.event_times, self.own
        check_cells(len(self.time), len(times))
        switches, end = np.searchsorted(times, self.switches[own]), np.searchsorted(times, self.time[own], "right")
        pool, pools = (None, 0) if alike is None else time_grid.pools_of(alike, self.slots)
        sets = layout.sets_in_spells(switches, end, self.event[own], times, like=self._slots(is_tight))
        return dataclasses.replace(sets, pool=None if pool is None else pool[own], pools=pools)

    def at_risk(self, times: Floats, values: Floats) -> Floats:
        """The sum of `values` over the patients at risk at each time."""
        leaving = np.bincount(np.searchsorted(times, self.time, "right"), values, len(times) + 1)
        return np.cumsum(leaving[::-1], dtype=float)[::-1][1:]

    def times_by_treatment(self, until: Floats | float = np.inf) -> tuple[Floats, Floats]:
        """Each patient's time on the assigned treatment, and on the other."""
        end = np.minimum(self.time, until)[:, None]
        spells = np.diff(np.minimum(self.switches, end), prepend=0.0, append=end, axis=1)
        return spells[:, ::2].sum(axis=1), spells[:, 1::2].sum(axis=1)

    def on_control(self, times: Floats, arm: Flags) -> Floats:
        """How many of the patients marked in `arm` are at risk and on control treatment at each time."""
        count = self.at_risk(times, (arm & self.control) * 1.0)
        exit_slot = np.searchsorted(times, self.time[arm], "right")
        for k, switch in enumerate(self.switches[arm].T):
            change = np.where(self.control[arm] == (k % 2 == 0), -1.0, 1.0)
            entry = np.minimum(np.searchsorted(times, switch), exit_slot)
            count += np.cumsum(
                np.bincount(entry, change, len(times) + 1) - np.bincount(exit_slot, change, len(times) + 1)
            )[:-1]
        return count

    def stayers(self, times: Floats, arm: str) -> Floats:
        """How many of an arm's patients are at risk and on their assigned treatment at each time."""
        if arm == "control":
            return self.on_control(times, self.control)
        return self.at_risk(times, ~self.control * 1.0) - self.on_control(times, ~self.control)

    @functools.cached_property
    def supports(self) -> list[Support]:
        """The control arm's, and then the experimental arm's."""
        return [self._support(arm, members) for arm, members in zip(ARMS, self.arms, strict=True)]

    @property
    def shortest_support(self) -> Support:
        return min(self.supports, key=lambda support: support.until)

    @property
    def supported_until(self) -> float:
        """The last time at which both arms have enough patients alive, followed and on their assigned treatment."""
        return self.shortest_support.until

    @property
    def both_followed_until(self) -> float:
        """The last time at which both arms' curves are known. Once all of an arm have died, its curve always is."""
        ends = []
        for arm in self.arms:
            last = self.time[arm].max()
            ends.append(np.inf if self.event[arm & (self.time == last)].all() else float(last))
        return min(ends)

    @property
    def supported_time(self) -> float:
        """The latest time up to the horizon that the data support; the end of follow-up if they support none."""
        return self.supported_until or float(self.time.max())

    def _support(self, arm: str, members: Flags) -> Support:
        needed = enough_of(int(members.sum()))
        changes = np.concatenate([[0.0], self.time[members], self.switches[members].ravel()])
        times = np.unique(changes[np.isfinite(changes)])
        # Counted just before each change, so that the answer is the time of the change itself.
        enough = self.stayers(np.nextafter(times, 0), arm) >= needed
        return Support(arm, needed, float(times[enough].max(initial=0.0)))
