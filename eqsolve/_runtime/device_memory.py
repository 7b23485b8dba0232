"""A device's memory: one budget for all threads, and the error when it runs out."""

import collections
import contextlib
import threading
import weakref
from collections.abc import Iterator

import jax

from .._errors import OutOfMemoryError
from .blockwise import BYTES_PER_MEGABYTE, budget_on, is_wide_on
from .marks import budget_megabytes

_in_use = collections.Counter[jax.Device]()  # bytes, by device
_freed = threading.Condition()
_needs = weakref.WeakKeyDictionary[jax.stages.Compiled, int | None]()  # bytes, by program


@contextlib.contextmanager
def share_of_the_budget(executable: jax.stages.Compiled, device: jax.Device) -> Iterator[None]:
    """Wait until the programs that other threads run on the device leave enough of the budget for this one.

    A CPU's default budget is about each core's cache, and is not shared. A program that calls back into Python could
    wait for itself, so it must not come here.
    """
    if budget_megabytes.value is None and not is_wide_on(device.platform):
        yield
        return
    budget = budget_on(device.platform) * BYTES_PER_MEGABYTE
    needed = _bytes_of(executable) or int(budget)
    with _freed:
        # A program that exceeds the whole budget runs alone.
        _freed.wait_for(lambda: not _in_use[device] or _in_use[device] + needed <= budget)
        _in_use[device] += needed
    try:
        yield
    finally:
        with _freed:
            _in_use[device] -= needed
            _freed.notify_all()


def _bytes_of(executable: jax.stages.Compiled) -> int | None:
    """Return what the compiler has set aside for one call, if it says. It takes long to say, so it is asked once."""
    if executable not in _needs:
        analysis = executable.memory_analysis()
        _needs[executable] = None if analysis is None else max(int(analysis.temp_size_in_bytes), 1)
    return _needs[executable]


@contextlib.contextmanager
def explaining_memory(device: jax.Device) -> Iterator[None]:
    """Within this context, turn JAX's error for a full device into an `OutOfMemoryError` that names the remedies."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        text = str(error)
        if "RESOURCE_EXHAUSTED" not in text and "out of memory" not in text.lower():
            raise
        budget = budget_on(device.platform)
        remedy = f"Try a smaller budget, as with eq.memory_budget({budget / 4:g}) or the command's --memory-budget."
        if is_wide_on(device.platform):
            remedy += (
                " Or end other work on the device, or use the CPU. JAX takes three quarters of a card for each "
                "process, unless XLA_PYTHON_CLIENT_PREALLOCATE=false is set."
            )
        raise OutOfMemoryError(
            f"The device {device.platform}:{device.id} ran out of memory, under a budget of {budget:g} MB for each "
            f"block of work. JAX says: {text.splitlines()[0][:200].rstrip('.')}. {remedy} An array that your own "
            "function makes is not cut into blocks."
        ) from error
