"""A study's replicates in batches, which any process can run."""

import contextlib
import functools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

from .._errors import collect_warnings
from .._runtime.callers import Caller
from .._runtime.pickling import portable, restored
from .._runtime.progress import under_a_bar
from .reading import DIED, Outcome, attempt, described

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
    """The user's functions and settings. They are pickled by their code, so that lambdas can reach another process."""

    def __init__(self, simulate: Callable[[int], Any], analyses: dict[str, Callable[[Any], Any]]) -> None:
        self.simulate, self.analyses, self.caller = simulate, analyses, Caller.now()

    def __getstate__(self) -> Any:
        functions = {"simulate": self.simulate, "analyses": self.analyses}
        # Such as a class with a lock, which may still go by its name.
        with contextlib.suppress(TypeError, pickle.PicklingError):
            functions = portable(functions)
        return functions, portable(self.caller)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(restored(state[0]), caller=restored(state[1]))

    def failure(self, error: str) -> Replicate:
        return dict.fromkeys(self.analyses, Outcome({}, error))


def run_batch(task: Task, seeds: list[int]) -> list[Replicate]:
    """JAX hangs in a forked process, such as a worker of Python's usual pool on Linux. So that hands its work on."""
    if os.getpid() != _LOADED_IN:
        return list(in_fresh_process(task, seeds))
    with task.caller.followed():
        return [replicate(task, seed) for seed in seeds]


def replicate(task: Task, seed: int) -> Replicate:
    token = under_a_bar.set(True)
    try:
        with collect_warnings([]):  # a fit carries those about its data
            data = task.simulate(seed)
        return {name: attempt(name, analysis, data) for name, analysis in task.analyses.items()}
    except Exception as error:
        return task.failure(f"The simulator failed. {described(error)}")
    finally:
        under_a_bar.reset(token)


def in_fresh_process(task: Task, seeds: list[int]) -> Iterator[Replicate]:
    """Yield each replicate as a helper finishes it. Where the helper dies, that one fails, and another goes on."""
    done = 0
    while done < len(seeds):
        if _helper(os.getpid()).poll() is not None:  # ended while idle, as by Ctrl-C
            end_helper()
        request, helper = pickle.dumps((task, seeds[done:])), _helper(os.getpid())
        assert helper.stdout
        try:
            _send(request, helper.stdin)
            while done < len(seeds):
                reply: Replicate | BaseException = pickle.load(helper.stdout)
                if isinstance(reply, BaseException):
                    raise reply
                done += 1
                yield reply
        except (EOFError, BrokenPipeError):
            end_helper()
            done += 1
            yield task.failure(DIED)
        except BaseException:
            end_helper()  # or its replies would be taken for those of the next request
            raise


@functools.cache
def _helper(owner: int) -> "subprocess.Popen[bytes]":
    """It ends when its owner does, since its input then closes."""
    helper = subprocess.Popen([sys.executable, "-c", _HELPER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    _send(sys.path, helper.stdin)
    return helper


def end_helper() -> None:
    if _helper.cache_info().currsize:
        with contextlib.suppress(BrokenPipeError), _helper(os.getpid()) as helper:
            helper.kill()
        _helper.cache_clear()


def _send(value: Any, pipe: Any) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def serve(replies: Any) -> None:
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            request = pickle.load(sys.stdin.buffer)
            try:
                task, seeds = pickle.loads(request)
                with task.caller.followed():
                    for seed in seeds:
                        _send(replicate(task, seed), replies)
            except (Exception, KeyboardInterrupt) as error:
                _send(error, replies)
