"""Weights that change over time, kept in a form that never needs an array of rows × times."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...arrays import AnyArray, Array


class Separable(NamedTuple):
    """Row r's weight in slot j is `by_row[r] @ by_slot[j]`."""

    by_row: Array
    by_slot: Array


class Varying(NamedTuple):
    """Unit i's weight in slot j is `function(by_row[i], by_slot[j])`."""

    function: Callable[[Any, Any], Array]
    by_row: Any
    by_slot: Any

    def on_tile(self, by_row: Any, by_slot: Any) -> Array:
        """For each of some units and slots."""
        return jax.vmap(jax.vmap(self.function, (None, 0)), (0, None))(by_row, by_slot)

    def at(self, j: Array) -> Array:
        """Every unit's weight in one slot."""
        return jax.vmap(self.function, (0, None))(self.by_row, jax.tree.map(lambda x: x[j], self.by_slot))

    def at_slots(self, slot: Array) -> Array:
        """Each unit's weight in a slot of its own."""
        return jax.vmap(self.function)(self.by_row, jax.tree.map(lambda x: jnp.asarray(x)[slot], self.by_slot))


class _ByKind(Varying):
    def at_slots(self, slot: Array) -> Array:
        return jnp.asarray(self.by_slot)[slot, self.by_row]


def by_kind(kind: AnyArray, table: Array) -> Varying:
    """Unit i's weight in slot j is `table[j, kind[i]]`."""
    return _ByKind(lambda own, row: row.at[own].get(mode="promise_in_bounds"), jnp.asarray(kind), table)


Weight = Separable | Varying


def product(weights: Sequence[Weight]) -> tuple[Separable | None, Varying | None]:
    """The product of the separable weights, and that of the others."""
    separable = None
    for one in weights:
        if isinstance(one, Separable):
            separable = one if separable is None else Separable(*map(_all_products, separable, one))
    others = [one for one in weights if isinstance(one, Varying)]
    if len(others) < 2:
        return separable, others[0] if others else None

    def multiplied(rows: list[Any], slots: list[Any]) -> Array:
        factors = [one.function(row, slot) for one, row, slot in zip(others, rows, slots, strict=True)]
        return functools.reduce(jnp.multiply, factors)

    return separable, Varying(multiplied, [one.by_row for one in others], [one.by_slot for one in others])


def _all_products(a: Array, b: Array) -> Array:
    return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1)
