"""Runs a study's replicates: in this thread, in batches on an executor, or in a helper process.

The helper is a fresh Python that is started in two cases: by a forked worker, in which JAX would hang, and by the study
itself once a worker's death has broken the pool.
"""

import contextlib
import errno
import functools
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import IO, TypeAlias

from .._errors import InferenceWarning, collect_warnings, warn
from .._runtime.blockwise import ceiling_quotient
from .._runtime.concurrency import Caller
from .._runtime.pickling import portable, restored
from .._runtime.progress import progress, under_a_bar
from .replicates import DIED, EXECUTOR_FAILED, AnalysisOutcome, Replicate, Simulator, attempt, described
from .scenarios import Job, Scenarios

Keep: TypeAlias = Callable[[Job, Replicate], None]  # takes each replicate that has ended
_Batch: TypeAlias = Future[list[Replicate]]
_MOST_BATCHES = 250
_LOADED_IN = os.getpid()  # in a process that was forked later, this is not its own id
# The helper's own output must not mix with its replies, which keep the pipe to themselves.
_HELPER = f"""
import os, pickle, sys
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = pickle.load(sys.stdin.buffer)
from {__name__} import serve
serve(replies)
"""


class StudyTask:
    """The user's functions and settings. They are pickled by their code, so that lambdas can reach another process."""

    def __init__(self, simulate: Simulator, scenarios: Scenarios) -> None:
        self.simulate = simulate
        self.scenarios = scenarios
        self.caller = Caller.now()

    def __getstate__(self) -> tuple[object, object]:
        functions: object = {"simulate": self.simulate, "scenarios": self.scenarios}
        # What cannot go by its code, such as a class with a lock, may still go by its name.
        with contextlib.suppress(TypeError, pickle.PicklingError):
            functions = portable(functions)
        return functions, portable(self.caller)

    def __setstate__(self, state: tuple[object, object]) -> None:
        functions, caller = state
        vars(self).update(restored(functions), caller=restored(caller))

    def failure(self, job: Job, error: str) -> Replicate:
        """Return a replicate in which every analysis has failed with this error."""
        return dict.fromkeys(self.scenarios[job.scenario].analyses, AnalysisOutcome({}, error=error))


def run_replicate(task: StudyTask, job: Job) -> Replicate:
    """Simulate one data set, and run each analysis on it."""
    scenario = task.scenarios[job.scenario]
    with under_a_bar():
        try:
            with collect_warnings([]):  # they are dropped, since a fit carries those about its data
                data = task.simulate(job.seed, **scenario.keywords)
            return {name: attempt(name, analysis, data) for name, analysis in scenario.analyses.items()}
        except Exception as error:
            return task.failure(job, f"The simulator failed. {described(error)}")


def run_batch(task: StudyTask, jobs: list[Job]) -> list[Replicate]:
    """Run some replicates in one of an executor's workers."""
    # JAX hangs in a forked process, such as a worker of Python's usual pool on Linux. So that hands its work on.
    if os.getpid() != _LOADED_IN:
        return list(_run_in_helper(task, jobs))
    with task.caller.followed():
        return [run_replicate(task, job) for job in jobs]


def run_on_executor(task: StudyTask, jobs: list[Job], executor: Executor, keep: Keep, one_by_one: bool) -> None:
    """Give `keep` each job's replicate as its batch ends. Those that are finished reach it after Ctrl-C too."""
    size = 1 if one_by_one else ceiling_quotient(len(jobs), _MOST_BATCHES)
    batches = [jobs[start : start + size] for start in range(0, len(jobs), size)]
    waiting: dict[_Batch, list[Job]] = {}
    unfinished = dict.fromkeys(jobs)
    errors: dict[Job, BaseException] = {}  # where the executor failed but is not broken

    def take(future: _Batch) -> None:
        for job, replicate in zip(waiting.pop(future), future.result(), strict=True):
            keep(job, replicate)
            del unfinished[job]

    try:
        ending = _as_they_end(task, batches, executor, waiting)
        for _, future in zip(progress(batches, "Simulating"), ending, strict=False):
            error = future.exception()
            if not isinstance(error, Exception):  # there is none, or it is a worker's Ctrl-C, which `take` raises
                take(future)
            elif not isinstance(error, BrokenExecutor):
                errors |= dict.fromkeys(waiting[future], error)
    except KeyboardInterrupt:
        finished = [one for one in waiting if one.done() and not one.cancelled() and not one.exception()]
        for future in finished:
            take(future)
        raise
    finally:
        for future in waiting:
            future.cancel()
    if len(errors) == len(jobs):  # as when the functions cannot reach the workers
        raise errors[jobs[0]]
    for job, error in errors.items():
        keep(job, task.failure(job, f"{EXECUTOR_FAILED} {described(error)}"))
    if rest := [job for job in unfinished if job not in errors]:
        _run_without_the_pool(task, rest, keep)


