"""The SNCSTM's adjusted follow-up: each arm's own deaths, with the hazard that its switches took away put back.

    dH = (Z − D) dB        the hazard that the switch took away
    W = Y exp(−H)          with H up to the previous event time
    S(t) = Π {1 − Σ W (dN + dH) / Σ W}

The sums are over one arm. Without switches dH is 0, and S is Kaplan and Meier's curve. This is our own addition.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from .....arrays import Array, Flags, Floats, Ints
from .....data.arms import ByArm
from .....survival.rows import Rows, SamplingWeights
from .....survival.tally import ALL_DIE, Tally
from ....core.adjustment import AlongSlopes, DifferentiatedAdjustment, along_slopes, unless_it_fails, unpadded
from ....core.analysis import warn_past_stayers
from ....core.bootstrap import BootstrapScheme, bootstrap_scheme, in_whole_groups
from ....core.observed_follow_up import ObservedFollowUp
from ..equation import sncstm_equation
from ..specification import Specification
from ..terms.cohort_data import CohortData, Departure
from ..terms.effects import Theta
from ..terms.removal import remove_switches
from .curve_tables import requested_times
from .fit_statistics import FitStatistics


def corrected_tally(theta: Array, data: CohortData, w: Array) -> Tally:
    """Sum each arm's corrected deaths, Σ W (dN + dH), and those at risk, Σ W."""
    sets = data.sets
    Z = data.Z
    arms = jnp.broadcast_to(jnp.stack([Z, 1 - Z], axis=1)[:, None], (*sets.event.shape, 2))
    unswitched = remove_switches(theta, data, w)
    at_risk = sets.at_risk(arms, *unswitched.weights)
    observed = sets.at_events(arms, *unswitched.weights)
    taken_away = -sets.at_risk(arms, *unswitched.exposed)
    # Once all who are at risk die the curve is 0, whatever the switches took away.
    deaths = jnp.where(observed > ALL_DIE * at_risk, at_risk, observed + taken_away)
    return Tally(times=sets.times, deaths=deaths, at_risk=at_risk)


class Corrected(DifferentiatedAdjustment):
    """Both arms' follow-up, corrected for the switches under the effect whose parameters are `theta`.

    `on_grid` is the fit's model on other times than those of the deaths.
    """

    def __init__(self, statistics: FitStatistics, theta: Theta, on_grid: Specification | None = None) -> None:
        follow_up = statistics.model.follow_up
        super().__init__(follow_up, ByArm(*(_rows_of(follow_up, arm) for arm in follow_up.arms)))
        self._statistics = statistics
        self._theta = theta
        self._on_grid = on_grid or statistics.model.on(follow_up.as_long_as_every_time())
        self._known: list[Tally] = []  # its tally, once that is found. Its copies share this
        if follow_up.sampling["cluster"] is not None:
            self.df = statistics.df

    @property
    def slots(self) -> int:
        return len(self._on_grid.cohort.sets.times)

    @property
    def supported_time(self) -> float:
        return self.follow_up.supported_time

    def at_every_time(self) -> "Corrected":
        finer = self._on_grid.on(self.follow_up.at_every_time())
        other = Corrected(self._statistics, self._theta, finer)
        other.draws = self.draws
        other.seed = self.seed
        return other

    def checked(self, times: ArrayLike) -> Floats:
        return requested_times(self.follow_up, times, most=1)

    def warn_past_support(self, time: float) -> None:
        if np.isfinite(self.follow_up.switches).any() or self._on_grid.exposure:
            warn_past_stayers(self.follow_up, time)

    def tally(self) -> Tally:
        """Return the tally. Without a bootstrap it comes from the program that its influence needs too."""
        if not self._known:
            if self.draws:
                tally = self._tally(self._theta, self.follow_up.sampling["weights"])
            else:
                tally = self.linearised_tally(len(self._on_grid.follow_up.event_times))
            self._known.append(tally)
        return self._known[0]

    def linearised(self, slopes: Floats) -> eq.Estimates:
        data = AlongSlopes(own=self._cohort(), tallied=corrected_tally, slopes=slopes)
        # Without clusters the variance is that of Kaplan and Meier's curve.
        correction = None if self.follow_up.sampling["cluster"] is None else "centred"
        return self._statistics.of(along_slopes, data, has_aux=True, correction=correction)

    def covariance(self, slopes: Floats) -> Floats:
        """Return the covariance along these slopes, with the fit's correction for a small sample."""
        parts = self.in_batches(slopes)
        return eq.delta(np.eye(len(slopes), sum(len(part.names) for part in parts)), *parts).cov

    def bootstrap_scheme(self) -> BootstrapScheme:
        self.follow_up.require_one_process("The bootstrap")
        cluster = self.follow_up.sampling["cluster"]
        if cluster is None:
            return bootstrap_scheme(~self.follow_up.control, None)
        numbers, _ = pd.factorize(np.asarray(cluster))
        return in_whole_groups(numbers)

    def replicate(self, number: int | None, counts: Ints) -> Tally | None:
        """Solve the equation again with these counts of the patients, and return that tally; None if it fails."""
        weights = self.follow_up.weights * counts
        model = self._statistics.model
        options: dict[str, Any] = {"solver": model.usual_solver, "device": self.follow_up.device, "guards": False}

        def refit() -> Tally:
            fit = eq.solve(sncstm_equation, model.data, self._theta, weights=weights, **options)
            return self._tally(fit.params, weights)

        return unless_it_fails(refit)

    def _tally(self, theta: Theta, weights: SamplingWeights) -> Tally:
        options: dict[str, Any] = {"weights": weights, "pad": True, "device": self.follow_up.device}
        tally = eq.evaluate(corrected_tally, self._cohort(), theta, **options)
        return unpadded(tally, len(self._on_grid.follow_up.event_times))

    def _cohort(self) -> CohortData:
        """Return the tally's data. They always hold a departure, so that every gain shares one program."""
        return dataclasses.replace(self._on_grid.cohort, departure=self._on_grid.departure or Departure.of())


def _rows_of(follow_up: ObservedFollowUp, arm: Flags) -> Rows:
    """Return the follow-up of an arm's patients who count, without their weights."""
    counted = arm & (follow_up.weights > 0)
    return Rows(start=None, stop=follow_up.time[counted], event=follow_up.event[counted], cluster=None, weights=None)
