"""Derivatives of a function that JAX can evaluate, but cannot differentiate in both directions.

Each array that the function reads gets a whole Jacobian: backwards if JAX can, or else forwards, or else by central
differences. A Jacobian is a function like any other, so derivatives of every order follow.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from .._errors import ORDINARY
from .._runtime.internals import hoist_everything, lowers, names_in
from .._runtime.marks import DIFFERENCES, supplying_derivatives
from .._types import Array, PyTree

# From the arrays that a function reads to a list of arrays.
Closed = Callable[..., list[Array]]
_STEPS = 7
_ROUNDING = 2e-16
_BOTH_ZERO = 1e-3  # what two differences of exactly 0 count for: long steps can pass over all of a function's change


def differentiated(call: Callable[[], PyTree], has_aux: bool = False) -> PyTree:
    """`call()`. Once JAX alone has failed on this program, it comes with a derivative in everything that it reads.

    With `has_aux` it returns a pair, whose second part gets none.
    """
    if not supplying_derivatives.value:
        return call()
    if not has_aux:
        return _supplied(call, differentiate=True)
    return _supplied(lambda: call()[0], differentiate=True), _supplied(lambda: call()[1], differentiate=False)


def _supplied(call: Callable[[], PyTree], differentiate: bool) -> PyTree:
    closed, arrays, structure = hoist_everything(call)
    if differentiate:
        return jax.tree.unflatten(structure, _with_rule(closed)(*arrays))
    return jax.tree.unflatten(structure, _for_any_batch(closed, arrays)(*jax.lax.stop_gradient(arrays)))


def _with_rule(closed: Closed) -> Closed:
    @jax.custom_jvp
    def function(*arrays: Array) -> list[Array]:
        return _for_any_batch(closed, arrays)(*arrays)

    # JAX 0.10 drops a custom rule when it differentiates a scan, unless the call lies under a checkpoint.
    kept: Closed = jax.checkpoint(function, prevent_cse=False)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def rule(arrays: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        values = kept(*arrays)
        changes = [jnp.zeros_like(value) for value in values]
        for k, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                slopes = _with_rule(_jacobian(closed, arrays, k))(*arrays)
                changes = [
                    change + jnp.tensordot(slope, tangent, tangent.ndim)
                    for change, slope in zip(changes, slopes, strict=True)
                ]
        return values, changes

    return kept


def _for_any_batch(closed: Closed, arrays: Sequence[Array]) -> Closed:
    """Under `vmap`, a callback that does not say how to take a batch is called for one member at a time."""
    batch = [jax.ShapeDtypeStruct((2, *jnp.shape(array)), jnp.result_type(array)) for array in arrays]
    if not arrays or _works(jax.vmap(closed), batch):
        return closed
    one_at_a_time: Closed = jax.custom_batching.sequential_vmap(closed)
    return one_at_a_time


def _jacobian(closed: Closed, arrays: Sequence[Array], k: int) -> Closed:
    """In the k-th array."""
    shapes = [jax.ShapeDtypeStruct(jnp.shape(array), jnp.result_type(array)) for array in arrays]
    for way in (jax.jacrev, jax.jacfwd):
        if _works(way(closed, k), shapes):
            return way(closed, k)
    return functools.partial(_central_differences, closed, k)


def _works(function: Closed, shapes: list[jax.ShapeDtypeStruct]) -> bool:
    try:
        return lowers(names_in(function, shapes))
    except (*ORDINARY, NotImplementedError):
        return False


def _central_differences(closed: Closed, k: int, *arrays: Array) -> list[Array]:
    x = arrays[k].ravel()

    def moved(entry: Array, value: Array) -> list[Array]:
        return closed(*arrays[:k], x.at[entry].set(value).reshape(arrays[k].shape), *arrays[k + 1 :])

    def in_entry(entry: Array) -> list[Array]:
        steps = _steps(x[entry])
        points = jnp.concatenate([x[entry] + steps, x[entry] - steps])
        values = jax.lax.map(functools.partial(moved, entry), points)
        return [_steadiest_slope(points, one) for one in values]

    slopes = jax.lax.map(in_entry, jnp.arange(x.size))
    slopes = [jnp.moveaxis(slope, 0, -1).reshape(slope.shape[1:] + arrays[k].shape) for slope in slopes]
    return [checkpoint_name(slope, DIFFERENCES) for slope in slopes]


def _steps(x: Array) -> Array:
    """From long to short. Nothing says on what scale the function changes: it may be that of x, or x may be near 0."""
    longest = 1e-2 * jnp.maximum(jnp.abs(x), 1.0)
    shortest = jnp.maximum(1e-7 * jnp.clip(jnp.abs(x), 1e-3, 1.0), 1e-13 * jnp.abs(x))
    return longest * (shortest / longest) ** jnp.linspace(0, 1, _STEPS)


def _steadiest_slope(points: Array, values: Array) -> Array:
    """For each output, the slope over the step that agrees best with the next longer one."""
    widths = (points[:_STEPS] - points[_STEPS:]).reshape(-1, *[1] * (values.ndim - 1))
    slopes = (values[:_STEPS] - values[_STEPS:]) / widths
    rounding = _ROUNDING * (jnp.abs(values[:_STEPS]) + jnp.abs(values[_STEPS:])) / widths
    longer, shorter = slopes[:-1], slopes[1:]
    error = (jnp.abs(longer - shorter) + rounding[1:]) / jnp.abs(shorter)
    error = jnp.where((longer == 0) & (shorter == 0), _BOTH_ZERO + rounding[1:], error)
    best = jnp.argmin(jnp.nan_to_num(error, nan=jnp.inf, posinf=1e300), axis=0)
    return jnp.take_along_axis(shorter, best[None], axis=0)[0]
