"""Equations with jumps, by Brown and Wang's induced smoothing."""

import dataclasses
import math

import numpy as np

from .._errors import ConvergenceError, DataError, SingularJacobianError, listed
from .._linear import decompose
from .._types import Flags, Floats
from . import diagnosis
from .derivatives import totals_at
from .newton import Solved, Trace
from .system import Point, System

_TOLERANCE = 2e-3  # in standard errors; the draws leave steps of about a tenth of this
_STEADY = 5e-3  # the last relative change of the standard errors
_PATIENCE = 40  # a unit at its jump can make the width go to and fro, so after so many small changes it is held
_WIDEST, _NARROWEST = 1e12, 1e-9


@dataclasses.dataclass(frozen=True)
class Smoothed:
    """For an equation with jumps, such as a quantile's: the root of its mean over the estimate's own uncertainty.

    The mean is over θ + Γ^½ Z, for normal Z and the sandwich Γ, and its slope takes the Jacobian's place. Γ and the
    root are updated in turn. The draws are fixed, so a fit is repeatable.

    Attributes:
        draws: How many values of Z. By default 4,096 for a small sample, and down to 128 for a large one.
        max_steps: The most updates.
    """

    draws: int | None = None
    max_steps: int = 200

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        if not np.isfinite((point := system.at(start)).total).all():
            raise diagnosis.not_finite(system, point)
        draws = _normal_draws(self._count(system), len(start))
        x, first = start, 0.1 * np.where(start == 0, 1.0, np.abs(start))
        width, settling = np.diag(first), 0
        for _ in range(self.max_steps):
            smooth = SmoothedSystem(system, np.eye(len(system.base))[:, system.free] @ width, draws)
            point = smooth.at(x)
            trace.add(point, 1.0, point.finite)
            if not point.finite:  # some draws lie outside the equation's domain
                width = width / 2
                continue
            slope = point.jacobian @ width
            parts = decompose(slope)
            if parts.rank < len(x):
                width = width * np.where(parts.unidentified, 4.0, 1.0)
                if np.abs(width / first[:, None]).max() > _WIDEST:
                    raise _flat(system, parts.unidentified)
                continue
            step, stretch = -parts.inverse @ point.total, _stretch(point, parts.inverse)
            distance, change = float(np.linalg.norm(step)), np.abs(stretch - np.eye(len(x))).max()
            if distance < _TOLERANCE and change < (_STEADY if settling < _PATIENCE else 0.1):
                return Solved(smooth, x, point, width @ parts.inverse)
            x = x + width @ step * min(1, 2 / max(distance, 1e-300))
            settling += change < 0.1
            pace = 1 if settling < 8 else 0.4 if settling < _PATIENCE else 0.0
            # Far from the root the sandwich says nothing, and a wide view shows the way.
            width = width * 1.5 if distance > 3 else width @ (pace * stretch + (1 - pace) * np.eye(len(x)))
            if (tied := np.linalg.norm(width, axis=1) < _NARROWEST * np.maximum(np.abs(x), 1e-6 * first)).any():
                raise _tied(system, x, tied)
        raise ConvergenceError(
            f"Smoothing did not settle in {self.max_steps} steps, at {diagnosis.describe(system.names, x)}. Try "
            "another start. Many ties at the root, or a root near the edge of the equation's domain, also cause this."
        )

    def _count(self, system: System) -> int:
        least = 16 * len(system.free)
        if self.draws is not None and self.draws < least:
            raise DataError(f"draws={self.draws} is too few for {len(system.free)} parameters. Give at least {least}.")
        wanted = self.draws or max(least, np.clip(4e4 / math.sqrt(system.sample.sampling.n), 128, 4096))
        return int(2 ** math.ceil(math.log2(wanted)))


class SmoothedSystem(System):
    """The equations' mean over θ + `width` · draws, with its slope by least squares on the draws."""

    resolution = _TOLERANCE

    def __init__(self, plain: System, width: Floats, draws: Floats) -> None:
        vars(self).update(vars(plain))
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


def _normal_draws(count: int, size: int) -> Floats:
    """Evenly spread, in opposite pairs, and with a covariance of exactly 1."""
    from scipy import special
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(size, seed=0).random(count // 2).clip(1e-6, 1 - 1e-6))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])


def _stretch(point: Point, inverse: Floats) -> Floats:
    """The sandwich's square root in units of the present width, but at most a halving or a doubling."""
    sampling = point.system.sample.sampling
    influence = sampling.expand(sampling.rows(point.scores)) @ inverse.T
    values, vectors = np.linalg.eigh(np.nan_to_num(influence.T @ influence))
    # A parameter that is a function of the others has no uncertainty of its own, and needs no smoothing.
    factors = np.where(values < 1e-6 * values.max(), 1.0, np.sqrt(values.clip(0.25, 4)))
    return (vectors * factors) @ vectors.T


def _flat(system: System, unidentified: Flags) -> SingularJacobianError:
    return SingularJacobianError(
        f"{listed(np.array(system.names)[unidentified], 10)} cannot be identified, however widely the equation is "
        "smoothed. Remove a redundant parameter or covariate."
    )


def _tied(system: System, x: Floats, tied: Flags) -> ConvergenceError:
    return ConvergenceError(
        f"Many units jump together at {diagnosis.describe(system.names, x)}, as tied values do, so "
        f"{listed(np.array(system.names)[tied])} has no standard error. For one parameter, eq.bracket gives the root. "
        "If the values were rounded, add noise of the rounding's size to them."
    )
