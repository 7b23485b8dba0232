"""Damped Newton as one JAX loop, for roots inside equations and for the functional core.

The host has a Newton of its own, in `_solvers/newton.py`, and the two cannot be one. This one runs under `jit` and
`vmap`, so it cannot branch or raise: it computes every test at every point, and ends with a `Status`. It also sees
only a function, and no units' scores, so it cannot measure steps in standard errors as the host's does.

It measures them in scaled coordinates instead. The factors `rows` and `columns` bring the Jacobian's largest entries
near 1, so that `rows * value` and `x / columns` are of like size whatever the units of equations and parameters.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.blockwise import on_accelerator
from .._runtime.linear import NULL_SHARE, RANK_TOLERANCE, eliminate, eliminate_definite, equilibrate
from .._types import Array

_RUNNING = -1  # the status of a search that has not ended
_SCALING_SWEEPS = 6

# Convergence. A step is negligible below this share of the largest scaled parameter. The last step is still taken, and
# Newton squares the error, which leaves about 1e-12.
_RELATIVE_STEP = 1e-6
# A root at 0 has no size to take a share of, so a step below this, in the parameter's own units, is negligible too.
_ABSOLUTE_STEP = 1e-12
# The root's derivative reuses the last Jacobian, so the last step may change the scaled Jacobian by only this much.
# That also refuses a score that merely fades towards 0, whose slope keeps changing.
_JACOBIAN_CHANGE = 1e-9
# An equation that no further step will change counts as solved below this share of the problem's size at the start.
_RELATIVE_RESIDUAL = 1e-6

# Progress. Were f linear, a step of damping d would take the share d off both the next step and the residual. So much
# of that share is asked for.
_STEP_DECREASE_DIVISOR = 4
_RESIDUAL_DECREASE_DIVISOR = 2
# A bounded score can shrink by luck on a plateau far out. The next step is then huge, so its growth is limited.
_MOST_STEP_GROWTH = 4
# A definite search that has lasted so many trials may be going round in a cycle.
_LONG_SEARCH = 50
# It may then pass the best point on its line only until the score along the step is this share of what it was.
_MOST_OVERSHOOT = 0.01

# Damping. A refused step is halved three times. If that is not enough it is far too long, and is cut by tenths.
_MILD_CUT = 0.5
_SHARP_CUT = 0.1
_SHARP_CUT_BELOW = 0.2
# A step from a plateau can be too long by many powers of ten, so a search gives up only at this damping.
_LEAST_DAMPING = 1e-25

# Rank. Pivots much below this would be rounding noise.
_LEAST_RANK_TOLERANCE = 1e-13
_UNIDENTIFIED_SHARE = 10 * NULL_SHARE
# A linear problem counts as having at least this size in each parameter's own units, as its start and value may be 0.
_LEAST_LINEAR_SIZE = 1e-6


class Status(enum.IntEnum):
    """How a root search ended, where JAX cannot raise.

    It is `CONVERGED`; or `NOT_CONVERGED`, `NO_ROOT`, `SINGULAR` or `NON_FINITE`, where `solve` would raise.
    """

    CONVERGED = 0
    NOT_CONVERGED = 1
    NO_ROOT = 2
    SINGULAR = 3
    NON_FINITE = 4


class NewtonOutcome(NamedTuple):
    """The end of a search in q parameters."""

    x: Array  # (q,): the last iterate
    inverse: Array  # (q, q): its inverse Jacobian, a generalised one if directions were dropped
    unidentified: Array  # (q,): True for each parameter with a share in a dropped direction
    status: Array  # a `Status` code


class _Iterate(NamedTuple):
    """A point of a search, and Newton's step from it."""

    x: Array
    step: Array  # undamped
    jacobian: Array
    inverse: Array
    rows: Array  # the scale of each equation
    columns: Array  # the scale of each parameter
    residual: Array  # f(x)
    is_stuck: Array  # whether the Jacobian is singular; under "limit", only if a dropped equation is unsolved too


class _NewtonState(NamedTuple):
    """What the loop carries from one trial to the next."""

    accepted: _Iterate  # the last point that was accepted
    damping: Array  # the share of its step to try next
    trials: Array  # how many points have been evaluated
    status: Array
    residual_tolerance: Array  # below which a dropped equation counts as solved
    rank_tolerance: Array  # below which a pivot counts as zero


