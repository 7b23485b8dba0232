"""Analyses side by side, so that one compiles while another runs."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .._errors import EqsolveWarning, collect_warnings, warn
from .._types import Devices
from . import meeting
from .blocks import bucket, is_wide_on
from .callers import Caller
from .devices import find_devices
from .progress import log_stage, under_a_bar, with_bar
from .tiers import Meter, counting_apart

T = TypeVar("T")
_MOST_THREADS, _MOST_IN_STEP = 4, 64
_interrupted = contextvars.ContextVar[threading.Event | None]("interrupted", default=None)


def concurrently(jobs: Sequence[Callable[[], T]], description: str = "Working", *, device: Devices = None) -> list[T]:
    """Call each job, a few at a time in threads, and return their results in order.

    The jobs share the caller's memory budget, and keep its cache switch and settings of JAX. Their warnings, and
    the first error, come in the jobs' order.

    Args:
        jobs: Functions without arguments. The first start first, so list the longest there.
        description: For the progress bar.
        device: The jobs' `device=`. With several devices, or one processor core, they run one after another.
    """
    if jobs:
        log_stage(description, has_bar=len(jobs) > 1)
    if len(jobs) < 2:
        return [job() for job in jobs]
    if cores() < 2 or len(find_devices(device)) > 1:
        return [_under_the_bar(job) for job in with_bar(jobs, description)]
    return _in_threads(jobs, _MOST_THREADS, description)


def in_step(jobs: Sequence[Callable[[], T]], *, device: Devices = None) -> list[T]:
    """Call jobs that run the same programs on other values, such as the fits of a sweep, and return their results.

    A CPU takes them in turn. On an accelerator they wait for one another at each call of a small program, which then
    runs once for all of them. The jobs must share no fit.

    Args:
        jobs: Functions without arguments.
        device: The jobs' `device=`.
    """
    devices = find_devices(device)
    if len(jobs) < 2 or len(devices) > 1 or not is_wide_on(devices[0].platform) or meeting.current.get():
        return [job() for job in jobs]
    results = []
    size = min(bucket(len(jobs)), _MOST_IN_STEP)
    for first in range(0, len(jobs), size):
        some = jobs[first : first + size]
        together = meeting.Meeting(len(some), room=size)
        results += _in_threads([functools.partial(_attending, together, job) for job in some], len(some), "Working")
    return results


def _attending(together: meeting.Meeting, job: Callable[[], T]) -> T:
    meeting.current.set(together)
    try:
        return job()
    finally:
        together.leave()


def _in_threads(jobs: Sequence[Callable[[], T]], threads: int, description: str) -> list[T]:
    caller, stop = Caller.now(), threading.Event()

    def work(job: Callable[[], T], given: list[EqsolveWarning], tally: dict[Meter, float]) -> T:
        _interrupted.set(stop)
        with caller.followed(), collect_warnings(given), counting_apart(tally):
            return _under_the_bar(job)

    results = []
    warnings: list[list[EqsolveWarning]] = [[] for _ in jobs]
    tallies: list[dict[Meter, float]] = [{} for _ in jobs]
    pool = ThreadPoolExecutor(threads, "eqsolve")
    try:
        futures = [
            pool.submit(contextvars.copy_context().run, functools.partial(work, *one))
            for one in zip(jobs, warnings, tallies, strict=True)
        ]
        for future, given in with_bar(list(zip(futures, warnings, strict=True)), description):
            future.exception()  # waits
            for warning in given:
                warn(warning)
            results.append(future.result())
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
    for tally in tallies:
        for meter, calls in tally.items():
            meter.add(calls)
    return results


def _under_the_bar(job: Callable[[], T]) -> T:
    token = under_a_bar.set(True)
    try:
        return job()
    finally:
        under_a_bar.reset(token)


def stop_if_interrupted() -> None:
    """End a job whose caller has gone, as after Ctrl-C."""
    if (stop := _interrupted.get()) and stop.is_set():
        raise KeyboardInterrupt


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
