"""An evaluation of all the equations, and what earlier ones say of the next."""

import dataclasses

import jax
import numpy as np

from .._types import Floats, PyTree

# A prediction may magnify the errors of the points that it rests on by this factor.
_LARGEST_LEVERAGE = 100
_MOST_POINTS = 4  # a carry is predicted by a cubic at most
_SAME_SLOPE = 1e-10  # a smaller relative difference is put down to rounding


@dataclasses.dataclass(eq=False)
class Evaluation:
    """All the equations at one value of all the parameters."""

    theta: Floats  # (q,)
    total: Floats  # (m,)
    jacobian: Floats  # (m, q)
    spread: Floats  # (m,): the weighted sum of squared scores
    scores: Floats | None  # (n, m); None until they are asked for, where they take a program of their own
    carry: PyTree  # what the equation returned for its next evaluation

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.total).all() and np.isfinite(self.jacobian).all())


@dataclasses.dataclass(frozen=True, eq=False)
class EquationValues:
    """The equations at one value of the free parameters."""

    x: Floats  # the free parameters
    total: Floats
    jacobian: Floats  # in the free parameters
    spread: Floats  # each equation's weighted sum of squared scores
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
    """Predict the carry at `theta` from earlier evaluations, which come in order of their distance.

    For one parameter it is the polynomial through the nearest carries. Otherwise, or if those cannot be interpolated,
    it is the nearest one.
    """
    closest, *others = nearest
    if len(theta) > 1 or not jax.tree.leaves(closest.carry):
        return closest.carry
    points = [closest]
    for seen in others:
        if len(points) == _MOST_POINTS:
            break
        if np.abs(_lagrange_weights([*points, seen], theta[0])).sum() <= _LARGEST_LEVERAGE:
            points.append(seen)
    weights = _lagrange_weights(points, theta[0])
    predicted = []
    for arrays in zip(*(jax.tree.leaves(point.carry) for point in points), strict=True):
        by_point = np.stack(arrays)
        if by_point.dtype == np.float64 and np.isfinite(by_point).all():
            predicted.append(np.tensordot(weights, by_point, axes=1))
        elif by_point.dtype != np.float64 and (by_point == by_point[0]).all():
            predicted.append(by_point[0, ...])
        else:
            # An inner root has failed at some point, or a flag has changed between them.
            return closest.carry
    return jax.tree.unflatten(jax.tree.structure(closest.carry), predicted)


def _lagrange_weights(points: list[Evaluation], x: float) -> Floats:
    """Return each point's weight in the value at x of the polynomial through them all."""
    known = np.array([point.theta[0] for point in points])
    weights = []
    for k, own in enumerate(known):
        others = np.delete(known, k)
        weights.append(np.prod((x - others) / (own - others)))
    return np.array(weights)


def on_the_line(seen: list[Evaluation], theta: Floats) -> Evaluation | None:
    """Return a linear equation at `theta`, from the two points farthest apart; None unless they bear that out."""
    if len(seen) < 2 or len(theta) > 1:
        return None
    low, *_, high = sorted(seen, key=lambda one: one.theta[0])
    share = (theta[0] - low.theta[0]) / (high.theta[0] - low.theta[0])
    is_straight = np.allclose(low.jacobian, high.jacobian, rtol=_SAME_SLOPE, atol=0)
    if not is_straight or abs(share) > _LARGEST_LEVERAGE or low.scores is None or high.scores is None:
        return None
    total = low.total + share * (high.total - low.total)
    scores = low.scores + share * (high.scores - low.scores)
    return dataclasses.replace(low, theta=theta, total=total, scores=scores)
