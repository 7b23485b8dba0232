"""A method's adjusted follow-up. Curves, restricted means, medians and parametric fits are all functions of it."""

import abc
import copy
import functools
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import eqsolve as eq

from ...arrays import AnyArray, Array, Floats, Ints, Shared, record
from ...data.arms import ByArm
from ...messages import collected, warn
from ...options.declared import DEFAULT_REPLICATES, check
from ...options.seeds import repeatable_seed
from ...sentences import Sentence, Time
from ...survival.rows import Rows, checked_times
from ...survival.tally import Tally
from .bootstrap import BootstrapScheme, Draws, counts_of
from .observed_follow_up import ObservedFollowUp, enough_patients

# One call of a tally's program gives the influence on so many summaries. A large trial takes fewer, to save memory.
_FEW_AT_ONCE = 4
_MANY_AT_ONCE = 16
_MOST_PATIENTS_FOR_MANY = 2000

# Whatever one method's tally takes: its record of data, or the parameters of one of its fits.
_MethodInput: TypeAlias = Any


class Adjustment(abc.ABC):
    """Both arms' follow-up as a method counts it: its tally, with each patient's influence on it or its replicates.

    Attributes:
        follow_up: The trial as it was observed.
        followed: Who is at risk when in each arm, and who dies, without weights.
        has_sandwich: Whether the patients' influence on the tally is known.
        estimated: In words, what only a bootstrap can count where there is no sandwich.
        replicate_runs_programs: Whether a replicate calls compiled code, and so is worth running in step and keeping.
        draws: The bootstrap that its intervals come from. Without one they are the sandwich's, if it has one.
        seed: The seed for the bootstrap, and for any draws of parameters.
        df: The sandwich's degrees of freedom. Without clusters they are infinite, as for Kaplan and Meier's curve.
    """

    has_sandwich = True
    estimated = "the estimation of ψ"
    replicate_runs_programs = False
    draws: Draws | None = None
    seed = 0
    df = np.inf

    def __init__(self, follow_up: ObservedFollowUp, followed: ByArm[Rows]) -> None:
        self.follow_up = follow_up
        self.followed = followed
        self._refitted: dict[Draws, list[Tally | None]] = {}  # Its copies share this.

    @abc.abstractmethod
    def tally(self) -> Tally:
        """Return the tally on the host, without any padding."""

    @abc.abstractmethod
    def bootstrap_scheme(self) -> BootstrapScheme:
        """Return the way in which its bootstrap draws patients."""

    @abc.abstractmethod
    def replicate(self, number: int | None, counts: Ints) -> Tally | None:
        """Return the tally with every step repeated on the patients drawn so often, or None if a step fails.

        `number` is the replicate's among its own `draws`, and None for any other.
        """

    def influence(self, slopes: Floats) -> Floats:
        """Return each unit's influence on some summaries, as (units, summaries). It counts the adjustment.

        `slopes` are theirs in the tally, as (summaries, 2, times, arms): in the deaths, and in the numbers at risk.
        """
        raise NotImplementedError

    def covariance(self, slopes: Floats) -> Floats:
        """Return the sandwich's covariance of the summaries that have these slopes."""
        influence = self.influence(slopes)
        return influence.T @ influence

    def at_every_time(self) -> "Adjustment":
        """Return an adjustment whose tally has every time at which follow-up ends, as a likelihood needs."""
        return self

    @property
    def exits(self) -> Floats:
        """The times at which a patient's adjusted follow-up ends, in order."""
        return np.union1d(*(rows.stop for rows in self.followed))

    def checked(self, times: ArrayLike) -> Floats:
        """Return the times that a user asks for. One that differs from an exit by rounding alone becomes that."""
        return checked_times(times, self.exits)

    def why_it_ends(self, arm: str) -> str:
        """Return a sentence if the method itself ends an arm's follow-up early, and otherwise nothing."""
        return ""

    def warn_of_weights(self, time: float) -> None:  # noqa: B027
        """Warn if weights that the fit has not checked are extreme up to `time`."""

    def warn_past_support(self, time: float) -> None:
        """Warn if the adjusted curves up to `time` rest on too few patients."""
        if min(time, min(self.ends)) > self.supported_time:
            cause = Sentence(
                "After {}, fewer than a tenth of an arm's patients, or fewer than five, are at risk in the adjusted "
                "data. Later figures rest on those few, and their intervals may be too narrow.",
                Time(self.supported_time),
            )
            warn(cause, subject="survival curve", severity="note")

    def with_bootstrap(self, bootstrap: int | None, seed: int) -> Self:
        """Return a copy with so many replicates. None leaves it to the sandwich, or else to the default number."""
        check(bootstrap=bootstrap)
        seed = repeatable_seed(seed)
        if bootstrap is None and not self.has_sandwich:
            bootstrap = DEFAULT_REPLICATES
        other = copy.copy(self)
        other.draws = Draws(bootstrap, seed) if bootstrap else None
        other.seed = seed
        return other

    def without_intervals(self) -> Self:
        """Return a copy that gives estimates alone."""
        other = copy.copy(self)
        other.draws = None
        other.has_sandwich = False
        return other

    def replicates(self) -> list[Tally | None]:
        """Return the replicates' tallies. They are kept if each takes a fit; otherwise they are quick to make again."""
        assert self.draws
        if self.draws in self._refitted:
            return self._refitted[self.draws]
        tallies = self._run([functools.partial(self.replicate, *numbered) for numbered in enumerate(self.counts())])
        if self.replicate_runs_programs:
            self._refitted.clear()
            self._refitted[self.draws] = tallies
        return tallies

    def counts(self) -> Ints:
        """Return how often each of its replicates draws each patient."""
        assert self.draws
        return counts_of(self.bootstrap_scheme(), self.draws.replicates, self.draws.seed, self.follow_up.device)

    def tallies_of(self, counts: Ints) -> list[Tally | None]:
        """Return the tallies of replicates that another analysis drew."""
        return self._run([functools.partial(self.replicate, None, row) for row in counts])

    def _run(self, replicates: list[Callable[[], Tally | None]]) -> list[Tally | None]:
        if not self.replicate_runs_programs:
            return [replicate() for replicate in replicates]
        with eq.repeating(len(replicates)):
            return eq.in_step(replicates, device=self.follow_up.device)

    @property
    def interval(self) -> str:
        """Where its intervals come from: "bootstrap", "sandwich" or "none"."""
        if self.draws:
            return "bootstrap"
        return "sandwich" if self.has_sandwich else "none"

    @property
    def source(self) -> str:
        """A sentence that says where its intervals come from."""
        if self.draws:
            return f"The intervals are from {self.draws.replicates} bootstrap replicates of every step."
        if self.has_sandwich:
            return "The intervals are the sandwich's."
        return "Without a bootstrap there are no intervals."

    @property
    def ends(self) -> ByArm[float]:
        """The time at which each arm's adjusted follow-up ends."""
        return ByArm(*(rows.end for rows in self.followed))

    def numbers_at_risk(self, times: Floats) -> ByArm[Ints]:
        return ByArm(*(rows.at_risk(times) for rows in self.followed))

    @property
    def supported_time(self) -> float:
        """The last time at which each arm has a tenth of its patients at risk, and at least five.

        If there is no such time after 0, it is the end of the shorter arm's follow-up.
        """
        times = self.exits
        needed = [enough_patients(rows.patients) for rows in self.followed]
        at_risk = np.transpose(self.numbers_at_risk(times))  # (times, arms)
        enough = np.all(at_risk >= needed, axis=1)
        return float(times[enough].max(initial=0.0)) or min(self.ends)


