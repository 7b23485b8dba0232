"""A method's adjusted follow-up. Curves, restricted means, medians and parametric fits are all functions of it."""

import abc
import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

import eqsolve as eq

from ..arrays import Floats, Ints, Shared, record
from ..data.arms import ByArm
from ..messages import warn
from ..sentences import Sentence, Time
from ..survival.rows import Rows, checked_times
from ..survival.tally import Tally
from .drawing import Drawing, counts_of
from .follow_up import FEW_PATIENTS, FEW_SHARE, FollowUp
from .options import DEFAULT_REPLICATES, check
from .seeds import settled

# Each value of a summary needs an influence function. They are made a few or many at a time, in two programs.
FEW, _MANY = 2, 16
_MOST_PATIENTS_FOR_MANY, _MOST_CELLS_FOR_MANY = 20_000, 100_000
# From a tally and its own arguments, the values that get influence functions and any others.
Summary = Callable[[Tally, Any], tuple[Any, Any]]


class Draws(NamedTuple):
    replicates: int
    seed: int


class Adjustment(abc.ABC):
    """Both arms' follow-up had nobody switched, and the source of its uncertainty.

    Attributes:
        followed: Who is at risk when in each arm, and who dies, without weights.
        draws: The bootstrap that its intervals come from. Without one they are the sandwich's, if it has one.
        cells: How many weights it holds at once, where that is more than the patients.
    """

    has_sandwich = True
    replicate_runs_programs = False
    draws: Draws | None = None
    seed = 0
    cells = 0

    def __init__(self, follow_up: FollowUp, followed: ByArm[Rows]) -> None:
        self.follow_up, self.followed = follow_up, followed

    @property
    @abc.abstractmethod
    def times(self) -> Floats:
        """Those of its tally, without any padding."""

    @abc.abstractmethod
    def tally(self) -> Tally:
        """On the host, and in the shape that `statistic` gives a summary."""

    @abc.abstractmethod
    def drawing(self) -> Drawing: ...

    @abc.abstractmethod
    def replicate(self, number: int, counts: Ints) -> Tally | None:
        """With every step repeated on the patients drawn so often; None if one fails."""

    def statistic(self, summary: Summary, arguments: Any) -> eq.Estimates:
        """A summary with its influence functions, which count the adjustment."""
        raise NotImplementedError

    def at_every_time(self) -> "Adjustment":
        """With every time at which follow-up ends in its tally, as a likelihood needs."""
        return self

    def checked(self, times: ArrayLike) -> Floats:
        """Those that a user asks for."""
        return checked_times(times, self.times)

    def why_it_ends(self, arm: str) -> str:
        """A sentence, if the method itself ends an arm's follow-up early."""
        return ""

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
        assert self.draws
        counts = counts_of(self.drawing(), *self.draws, self.follow_up.device)
        jobs = [functools.partial(self.replicate, number, row) for number, row in enumerate(counts)]
        return (
            eq.in_step(jobs, device=self.follow_up.device) if self.replicate_runs_programs else [job() for job in jobs]
        )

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
    def at_once(self) -> int:
        """How many values of each arm a summary should have."""
        is_small = len(self.follow_up.time) <= _MOST_PATIENTS_FOR_MANY and self.cells <= _MOST_CELLS_FOR_MANY
        return _MANY if is_small else FEW

    @property
    def ends(self) -> ByArm[float]:
        return ByArm(*(rows.end for rows in self.followed))

    def numbers_at_risk(self, times: Floats) -> ByArm[Ints]:
        return ByArm(*(rows.at_risk(times) for rows in self.followed))

    @property
    def supported_time(self) -> float:
        """The last time at which each arm has a tenth of its patients at risk, and at least five."""
        times = np.union1d(*(rows.stop for rows in self.followed))
        needed = [min(rows.patients, max(FEW_PATIENTS, np.ceil(FEW_SHARE * rows.patients))) for rows in self.followed]
        enough = np.all(np.transpose(self.numbers_at_risk(times)) >= needed, axis=1)
        return float(times[enough].max(initial=0.0)) or min(self.ends)


def warn_of_no_intervals() -> None:
    warn(
        "The adjusted curves have no intervals, since only a bootstrap can count the estimation of ψ.",
        subject="survival curve",
        remedy=Sentence("Ask for replicates with {option.bootstrap}."),
        severity="note",
    )


@record
class Summarising:
    """`tallied(*parameters, own, w)` is the method's tally."""

    own: Any
    tallied: Shared[Callable[..., Tally]]
    summary: Shared[Summary]
    arguments: Shared[Any]


def summary_of_tally(*given: Any) -> tuple[Any, Any]:
    """For `eq.statistic`, of any fits' parameters, a `Summarising` and the case weights."""
    *parameters, data, w = given
    found: tuple[Any, Any] = data.summary(data.tallied(*parameters, data.own, w), data.arguments)
    return found
