"""Analyses side by side in threads.

- `concurrently` overlaps unlike jobs, so that one compiles while another runs.
- `in_step` has like jobs wait for one another at each call of a program, so that an accelerator makes the calls as one.
- `Caller` carries a thread's settings to the threads and processes that work on its behalf.
"""

import contextlib
import contextvars
import functools
import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeAlias, TypeVar

from .._errors import EqsolveWarning, collect_warnings, warn
from .._types import Array, Devices, PyTree
from . import disk_cache, jax_settings, marks
from .blockwise import bucket, is_wide_on
from .packing import Packed
from .platforms import find_devices
from .progress import log_stage, under_a_bar, with_bar
from .tiers import JobCounts, counting_apart

T = TypeVar("T")
_MOST_THREADS = 4
_MOST_IN_STEP = 64
# A job in step may be kept away by a lock that a waiting one holds, so nobody waits for ever.
_PATIENCE_SECONDS = 0.5
_interrupted = contextvars.ContextVar[threading.Event | None]("interrupted", default=None)

# It makes several calls of one program, given the arguments of each, and returns the result of each.
RunAll: TypeAlias = Callable[[list[PyTree]], list[PyTree]]
# For each sample, its data and weights on the devices. The one used longest ago comes first.
DeviceCopies: TypeAlias = weakref.WeakKeyDictionary[Hashable, tuple[Packed, Array]]


class Caller(NamedTuple):
    """A thread's settings, for the threads and processes that work on its behalf."""

    of_jax: jax_settings.Settings
    megabytes: float | None  # the memory budget, if one was set
    is_wide: bool | None  # whether wide steps were forced on or off
    uses_cache: bool
    process: int  # the id of the process that the thread is in

    @classmethod
    def now(cls) -> "Caller":
        """Take this thread's present settings."""
        return cls(
            of_jax=jax_settings.current(),
            megabytes=marks.budget_megabytes.value,
            is_wide=marks.wide_steps.value,
            uses_cache=disk_cache.in_use(),
            process=os.getpid(),
        )

    @contextlib.contextmanager
    def followed(self) -> Iterator[None]:
        """Apply these settings within the context."""
        if self.process != os.getpid():
            jax_settings.adopt_process_wide(self.of_jax)
        with (
            jax_settings.under(self.of_jax),
            marks.budget_megabytes(self.megabytes),
            marks.wide_steps(self.is_wide),
            disk_cache.compile_cache(self.uses_cache),
        ):
            yield


def concurrently(jobs: Sequence[Callable[[], T]], description: str = "Working", *, device: Devices = None) -> list[T]:
    """Call each job, a few at a time in threads, and return their results in order.

    The jobs share the caller's memory budget, and keep its cache switch and settings of JAX. Their warnings, and
    the first error, come in the jobs' order.

    Args:
        jobs: Functions without arguments. The first start first, so list the longest there.
        description: The label of the progress bar.
        device: The jobs' `device=`. With several devices, or one processor core, they run one after another.
    """
    if jobs:
        log_stage(description, has_bar=len(jobs) > 1)
    if len(jobs) < 2:
        return [job() for job in jobs]
    if cores() < 2 or len(find_devices(device)) > 1:
        return [_run_under_the_bar(job) for job in with_bar(jobs, description)]
    return _in_threads(jobs, _MOST_THREADS, description)


def _in_threads(jobs: Sequence[Callable[[], T]], threads: int, description: str) -> list[T]:
    """Run the jobs in a pool, and pass on their warnings, results and first error in the jobs' order."""
    caller = Caller.now()
    stop = threading.Event()

    def work(job: Callable[[], T], warnings: list[EqsolveWarning], counts: JobCounts) -> T:
        _interrupted.set(stop)
        with caller.followed(), collect_warnings(warnings), counting_apart(counts):
            return _run_under_the_bar(job)

    results = []
    warnings_by_job: list[list[EqsolveWarning]] = [[] for _ in jobs]
    counts_by_job: list[JobCounts] = [{} for _ in jobs]
    pool = ThreadPoolExecutor(threads, "eqsolve")
    try:
        futures = [
            pool.submit(contextvars.copy_context().run, functools.partial(work, job, warnings, counts))
            for job, warnings, counts in zip(jobs, warnings_by_job, counts_by_job, strict=True)
        ]
        for future, warnings in with_bar(list(zip(futures, warnings_by_job, strict=True)), description):
            future.exception()  # this waits without raising, so that a failed job's warnings come before its error
            for warning in warnings:
                warn(warning)
            results.append(future.result())
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
    for counts in counts_by_job:
        for counter, calls in counts.items():
            counter.add(calls)
    return results


