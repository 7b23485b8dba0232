"""Damped Newton as one JAX loop, for roots inside equations and for the functional core."""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.blocks import on_accelerator
from .._runtime.linear import NULL_SHARE, RANK_TOLERANCE, eliminate, eliminate_definite, equilibrate
from .._types import Array

RUNNING = -1
_LEAST_RANK_TOLERANCE = 1e-13
_LONG_SEARCH, _OVERSHOOT = 50, 0.01


class Status(enum.IntEnum):
    """How a root search ended, where JAX cannot raise.

    It is `CONVERGED`; or `NOT_CONVERGED`, `NO_ROOT`, `SINGULAR` or `NON_FINITE`, where `solve` would raise.
    """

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
    trials: Array
    status: Array
    allowance: Array
    tolerance: Array  # below which a pivot counts as zero


class Outcome(NamedTuple):
    """The last iterate, its (generalised) inverse Jacobian, and the parameters left unidentified."""

    x: Array
    inverse: Array
    unidentified: Array
    status: Array


def traced_newton(f: Callable[[Array], Array], start: Array, singular: str, max_steps: int) -> Outcome:
    """Solve f(x) = 0. The loop holds a single copy of f, which keeps compilation short."""

    def advance(search: _Search) -> _Search:
        x = search.at.x + search.damping * search.at.step
        jacobian, value = jax.jacrev(lambda x: (f(x),) * 2, has_aux=True)(x)
        return _judge(search, x, value, jacobian, singular, max_steps)

    return _outcome(jax.lax.while_loop(lambda search: search.status == RUNNING, advance, _begin(start)))


def newton_for_each(
    linearised: Callable[[Array], tuple[Array, Array]], starts: Array, singular: str, max_steps: int
) -> Outcome:
    """Independent searches in one loop. `linearised` gives all their values and semidefinite Jacobians at once."""
    judge = functools.partial(_judge, singular=singular, max_steps=max_steps, definite=True)

    def judge_if_running(search: _Search, *point: Array) -> _Search:
        return jax.tree.map(functools.partial(jnp.where, search.status == RUNNING), judge(search, *point), search)

    def advance(searches: _Search) -> _Search:
        x = searches.at.x + searches.damping[:, None] * searches.at.step
        return jax.vmap(judge_if_running)(searches, x, *linearised(x))

    ends = jax.lax.while_loop(lambda searches: (searches.status == RUNNING).any(), advance, jax.vmap(_begin)(starts))
    return jax.vmap(_outcome)(ends)


def solve_linear(f: Callable[[Array], Array], start: Array, singular: str) -> Outcome:
    """Solve f(x) = 0 for a linear f, without a loop."""
    jacobian, value = jax.jacrev(lambda x: (f(x),) * 2, has_aux=True)(start)
    found, scaled_start, rows = _first_step(start, value, jacobian, singular)
    # A second step removes the first one's rounding error, and what it finds shows whether f is linear.
    left = f(found.x)
    solved = jnp.abs(rows * left).max() <= 1e-6 * scaled_start
    status = jnp.where((found.status == Status.CONVERGED) & ~solved, Status.NO_ROOT, found.status)
    return found._replace(x=found.x - found.inverse @ left, status=status)


@functools.partial(jax.jit, static_argnames="singular")
def _first_step(start: Array, value: Array, jacobian: Array, singular: str) -> tuple[Outcome, Array, Array]:
    """The step's outcome, the size of the problem, and the scale of its equations."""
    rows, columns = equilibrate(jacobian, jnp, sweeps=6)
    inverse, kept = eliminate(rows[:, None] * jacobian * columns, RANK_TOLERANCE[singular])
    inverse = columns[:, None] * inverse * rows
    status = jnp.where(kept.all() | (singular == "limit"), Status.CONVERGED, Status.SINGULAR)
    status = jnp.where(jnp.isfinite(jacobian).all() & jnp.isfinite(value).all(), status, Status.NON_FINITE)
    size = (jnp.abs(start / columns).max() + 1e-6 / columns + jnp.abs(rows * value)).max()
    return Outcome(start - inverse @ value, inverse, _unidentified(inverse, jacobian, columns), status), size, rows


def _unidentified(inverse: Array, jacobian: Array, columns: Array) -> Array:
    lost = (inverse @ jacobian - np.eye(len(columns))) * columns / columns[:, None]
    return jnp.abs(lost).max(axis=1) > 10 * NULL_SHARE


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(axis=1)  # at these sizes a fused sum is quicker than a matrix product


def _begin(start: Array) -> _Search:
    zeros, ones, square = jnp.zeros(start.size), jnp.ones(start.size), jnp.zeros((start.size, start.size))
    origin = _Iterate(start, zeros, square, square, ones, ones, zeros, jnp.array(False))
    return _Search(origin, jnp.ones(()), jnp.zeros((), int), jnp.full((), RUNNING, int), jnp.zeros(()), jnp.zeros(()))


