"""The JAX programs behind a fit: an equation's total, its slope and the units' scores."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._declare.equation import Declaration
from .._declare.parameters import ParameterLayout
from .._errors import ShapeError, listed
from .._runtime.blockwise import block_size, in_batches
from .._runtime.marks import holding_nuisances
from .._runtime.packing import Packed
from .._types import Array, PyTree
from .low_rank_jacobian import scores_and_slope


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that decides a program, apart from the arrays' shapes."""

    equation: Declaration
    layout: ParameterLayout
    variance: str = "full"  # or "plug-in", under which the units' scores hold the nuisances fixed
    overidentified: bool = False  # whether there may be more equations than parameters
    needs_pairing: bool = False  # whether each equation must plainly belong to one parameter, as when some are fixed

    def flat(self, output: PyTree) -> Array:
        """Return the equation's output as a vector, checked against the parameters."""
        flat = self.layout.match(output, self.overidentified)
        if self.needs_pairing and not self.layout.pairs_with(output):
            raise ShapeError(
                f"It is not clear which equation belongs to which of {listed(self.layout.names)}. Return the "
                "equations in the structure of the parameters, such as a dict with the same keys."
            )
        return flat


class Linearisation(NamedTuple):
    """The m equations of n units at one value of the q parameters, with their derivatives."""

    total: Array  # (m,)
    jacobian: Array  # (m, q)
    spread: Array  # (m,): the weighted sum of squared scores, which gives convergence its scale
    scores: Array | None  # (n, m): the derivative in each weight, where it came at no extra cost
    carry: PyTree  # for the next evaluation


def total_of(problem: Problem, theta: Array, data: Packed, w: Array, carry: PyTree) -> tuple[Array, PyTree]:
    """Return the flat total, and the next carry."""
    output, carry = problem.equation.total(problem.layout.unflatten(theta), data, w, {}, carry)
    return problem.flat(output), carry


def own_scores(problem: Problem, theta: Array, data: Packed, w: Array) -> Array | None:
    """Return each unit's value of a per-unit equation; None for a total."""
    score = problem.equation.per_unit(problem.layout.unflatten(theta), data, w, {})
    return data.map_units(lambda unit: problem.flat(score(unit))) if score else None


def scores_of(problem: Problem, theta: Array, data: Packed, w: Array, carry: PyTree) -> Array:
    """Return the derivative of the total in each unit's weight."""
    if problem.equation.direct and (scores := own_scores(problem, theta, data, w)) is not None:
        return scores
    with holding_nuisances(problem.variance == "plug-in"):
        (by_weight,), _ = _pull_back(lambda w: total_of(problem, theta, data, w, carry), w)
    return by_weight.T


def linearise(problem: Problem, theta: Array, data: Packed, w: Array, carry: PyTree) -> Linearisation:
    """Return everything that a Newton step and the sandwich need."""
    if problem.equation.direct:
        return _linearise_sum(problem, theta, data, w)

    def total_twice(theta: Array, w: Array) -> tuple[Array, tuple[Array, PyTree]]:
        total, next_carry = total_of(problem, theta, data, w, carry)
        return total, (total, next_carry)

    if problem.variance == "full":
        (jacobian, by_weight), (total, carry) = _pull_back(total_twice, theta, w)
        scores = by_weight.T
    else:
        # The slope still runs through the nuisances; only the units' scores hold them fixed.
        jacobian, (total, carry) = jax.jacfwd(total_twice, has_aux=True)(theta, w)
        scores = scores_of(problem, theta, data, w, carry)
    # A unit of weight 0 may have a score that is not finite, which a product with 0 would not remove.
    spread = w @ jnp.where(w[:, None] > 0, scores, 0.0) ** 2
    return Linearisation(total=total, jacobian=jacobian, spread=spread, scores=scores, carry=carry)


def _pull_back(function: Callable[..., tuple[Array, PyTree]], *arguments: Array) -> tuple[tuple[Array, ...], PyTree]:
    """Do as `jax.jacrev` in every argument, with aux. A single equation is not batched, which would slow XLA down."""
    value, pullback, aux = jax.vjp(function, *arguments, has_aux=True)
    if value.size > 1:
        return in_batches(pullback, jnp.eye(value.size), on_a_cpu=value.size), aux
    return tuple(slope[None] for slope in pullback(jnp.ones(1))), aux


def _linearise_sum(problem: Problem, theta: Array, data: Packed, w: Array) -> Linearisation:
    """Linearise a plain sum block by block, without keeping the units' scores."""

    def of_block(block: Packed, w: Array) -> tuple[Array, Array, Array]:
        def score(theta: Array, unit: list[Array]) -> Array:
            per_unit = problem.equation.per_unit(problem.layout.unflatten(theta), block, w, {})
            assert per_unit
            return problem.flat(per_unit(block.open(unit)))

        scores, jacobian = scores_and_slope(score, theta, block.units, w)
        return w @ scores, jacobian, w @ scores**2

    total, jacobian, spread = data.sum_blocks(of_block, w, theta.size**2)
    return Linearisation(total=total, jacobian=jacobian, spread=spread, scores=None, carry=None)


def score_slopes(problem: Problem, theta: Array, data: Packed, w: Array, carry: PyTree) -> Array:
    """Return the derivative of each unit's score in the parameters, (n, m, q)."""
    if problem.variance == "plug-in" and not problem.equation.direct:
        raise ShapeError('Leverage corrections of an equation with nuisances need variance="full".')
    return jax.jacfwd(lambda theta: scores_of(problem, theta, data, w, carry))(theta)


def slopes_along(problem: Problem, theta: Array, data: Packed, w: Array, carry: PyTree, directions: Array) -> Array:
    """Return the Jacobian times `directions`, with any cancellation made within each unit and not after the sum."""

    def moved(z: Array) -> Array:
        total, _ = total_of(problem, theta + directions @ z, data, w, carry)
        return total

    return jax.jacfwd(moved)(jnp.zeros(directions.shape[1]))


def totals_at(problem: Problem, points: Array, data: Packed, w: Array, carry: PyTree) -> Array:
    """Return the total at each row of `points`."""

    def at(theta: Array) -> Array:
        total, _ = total_of(problem, theta, data, w, carry)
        return total

    totals: Array = in_batches(at, points, on_a_cpu=block_size(len(w)))
    return totals
