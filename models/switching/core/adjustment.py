"""A method's adjusted follow-up. Curves, restricted means, medians and parametric fits are all functions of it."""

import abc
import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import eqsolve as eq

from ...arrays import AnyArray, Array, Floats, Ints, Shared, record
from ...data.arms import ByArm
from ...messages import collected, warn
from ...options.declared import DEFAULT_REPLICATES, check
from ...options.seeds import settled
from ...sentences import Sentence, Time
from ...survival.rows import Rows, checked_times
from ...survival.tally import Tally
from .bootstrap import BootstrapScheme, Draws, counts_of
from .observed_follow_up import ObservedFollowUp, enough_of

# A call of a tally's program gives the influence of so many values. Large trials need the memory.
_FEW_AT_ONCE, _MANY_AT_ONCE = 4, 16
_MOST_PATIENTS_FOR_MANY = 2000


class Adjustment(abc.ABC):
    """Both arms' follow-up had nobody switched: its tally, with each patient's influence on it or its replicates.

    Attributes:
        followed: Who is at risk when in each arm, and who dies, without weights.
        draws: The bootstrap that its intervals come from. Without one they are the sandwich's, if it has one.
    """

    has_sandwich = True
    replicate_runs_programs = False
    draws: Draws | None = None
    seed = 0
    df = np.inf  # of the sandwich. Without clusters the interval is that of Kaplan and Meier's curve

    def __init__(self, follow_up: ObservedFollowUp, followed: ByArm[Rows]) -> None:
        self.follow_up, self.followed = follow_up, followed
        self._refitted: dict[Draws, list[Tally | None]] = {}  # its copies share this

    @abc.abstractmethod
    def tally(self) -> Tally:
        """Return it on the host, without any padding."""

    @abc.abstractmethod
    def drawing(self) -> BootstrapScheme: ...

    @abc.abstractmethod
    def replicate(self, number: int, counts: Ints) -> Tally | None:
        """With every step repeated on the patients drawn so often; None if one fails."""

    def influence(self, slopes: Floats) -> Floats:
        """Return each unit's influence on some summaries, as (units, summaries). It counts the adjustment.

        `slopes` are theirs in the tally, as (summaries, 2, times, arms): in the deaths, and in the numbers at risk.
        """
        raise NotImplementedError

    def covariance(self, slopes: Floats) -> Floats:
        influence = self.influence(slopes)
        return influence.T @ influence

    def at_every_time(self) -> "Adjustment":
        """With every time at which follow-up ends in its tally, as a likelihood needs."""
        return self

    @property
    def exits(self) -> Floats:
        """The times at which a patient's adjusted follow-up ends, in order."""
        return np.union1d(*(rows.stop for rows in self.followed))

    def checked(self, times: ArrayLike) -> Floats:
        """Return the times that a user asks for. One that differs from an exit by rounding alone becomes that."""
        return checked_times(times, self.exits)

    def why_it_ends(self, arm: str) -> str:
        """A sentence, if the method itself ends an arm's follow-up early."""
        return ""

    def warn_of_weights(self, time: float) -> None:  # noqa: B027
        """Warn if weights that the fit has not checked are extreme up to `time`."""

    def warn_past_support(self, time: float) -> None:
        """If the adjusted curves up to `time` rest on too few patients."""
        if min(time, min(self.ends)) > self.supported_time:
            cause = Sentence(
                "After {}, fewer than a tenth of an arm's patients, or fewer than five, are at risk in the adjusted "
                "data. Later figures rest on those few, and their intervals may be too narrow.",
                Time(self.supported_time),
            )
            warn(cause, subject="survival curve", severity="note")

    def drawn(self, bootstrap: int | None, seed: int) -> Self:
        """A copy with so many replicates. None leaves it to the sandwich, or else to the default number."""
        check(bootstrap=bootstrap)
        seed = settled(seed)
        if bootstrap is None and not self.has_sandwich:
            bootstrap = DEFAULT_REPLICATES
        other = copy.copy(self)
        other.draws, other.seed = Draws(bootstrap, seed) if bootstrap else None, seed
        return other

    def without_intervals(self) -> Self:
        other = copy.copy(self)
        other.draws, other.has_sandwich = None, False
        return other

    def replicates(self) -> list[Tally | None]:
        """Return their tallies. Those that take a fit each are kept, and the others are quick to make again."""
        assert self.draws
        if self.draws in self._refitted:
            return self._refitted[self.draws]
        counts = counts_of(self.drawing(), *self.draws, self.follow_up.device)
        jobs = [functools.partial(self.replicate, number, row) for number, row in enumerate(counts)]
        if not self.replicate_runs_programs:
            return [job() for job in jobs]
        with eq.repeating(len(jobs)):
            tallies = eq.in_step(jobs, device=self.follow_up.device)
        self._refitted.clear()
        self._refitted[self.draws] = tallies
        return tallies

    @property
    def interval(self) -> str:
        """Where its intervals come from: "bootstrap", "sandwich" or "none"."""
        return "bootstrap" if self.draws else "sandwich" if self.has_sandwich else "none"

    @property
    def source(self) -> str:
        """The same in a sentence."""
        if self.draws:
            return f"The intervals are from {self.draws.replicates} bootstrap replicates of every step."
        return (
            "The intervals are the sandwich's." if self.has_sandwich else "Without a bootstrap there are no intervals."
        )

    @property
    def ends(self) -> ByArm[float]:
        return ByArm(*(rows.end for rows in self.followed))

    def numbers_at_risk(self, times: Floats) -> ByArm[Ints]:
        return ByArm(*(rows.at_risk(times) for rows in self.followed))

    @property
    def supported_time(self) -> float:
        """The last time at which each arm has a tenth of its patients at risk, and at least five."""
        times = self.exits
        needed = [enough_of(rows.patients) for rows in self.followed]
        enough = np.all(np.transpose(self.numbers_at_risk(times)) >= needed, axis=1)
        return float(times[enough].max(initial=0.0)) or min(self.ends)


