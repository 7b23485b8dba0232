"""How hard to compile a program. The choice counts work and reads no clock, so every run makes the same one."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator
from typing import TypeAlias

from .._counts import whole_counts
from .internals import CompilerOptions, Survey

# Compiling one step in the middle tier takes about as long as quick code loses on this many cells.
# That counts the later runs, which find the code in the cache.
CELLS_PER_STEP = 7e5
_SHARE_OF_A_DOUBTFUL_CALL = 1 / 3
_CALLS_OF_HEAVY_WORK = 10  # one search's
# The full tier takes three times as long again, and gains far less.
_FULL_OVER_MIDDLE = 20
_MOST_STEPS_IN_FULL = 1500  # compiling so many in full takes about 400 MB


class Tier(enum.Enum):
    """How much XLA optimises. Quick code compiles soonest and runs several times as slowly; full code is fastest."""

    QUICK = "quick"
    MIDDLE = "middle"
    FULL = "full"


class CallCounter:
    """The number of calls of one program, as this thread sees it."""

    def __init__(self) -> None:
        self._shared = 0.0  # the calls that every thread sees

    @property
    def calls(self) -> float:
        return self._shared + sum(counts.get(self, 0.0) for counts in _job_counts.get())

    def add(self, calls: float) -> None:
        """Count calls: for the present job alone if there is one, and otherwise for all."""
        if jobs := _job_counts.get():
            innermost = jobs[-1]
            innermost[self] = innermost.get(self, 0.0) + calls
        else:
            self._shared += calls


JobCounts: TypeAlias = dict[CallCounter, float]  # one job's calls of each program
# The counts of the jobs that this thread is inside, the outermost first.
_job_counts = contextvars.ContextVar[tuple[JobCounts, ...]]("job counts", default=())


@contextlib.contextmanager
def counting_apart(counts: JobCounts) -> Iterator[None]:
    """Count calls in `counts`, unseen by other threads, so that no tier depends on which thread is ahead."""
    token = _job_counts.set((*_job_counts.get(), counts))
    try:
        yield
    finally:
        _job_counts.reset(token)


_repeats = contextvars.ContextVar("repeats", default=1)


def repeats() -> int:
    """Return how often the present work will be done, as announced by `repeating`."""
    return _repeats.get()


@whole_counts
@contextlib.contextmanager
def repeating(times: int) -> Iterator[None]:
    """Announce work that will be repeated, so that its programs are compiled at once as hard as all of it repays.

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
    """Return the tier that `calls` calls of a program repay."""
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

    Past calls stand in for future ones, which are what a higher tier must be repaid by. For a light program two kinds
    are doubtful evidence of more to come, and so count only in part: its first calls, in the quick tier, which may well
    be its last; and calls within `repeating`, which were counted once already when they were announced.
    """
    is_doubtful = tier is Tier.QUICK or repeats() > 1
    return _SHARE_OF_A_DOUBTFUL_CALL if is_doubtful and not is_heavy(survey) else 1.0


def calls_that_repay(survey: Survey, tier: Tier) -> float:
    """Return how many calls on a CPU repay the middle or the full tier."""
    for_middle = CELLS_PER_STEP * survey.steps / max(survey.cells, 1)
    return _FULL_OVER_MIDDLE * for_middle if tier is Tier.FULL else for_middle


def compiler_options(tier: Tier, platform: str) -> CompilerOptions:
    """Return XLA's options for a tier. The full tier is XLA's default."""
    if platform != "cpu" or tier is Tier.FULL:
        return {}
    return {
        "xla_backend_optimization_level": 1 if tier is Tier.MIDDLE else 0,
        "xla_cpu_use_fusion_emitters": False,  # XLA's older code generator compiles sooner
        "xla_cpu_experimental_ynn_fusion_type": "",  # that library is slow on small products with a transposed side
    }
