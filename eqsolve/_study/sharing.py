"""A study's replicates on an executor, whose workers may die."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future

from .._errors import InferenceWarning, warn
from .._runtime.progress import progress
from .batches import Replicate, Task, end_helper, in_fresh_process, run_batch
from .reading import described

_MOST_BATCHES = 250
Keep = Callable[[int, Replicate], None]


def share(task: Task, seeds: list[int], executor: Executor, keep: Keep) -> None:
    """Give `keep` each seed's replicate. Those that are finished reach it after Ctrl-C too."""
    size = -(-len(seeds) // _MOST_BATCHES)
    waiting: dict[Future[list[Replicate]], list[int]] = {}
    left = dict.fromkeys(seeds)

    def take(future: Future[list[Replicate]]) -> None:
        for seed, replicate in zip(waiting.pop(future), future.result(), strict=True):
            keep(seed, replicate)
            del left[seed]

    errors: dict[int, BaseException] = {}
    try:
        for start in range(0, len(seeds), size):
            try:
                waiting[executor.submit(run_batch, task, seeds[start : start + size])] = seeds[start : start + size]
            except BrokenExecutor:
                break
        for future in progress(list(waiting), "Simulating"):
            if not isinstance(error := future.exception(), Exception):
                take(future)
            elif not isinstance(error, BrokenExecutor):
                errors |= dict.fromkeys(waiting[future], error)
    except KeyboardInterrupt:
        for future in [one for one in waiting if one.done() and not one.cancelled() and not one.exception()]:
            take(future)
        raise
    finally:
        for future in waiting:
            future.cancel()
    if len(errors) == len(seeds):  # as when the functions cannot reach the workers
        raise errors[seeds[0]]
    for seed, error in errors.items():
        keep(seed, task.failure(f"The executor failed on this replicate's batch. {described(error)}"))
    if rest := [seed for seed in left if seed not in errors]:
        _without_the_pool(task, rest, keep)


def _without_the_pool(task: Task, seeds: list[int], keep: Keep) -> None:
    """One death breaks Python's pool for good, and it does not say whose. In turn, that shows."""
    warn(
        f"The pool of workers has broken, as it does when one dies. The other {len(seeds)} replicates now run in one "
        "process.",
        InferenceWarning,
        subject="executor",
        remedy="Ctrl-C ends the study, and keeps those that are finished.",
        severity="note",
    )
    try:
        for seed, replicate in zip(progress(seeds, "Simulating"), in_fresh_process(task, seeds), strict=True):
            keep(seed, replicate)
    finally:
        end_helper()
