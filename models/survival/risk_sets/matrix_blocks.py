"""Work on a matrix of units × times, inside an equation, with only a block of it in memory at once."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import eqsolve as eq

from ...arrays import Array

_LIGHT_WORK = 4  # a cell of such a matrix takes about a quarter of what the engine allows one


class Blocks(NamedTuple):
    """The units' numbers, (blocks, units). The last is filled up with the last unit, which is then not `real`."""

    unit: Array
    real: Array
    units: int

    @classmethod
    def of(cls, units: int, times: int) -> "Blocks":
        count = -(-units // eq.block_size(max(times // _LIGHT_WORK, 1)))
        number = jnp.arange(count * -(-units // count)).reshape(count, -1)
        return cls(jnp.minimum(number, units - 1), 1.0 * (number < units), units)

    def stacked(self, function: Callable[[Array], Any]) -> Any:
        """`function(unit)`, with a row for each unit."""
        if len(self.unit) == 1:
            return function(self.unit[0])
        return self._joined(jax.lax.map(jax.checkpoint(function, prevent_cse=False), self.unit))

    def summed(self, function: Callable[[Array, Array], Any]) -> Any:
        """The sum of `function(unit, real)`."""
        return self.summed_and_stacked(lambda unit, real: (function(unit, real), None))[0]

    def summed_and_stacked(self, function: Callable[[Array, Array], tuple[Any, Any]]) -> tuple[Any, Any]:
        """Both in one pass: `function(unit, real)` gives a term of the sum, and a row for each unit."""
        if len(self.unit) == 1:
            return function(self.unit[0], self.real[0])
        of_block = jax.checkpoint(function, prevent_cse=False)
        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, self.unit[0], self.real[0])[0])

        def add(total: Any, block: tuple[Array, Array]) -> tuple[Any, Any]:
            term, rows = of_block(*block)
            return jax.tree.map(jnp.add, total, term), rows

        total, parts = jax.lax.scan(add, start, (self.unit, self.real))
        return total, self._joined(parts)

    def once_if_single(self, function: Callable[[Array, Array], Any]) -> Callable[[Array, Array], Any]:
        """Return `function(unit, real)`, which is worked out only here if there is just one block."""
        if len(self.unit) > 1:
            return function
        found = function(self.unit[0], self.real[0])
        return lambda unit, real: found

    def _joined(self, parts: Any) -> Any:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.units], parts)


def count_below(values: Any, first: Any, count: Any, depth: int, limit: Any, xp: ModuleType) -> Any:
    """How many of the increasing values[first : first + count] are below `limit`. Every count is below 2 ** `depth`."""
    found, values = xp.zeros_like(first), xp.asarray(values)
    for step in reversed(range(depth)):
        more = found + 2**step
        is_below = values[first + xp.minimum(more, count) - 1] < limit
        found = xp.where((more <= count) & is_below, more, found)
    return found


def with_running_sum(
    increment: Callable[[Any], Array], measure: Callable[[Any, Array, Array], Any], xs: Any, units: int
) -> Any:
    """For each row x of `xs`, `measure(x, before, after)` of the units' sums of `increment(x)` so far."""
    if not eq.on_accelerator():

        def step(before: Array, x: Any) -> tuple[Array, Any]:
            after = before + increment(x)
            return after, measure(x, before, after)

        return eq.sweep(step, jnp.zeros(units), xs, width=units)

    def of_block(start: Array, steps: Array) -> tuple[Array, Any]:
        own = jax.tree.map(lambda x: jnp.asarray(x)[steps], xs)
        after = start + jnp.cumsum(jax.vmap(lambda x: increment(x) + jnp.zeros(units))(own), axis=0)
        return after[-1], jax.vmap(measure)(own, jnp.concatenate([start[None], after[:-1]]), after)

    length = len(jax.tree.leaves(xs)[0])
    blocks = Blocks.of(length, _LIGHT_WORK * units).unit
    found = jax.lax.scan(jax.checkpoint(of_block, prevent_cse=False), jnp.zeros(units), blocks)[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], found)