class OnFirstUse:
    """A fit's adjustment, made when a summary first needs it and then kept. The fit's copies share it."""

    def __init__(self, adjust: Callable[[], Adjustment]) -> None:
        self._adjust = adjust
        self._made: Adjustment | None = None

    def drawn(self, bootstrap: int | None, seed: int | None) -> Adjustment:
        if self._made is None:
            self._made = self._adjust()
        return self._made.drawn(bootstrap, 0 if seed is None else seed)


def warn_of_no_intervals() -> None:
    warn(
        "The adjusted curves have no intervals, since only a bootstrap can count the estimation of ψ.",
        subject="survival curve",
        remedy=Sentence("Ask for replicates with {option.bootstrap}."),
        severity="note",
    )


@record
class AlongSlopes:
    """`tallied(*parameters, own, w)` is a method's tally, whose padding the `slopes` have too."""

    own: Any
    tallied: Shared[Callable[..., Tally]]
    slopes: Shared[AnyArray]


def along_slopes(*given: Any) -> tuple[Array, Tally]:
    """Return summaries to first order, and the tally. It takes any fits' parameters, the data and the case weights."""
    *parameters, data, w = given
    tally = data.tallied(*parameters, data.own, w)
    return jnp.tensordot(data.slopes, jnp.stack([tally.deaths, tally.at_risk]), 3), tally


class Differentiated(Adjustment):
    """Its influence would be too large to keep as a matrix. So one program, without a search, serves all summaries."""

    replicate_runs_programs = True

    @property
    @abc.abstractmethod
    def slots(self) -> int:
        """The length of its tally in that program."""

    @abc.abstractmethod
    def linearised(self, slopes: Floats) -> eq.Estimates:
        """Return the statistic `along_slopes`."""

    def influence(self, slopes: Floats) -> Floats:
        return np.hstack([part.influence for part in self.in_batches(slopes)])[:, : len(slopes)]

    def linearised_tally(self, times: int) -> Tally:
        """Return the tally, which has so many times, from that same program."""
        (found,) = self.in_batches(np.zeros((1, 2, self.slots, 2)))
        return unpadded(found.aux, times)

    def in_batches(self, slopes: Floats) -> list[eq.Estimates]:
        size = _MANY_AT_ONCE if len(self.follow_up.time) <= _MOST_PATIENTS_FOR_MANY else _FEW_AT_ONCE
        filled = np.pad(slopes, [(0, -len(slopes) % size), (0, 0), (0, self.slots - slopes.shape[2]), (0, 0)])
        return [self.linearised(filled[first : first + size]) for first in range(0, len(filled), size)]


def unpadded(tally: Tally, times: int) -> Tally:
    return Tally(*(values[:times] for values in tally))


def unless_it_fails(refit: Callable[[], Tally]) -> Tally | None:
    """Return a replicate's tally, without the warnings of its fit."""
    try:
        with collected([], show=False):
            tally = refit()
    except eq.OutOfMemoryError:
        raise
    except eq.EqsolveError:
        return None
    return tally if np.isfinite(tally.at_risk).all() else None
