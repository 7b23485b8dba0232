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
from ...data.sampling_weights import GivenWeights, RowValues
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


def enough_patients(patients: int) -> int:
    """Return how many of an arm must be left for the data to support a figure: a tenth, and at least five."""
    return min(patients, max(_LEAST_PATIENTS, int(np.ceil(_LEAST_SHARE * patients))))


class Support(NamedTuple):
    """The time for which enough of an arm's patients stay on their assigned treatment.

    Attributes:
        arm: The arm's name.
        needed: How many patients are enough.
        until: The last time at which there are so many.
    """

    arm: str
    needed: int
    until: float

    @property
    def stayers(self) -> str:
        """What holds until then, in words."""
        return f"{self.needed} {self.arm} patients are still followed on {self.arm} treatment"


class ObservedFollowUp:
    """The patients of one analysis, with all that happened after the horizon cut off.

    Attributes:
        trial: The patients analysed, from all processes.
        randomised: The trial before any patient was left out for a missing value.
        device: Where the analysis runs.
        own: The patients that this process holds.
        weights: Each patient's sampling weight.
        horizon: The end of the analysis.
        control: Whether each patient was assigned to control treatment.
        time: When each patient's follow-up ends.
        event: Whether it ends in an event. That of a patient with weight 0 does not count.
        switches: The times of each patient's switches, as (patients, most switches), with infinity for none.
        event_times: The distinct times of the events.
        is_empty: Whether there is no event after time 0, which is an error unless `may_be_empty`.
    """

    def __init__(
        self,
        trial: Trial,
        horizon: float | None,
        *covariates: Covariates,
        confounders: Covariates = None,
        weights: GivenWeights = None,
        cluster: RowValues | None = None,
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
        _, self.own = eq.gather(kept.time, device)
        trial = across_processes(kept, covariates, device)
        self.trial = trial
        self.weights = np.ones(trial.n)
        if own_weights is not None:
            self.weights, _ = eq.gather(own_weights, device)

        self.horizon = float(trial.time.max() if horizon is None else snap(horizon, np.unique(trial.time)))
        self.control = trial.in_control
        self.time = np.minimum(trial.time, self.horizon)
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
        """Refuse to run `method` if the patients are spread over several processes."""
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
        """Return the model columns and their names, without those that add nothing."""
        model = self.trial.columns.design(covariates)
        kept = varying_within(model.matrix, stratum)
        if not kept.all():
            lost = listed(np.array(model.names)[~kept])
            constant = "constant" if stratum is None else "constant within strata"
            cause = f"{lost}: {constant}, or a combination of earlier covariates, so it adds nothing and is left out."
            warn(cause, DataWarning, subject=lost, severity="note")
        return model.matrix[:, kept], [name for name, keep in zip(model.names, kept, strict=True) if keep]

    def at_every_time(self) -> "ObservedFollowUp":
        """Return a copy whose `event_times` hold every time at which somebody's follow-up ends."""
        finer = self.as_long_as_every_time()
        finer.event_times = np.unique(self.time[self.weights > 0])
        return finer

    @property
    def arms(self) -> ByArm[Flags]:
        """The members of each arm."""
        return ByArm(control=self.control, experimental=~self.control)

    def rows_of(self, members: Flags) -> Rows:
        """Return a row of follow-up for each of these patients."""
        return Rows(None, self.time[members], self.event[members], None, None)

    def risk_sets(self, alike: HostArray | None = None, is_tight: bool = True) -> RiskSets:
        """Return the risk sets of this process's patients at the event times, with a new spell from each switch.

        Patients whose rows of `alike` are equal may be pooled. `is_tight` is as for `layout.LeastLengths.times`.
        """
        times = self.event_times
        check_cells(len(self.time), len(times))
        switch_slots = np.searchsorted(times, self.switches[self.own])
        exit_slot = np.searchsorted(times, self.time[self.own], "right")
        pool = None
        pools = 0
        if alike is not None:
            pool, pools = time_grid.pools_of(alike, self.slots)
        sets = layout.sets_in_spells(switch_slots, exit_slot, self.event[self.own], times, like=self._slots(is_tight))
        return dataclasses.replace(sets, pool=None if pool is None else pool[self.own], pools=pools)

    def at_risk(self, times: Floats, values: Floats) -> Floats:
        """Return the sum of `values` over the patients at risk at each time."""
        exit_slot = np.searchsorted(times, self.time, "right")
        leaving = np.bincount(exit_slot, weights=values, minlength=len(times) + 1)
        leaving_from_here_on = np.cumsum(leaving[::-1], dtype=float)[::-1]
        return leaving_from_here_on[1:]

    def times_by_treatment(self, until: Floats | float = np.inf) -> tuple[Floats, Floats]:
        """Return each patient's time on the assigned treatment, and on the other, up to `until`."""
        end = np.minimum(self.time, until)[:, None]
        spells = np.diff(np.minimum(self.switches, end), prepend=0.0, append=end, axis=1)
        return spells[:, ::2].sum(axis=1), spells[:, 1::2].sum(axis=1)

    def on_control(self, times: Floats, arm: Flags) -> Floats:
        """Count the patients marked in `arm` who are at risk and on control treatment at each time."""
        count = self.at_risk(times, (arm & self.control).astype(float))
        exit_slot = np.searchsorted(times, self.time[arm], "right")
        for number, switch in enumerate(self.switches[arm].T):
            # Each switch changes the count from its own slot until the patient's exit.
            leaves_control = self.control[arm] == (number % 2 == 0)
            change = np.where(leaves_control, -1.0, 1.0)
            switch_slot = np.minimum(np.searchsorted(times, switch), exit_slot)
            starting = np.bincount(switch_slot, weights=change, minlength=len(times) + 1)
            ending = np.bincount(exit_slot, weights=change, minlength=len(times) + 1)
            count += np.cumsum(starting - ending)[:-1]
        return count

    def stayers(self, times: Floats, arm: str) -> Floats:
        """Count an arm's patients who are at risk and on their assigned treatment at each time."""
        if arm == "control":
            return self.on_control(times, self.control)
        experimental = ~self.control
        return self.at_risk(times, experimental.astype(float)) - self.on_control(times, experimental)

    @functools.cached_property
    def supports(self) -> list[Support]:
        """The control arm's support, and then the experimental arm's."""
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
        needed = enough_patients(int(members.sum()))
        changes = np.concatenate([[0.0], self.time[members], self.switches[members].ravel()])
        times = np.unique(changes[np.isfinite(changes)])
        # They are counted just before each change, so that the answer is the time of the change itself.
        enough = self.stayers(np.nextafter(times, 0), arm) >= needed
        return Support(arm, needed, float(times[enough].max(initial=0.0)))

    # The rest is only about the shapes of compiled code, and changes no result. A program is compiled for each shape,
    # which in a small trial takes far longer than the arithmetic. So these members give the methods lengths that one
    # trial's analyses, at any horizon, have in common. survival/risk_sets/layout.py decides the padding from them.

    least_slots = 0  # A copy may ask for a longer axis of event times than its own need.

    @functools.cached_property
    def without_horizon(self) -> "ObservedFollowUp | None":
        """The follow-up without its horizon, whose lengths serve every horizon.

        It is None if the trial is large, or if the horizon cuts nothing off.
        """
        trial = self.trial
        is_small = layout.is_small(trial.n, len(np.unique(trial.time[trial.event])))
        if not is_small or self.horizon >= trial.time.max():
            return None
        return ObservedFollowUp(trial, horizon=None)

    @property
    def least_lengths(self) -> layout.LeastLengths:
        """The lengths that it has in common with other trials of its size."""
        return layout.LeastLengths.of(self.trial.n)

    @property
    def slots(self) -> int:
        """The length of the axis of event times in the analyses that share its compiled code."""
        return self._slots(is_tight=True)

    def _slots(self, is_tight: bool) -> int:
        event_times = (self.without_horizon or self).event_times
        return self.least_lengths.times(max(len(event_times), self.least_slots), is_tight)

    def as_long_as_every_time(self) -> "ObservedFollowUp":
        """Return a copy which, in a small trial, shares its compiled code with `at_every_time`."""
        times = len(np.unique(self.trial.time))
        other = copy.copy(self)
        other.least_slots = times if layout.is_small(self.trial.n, times) else 0
        return other

    def padded_design(self, matrix: Floats, covariates: int, like: int = 0) -> Floats:
        """Return a working model's columns, padded with zeros as if it had at least `like` covariates."""
        return layout.padded_design(matrix, covariates, len(self.time), self.slots, like)