def traced_newton(f: Callable[[Array], Array], start: Array, singular: str, max_steps: int) -> NewtonOutcome:
    """Solve f(x) = 0. The loop holds a single copy of f, which keeps compilation short."""

    def advance(state: _NewtonState) -> _NewtonState:
        x = state.accepted.x + state.damping * state.accepted.step
        jacobian, value = _jacobian_and_value(f, x)
        return _judge(state, x, value, jacobian, singular, max_steps)

    end = jax.lax.while_loop(lambda state: state.status == _RUNNING, advance, _first_state(start))
    return _outcome(end)


def newton_for_each(
    linearised: Callable[[Array], tuple[Array, Array]], starts: Array, singular: str, max_steps: int
) -> NewtonOutcome:
    """Run a search from each row of `starts`, all in one loop.

    `linearised` gives all their values and Jacobians at once. Each Jacobian must be symmetric and semidefinite.
    """

    def judge_if_running(state: _NewtonState, x: Array, value: Array, jacobian: Array) -> _NewtonState:
        is_running = state.status == _RUNNING
        judged = _judge(state, x, value, jacobian, singular=singular, max_steps=max_steps, definite=True)
        return jax.tree.map(functools.partial(jnp.where, is_running), judged, state)

    def advance(states: _NewtonState) -> _NewtonState:
        x = states.accepted.x + states.damping[:, None] * states.accepted.step
        values, jacobians = linearised(x)
        return jax.vmap(judge_if_running)(states, x, values, jacobians)

    firsts = jax.vmap(_first_state)(starts)
    ends = jax.lax.while_loop(lambda states: (states.status == _RUNNING).any(), advance, firsts)
    return jax.vmap(_outcome)(ends)


def solve_linear(f: Callable[[Array], Array], start: Array, singular: str) -> NewtonOutcome:
    """Solve f(x) = 0 for a linear f, without a loop."""
    jacobian, value = _jacobian_and_value(f, start)
    found, problem_size, rows = _first_step(start, value, jacobian, singular)
    # A second step removes the first one's rounding error, and what it finds shows whether f is linear.
    residual = f(found.x)
    is_solved = jnp.abs(rows * residual).max() <= _RELATIVE_RESIDUAL * problem_size
    status = jnp.where((found.status == Status.CONVERGED) & ~is_solved, Status.NO_ROOT, found.status)
    return found._replace(x=found.x - found.inverse @ residual, status=status)


@functools.partial(jax.jit, static_argnames="singular")
def _first_step(start: Array, value: Array, jacobian: Array, singular: str) -> tuple[NewtonOutcome, Array, Array]:
    """Return the outcome of one full step, the scaled size of the problem, and the scale of its equations."""
    rows, columns = equilibrate(jacobian, jnp, sweeps=_SCALING_SWEEPS)
    scaled_inverse, kept = eliminate(rows[:, None] * jacobian * columns, RANK_TOLERANCE[singular])
    inverse = columns[:, None] * scaled_inverse * rows
    status = jnp.where(kept.all() | (singular == "limit"), Status.CONVERGED, Status.SINGULAR)
    status = jnp.where(_is_finite(jacobian, value), status, Status.NON_FINITE)
    problem_size = (jnp.abs(start / columns).max() + _LEAST_LINEAR_SIZE / columns + jnp.abs(rows * value)).max()
    outcome = NewtonOutcome(
        x=start - inverse @ value,
        inverse=inverse,
        unidentified=_unidentified(inverse, jacobian, columns),
        status=status,
    )
    return outcome, problem_size, rows


def _first_state(start: Array) -> _NewtonState:
    """Return a state whose step is 0, so that the loop's first trial evaluates the start itself."""
    zeros = jnp.zeros(start.size)
    ones = jnp.ones(start.size)
    square = jnp.zeros((start.size, start.size))
    origin = _Iterate(
        x=start,
        step=zeros,
        jacobian=square,
        inverse=square,
        rows=ones,
        columns=ones,
        residual=zeros,
        is_stuck=jnp.array(False),
    )
    return _NewtonState(
        accepted=origin,
        damping=jnp.ones(()),
        trials=jnp.zeros((), int),
        status=jnp.full((), _RUNNING, int),
        residual_tolerance=jnp.zeros(()),
        rank_tolerance=jnp.zeros(()),
    )


