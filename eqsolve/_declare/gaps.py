"""Derivatives of a unit's score where its data hold NaN in a branch that is not taken."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._types import Array, PyTree


def past_gaps(function: Callable[..., PyTree], theta: PyTree, extras: dict[str, PyTree], unit: PyTree) -> PyTree:
    """`function(theta, unit, **extras)`, always differentiated forwards within the unit.

    Forwards, `jnp.where` discards the other branch's NaN. Backwards it would be multiplied by 0, and spread.
    """
    moving, unravel = ravel_pytree((theta, extras))
    leaves, structure = jax.tree.flatten(unit)
    arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    others = [None if k in arrays else leaf for k, leaf in enumerate(leaves)]

    def plain(moving: Array, arrays: dict[int, Array]) -> PyTree:
        theta, extras = unravel(moving)
        unit = jax.tree.unflatten(structure, [arrays.get(k, leaf) for k, leaf in enumerate(others)])
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.float64), function(theta, unit, **extras))

    def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        return forwards(*primals), jax.tree.map(lambda slope: slope @ tangents[0], jax.jacfwd(plain)(*primals))

    forwards = jax.custom_jvp(plain)
    forwards.defjvp(rule)
    return forwards(moving, arrays)
