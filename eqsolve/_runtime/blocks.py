"""Work in blocks: bounded memory, and sizes that repeat so that compiled code is reused."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, SupportsFloat

import jax
import jax.numpy as jnp

from .._errors import DataError
from .._types import PyTree
from .internals import peak_bytes
from .marks import SOLVED, budget_megabytes, wide_steps

# A CPU is fastest with blocks that stay in its cache, an accelerator with blocks that fill its cores.
CPU_MEGABYTES, ACCELERATOR_MEGABYTES = 32.0, 1024.0
_CELLS_WORTH_A_BLOCK = 4096
_UNROLLED = 4
_AROUND_200 = range(161, 225)  # one step, since a common size of trial would otherwise lie at the edge of two
_BYTES_PER_CELL = 8 * 32  # float64, and the temporaries of a typical step with its reverse pass


def memory_budget(megabytes: float) -> AbstractContextManager[None]:
    """A context in which one block of work takes about this much memory, beyond the data and results."""
    if not isinstance(megabytes, SupportsFloat) or not 0 < float(megabytes) < math.inf:
        raise DataError(f"The memory budget must be a finite, positive number of megabytes, not {megabytes!r}.")
    return budget_megabytes(float(megabytes))


def is_wide_on(platform: str) -> bool:
    return bool(platform != "cpu" if wide_steps.value is None else wide_steps.value)


def budget_on(platform: str) -> float:
    """In megabytes."""
    return float(budget_megabytes.value or (ACCELERATOR_MEGABYTES if is_wide_on(platform) else CPU_MEGABYTES))


def on_accelerator() -> bool:
    """Inside an equation: whether it is being compiled for an accelerator.

    There a step costs some microseconds whatever its size, so prefer a few wide steps to a long loop.
    """
    return bool(wide_steps.value)


def block_size(width: int) -> int:
    """How many items of `width` cells each fit the memory budget. It is a power of two."""
    cells = (budget_megabytes.value or CPU_MEGABYTES) * 2**20 / _BYTES_PER_CELL
    return 2 ** max(0, math.floor(math.log2(cells / max(width, 1))))


def bucket(size: int) -> int:
    """The size to pad an array to, so that similar data sets share compiled code."""
    size = max(int(size), 1)
    if size in _AROUND_200:
        return _AROUND_200[-1]
    steps_per_doubling = 4 if size < 512 else 8 if size < 4096 else 16
    step = 8 if size <= 16 else max(32, 2 ** (size.bit_length() - 1) // steps_per_doubling)
    return -(-size // step) * step


def each(function: Callable[[Any], Any], xs: PyTree) -> PyTree:
    """Inside an equation: `function` of each row of `xs`, stacked.

    A CPU takes them in turn, since side by side every search would wait for the slowest. An accelerator takes as many
    at once as the memory budget holds.
    """
    return in_batches(function, xs, on_a_cpu=1)


def in_batches(function: Callable[[Any], Any], xs: PyTree, on_a_cpu: int) -> PyTree:
    length = len(jax.tree.leaves(xs)[0])
    batches = -(-length // (_held_at_once(function, xs) if on_accelerator() and length > 1 else on_a_cpu))
    if batches == 1 and (on_a_cpu > 1 or on_accelerator()):
        return jax.vmap(function)(xs)
    if batches == length:
        return jax.lax.map(function, xs)
    # Equal batches, since a shorter last one would be compiled apart.
    size = -(-length // batches)
    outputs = jax.lax.map(jax.vmap(function), jax.tree.map(lambda x: _folded(x, size), xs))
    return _unfolded(outputs, length)


def _held_at_once(function: Callable[[Any], Any], xs: PyTree) -> int:
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    needed = peak_bytes(lambda x: function(x), one)
    return 1 if needed is None else max(int((budget_megabytes.value or CPU_MEGABYTES) * 2**20) // max(needed, 1), 1)


def _folded(x: Any, size: int) -> Any:
    """In blocks of that size, the last filled up with copies of the last row."""
    spare = -len(x) % size
    x = jnp.concatenate([x, jnp.repeat(x[-1:], spare, axis=0)]) if spare else x
    return x.reshape(-1, size, *x.shape[1:])


def _unfolded(blocks: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda y: y.reshape(y.shape[0] * y.shape[1], *y.shape[2:])[:length], blocks)


def _recomputed(step: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    keep_roots = jax.checkpoint_policies.save_only_these_names(SOLVED)
    # A new function each time, since JAX would recall its trace of `step` whatever that reads from outside.
    return jax.checkpoint(lambda state, x: step(state, x), prevent_cse=False, policy=keep_roots)


def sweep(
    step: Callable[[Any, Any], tuple[Any, Any]], state: PyTree, xs: PyTree, *, width: int, batch: int | None = None
) -> PyTree:
    """Stack `step(state, x)[1]` over the leading axis of `xs`, in bounded memory under differentiation.

    Like `jax.lax.scan`, but past the memory budget the reverse pass recomputes each block, except for its roots.

    Args:
        step: Returns the next state and this step's output, which should be small.
        state: The first state. With None the steps are independent, and run a block at a time.
        xs: Arrays with one row for each step.
        width: How many cells one step works on, such as the number of patients.
        batch: The most independent steps to run at once.
    """
    length = len(jax.tree.leaves(xs)[0])
    fits = length <= block_size(width)
    one_by_one = batch == 1 if state is None else fits
    # Unrolled, neighbouring steps share kernels, and the loop's own counting costs fewer.
    unroll = _UNROLLED if on_accelerator() and state is not None else 1
    if one_by_one:
        body = (lambda state, x: step(state, x)) if fits else _recomputed(step)
        return jax.lax.scan(body, state, xs, unroll=unroll)[1]
    # A sequential sweep stores one state for each block and one block's steps: least at the square root.
    # The roots of independent steps all wait for the slowest in their block, so those blocks stay small.
    batch = batch or (length if on_accelerator() else max(16, _CELLS_WORTH_A_BLOCK // max(width, 1)))
    most = math.isqrt(length) if state is not None else min(block_size(width), batch)
    size = max(d for d in range(1, min(most, length) + 1) if length % d == 0)
    if size <= most // 4:
        size = min(most, length)

    def block(state: PyTree, xs: PyTree) -> tuple[PyTree, PyTree]:
        if state is None:
            return None, jax.vmap(lambda x: step(None, x)[1])(xs)
        return jax.lax.scan(_recomputed(step), state, xs, unroll=unroll)

    blocks = jax.tree.map(lambda x: _folded(x, size), xs)
    _, outputs = jax.lax.scan(block if fits else _recomputed(block), state, blocks)
    return _unfolded(outputs, length)