# Under jit it is traced, batched and lowered only once for each size.
@functools.partial(jax.jit, static_argnames=("singular", "max_steps", "definite"))
def _judge(
    state: _NewtonState, x: Array, value: Array, jacobian: Array, singular: str, max_steps: int, definite: bool = False
) -> _NewtonState:
    """Accept or reject the point x, and choose the next step. `definite` says that the Jacobian is semidefinite."""
    last = state.accepted
    is_first = state.trials == 0

    # Newton's step from x.
    rows, columns = _scaling(jacobian, last, is_first, singular, definite)
    scaled_jacobian = rows[:, None] * jacobian * columns
    rank_tolerance = jnp.where(is_first, RANK_TOLERANCE[singular], state.rank_tolerance)
    invert = eliminate_definite if definite else eliminate
    scaled_inverse, kept = invert(scaled_jacobian, rank_tolerance)
    scaled_step = -_times(scaled_inverse, rows * value)
    negligible = _RELATIVE_STEP * jnp.abs(x / columns).max() + _ABSOLUTE_STEP / columns

    # Dropped equations must be solved too. That is judged by the start, as a wild step makes x itself huge.
    tolerance_here = (negligible + _RELATIVE_RESIDUAL * jnp.abs(rows * value)).max()
    residual_tolerance = jnp.where(is_first, tolerance_here, state.residual_tolerance)
    stays_unsolved = jnp.abs(rows * value + _times(scaled_jacobian, scaled_step)).max() > residual_tolerance
    is_stuck = ~kept.all() & (stays_unsolved if singular == "limit" else True)
    here = _Iterate(
        x=x,
        step=columns * scaled_step,
        jacobian=jacobian,
        inverse=columns[:, None] * scaled_inverse * rows,
        rows=rows,
        columns=columns,
        residual=value,
        is_stuck=is_stuck,
    )

    # The verdict on x.
    last_step_size = jnp.abs(last.step / last.columns).max()
    is_progress = _is_progress(state, here, last_step_size, definite)
    has_settled = _has_settled(state, here, last_step_size, scaled_step, negligible)
    is_finite = _is_finite(jacobian, value)
    has_converged = is_finite & has_settled & ~is_stuck & ~is_first
    # A step that newly loses a direction is refused, so that an overshoot is never taken for a limit.
    is_accepted = is_first | has_converged | (is_finite & is_progress & (~is_stuck | last.is_stuck))
    cut = jnp.where(state.damping > _SHARP_CUT_BELOW, _MILD_CUT, _SHARP_CUT)
    damping = jnp.where(is_accepted, 1.0, state.damping * cut)
    if definite and singular == "limit":
        # A direction that fades away before its equation is solved must be followed further.
        faded_too_soon = is_finite & is_progress & is_stuck & ~is_accepted
        lowered = jnp.maximum(rank_tolerance / 10, _LEAST_RANK_TOLERANCE)
        rank_tolerance = jnp.where(faded_too_soon, lowered, rank_tolerance)

    # Each status overrides those before it.
    status = jnp.where(state.trials + 1 >= max_steps, Status.NOT_CONVERGED, _RUNNING)
    has_no_way_on = (damping < _LEAST_DAMPING) | (is_stuck & has_settled & is_accepted)
    status = jnp.where(has_no_way_on, Status.NO_ROOT, status)
    status = jnp.where(has_converged, Status.CONVERGED, status)
    if singular == "raise":
        status = jnp.where(is_first & is_stuck, Status.SINGULAR, status)
    status = jnp.where(is_first & ~is_finite, Status.NON_FINITE, status)
    return _NewtonState(
        accepted=jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), here, last),
        damping=damping,
        trials=state.trials + 1,
        status=status,
        residual_tolerance=residual_tolerance,
        rank_tolerance=rank_tolerance,
    )


