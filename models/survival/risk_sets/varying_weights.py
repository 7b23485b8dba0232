"""Weights that change over time, kept in a form that never needs an array of rows × times."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from ...arrays import AnyArray, Array

# An array, or any nesting of arrays in tuples, lists, dicts or records, which JAX maps over. None holds no arrays.
Arrays: TypeAlias = Any


class SeparableWeight(NamedTuple):
    """A weight that is a sum of a few products: row r's in slot j is `by_row[r] @ by_slot[j]`."""

    by_row: Array  # (rows, terms)
    by_slot: Array  # (slots, terms)


class VaryingWeight(NamedTuple):
    """A weight of any form: unit i's in slot j is `function(by_row[i], by_slot[j])`."""

    function: Callable[[Arrays, Arrays], Array]
    by_row: Arrays
    by_slot: Arrays

    def on_tile(self, by_row: Arrays, by_slot: Arrays) -> Array:
        """Return the weights of some units in some slots, as (units, slots)."""
        return jax.vmap(jax.vmap(self.function, in_axes=(None, 0)), in_axes=(0, None))(by_row, by_slot)

    def at(self, j: Array) -> Array:
        """Return every unit's weight in one slot."""
        return jax.vmap(self.function, in_axes=(0, None))(self.by_row, jax.tree.map(lambda x: x[j], self.by_slot))

    def at_slots(self, slot: Array) -> Array:
        """Return each unit's weight in a slot of its own."""
        return jax.vmap(self.function)(self.by_row, jax.tree.map(lambda x: jnp.asarray(x)[slot], self.by_slot))


class _ByKind(VaryingWeight):
    """A weight from a table. Each unit's own cell is read directly, without taking its slot's whole row."""

    def at_slots(self, slot: Array) -> Array:
        return jnp.asarray(self.by_slot)[slot, self.by_row]


def by_kind(kind: AnyArray, table: Array) -> VaryingWeight:
    """Return the weight that is `table[j, kind[i]]` for unit i in slot j."""
    return _ByKind(lambda own, row: row.at[own].get(mode="promise_in_bounds"), jnp.asarray(kind), table)


Weight = SeparableWeight | VaryingWeight


def product(weights: Sequence[Weight]) -> tuple[SeparableWeight | None, VaryingWeight | None]:
    """Return the product of the separable weights, and that of the others. Either is None if there are none."""
    separable = None
    for one in weights:
        if isinstance(one, SeparableWeight):
            separable = one if separable is None else SeparableWeight(*map(_all_products, separable, one))
    others = [one for one in weights if isinstance(one, VaryingWeight)]
    if len(others) < 2:
        return separable, others[0] if others else None

    def multiplied(rows: list[Arrays], slots: list[Arrays]) -> Array:
        factors = [one.function(row, slot) for one, row, slot in zip(others, rows, slots, strict=True)]
        return functools.reduce(jnp.multiply, factors)

    return separable, VaryingWeight(multiplied, [one.by_row for one in others], [one.by_slot for one in others])


def _all_products(a: Array, b: Array) -> Array:
    """Multiply each term of a by each term of b, along their last axes."""
    return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1)
