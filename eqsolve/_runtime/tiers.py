"""How hard to compile a program. The choice counts work and reads no clock, so every run makes the same one."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator
from typing import Any

from .internals import Survey

# Compiling one step in the middle tier takes about as long as quick code loses on this many cells.
# That counts the later runs, which find the code in the cache.
CELLS_PER_STEP = 7e5
_SHARE_OF_A_DOUBTFUL_CALL = 1 / 3
_CALLS_OF_HEAVY_WORK = 10  # one search's
# The full tier takes three times as long again, and gains far less.
_FULL_OVER_MIDDLE = 20
_MOST_STEPS_IN_FULL = 1500  # compiling so many in full takes about 400 MB


class Tier(enum.Enum):
    """Quick code compiles soonest, and runs several times as slowly. Full code is best on large arrays."""

    QUICK = "quick"
    MIDDLE = "middle"
    FULL = "full"


class Meter:
    """Counts the calls of one program."""

    def __init__(self) -> None:
        self.settled = 0.0

    @property
    def calls(self) -> float:
        return self.settled + sum(tally.get(self, 0.0) for tally in _tallies.get())

    def add(self, calls: float) -> None:
        if tallies := _tallies.get():
            tallies[-1][self] = tallies[-1].get(self, 0.0) + calls
        else:
            self.settled += calls


_tallies = contextvars.ContextVar[tuple[dict[Meter, float], ...]]("tallies", default=())


@contextlib.contextmanager
def counting_apart(tally: dict[Meter, float]) -> Iterator[None]:
    """Count calls in `tally`, unseen by other threads, so that no tier depends on which thread is ahead."""
    token = _tallies.set((*_tallies.get(), tally))
    try:
        yield
    finally:
        _tallies.reset(token)


_repeats = contextvars.ContextVar("repeats", default=1)


def repeats() -> int:
    return _repeats.get()


@contextlib.contextmanager
def repeating(times: int) -> Iterator[None]:
    """A context for work that will be repeated, whose programs are compiled at once as hard as all of it repays.

    Args:
        times: How often the work within it will be done, such as the number of fits in a sweep. Within another
            such context, the larger number holds.
    """
    token = _repeats.set(max(_repeats.get(), int(times)))
    try:
        yield
    finally:
        _repeats.reset(token)


def tier_for(survey: Survey | None, calls: float, platform: str) -> Tier:
    """The tier that `calls` calls of a program repay."""
    if survey is None or platform != "cpu":
        return Tier.FULL
    if calls < calls_that_repay(survey, Tier.MIDDLE):
        return Tier.QUICK
    repays_full = calls >= calls_that_repay(survey, Tier.FULL)
    return Tier.FULL if repays_full and survey.steps <= _MOST_STEPS_IN_FULL else Tier.MIDDLE


def is_heavy(survey: Survey | None) -> bool:
    """Say whether one search repays the middle tier. Running then outweighs compiling, so every call counts in full."""
    return survey is not None and calls_that_repay(survey, Tier.MIDDLE) <= _CALLS_OF_HEAVY_WORK


def share_of_a_call(survey: Survey | None, tier: Tier) -> float:
    """Return how much a call that has been made counts towards the next tier.

    A light program's first calls may well be its last, and those within `repeating` were counted when announced.
    """
    is_doubtful = tier is Tier.QUICK or repeats() > 1
    return _SHARE_OF_A_DOUBTFUL_CALL if is_doubtful and not is_heavy(survey) else 1.0


def calls_that_repay(survey: Survey, tier: Tier) -> float:
    """Return how many calls on a CPU repay the middle or the full tier."""
    for_middle = CELLS_PER_STEP * survey.steps / max(survey.cells, 1)
    return _FULL_OVER_MIDDLE * for_middle if tier is Tier.FULL else for_middle


def compiler_options(tier: Tier, platform: str) -> dict[str, Any]:
    if platform != "cpu" or tier is Tier.FULL:
        return {}
    return {
        "xla_backend_optimization_level": int(tier is Tier.MIDDLE),
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",  # that library is slow on small products with a transposed side
    }