class LazyAdjustment:
    """A fit's adjustment, made when a summary first needs it and then kept. The fit's copies share it."""

    def __init__(self, adjust: Callable[[], Adjustment]) -> None:
        self._adjust = adjust
        self._made: Adjustment | None = None

    def with_bootstrap(self, bootstrap: int | None, seed: int | None) -> Adjustment:
        if self._made is None:
            self._made = self._adjust()
        return self._made.with_bootstrap(bootstrap, 0 if seed is None else seed)


def warn_of_no_intervals(adjustment: Adjustment) -> None:
    warn(
        f"The adjusted curves have no intervals, since only a bootstrap can count {adjustment.estimated}.",
        subject="survival curve",
        remedy=Sentence("Ask for replicates with {option.bootstrap}."),
        severity="note",
    )


@record
class AlongSlopes:
    """The data of the statistic `along_slopes`.

    Attributes:
        own: The method's own data.
        tallied: `tallied(*parameters, own, w)` gives the method's tally.
        slopes: The summaries' slopes in that tally, as (summaries, 2, times, arms). Their times are padded as its are.
    """

    own: _MethodInput
    tallied: Shared[Callable[..., Tally]]
    slopes: Shared[AnyArray]


def along_slopes(*given: _MethodInput) -> tuple[Array, Tally]:
    """Return summaries to first order, and the tally. It takes any fits' parameters, the data and the case weights."""
    *parameters, data, w = given
    tally = data.tallied(*parameters, data.own, w)
    return jnp.tensordot(data.slopes, jnp.stack([tally.deaths, tally.at_risk]), axes=3), tally


class DifferentiatedAdjustment(Adjustment):
    """An adjustment that finds the influence on any summary by differentiating its tally.

    The influence on the whole tally would be too large to keep as a matrix. So one program, which needs no search,
    takes the summaries' slopes as data and serves them all.
    """

    replicate_runs_programs = True

    @property
    @abc.abstractmethod
    def slots(self) -> int:
        """The number of times in that program's tally, which includes padding."""

    @abc.abstractmethod
    def linearised(self, slopes: Floats) -> eq.Estimates:
        """Return the statistic `along_slopes` for one batch of slopes."""

    def influence(self, slopes: Floats) -> Floats:
        padded = np.hstack([batch.influence for batch in self.in_batches(slopes)])
        return padded[:, : len(slopes)]

    def linearised_tally(self, times: int) -> Tally:
        """Return the tally from the same program, without the padding after its first `times`."""
        (found,) = self.in_batches(np.zeros((1, 2, self.slots, 2)))
        return unpadded(found.aux, times)

    def in_batches(self, slopes: Floats) -> list[eq.Estimates]:
        """Return the statistic for each batch of slopes. The last is padded with zeros, so that all have one shape."""
        size = _MANY_AT_ONCE if len(self.follow_up.time) <= _MOST_PATIENTS_FOR_MANY else _FEW_AT_ONCE
        summaries, _, times, _ = slopes.shape
        padded = np.pad(slopes, [(0, -summaries % size), (0, 0), (0, self.slots - times), (0, 0)])
        return [self.linearised(padded[first : first + size]) for first in range(0, len(padded), size)]


def unpadded(tally: Tally, times: int) -> Tally:
    """Return the first `times` rows of a tally, which are those before its padding."""
    return Tally(*(values[:times] for values in tally))


def unless_it_fails(refit: Callable[[], Tally]) -> Tally | None:
    """Return a replicate's tally, or None if its fit fails. The fit's warnings are dropped."""
    try:
        with collected([], show=False):
            tally = refit()
    except eq.OutOfMemoryError:
        raise
    except eq.EqsolveError:
        return None
    return tally if np.isfinite(tally.at_risk).all() else None
