"""New coordinates for equations whose Jacobian is nearly singular, as under a design with year and year².

Such a Jacobian squares the design's condition number, and its own rounding hides the weak directions. Derivatives
that are taken along those directions keep them.
"""

import numpy as np

from .._runtime.linear import NULL_SHARE, RANK_TOLERANCE, Decomposition
from .._types import Flags, Floats
from .evaluations import Evaluation
from .system import Point, System

_WEAK = 1e-7
_WEAKEST = 1e-19  # a design whose condition number is 3e9


class Whitened(System):
    """The equations `left` · Ψ(origin + `right` · z), whose Jacobian at z = 0 is the identity where not `null`."""

    def __init__(self, point: Point, left: Floats, right: Floats, null: Flags) -> None:
        vars(self).update(vars(point.system))
        self._plain, self._origin, self.left, self._right, self.null = point.system, point.x, left, right, null

    def original(self, z: Floats) -> Floats:
        return self._origin + self._right @ z

    def embed(self, x: Floats) -> Floats:
        return self._plain.embed(self.original(x))

    def at(self, x: Floats) -> Point:
        point = self._plain.at(self.original(x))
        jacobian = self.left @ self._plain.slopes_along(point, self._right)
        jacobian[self.null] = jacobian[:, self.null] = 0.0  # or rescaling would blow up their rounding noise
        sampling = self.sample.sampling
        spread = np.sum(sampling.expand(sampling.rows(self.scores(point.whole))) ** 2, axis=0)
        return Point(x, self.left @ point.total, jacobian, spread, point.whole, self)

    def scores(self, whole: Evaluation) -> Floats:
        return self._plain.scores(whole) @ self.left.T

    def undo(self, point: Point, inverse: Floats) -> tuple[Floats, Flags]:
        """A generalised inverse in the original coordinates, and the parameters that it leaves unidentified."""
        lost = self._right @ (np.eye(len(inverse)) - inverse @ point.jacobian)
        share = np.linalg.norm(lost, axis=1) / np.linalg.norm(self._right, axis=1)
        return self._right @ inverse @ self.left, share > NULL_SHARE


def whitened(point: Point, parts: Decomposition) -> Whitened | None:
    """None unless the Jacobian has a direction that is too weak to be inverted well, and yet is there."""
    used, size = point.jacobian.any(axis=0), len(point.x)
    if parts.weakest > RANK_TOLERANCE["limit"] or point.jacobian.shape != (size, size):
        return None
    across, values, along = np.linalg.svd(parts.rows[:, None] * point.jacobian * parts.columns)
    if np.sum(values <= RANK_TOLERANCE["limit"]) <= np.sum(~used):
        return None
    left, right, weak = across.T * parts.rows, parts.columns[:, None] * along.T, values < _WEAK
    # Twice, at two lengths, so that the difference shows the rounding noise.
    corner, again = (left[weak] @ point.system.slopes_along(point, right * k)[:, weak] / k for k in (1.0, 1.37))
    if not np.isfinite([corner, again]).all():
        return None
    across, values[weak], along = np.linalg.svd(corner)
    left[weak], right[:, weak] = across.T @ left[weak], right[:, weak] @ along.T
    null = weak & (values < max(_WEAKEST, 1000 * np.abs(corner - again).max()))
    if not np.any(values[~null] <= RANK_TOLERANCE["limit"]):
        return None
    # A null direction is stretched as far as any, so that every parameter with a share in it shows that.
    stretch = np.where(null, values[~null].min(), values) ** -0.5
    return Whitened(point, np.where(null, 1.0, stretch)[:, None] * left, right * stretch, null)
