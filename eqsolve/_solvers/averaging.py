"""An equation's mean over normal shifts of its parameters, and the sandwich that sets their width."""

import dataclasses

import numpy as np

from .._types import Floats
from .derivatives import totals_at
from .system import Point, System

TOLERANCE = 2e-3  # in standard errors; the draws leave steps of about a tenth of this


class SmoothedSystem(System):
    """The equations' mean over θ + `width` · draws, with its slope by least squares on the draws."""

    resolution = TOLERANCE

    def __init__(self, plain: System, width: Floats, draws: Floats) -> None:
        vars(self).update(vars(plain))
        width = np.eye(len(plain.base))[:, plain.free] @ width
        self._shifts = draws @ width.T
        self._slope = draws @ np.linalg.pinv(width / _lengths(width)) / _lengths(width).T / len(draws)

    def at(self, x: Floats) -> Point:
        point = super().at(x)
        _, *arguments = self.arguments(self.embed(x), self.first_carry)
        points = self.sample.place.passed(self.embed(x) + self._shifts)
        totals = self.code.runner(totals_at, points, *arguments)(points, *arguments)
        with np.errstate(invalid="ignore", over="ignore"):
            totals = totals if self.projection is None else totals @ self.projection.T
            # Differences, so that an equation that no draw moves has a slope of exactly 0.
            jacobian = ((totals - totals[0]).T @ self._slope)[:, self.free]
            return dataclasses.replace(point, total=totals.mean(axis=0), jacobian=jacobian)


def _lengths(width: Floats) -> Floats:
    lengths = np.linalg.norm(width, axis=1, keepdims=True)
    return np.where(lengths > 0, lengths, 1.0)


def normal_draws(count: int, size: int) -> Floats:
    """Evenly spread, in opposite pairs, and with a covariance of exactly 1."""
    from scipy import special
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(size, seed=0).random(count // 2).clip(1e-6, 1 - 1e-6))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])


def sandwich_stretch(point: Point, inverse: Floats) -> Floats:
    """The sandwich's square root in units of the present width, but at most a halving or a doubling."""
    sampling = point.system.sample.sampling
    scores = sampling.without_drift(sampling.rows(point.scores), point.unsmoothed_total)
    influence = sampling.expand(scores) @ inverse.T
    values, vectors = np.linalg.eigh(np.nan_to_num(influence.T @ influence))
    # A parameter that is a function of the others has no uncertainty of its own, and needs no smoothing.
    factors = np.where(values < 1e-6 * values.max(), 1.0, np.sqrt(values.clip(0.25, 4)))
    return (vectors * factors) @ vectors.T