def _scaling(jacobian: Array, last: _Iterate, is_first: Array, singular: str, definite: bool) -> tuple[Array, Array]:
    """Return the factors of the Jacobian's rows and columns."""
    sweeps: Array | int = _SCALING_SWEEPS
    if singular == "limit" and not on_accelerator():
        # In the limit only the first scaling counts, so a CPU skips the later ones.
        sweeps = jnp.where(is_first, _SCALING_SWEEPS, 0)
    # A semidefinite matrix with a unit diagonal has no larger entry, so it needs no sweeps.
    rows, columns = equilibrate(jacobian, jnp, sweeps=0 if definite else sweeps)
    if singular == "limit":
        # Rescaling at each step would hide a direction whose slope is fading away.
        rows = jnp.where(is_first, rows, last.rows)
        columns = jnp.where(is_first, columns, last.columns)
    return rows, columns


def _is_progress(state: _NewtonState, here: _Iterate, last_step_size: Array, definite: bool) -> Array:
    """Say whether `here` is better than the last accepted point, on that point's scale."""
    last = state.accepted
    # Deuflhard's test does not depend on the equations' scale, and the residual's not on the parameters'. Either shows
    # progress.
    step_left = jnp.abs(_times(last.inverse, here.residual) / last.columns).max()
    is_closer = step_left <= (1 - state.damping / _STEP_DECREASE_DIVISOR) * last_step_size
    residual_size = jnp.abs(last.rows * here.residual).max()
    share_allowed = 1 - state.damping / _RESIDUAL_DECREASE_DIVISOR
    is_smaller = residual_size <= share_allowed * jnp.abs(last.rows * last.residual).max()
    has_shrunk = is_closer | is_smaller
    is_progress = has_shrunk & (jnp.abs(here.step / last.columns).max() <= _MOST_STEP_GROWTH * last_step_size)
    if not definite:
        return is_progress
    # Such a score is the slope of a convex or concave function. While it still points along the step, that function has
    # improved all the way, though near separation the score's own size need not.
    along = jnp.sum(here.residual * last.step) / jnp.sum(last.residual * last.step)
    # The other two tests can accept a worse point, and so go round in a cycle. A long search does without them.
    return jnp.where(state.trials < _LONG_SEARCH, is_progress | (along > 0), along > -_MOST_OVERSHOOT)


def _has_settled(
    state: _NewtonState, here: _Iterate, last_step_size: Array, scaled_step: Array, negligible: Array
) -> Array:
    """Say whether the coming step is negligible, and will hardly change the Jacobian.

    That change is predicted from the one over the step just taken. It bounds the error of both x and its derivative.
    """
    jacobian_change = jnp.abs(here.rows[:, None] * (here.jacobian - state.accepted.jacobian) * here.columns).max()
    taken = state.damping * last_step_size
    coming = jnp.abs(scaled_step).max()
    is_negligible = (jnp.abs(scaled_step) <= negligible).all()
    return is_negligible & (jacobian_change * coming <= _JACOBIAN_CHANGE * jnp.maximum(taken, coming))


@jax.jit
def _outcome(state: _NewtonState) -> NewtonOutcome:
    """Take the last, negligible step, which needs no evaluation."""
    last = state.accepted
    return NewtonOutcome(
        x=last.x + last.step,
        inverse=last.inverse,
        unidentified=_unidentified(last.inverse, last.jacobian, last.columns),
        status=state.status,
    )


def _unidentified(inverse: Array, jacobian: Array, columns: Array) -> Array:
    """Mark the parameters whose scaled row of the identity the inverse does not give back."""
    lost = (inverse @ jacobian - np.eye(len(columns))) * columns / columns[:, None]
    return jnp.abs(lost).max(axis=1) > _UNIDENTIFIED_SHARE


def _jacobian_and_value(f: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    def value_twice(x: Array) -> tuple[Array, Array]:
        value = f(x)
        return value, value

    return jax.jacrev(value_twice, has_aux=True)(x)


def _is_finite(jacobian: Array, value: Array) -> Array:
    return jnp.isfinite(jacobian).all() & jnp.isfinite(value).all()


def _times(matrix: Array, vector: Array) -> Array:
    """Multiply by a fused sum, which at these sizes is quicker than a matrix product."""
    return (matrix * vector).sum(axis=1)
