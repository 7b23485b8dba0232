"""Derivatives of a function that JAX can evaluate, but cannot differentiate in both directions.

Each array that the function reads gets a whole Jacobian: backwards if JAX can, or else forwards, or else by central
differences. A Jacobian is a function like any other, so derivatives of every order follow.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from .._errors import ORDINARY_ERRORS
from .._runtime.internals import hoist_everything, lowers, names_in
from .._runtime.marks import DIFFERENCES, supplying_derivatives
from .._types import Array, PyTree

# A function that closes over nothing: it takes all the arrays that it reads, and returns a list of arrays.
Closed = Callable[..., list[Array]]

# Central differences are taken over so many steps. Nothing says on what scale the function changes: it may be that of
# x, or x may be near 0. So the steps run from a share of max(|x|, 1) down to a share of min(|x|, 1).
_STEPS = 7
_LONGEST_STEP = 1e-2
_SHORTEST_STEP = 1e-7
_LEAST_SCALE = 1e-3  # an x nearer to 0 counts as this large
_LEAST_RELATIVE_STEP = 1e-13  # a shorter step would be lost in the rounding of a large x
_ROUNDING = 2e-16  # the relative error of a float64
# Two slopes of exactly 0 count as having this relative error, as long steps can pass over all of a function's change.
_ERROR_OF_TWO_ZEROS = 1e-3
_LARGEST_ERROR = 1e300  # an infinite error still ranks before NaN


def differentiated(call: Callable[[], PyTree], has_aux: bool = False) -> PyTree:
    """Return `call()`. Once JAX alone has failed on this program, supply its derivative in everything that it reads.

    With `has_aux`, `call` returns a pair, whose second part gets no derivative.
    """
    if not supplying_derivatives.value:
        return call()
    if not has_aux:
        return _supplied(call, differentiate=True)
    value = _supplied(lambda: call()[0], differentiate=True)
    aux = _supplied(lambda: call()[1], differentiate=False)
    return value, aux


def _supplied(call: Callable[[], PyTree], differentiate: bool) -> PyTree:
    closed, arrays, structure = hoist_everything(call)
    if differentiate:
        outputs = _with_rule(closed)(*arrays)
    else:
        outputs = _for_any_batch(closed, arrays)(*jax.lax.stop_gradient(arrays))
    return jax.tree.unflatten(structure, outputs)


def _with_rule(closed: Closed) -> Closed:
    """Return `closed` with a derivative rule that multiplies by whole Jacobians, which get such a rule in turn."""

    @jax.custom_jvp
    def function(*arrays: Array) -> list[Array]:
        return _for_any_batch(closed, arrays)(*arrays)

    # JAX 0.10 drops a custom rule when it differentiates a scan, unless the call lies under a checkpoint.
    kept: Closed = jax.checkpoint(function, prevent_cse=False)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def rule(arrays: Sequence[Array], tangents: Sequence[Array | SymbolicZero]) -> tuple[list[Array], list[Array]]:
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
    """Make `closed` fit for `vmap`. A callback that does not say how to take a batch gets one member at a time."""
    batch = [jax.ShapeDtypeStruct((2, *jnp.shape(array)), jnp.result_type(array)) for array in arrays]
    if not arrays or _works(jax.vmap(closed), batch):
        return closed
    one_at_a_time: Closed = jax.custom_batching.sequential_vmap(closed)
    return one_at_a_time


def _jacobian(closed: Closed, arrays: Sequence[Array], k: int) -> Closed:
    """Return the function that gives the Jacobian of `closed` in its k-th array."""
    shapes = [jax.ShapeDtypeStruct(jnp.shape(array), jnp.result_type(array)) for array in arrays]
    for mode in (jax.jacrev, jax.jacfwd):
        if _works(mode(closed, k), shapes):
            return mode(closed, k)
    return functools.partial(_central_differences, closed, k)


def _works(function: Closed, shapes: list[jax.ShapeDtypeStruct]) -> bool:
    """Say whether JAX can trace and compile the function for these shapes."""
    try:
        return lowers(names_in(function, shapes))
    except (*ORDINARY_ERRORS, NotImplementedError):
        return False


def _central_differences(closed: Closed, k: int, *arrays: Array) -> list[Array]:
    """Return each output's Jacobian in the k-th array, whose axes come last."""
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
    """Return the steps to try at x, from long to short in equal ratios."""
    longest = _LONGEST_STEP * jnp.maximum(jnp.abs(x), 1.0)
    shortest = jnp.maximum(_SHORTEST_STEP * jnp.clip(jnp.abs(x), _LEAST_SCALE, 1.0), _LEAST_RELATIVE_STEP * jnp.abs(x))
    return longest * (shortest / longest) ** jnp.linspace(0, 1, _STEPS)


def _steadiest_slope(points: Array, values: Array) -> Array:
    """Return, for each output, the slope over the step that agrees best with the next longer one.

    The first half of `points` and `values` lies above x, and the second half below.
    """
    widths = (points[:_STEPS] - points[_STEPS:]).reshape(-1, *[1] * (values.ndim - 1))
    slopes = (values[:_STEPS] - values[_STEPS:]) / widths
    rounding = _ROUNDING * (jnp.abs(values[:_STEPS]) + jnp.abs(values[_STEPS:])) / widths
    longer = slopes[:-1]
    shorter = slopes[1:]
    error = (jnp.abs(longer - shorter) + rounding[1:]) / jnp.abs(shorter)
    error = jnp.where((longer == 0) & (shorter == 0), _ERROR_OF_TWO_ZEROS + rounding[1:], error)
    best = jnp.argmin(jnp.nan_to_num(error, nan=jnp.inf, posinf=_LARGEST_ERROR), axis=0)
    return jnp.take_along_axis(shorter, best[None], axis=0)[0]