def _run_under_the_bar(job: Callable[[], T]) -> T:
    with under_a_bar():
        return job()


def stop_if_interrupted() -> None:
    """End a job whose caller has gone, as after Ctrl-C."""
    if (stop := _interrupted.get()) and stop.is_set():
        raise KeyboardInterrupt


def cores() -> int:
    """Return how many processor cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_step(jobs: Sequence[Callable[[], T]], *, device: Devices = None) -> list[T]:
    """Call jobs that run the same programs on other values, such as the fits of a sweep, and return their results.

    A CPU takes them in turn. On an accelerator they wait for one another at each call of a small program, which then
    runs once for all of them. The jobs must share no fit.

    Args:
        jobs: Functions without arguments.
        device: The jobs' `device=`.
    """
    devices = find_devices(device)
    if len(jobs) < 2 or len(devices) > 1 or not is_wide_on(devices[0].platform) or current_lockstep.get():
        return [job() for job in jobs]
    results = []
    capacity = min(bucket(len(jobs)), _MOST_IN_STEP)
    for first in range(0, len(jobs), capacity):
        group = jobs[first : first + capacity]
        lockstep = Lockstep(len(group), capacity)
        results += _in_threads([functools.partial(lockstep.run_job, job) for job in group], len(group), "Working")
    return results


class _Call(NamedTuple):
    """One thread's call of a program, which waits for those of the others."""

    kind: Hashable  # calls of one kind can be made as one
    run_all: RunAll
    arguments: PyTree
    result: Future[PyTree]


class Lockstep:
    """A group of threads that wait for one another at each call of a program, so that their calls are made as one.

    Attributes:
        capacity: How many calls its programs are compiled for. That is at least the number of threads.
        device_copies: The threads' data on the devices.
    """

    def __init__(self, threads: int, capacity: int) -> None:
        self.capacity = capacity
        self.device_copies: DeviceCopies = weakref.WeakKeyDictionary()
        self._running = threads
        self._waiting: list[_Call] = []
        self._changed = threading.Condition()

    def run_job(self, job: Callable[[], T]) -> T:
        """Run one thread's job as a member of the group. Once it has ended, the others no longer wait for it."""
        current_lockstep.set(self)
        try:
            return job()
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def call(self, kind: Hashable, run_all: RunAll, arguments: PyTree) -> PyTree:
        """Wait for the other threads' calls, and return the result of this one. The first to wake makes them all."""
        own = _Call(kind, run_all, arguments, Future())
        with self._changed:
            self._waiting.append(own)
            self._changed.wait_for(lambda: own.result.done() or len(self._waiting) == self._running, _PATIENCE_SECONDS)
            if not own.result.done():
                self._make_waiting_calls()
        return own.result.result()

    def _make_waiting_calls(self) -> None:
        """Make the calls of each kind as one. An error goes to every thread whose call was among them."""
        calls = self._waiting
        self._waiting = []
        for kind in dict.fromkeys(call.kind for call in calls):
            alike = [call for call in calls if call.kind == kind]
            try:
                results = alike[0].run_all([call.arguments for call in alike])
                for call, result in zip(alike, results, strict=True):
                    call.result.set_result(result)
            except BaseException as error:
                for call in alike:
                    call.result.set_exception(error)
        self._changed.notify_all()


current_lockstep = contextvars.ContextVar[Lockstep | None]("lockstep", default=None)
