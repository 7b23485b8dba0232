"""Derivatives of a unit's score where its data hold NaN in a branch that is not taken."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._types import Array, PyTree

_Arrays = dict[int, Array]  # a unit's arrays, by their position among its values


def score_despite_nan(
    function: Callable[..., PyTree], theta: PyTree, extras: dict[str, PyTree], unit: PyTree
) -> PyTree:
    """Return `function(theta, unit, **extras)`, with a rule that always differentiates it forwards within the unit.

    Forwards, `jnp.where` discards the other branch's NaN. Backwards it would be multiplied by 0, and spread.
    """
    parameters, unravel = ravel_pytree((theta, extras))
    values, structure = jax.tree.flatten(unit)
    # A function with a custom rule takes only arrays, so it closes over the unit's other values.
    arrays = {k: value for k, value in enumerate(values) if isinstance(value, jax.Array)}
    others = [None if k in arrays else value for k, value in enumerate(values)]

    def plain(parameters: Array, arrays: _Arrays) -> PyTree:
        theta, extras = unravel(parameters)
        unit = jax.tree.unflatten(structure, [arrays.get(k, other) for k, other in enumerate(others)])
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.float64), function(theta, unit, **extras))

    def rule(primals: tuple[Array, _Arrays], tangents: tuple[Array, _Arrays]) -> tuple[PyTree, PyTree]:
        parameter_change, _ = tangents
        score = forwards(*primals)
        slopes = jax.jacfwd(plain)(*primals)
        return score, jax.tree.map(lambda slope: slope @ parameter_change, slopes)

    forwards = jax.custom_jvp(plain)
    forwards.defjvp(rule)
    return forwards(parameters, arrays)
