"""New coordinates for equations whose Jacobian is nearly singular, as under a design with year and year².

Such a Jacobian squares the design's condition number, and its own rounding hides the weak directions. Derivatives
that are taken along those directions keep them.
"""

import numpy as np

from .._runtime.linear import NULL_SHARE, RANK_TOLERANCE, Decomposition
from .._types import Flags, Floats
from .evaluations import Evaluation
from .system import System, SystemPoint

# Singular values of the scaled Jacobian below this are found again, from derivatives along their own directions.
_WEAK = 1e-7
# One that is then below this, as under a design whose condition number is 3e9, counts as 0. So does one below so many
# times its rounding noise.
_WEAKEST = 1e-19
_NOISE_MARGIN = 1000
# Directions of this other length round differently, as it is no power of 2.
_OTHER_LENGTH = 1.37


class WhitenedSystem(System):
    """The equations `left` · Ψ(origin + `right` · z), whose Jacobian at z = 0 is the identity where not `null`."""

    def __init__(self, point: SystemPoint, left: Floats, right: Floats, null: Flags) -> None:
        vars(self).update(vars(point.system))
        self._plain = point.system
        self._origin = point.x
        self.left = left
        self._right = right
        self.null = null

    def original(self, z: Floats) -> Floats:
        """Return the parameters at the new coordinates z."""
        return self._origin + self._right @ z

    def embed(self, x: Floats) -> Floats:
        return self._plain.embed(self.original(x))

    def at(self, x: Floats) -> SystemPoint:
        point = self._plain.at(self.original(x))
        jacobian = self.left @ self._plain.slopes_along(point, self._right)
        # Rescaling would blow up the rounding noise in the null directions.
        jacobian[self.null] = 0.0
        jacobian[:, self.null] = 0.0
        sampling = self.sample.sampling
        spread = np.sum(sampling.expand(sampling.rows(self.scores(point.whole))) ** 2, axis=0)
        return SystemPoint(
            x=x, total=self.left @ point.total, jacobian=jacobian, spread=spread, whole=point.whole, system=self
        )

    def scores(self, whole: Evaluation) -> Floats:
        return self._plain.scores(whole) @ self.left.T

    def original_inverse(self, point: SystemPoint, inverse: Floats) -> tuple[Floats, Flags]:
        """Return a generalised inverse in the original coordinates, and the parameters that it leaves unidentified."""
        lost = self._right @ (np.eye(len(inverse)) - inverse @ point.jacobian)
        share = np.linalg.norm(lost, axis=1) / np.linalg.norm(self._right, axis=1)
        return self._right @ inverse @ self.left, share > NULL_SHARE


def whitened(point: SystemPoint, parts: Decomposition) -> WhitenedSystem | None:
    """Return the system in new coordinates if a direction is too weak to be inverted well, and yet is there."""
    too_weak = RANK_TOLERANCE["limit"]
    size = len(point.x)
    if parts.weakest > too_weak or point.jacobian.shape != (size, size):
        return None
    u, values, vt = np.linalg.svd(parts.rows[:, None] * point.jacobian * parts.columns)
    # A parameter without any slope accounts for one zero, which no coordinates would mend.
    is_unused = ~point.jacobian.any(axis=0)
    if np.sum(values <= too_weak) <= np.sum(is_unused):
        return None
    left = u.T * parts.rows
    right = parts.columns[:, None] * vt.T
    weak = values < _WEAK

    def weak_corner(length: float) -> Floats:
        """Return the slopes of the weak equations in the weak directions."""
        return left[weak] @ point.system.slopes_along(point, right * length)[:, weak] / length

    # The corner is found twice, so that the difference shows its rounding noise.
    corner = weak_corner(length=1.0)
    again = weak_corner(length=_OTHER_LENGTH)
    if not np.isfinite([corner, again]).all():
        return None
    corner_u, corner_values, corner_vt = np.linalg.svd(corner)
    values[weak] = corner_values
    left[weak] = corner_u.T @ left[weak]
    right[:, weak] = right[:, weak] @ corner_vt.T
    null = weak & (values < max(_WEAKEST, _NOISE_MARGIN * np.abs(corner - again).max()))
    if not np.any(values[~null] <= too_weak):
        return None
    # A null direction is stretched as far as any, so that every parameter with a share in it shows that.
    stretch = np.where(null, values[~null].min(), values) ** -0.5
    return WhitenedSystem(point, left=np.where(null, 1.0, stretch)[:, None] * left, right=right * stretch, null=null)