def _as_they_end(
    task: StudyTask, batches: list[list[Job]], executor: Executor, waiting: dict[_Batch, list[Job]]
) -> Iterator[_Batch]:
    """Submit the batches, note each in `waiting`, and yield each as it ends, even while others are being submitted."""
    ended: queue.SimpleQueue[_Batch] = queue.SimpleQueue()
    running = 0
    for batch in batches:
        try:
            future = executor.submit(run_batch, task, batch)
        except BrokenExecutor:
            break
        waiting[future] = batch
        future.add_done_callback(ended.put)
        running += 1
        while not ended.empty():
            running -= 1
            yield ended.get()
    for _ in range(running):
        yield ended.get()


def _run_without_the_pool(task: StudyTask, jobs: list[Job], keep: Keep) -> None:
    """Run the remaining replicates in turn, in a helper.

    One death breaks Python's pool for good, and the pool does not say which replicate caused it. In turn, that shows.
    """
    warn(
        f"The pool of workers has broken, as it does when one dies. The other {len(jobs)} replicates now run in one "
        "process.",
        InferenceWarning,
        subject="executor",
        remedy="Ctrl-C ends the study, and keeps those that are finished.",
        severity="note",
    )
    try:
        for job, replicate in zip(progress(jobs, "Simulating"), _run_in_helper(task, jobs), strict=True):
            keep(job, replicate)
    finally:
        _end_helper()


def _run_in_helper(task: StudyTask, jobs: list[Job]) -> Iterator[Replicate]:
    """Yield each replicate as a helper finishes it. Where the helper dies, that one fails, and another goes on."""
    done = 0
    while done < len(jobs):
        if _helper(os.getpid()).poll() is not None:  # it ended between requests, as by Ctrl-C
            _end_helper()
        # The request is pickled twice, so that the helper can report a failure to unpickle the task.
        request = pickle.dumps((task, jobs[done:]))
        helper = _helper(os.getpid())
        assert helper.stdout
        try:
            _send(request, helper.stdin)
            while done < len(jobs):
                reply: Replicate | BaseException = pickle.load(helper.stdout)
                if isinstance(reply, BaseException):
                    raise reply
                done += 1
                yield reply
        except (EOFError, BrokenPipeError):
            _end_helper()
            yield task.failure(jobs[done], DIED)
            done += 1
        except BaseException:
            _end_helper()  # or its replies would be taken for those of the next request
            raise


@functools.cache
def _helper(owner: int) -> "subprocess.Popen[bytes]":
    """Start the helper of the process `owner`, once. It ends when its owner does, since its input then closes."""
    helper = subprocess.Popen([sys.executable, "-c", _HELPER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    _send(sys.path, helper.stdin)
    return helper


def _end_helper() -> None:
    if _helper.cache_info().currsize:
        with contextlib.suppress(OSError), _helper(os.getpid()) as helper:
            helper.kill()
        _helper.cache_clear()


def _send(value: object, pipe: IO[bytes] | None) -> None:
    assert pipe
    try:
        pickle.dump(value, pipe)
        pipe.flush()
    except OSError as error:
        if error.errno == errno.EINVAL:  # which is how Windows says that the reader has gone
            raise BrokenPipeError from error
        raise


def serve(replies: IO[bytes]) -> None:
    """Run a helper: answer each request with its replicates one by one, or with an error, until the input closes."""
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            request = pickle.load(sys.stdin.buffer)
            try:
                task, jobs = pickle.loads(request)
                with task.caller.followed():
                    for job in jobs:
                        _send(run_replicate(task, job), replies)
            except (Exception, KeyboardInterrupt) as error:
                _send(error, replies)
