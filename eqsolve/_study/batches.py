"""A study's replicates in batches, which any process can run."""

import functools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from .._errors import EqsolveError, collect_warnings
from .._runtime.pickling import portable, restored
from .._runtime.progress import under_a_bar
from .reading import Outcome, attempt, described

Replicate = dict[str, Outcome]
_LOADED_IN = os.getpid()
# The helper's own output must not mix with its replies, which keep the pipe to themselves.
_HELPER = f"""
import os, pickle, sys
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = pickle.load(sys.stdin.buffer)
from {__name__} import serve
serve(replies)
"""


class Task:
    """The user's functions. They are pickled by their code, so that lambdas can reach another process."""

    def __init__(self, simulate: Callable[[int], Any], analyses: dict[str, Callable[[Any], Any]]) -> None:
        self.simulate, self.analyses = simulate, analyses

    def __getstate__(self) -> Any:
        try:
            return portable(vars(self))
        except (TypeError, pickle.PicklingError):  # such as a class with a lock, which may still go by its name
            return vars(self)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(restored(state))


def run_batch(task: Task, seeds: list[int]) -> list[Replicate]:
    if os.getpid() != _LOADED_IN:
        return _in_fresh_process(task, seeds)
    token = under_a_bar.set(True)
    try:
        return [_replicate(task, seed) for seed in seeds]
    finally:
        under_a_bar.reset(token)


def _replicate(task: Task, seed: int) -> Replicate:
    try:
        with collect_warnings([]):  # a fit carries those about its data
            data = task.simulate(seed)
    except Exception as error:
        return dict.fromkeys(task.analyses, Outcome({}, f"The simulator failed. {described(error)}"))
    return {name: attempt(name, analysis, data) for name, analysis in task.analyses.items()}


def _in_fresh_process(task: Task, seeds: list[int]) -> list[Replicate]:
    """JAX hangs in a forked process, such as a worker of Python's usual pool on Linux. So that hands its work on."""
    helper = _helper(os.getpid())
    assert helper.stdout
    try:
        _send(pickle.dumps((task, seeds)), helper.stdin)
        reply: list[Replicate] | Exception = pickle.load(helper.stdout)
    except (EOFError, BrokenPipeError):
        _helper.cache_clear()
        raise EqsolveError("A worker of the study has died. If memory ran out, use fewer workers.") from None
    if isinstance(reply, Exception):
        raise reply
    return reply


@functools.cache
def _helper(owner: int) -> "subprocess.Popen[bytes]":
    """It ends when its owner does, since its input then closes."""
    helper = subprocess.Popen([sys.executable, "-c", _HELPER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    _send(sys.path, helper.stdin)
    return helper


def _send(value: Any, pipe: Any) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def serve(replies: Any) -> None:
    while True:
        try:
            request = pickle.load(sys.stdin.buffer)
            reply: list[Replicate] | Exception = run_batch(*pickle.loads(request))
        except (EOFError, KeyboardInterrupt):
            return
        except Exception as error:
            reply = error
        _send(reply, replies)
