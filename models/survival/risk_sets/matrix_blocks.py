"""Work on a matrix of units × times, inside an equation, with only a block of it in memory at once."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp

import eqsolve as eq

from ...arrays import AnyArray, Array
from .varying_weights import Arrays

_LIGHT_WORK = 4  # A cell of such a matrix takes about a quarter of what the engine allows one.


class Blocks(NamedTuple):
    """The units, cut into blocks of one size.

    Attributes:
        unit: The units' numbers, as (blocks, units of each). The last block is filled up with the last unit.
        real: 1 for a unit and 0 for such a filler, in the same shape.
        units: How many units there are.
    """

    unit: Array
    real: Array
    units: int

    @classmethod
    def of(cls, units: int, times: int) -> "Blocks":
        """Return the fewest blocks that fit the memory budget, with so many `times` for each unit."""
        most_units = eq.block_size(max(times // _LIGHT_WORK, 1))
        count = -(-units // most_units)
        number = jnp.arange(count * -(-units // count)).reshape(count, -1)
        return cls(unit=jnp.minimum(number, units - 1), real=1.0 * (number < units), units=units)

    def stacked(self, function: Callable[[Array], Arrays]) -> Arrays:
        """Call `function(unit)` for each block, and return the results with a row for each unit."""
        if len(self.unit) == 1:
            return function(self.unit[0])
        return self._joined(jax.lax.map(jax.checkpoint(function, prevent_cse=False), self.unit))

    def summed(self, function: Callable[[Array, Array], Arrays]) -> Arrays:
        """Return the sum over the blocks of `function(unit, real)`."""
        total, _ = self.summed_and_stacked(lambda unit, real: (function(unit, real), None))
        return total

    def summed_and_stacked(self, function: Callable[[Array, Array], tuple[Arrays, Arrays]]) -> tuple[Arrays, Arrays]:
        """Do both in one pass: `function(unit, real)` gives a term of the sum, and a row for each unit."""
        if len(self.unit) == 1:
            return function(self.unit[0], self.real[0])
        of_block = jax.checkpoint(function, prevent_cse=False)
        shape_of_term, _ = jax.eval_shape(of_block, self.unit[0], self.real[0])
        start = jax.tree.map(jnp.zeros_like, shape_of_term)

        def add(total: Arrays, block: tuple[Array, Array]) -> tuple[Arrays, Arrays]:
            term, rows = of_block(*block)
            return jax.tree.map(jnp.add, total, term), rows

        total, parts = jax.lax.scan(add, start, (self.unit, self.real))
        return total, self._joined(parts)

    def once_if_single(self, function: Callable[[Array, Array], Arrays]) -> Callable[[Array, Array], Arrays]:
        """Return `function(unit, real)`, which is worked out only here if there is just one block."""
        if len(self.unit) > 1:
            return function
        found = function(self.unit[0], self.real[0])
        return lambda unit, real: found

    def _joined(self, parts: Arrays) -> Arrays:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.units], parts)


def count_below(
    values: AnyArray, first: AnyArray, count: AnyArray, depth: int, limit: AnyArray, xp: ModuleType
) -> AnyArray:
    """Count how many of the increasing values[first : first + count] are below `limit`, by bisection.

    Every `count` is below 2 ** `depth`. The arrays broadcast, and `xp` is NumPy on the host.
    """
    found = xp.zeros_like(first)
    values = xp.asarray(values)
    for step in reversed(range(depth)):
        more = found + 2**step
        is_below = values[first + xp.minimum(more, count) - 1] < limit
        found = xp.where((more <= count) & is_below, more, found)
    return found


def with_running_sum(
    increment: Callable[[Arrays], Array], measure: Callable[[Arrays, Array, Array], Arrays], xs: Arrays, units: int
) -> Arrays:
    """Return `measure(x, before, after)` for each row x of `xs`, of the units' sums of `increment(x)` so far.

    A CPU takes the rows one by one, and an accelerator takes a block of them at once.
    """
    if not eq.on_accelerator():

        def step(before: Array, x: Arrays) -> tuple[Array, Arrays]:
            after = before + increment(x)
            return after, measure(x, before, after)

        return eq.sweep(step, jnp.zeros(units), xs, width=units)

    def of_block(start: Array, steps: Array) -> tuple[Array, Arrays]:
        own = jax.tree.map(lambda x: jnp.asarray(x)[steps], xs)
        after = start + jnp.cumsum(jax.vmap(lambda x: increment(x) + jnp.zeros(units))(own), axis=0)
        return after[-1], jax.vmap(measure)(own, jnp.concatenate([start[None], after[:-1]]), after)

    length = len(jax.tree.leaves(xs)[0])
    blocks = Blocks.of(length, _LIGHT_WORK * units).unit
    _, found = jax.lax.scan(jax.checkpoint(of_block, prevent_cse=False), jnp.zeros(units), blocks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], found)
