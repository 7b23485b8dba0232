"""Damped Newton as one JAX loop, for roots inside equations and for the functional core."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ._linear import NULL_SHARE, RANK_TOLERANCE, eliminate, equilibrate
from ._types import Array

_RUNNING = -1


class Status(enum.IntEnum):
    """How a root search ended, where JAX cannot raise."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    NO_ROOT = 2
    SINGULAR = 3
    NON_FINITE = 4


class _Iterate(NamedTuple):
    x: Array
    step: Array
    jacobian: Array
    inverse: Array
    rows: Array
    columns: Array
    residual: Array
    stuck: Array


class _Search(NamedTuple):
    at: _Iterate
    damping: Array
    count: Array
    status: Array
    allowance: Array


class Outcome(NamedTuple):
    """The last iterate, its (generalised) inverse Jacobian, and the parameters left unidentified."""

    x: Array
    inverse: Array
    unidentified: Array
    status: Array


def traced_newton(f: Callable[[Array], Array], start: Array, singular: str, max_steps: int) -> Outcome:
    """Solve f(x) = 0. The loop holds a single copy of f, which keeps compilation short."""
    size = start.size

    def advance(search: _Search) -> _Search:
        last, first = search.at, search.count == 0
        x = last.x + search.damping * last.step
        jacobian, value = jax.jacrev(lambda x: (f(x),) * 2, has_aux=True)(x)
        rows, columns = equilibrate(jacobian, jnp, sweeps=6)
        if singular == "limit":
            # Rescaling at each step would hide a direction whose slope is fading away.
            rows, columns = jnp.where(first, rows, last.rows), jnp.where(first, columns, last.columns)
        scaled = rows[:, None] * jacobian * columns
        inverse, kept = eliminate(scaled, RANK_TOLERANCE[singular])
        move = -inverse @ (rows * value)
        negligible = 1e-6 * jnp.abs(x / columns).max() + 1e-12 / columns
        # Dropped equations must be solved too. That is judged by the start, as a wild step makes x itself huge.
        allowance = jnp.where(first, (negligible + 1e-6 * jnp.abs(rows * value)).max(), search.allowance)
        unsolved = jnp.abs(rows * value + scaled @ move).max() > allowance
        stuck = ~kept.all() & (unsolved if singular == "limit" else True)
        here = _Iterate(x, columns * move, jacobian, columns[:, None] * inverse * rows, rows, columns, value, stuck)

        # Deuflhard's test does not depend on the equations' scale, and the residual's not on the
        # parameters'. Either shows progress.
        last_size = jnp.abs(last.step / last.columns).max()
        closer = jnp.abs(last.inverse @ value / last.columns).max() <= (1 - search.damping / 4) * last_size
        smaller = (
            jnp.abs(last.rows * value).max() <= (1 - search.damping / 2) * jnp.abs(last.rows * last.residual).max()
        )
        # A bounded score can shrink by luck on a plateau far out, from which the next step would be huge.
        progress = (closer | smaller) & (jnp.abs(here.step / last.columns).max() <= 4 * last_size)
        # The Jacobian's predicted change over the coming step bounds the error of both x and its derivative.
        bend = jnp.abs(rows[:, None] * (jacobian - last.jacobian) * columns).max()
        taken = search.damping * last_size
        coming = jnp.abs(move).max()
        settled = (jnp.abs(move) <= negligible).all() & (bend * coming <= 1e-9 * jnp.maximum(taken, coming))
        finite = jnp.isfinite(jacobian).all() & jnp.isfinite(value).all()
        converged = finite & settled & ~stuck & ~first
        accepted = first | converged | (finite & progress & (~stuck | last.stuck))
        damping = jnp.where(accepted, 1.0, search.damping * jnp.where(search.damping > 0.2, 0.5, 0.1))

        status = jnp.where(search.count + 1 >= max_steps, Status.NOT_CONVERGED, _RUNNING)
        status = jnp.where((damping < 1e-25) | (stuck & settled & accepted), Status.NO_ROOT, status)
        status = jnp.where(converged, Status.CONVERGED, status)
        if singular == "raise":
            status = jnp.where(first & stuck, Status.SINGULAR, status)
        status = jnp.where(first & ~finite, Status.NON_FINITE, status)
        at = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), here, last)
        return _Search(at, damping, search.count + 1, status, allowance)

    zeros, ones, square = jnp.zeros(size), jnp.ones(size), jnp.zeros((size, size))
    origin = _Iterate(start, zeros, square, square, ones, ones, zeros, jnp.array(False))
    search = _Search(origin, jnp.ones(()), jnp.zeros((), int), jnp.full((), _RUNNING, int), jnp.zeros(()))
    at, _, _, status, _ = jax.lax.while_loop(lambda search: search.status == _RUNNING, advance, search)
    lost = (at.inverse @ at.jacobian - jnp.eye(size)) * at.columns / at.columns[:, None]
    return Outcome(at.x + at.step, at.inverse, jnp.abs(lost).max(axis=1) > 10 * NULL_SHARE, status)
