"""An equation's mean over normal shifts of its parameters, and the sandwich that sets their width.

A *width* is a square root of the shifts' covariance: a (q, q) matrix that takes a standard normal draw to a shift.
"""

import dataclasses

import numpy as np

from .._types import Flags, Floats
from .derivatives import totals_at
from .system import System, SystemPoint

# A smoothed root is found to so many standard errors. The draws leave steps of about a tenth of this.
SMOOTHING_TOLERANCE = 2e-3
_WIDENING = 4.0  # for a direction in which no draw reaches a jump
_LEAST_TAIL = 1e-6  # a probability of 0 or 1 would give an infinite draw
# One update changes a variance by at most this factor, since the sandwich itself was found under the old width.
_MOST_VARIANCE_CHANGE = 4
_NO_VARIANCE = 1e-6  # as a share of the largest


class SmoothedSystem(System):
    """The equations' mean over θ + `width` · draws, with its slope by least squares on the draws."""

    resolution = SMOOTHING_TOLERANCE

    def __init__(self, plain: System, width: Floats, draws: Floats) -> None:
        vars(self).update(vars(plain))
        width = np.eye(len(plain.base))[:, plain.free] @ width
        self._shifts = draws @ width.T
        # The draws' covariance is exactly 1, so these weights of the totals give the slope by least squares. Each row
        # is scaled before it is inverted, or a parameter on a small scale would be cut off as rounding noise.
        lengths = _row_lengths(width)
        self._slope_weights = draws @ np.linalg.pinv(width / lengths) / lengths.T / len(draws)

    def at(self, x: Floats) -> SystemPoint:
        point = super().at(x)
        _, *arguments = self.arguments(self.embed(x), self.first_carry)
        points = self.sample.place.passed(self.embed(x) + self._shifts)
        totals = self.code.runner(totals_at, points, *arguments)(points, *arguments)
        with np.errstate(invalid="ignore", over="ignore"):
            if self.projection is not None:
                totals = totals @ self.projection.T
            # Differences are taken, so that an equation that no draw moves has a slope of exactly 0.
            jacobian = ((totals - totals[0]).T @ self._slope_weights)[:, self.free]
            return dataclasses.replace(point, total=totals.mean(axis=0), jacobian=jacobian)


def _row_lengths(width: Floats) -> Floats:
    """Return each parameter's standard deviation as a column, with 1 for a fixed parameter."""
    lengths = np.linalg.norm(width, axis=1, keepdims=True)
    return np.where(lengths > 0, lengths, 1.0)


def normal_draws(count: int, size: int) -> Floats:
    """Return `count` normal vectors: evenly spread, in opposite pairs, and with a covariance of exactly 1."""
    from scipy import special
    from scipy.stats import qmc

    uniform = qmc.Sobol(size, seed=0).random(count // 2)
    half = special.ndtri(uniform.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])


def sandwich_stretch(point: SystemPoint, inverse: Floats) -> Floats:
    """Return the sandwich's square root in units of the present width, but at most a halving or a doubling."""
    sampling = point.system.sample.sampling
    scores = sampling.without_drift(sampling.rows(point.scores), point.unsmoothed_total)
    influence = sampling.expand(scores) @ inverse.T
    variances, axes = np.linalg.eigh(np.nan_to_num(influence.T @ influence))
    factors = np.sqrt(variances.clip(1 / _MOST_VARIANCE_CHANGE, _MOST_VARIANCE_CHANGE))
    # A parameter that is a function of the others has no uncertainty of its own, and needs no smoothing.
    factors = np.where(variances < _NO_VARIANCE * variances.max(), 1.0, factors)
    return (axes * factors) @ axes.T


def stretched(width: Floats, stretch: Floats, pace: float) -> Floats:
    """Return the width, moved the share `pace` of the way to what `sandwich_stretch` asks for."""
    return width @ (pace * stretch + (1 - pace) * np.eye(len(stretch)))


def widened(width: Floats, is_flat: Flags) -> Floats:
    """Return the width, made larger in the directions in which the smoothed equations have no slope."""
    return width * np.where(is_flat, _WIDENING, 1.0)
