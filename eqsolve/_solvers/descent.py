"""Descent on the squared score, for starts from which Newton fails."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.data import Packed
from .._types import Array, Floats, PyTree
from . import diagnosis
from .derivatives import Problem, total_of
from .newton import Newton, Solved, Trace
from .system import System


@dataclasses.dataclass(frozen=True)
class Optax:
    """Minimise the squared score with an optax optimiser, then finish with Newton.

    A minimum that is not a root is an error, as for `Newton`.

    Attributes:
        optimizer: Any `optax.GradientTransformation`; by default L-BFGS.
        max_steps: The most steps of the optimiser.
    """

    optimizer: Any = None
    max_steps: int = 2000

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        point = system.at(start)
        trace.add(point, 1.0, point.finite)
        if not point.finite:
            raise diagnosis.not_finite(system, point)
        # Each equation in units of its own spread, so that none drowns the others.
        spread = np.sqrt(point.spread)
        rows = np.diag(1 / np.where(spread > 1e-8 * spread.max(), spread, spread.max() or 1.0))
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


def _descend(
    problem: Problem,
    optimizer: Any,
    max_steps: int,
    theta: Array,
    data: Packed,
    w: Array,
    carry: PyTree,
    directions: Array,
    mix: Array,
) -> Array:
    """The best point that the optimiser visits."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def loss(z: Array) -> Array:
        value = jnp.sum((mix @ total_of(problem, theta + directions @ z, data, w, carry)[0]) ** 2) / len(w)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def advance(search: dict[str, Any]) -> dict[str, Any]:
        z = search["z"]
        value, gradient = jax.value_and_grad(loss)(z)
        update, state = optimizer.update(gradient, search["state"], z, value=value, grad=gradient, value_fn=loss)
        return {
            "z": z + update,
            "state": state,
            "best": jnp.where(value < search["lowest"], z, search["best"]),
            "lowest": jnp.minimum(value, search["lowest"]),
            "count": search["count"] + 1,
        }

    def unfinished(search: dict[str, Any]) -> Array:
        return (search["count"] < max_steps) & (search["lowest"] > 1e-16) & jnp.isfinite(search["z"]).all()

    origin = jnp.zeros(directions.shape[1])
    search = {"z": origin, "state": optimizer.init(origin), "best": origin, "lowest": jnp.inf, "count": 0}
    return theta + directions @ jax.lax.while_loop(unfinished, advance, search)["best"]
