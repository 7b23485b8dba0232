"""An evaluation of all the equations, and what earlier ones say of the next."""

import dataclasses

import jax
import numpy as np

from .._types import Floats, PyTree

_LARGEST_LEVERAGE = 100  # how much a prediction may magnify the errors of the points that it rests on


@dataclasses.dataclass(eq=False)
class Evaluation:
    """All the equations at one value of all the parameters."""

    theta: Floats
    total: Floats
    jacobian: Floats
    spread: Floats
    scores: Floats | None  # None until they are asked for, where they take a program of their own
    carry: PyTree

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.total).all() and np.isfinite(self.jacobian).all())


@dataclasses.dataclass(frozen=True, eq=False)
class Values:
    """The equations at one value of the free parameters."""

    x: Floats
    total: Floats
    jacobian: Floats
    spread: Floats
    whole: Evaluation  # with the equations of fixed parameters too

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.total).all() and np.isfinite(self.jacobian).all())

    @property
    def scores(self) -> Floats:
        """The derivative of the total in each unit's weight."""
        assert self.whole.scores is not None
        return self.whole.scores


def predicted_carry(nearest: list[Evaluation], theta: Floats) -> PyTree:
    """For one parameter, the polynomial through the nearest carries; else, or if their flags differ, the nearest."""
    carry, points = nearest[0].carry, nearest[:1]
    if len(theta) > 1 or not jax.tree.leaves(carry):
        return carry
    for seen in nearest[1:]:
        if len(points) < 4 and np.abs(_lagrange([*points, seen], theta[0])).sum() <= _LARGEST_LEVERAGE:
            points.append(seen)
    by_leaf = [np.stack(leaves) for leaves in zip(*(jax.tree.leaves(one.carry) for one in points), strict=True)]
    if not all(np.isfinite(leaf).all() if leaf.dtype == np.float64 else (leaf == leaf[0]).all() for leaf in by_leaf):
        return carry
    weights = _lagrange(points, theta[0])
    leaves = [np.tensordot(weights, leaf, 1) if leaf.dtype == np.float64 else leaf[0, ...] for leaf in by_leaf]
    return jax.tree.unflatten(jax.tree.structure(carry), leaves)


def _lagrange(points: list[Evaluation], x: float) -> Floats:
    known = np.array([point.theta[0] for point in points])
    others = [np.delete(known, k) for k in range(len(known))]
    return np.array([np.prod((x - rest) / (own - rest)) for own, rest in zip(known, others, strict=True)])


def on_the_line(seen: list[Evaluation], theta: Floats) -> Evaluation | None:
    """A linear equation at `theta`, from the two points farthest apart; None unless they bear that out."""
    if len(seen) < 2 or len(theta) > 1:
        return None
    low, *_, high = sorted(seen, key=lambda one: one.theta[0])
    share = (theta[0] - low.theta[0]) / (high.theta[0] - low.theta[0])
    straight = np.allclose(low.jacobian, high.jacobian, rtol=1e-10, atol=0)
    # Far beyond the two, their rounding errors would grow.
    if not straight or abs(share) > 100 or low.scores is None or high.scores is None:
        return None
    scores = low.scores + share * (high.scores - low.scores)
    return dataclasses.replace(low, theta=theta, total=low.total + share * (high.total - low.total), scores=scores)