# Under jit, so that it is traced, batched and lowered once for each size.
@functools.partial(jax.jit, static_argnames=("singular", "max_steps", "definite"))
def _judge(
    search: _Search, x: Array, value: Array, jacobian: Array, singular: str, max_steps: int, definite: bool = False
) -> _Search:
    """Accept or reject the point x, and choose the next step."""
    last, first = search.at, search.trials == 0
    # In the limit only the first scaling counts, so a CPU skips the later ones.
    sweeps = jnp.where(first, 6, 0) if singular == "limit" and not on_accelerator() else 6
    rows, columns = equilibrate(jacobian, jnp, sweeps=0 if definite else sweeps)
    if singular == "limit":
        # Rescaling at each step would hide a direction whose slope is fading away.
        rows, columns = jnp.where(first, rows, last.rows), jnp.where(first, columns, last.columns)
    scaled = rows[:, None] * jacobian * columns
    tolerance = jnp.where(first, RANK_TOLERANCE[singular], search.tolerance)
    inverse, kept = (eliminate_definite if definite else eliminate)(scaled, tolerance)
    move = -_times(inverse, rows * value)
    negligible = 1e-6 * jnp.abs(x / columns).max() + 1e-12 / columns
    # Dropped equations must be solved too. That is judged by the start, as a wild step makes x itself huge.
    allowance = jnp.where(first, (negligible + 1e-6 * jnp.abs(rows * value)).max(), search.allowance)
    unsolved = jnp.abs(rows * value + _times(scaled, move)).max() > allowance
    stuck = ~kept.all() & (unsolved if singular == "limit" else True)
    here = _Iterate(x, columns * move, jacobian, columns[:, None] * inverse * rows, rows, columns, value, stuck)

    # Deuflhard's test does not depend on the equations' scale, and the residual's not on the
    # parameters'. Either shows progress.
    last_size = jnp.abs(last.step / last.columns).max()
    closer = jnp.abs(_times(last.inverse, value) / last.columns).max() <= (1 - search.damping / 4) * last_size
    smaller = jnp.abs(last.rows * value).max() <= (1 - search.damping / 2) * jnp.abs(last.rows * last.residual).max()
    # A bounded score can shrink by luck on a plateau far out, from which the next step would be huge.
    progress = (closer | smaller) & (jnp.abs(here.step / last.columns).max() <= 4 * last_size)
    if definite:
        # Such a score is the slope of a convex or concave function. While it still points along the step, that function
        # has improved all the way, though near separation the score's own size need not.
        along = jnp.sum(value * last.step) / jnp.sum(last.residual * last.step)
        # The other two tests can accept a worse point, and so go round in a cycle. A long search does without them.
        progress = jnp.where(search.trials < _LONG_SEARCH, progress | (along > 0), along > -_OVERSHOOT)
    # The Jacobian's predicted change over the coming step bounds the error of both x and its derivative.
    bend = jnp.abs(rows[:, None] * (jacobian - last.jacobian) * columns).max()
    taken = search.damping * last_size
    coming = jnp.abs(move).max()
    settled = (jnp.abs(move) <= negligible).all() & (bend * coming <= 1e-9 * jnp.maximum(taken, coming))
    finite = jnp.isfinite(jacobian).all() & jnp.isfinite(value).all()
    converged = finite & settled & ~stuck & ~first
    accepted = first | converged | (finite & progress & (~stuck | last.stuck))
    damping = jnp.where(accepted, 1.0, search.damping * jnp.where(search.damping > 0.2, 0.5, 0.1))
    if definite and singular == "limit":
        # A direction that fades away before its equation is solved must be followed further.
        too_soon = finite & progress & stuck & ~accepted
        tolerance = jnp.where(too_soon, jnp.maximum(tolerance / 10, _LEAST_RANK_TOLERANCE), tolerance)

    status = jnp.where(search.trials + 1 >= max_steps, Status.NOT_CONVERGED, RUNNING)
    status = jnp.where((damping < 1e-25) | (stuck & settled & accepted), Status.NO_ROOT, status)
    status = jnp.where(converged, Status.CONVERGED, status)
    if singular == "raise":
        status = jnp.where(first & stuck, Status.SINGULAR, status)
    status = jnp.where(first & ~finite, Status.NON_FINITE, status)
    at = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), here, last)
    return _Search(at, damping, search.trials + 1, status, allowance, tolerance)


@jax.jit
def _outcome(search: _Search) -> Outcome:
    at = search.at
    return Outcome(at.x + at.step, at.inverse, _unidentified(at.inverse, at.jacobian, at.columns), search.status)
