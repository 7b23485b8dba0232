"""The search for a maximum as one JAX loop: Newton's steps within a trust region (Levenberg and Marquardt).

A search for a root of the slope can end at a saddle, or leave the region where the function is defined. This one keeps
only steps that go uphill.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.linear import RANK_TOLERANCE, eliminate_definite
from .._types import Array
from .traced_newton import RUNNING, Outcome, Status

# What may be added to the unit diagonal of the curvature. The first gives Newton's own step.
_LEAST_RIDGE = 1e-8
_LARGEST_RIDGE = 1e12
_RIDGES = np.append(0.0, np.geomspace(_LEAST_RIDGE, _LARGEST_RIDGE, num=41))  # two to each power of ten
# A step that is this small beside the parameter is within the reach of Newton's quadratic convergence. One more is then
# taken, so that the curvature is that at the maximum.
_SMALL_STEP = 1e-6
_LAST_STEP = 1e-10  # which needs no other after it
_NOISE = 1e-11  # as a share of the function's value. Near the top a step gains less than its rounding error
# As shares of the gain that the quadratic model foresaw.
_POOR_GAIN = 0.25
_GOOD_GAIN = 0.6
# The trust region's radius after such a gain, as a multiple of the step.
_SHRINK = 0.3
_GROW = 3.0


class _Point(NamedTuple):
    x: Array
    value: Array
    slope: Array
    curvature: Array  # minus the second derivatives


class _Climb(NamedTuple):
    best: _Point
    step: Array  # the next to try
    inverse: Array  # of the curvature at `best`, if it is positive definite
    radius: Array  # of the trust region, in which the curvature has a unit diagonal
    scale: Array  # by parameter, the distance over which the function bends at the start
    is_near: Array  # whether `step` is Newton's, and small
    trials: Array
    status: Array


def ascend(f: Callable[[Array], Array], start: Array, max_steps: int) -> Outcome:
    """Climb to a maximum of f. The loop holds a single copy of f, which keeps compilation short."""

    def slope_and_value(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(f)(x)
        return slope, (value, slope)

    def advance(climb: _Climb) -> _Climb:
        x = climb.best.x + climb.step
        second, (value, slope) = jax.jacrev(slope_and_value, has_aux=True)(x)
        return _judge(climb, _Point(x=x, value=value, slope=slope, curvature=-(second + second.T) / 2), max_steps)

    end = jax.lax.while_loop(lambda climb: climb.status == RUNNING, advance, _begin(start))
    nothing_dropped = jnp.zeros(start.size, bool)
    return Outcome(x=end.best.x + end.step, inverse=-end.inverse, unidentified=nothing_dropped, status=end.status)


def _begin(start: Array) -> _Climb:
    zeros = jnp.zeros(start.size)
    square = jnp.zeros((start.size, start.size))
    return _Climb(
        best=_Point(x=start, value=jnp.full((), -np.inf, start.dtype), slope=zeros, curvature=square),
        step=zeros,
        inverse=square,
        radius=jnp.full((), np.inf, start.dtype),
        scale=zeros,
        is_near=jnp.array(False),
        trials=jnp.zeros((), int),
        status=jnp.full((), RUNNING, int),
    )


# Under jit, so that it is traced and lowered once for each size.
@functools.partial(jax.jit, static_argnames="max_steps")
def _judge(climb: _Climb, tried: _Point, max_steps: int) -> _Climb:
    """Keep the point that was tried if it is higher, and choose the next step."""
    last = climb.best
    is_first = climb.trials == 0
    is_finite = jnp.isfinite(tried.value) & jnp.isfinite(tried.slope).all() & jnp.isfinite(tried.curvature).all()
    gain = tried.value - last.value + _NOISE * jnp.abs(tried.value)
    is_kept = is_finite & (gain >= 0)
    best: _Point = jax.tree.map(functools.partial(jnp.where, is_kept), tried, last)

    foreseen = climb.step @ last.slope - climb.step @ last.curvature @ climb.step / 2
    length = jnp.linalg.norm(climb.step / _scale(last.curvature))
    radius = jnp.where(gain > _GOOD_GAIN * foreseen, jnp.maximum(climb.radius, _GROW * length), climb.radius)
    radius = jnp.where(is_kept & (gain >= _POOR_GAIN * foreseen), radius, _SHRINK * length)
    step, inverse, is_newtons = _step(best, radius)

    scale = jnp.where(is_first, _scale(tried.curvature), climb.scale)
    size = jnp.max(jnp.abs(step) / (jnp.abs(best.x) + scale))
    is_near = is_newtons & (size < _SMALL_STEP)
    has_arrived = is_near & ((size < _LAST_STEP) | (climb.is_near & is_kept))
    status = jnp.where(climb.trials + 1 >= max_steps, Status.NOT_CONVERGED, RUNNING)
    status = jnp.where(size >= _LAST_STEP, status, Status.NO_ROOT)  # stalled: at a saddle, an edge or a plateau
    status = jnp.where(has_arrived, Status.CONVERGED, status)
    status = jnp.where(is_first & ~is_finite, Status.NON_FINITE, status)
    return _Climb(
        best=best,
        step=step,
        inverse=inverse,
        radius=radius,
        scale=scale,
        is_near=is_near,
        trials=climb.trials + 1,
        status=status,
    )


def _scale(curvature: Array) -> Array:
    size = jnp.abs(jnp.diagonal(curvature))
    return jnp.where(size > 1e-290, size, 1.0) ** -0.5


def _step(point: _Point, radius: Array) -> tuple[Array, Array, Array]:
    """Return the longest step uphill within the radius, the curvature's inverse, and whether the step is Newton's."""
    scale = _scale(point.curvature)
    curvature = scale[:, None] * point.curvature * scale

    def inverse_with(ridge: Array) -> tuple[Array, Array]:
        return eliminate_definite(curvature + ridge * jnp.eye(len(scale)), RANK_TOLERANCE["raise"], positive=True)

    inverses, pivots_are_positive = jax.vmap(inverse_with)(jnp.asarray(_RIDGES))
    steps = inverses @ (scale * point.slope)
    lengths = jnp.linalg.norm(steps, axis=1)
    is_definite = pivots_are_positive.all(axis=1)
    # Where the function is not concave, the least ridge that makes it so would give a step without bound.
    radius = jnp.where(is_definite[0], radius, jnp.minimum(radius, _GROW * jnp.linalg.norm(scale * point.slope) + 1))
    fits = is_definite & (lengths <= radius)
    chosen = jnp.where(fits.any(), jnp.argmax(fits), len(_RIDGES) - 1)
    return scale * steps[chosen], scale[:, None] * inverses[0] * scale, chosen == 0
