"""The solver that descends on the squared score with optax, for starts from which Newton fails."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._counts import whole_counts
from .._runtime.packing import Packed
from .._types import Array, Floats, PyTree
from . import diagnosis
from .derivatives import Problem, total_of
from .newton import Newton
from .solver import Solved, Trace
from .system import System

if TYPE_CHECKING:
    import optax

# An equation whose scores are below this share of the largest one's has no scale of its own, and takes that one's.
_LEAST_SCORE_SIZE = 1e-8
# The loss is a square, so at this value each scaled equation is within about 1e-8 of 0.
_LOSS_TOLERANCE = 1e-16


@whole_counts
@dataclasses.dataclass(frozen=True)
class Optax:
    """Minimise the squared score with an optax optimiser, then finish with Newton.

    A minimum that is not a root is an error, as for `Newton`.

    Attributes:
        optimizer: Any `optax.GradientTransformation`; by default L-BFGS.
        max_steps: The most steps of the optimiser.
    """

    optimizer: "optax.GradientTransformation | None" = None
    max_steps: int = 2000

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        point = system.at(start)
        trace.add(point, damping=1.0, accepted=point.finite)
        if not point.finite:
            raise diagnosis.not_finite(system, point)
        # Each equation is taken in units of its own standard deviation, so that none drowns the others.
        sd = np.sqrt(point.spread)
        rows = np.diag(1 / np.where(sd > _LEAST_SCORE_SIZE * sd.max(), sd, sd.max() or 1.0))
        stretch = np.ones(len(start))
        if self.optimizer is None:
            # L-BFGS takes a first step of length 1, far too long for a parameter on a small scale.
            steepness = np.linalg.norm(rows @ point.jacobian, axis=0) / np.sqrt(system.sample.sampling.n)
            stretch = 1 / np.maximum(steepness, 1.0)
        directions = np.eye(len(system.base))[:, system.free] * stretch
        mix = rows if system.projection is None else rows @ system.projection
        options = (self.optimizer, self.max_steps)
        arguments = system.arguments(system.embed(start), point.carry)
        theta = system.code.run(_descend, *arguments, *system.sample.place.put((directions, mix)), options=options)
        return Newton().search(system, theta[system.free], trace)


class _DescentState(NamedTuple):
    """What the optimiser's loop carries from one step to the next."""

    z: Array  # how far the search has come along each direction
    optimizer_state: PyTree
    best_z: Array
    lowest_loss: Array | float
    steps: Array | int


def _descend(
    problem: Problem,
    optimizer: "optax.GradientTransformation | None",
    max_steps: int,
    theta: Array,
    data: Packed,
    w: Array,
    carry: PyTree,
    directions: Array,
    mix: Array,
) -> Array:
    """Minimise |mix · Ψ(theta + directions · z)|² in z, and return the best parameters that the optimiser visits."""
    import optax

    method = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def loss(z: Array) -> Array:
        total, _ = total_of(problem, theta + directions @ z, data, w, carry)
        value = jnp.sum((mix @ total) ** 2) / len(w)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def advance(state: _DescentState) -> _DescentState:
        value, gradient = jax.value_and_grad(loss)(state.z)
        update, optimizer_state = method.update(
            gradient, state.optimizer_state, state.z, value=value, grad=gradient, value_fn=loss
        )
        return _DescentState(
            z=state.z + update,
            optimizer_state=optimizer_state,
            best_z=jnp.where(value < state.lowest_loss, state.z, state.best_z),
            lowest_loss=jnp.minimum(value, state.lowest_loss),
            steps=state.steps + 1,
        )

    def is_unfinished(state: _DescentState) -> Array:
        return (state.steps < max_steps) & (state.lowest_loss > _LOSS_TOLERANCE) & jnp.isfinite(state.z).all()

    origin = jnp.zeros(directions.shape[1])
    first = _DescentState(z=origin, optimizer_state=method.init(origin), best_z=origin, lowest_loss=jnp.inf, steps=0)
    return theta + directions @ jax.lax.while_loop(is_unfinished, advance, first).best_z
