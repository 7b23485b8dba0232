"""Work in blocks: bounded memory, and sizes that repeat so that compiled code is reused."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import SupportsFloat, TypeAlias

import jax
import jax.numpy as jnp

from .._counts import whole_counts
from .._errors import DataError
from .._types import Array, PyTree
from .internals import peak_bytes
from .marks import SOLVED, budget_megabytes, wide_steps

# A CPU is fastest with blocks that stay in its cache, an accelerator with blocks that fill its cores.
CPU_MEGABYTES = 32.0
ACCELERATOR_MEGABYTES = 1024.0
BYTES_PER_MEGABYTE = 2**20
_BYTES_PER_CELL = 8 * 32  # float64, and the temporaries of a typical step with its reverse pass
# On a CPU, a block of a sweep's independent steps is filled to this many cells, and has at least this many steps.
_CELLS_WORTH_A_BLOCK = 4096
_STEPS_WORTH_A_BLOCK = 16
_UNROLLED_STEPS = 4
_AROUND_200 = range(161, 225)  # one bucket, since a common size of trial would otherwise lie at the edge of two

# As for `jax.lax.scan`: it takes the state and one row, and returns the next state and that row's output.
ScanStep: TypeAlias = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


def memory_budget(megabytes: float) -> AbstractContextManager[None]:
    """Return a context in which one block of work takes about this much memory, beyond the data and results."""
    if not isinstance(megabytes, SupportsFloat) or not 0 < float(megabytes) < math.inf:
        raise DataError(f"The memory budget must be a finite, positive number of megabytes, not {megabytes!r}.")
    return budget_megabytes(float(megabytes))


def is_wide_on(platform: str) -> bool:
    """Say whether work on this platform goes in a few wide steps, as an accelerator needs, and not in long loops."""
    if wide_steps.value is None:
        return platform != "cpu"
    return bool(wide_steps.value)


def budget_on(platform: str) -> float:
    """Return the memory budget in megabytes: the caller's, or else the platform's default."""
    default = ACCELERATOR_MEGABYTES if is_wide_on(platform) else CPU_MEGABYTES
    return float(budget_megabytes.value or default)


def _budget_bytes() -> float:
    """Return the budget of the program that is being traced. Outside one it is the caller's, or else a CPU's."""
    return (budget_megabytes.value or CPU_MEGABYTES) * BYTES_PER_MEGABYTE


def on_accelerator() -> bool:
    """Inside an equation, say whether it is being compiled for an accelerator.

    There a step costs some microseconds whatever its size, so prefer a few wide steps to a long loop.
    """
    return bool(wide_steps.value)


@whole_counts
def block_size(width: int) -> int:
    """Return how many items of `width` cells each fit the memory budget. It is a power of two."""
    cells = _budget_bytes() / _BYTES_PER_CELL
    return 2 ** max(0, math.floor(math.log2(cells / max(width, 1))))


@whole_counts
def bucket(size: int) -> int:
    """Return the size to pad an array to, so that similar data sets share compiled code."""
    size = max(int(size), 1)
    if size in _AROUND_200:
        return _AROUND_200[-1]
    spacing = _spacing_of_buckets(size)
    return ceiling_quotient(size, spacing) * spacing


def _spacing_of_buckets(size: int) -> int:
    """Return the distance between the padded sizes near `size`. The larger the array, the less of it is padding."""
    if size <= 16:
        return 8
    if size < 512:
        sizes_per_doubling = 4
    elif size < 4096:
        sizes_per_doubling = 8
    else:
        sizes_per_doubling = 16
    power_of_two_below = 2 ** (size.bit_length() - 1)
    return max(32, power_of_two_below // sizes_per_doubling)


def ceiling_quotient(count: int, size: int) -> int:
    """Divide whole numbers, and round up."""
    return -(-count // size)


def each(function: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
    """Inside an equation, apply `function` to each row of `xs`, and stack the results.

    A CPU takes them in turn, since side by side every search would wait for the slowest. An accelerator takes as many
    at once as the memory budget holds.
    """
    return in_batches(function, xs, on_a_cpu=1)


def in_batches(function: Callable[[PyTree], PyTree], xs: PyTree, on_a_cpu: int) -> PyTree:
    """Stack `function` of each row of `xs`. A CPU takes `on_a_cpu` rows at once, an accelerator all that fit."""
    length = len(jax.tree.leaves(xs)[0])
    at_once = _rows_within_budget(function, xs) if on_accelerator() and length > 1 else on_a_cpu
    batches = ceiling_quotient(length, at_once)
    if batches == 1 and (on_a_cpu > 1 or on_accelerator()):
        return jax.vmap(function)(xs)
    if batches == length:
        return jax.lax.map(function, xs)
    # The batches are equal, since a shorter last one would be compiled apart.
    size = ceiling_quotient(length, batches)
    outputs = jax.lax.map(jax.vmap(function), jax.tree.map(lambda x: _cut_into_blocks(x, size), xs))
    return _join_blocks(outputs, length)


def _rows_within_budget(function: Callable[[PyTree], PyTree], xs: PyTree) -> int:
    """Return how many calls of `function` the memory budget holds at once, or 1 if that cannot be told."""
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    needed = peak_bytes(lambda x: function(x), row)
    if needed is None:
        return 1
    return max(int(_budget_bytes()) // max(needed, 1), 1)


def _cut_into_blocks(x: Array, size: int) -> Array:
    """Reshape rows to (blocks, size, ...). The last block is filled up with copies of the last row."""
    spare = -len(x) % size
    if spare:
        x = jnp.concatenate([x, jnp.repeat(x[-1:], spare, axis=0)])
    return x.reshape(-1, size, *x.shape[1:])


def _join_blocks(blocks: PyTree, length: int) -> PyTree:
    """Undo `_cut_into_blocks`, and drop the rows that filled up the last block."""
    return jax.tree.map(lambda y: y.reshape(y.shape[0] * y.shape[1], *y.shape[2:])[:length], blocks)


def _traced_afresh(step: ScanStep) -> ScanStep:
    """Wrap `step` in a new function, since JAX would recall its trace of `step` whatever that reads from outside."""
    return lambda state, x: step(state, x)


def _recomputed(step: ScanStep) -> ScanStep:
    """Make the reverse pass compute `step` again in place of storing its arrays. Only its inner roots are stored."""
    keep_roots = jax.checkpoint_policies.save_only_these_names(SOLVED)
    return jax.checkpoint(_traced_afresh(step), prevent_cse=False, policy=keep_roots)


@whole_counts
def sweep(step: ScanStep, state: PyTree, xs: PyTree, *, width: int, batch: int | None = None) -> PyTree:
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
    is_sequential = state is not None
    all_fit = length <= block_size(width)
    one_by_one = all_fit if is_sequential else batch == 1
    # Unrolled, neighbouring steps share kernels, and the loop's own counting costs fewer.
    unroll = _UNROLLED_STEPS if on_accelerator() and is_sequential else 1
    if one_by_one:
        body = _traced_afresh(step) if all_fit else _recomputed(step)
        _, outputs = jax.lax.scan(body, state, xs, unroll=unroll)
        return outputs

    def run_block(state: PyTree, xs: PyTree) -> tuple[PyTree, PyTree]:
        if state is None:
            return None, jax.vmap(lambda x: step(None, x)[1])(xs)
        return jax.lax.scan(_recomputed(step), state, xs, unroll=unroll)

    # A sequential sweep stores one state for each block and one block's steps, which is least at the square root.
    most = math.isqrt(length) if is_sequential else _most_independent_steps(length, width, batch)
    size = _size_of_even_blocks(length, most)
    blocks = jax.tree.map(lambda x: _cut_into_blocks(x, size), xs)
    _, outputs = jax.lax.scan(run_block if all_fit else _recomputed(run_block), state, blocks)
    return _join_blocks(outputs, length)


def _most_independent_steps(length: int, width: int, batch: int | None) -> int:
    """Return how many of a sweep's independent steps one block may hold."""
    # The roots of independent steps all wait for the slowest in their block, so on a CPU those blocks stay small.
    on_a_cpu = max(_STEPS_WORTH_A_BLOCK, _CELLS_WORTH_A_BLOCK // max(width, 1))
    default = length if on_accelerator() else on_a_cpu
    return min(block_size(width), batch or default)


def _size_of_even_blocks(length: int, most: int) -> int:
    """Return a block's size, up to `most`. A divisor of `length` needs no padding, and serves unless it is small."""
    largest = min(most, length)
    divisor = max(size for size in range(1, largest + 1) if length % size == 0)
    return divisor if divisor > most // 4 else largest
