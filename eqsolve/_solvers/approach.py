"""Slow and steady ways to come near a root. Newton takes it from there."""

import contextlib

import numpy as np

from .._runtime.linear import equilibrate
from .._types import Floats
from .newton import Trace
from .system import Point, System


class Spent(Exception):
    """The evaluations that a method was allowed are used up."""


class Walk:
    """Evaluates equations for a search, until the trace that all searches share has `limit` points."""

    def __init__(self, system: System, trace: Trace, limit: int) -> None:
        self.system, self.trace, self.limit = system, trace, limit

    def at(self, x: Floats) -> Point:
        if len(self.trace) >= self.limit:
            raise Spent
        point = self.system.at(x)
        self.trace.add(point, np.nan, point.finite)
        return point

    def within(self, evaluations: int) -> "Walk":
        return Walk(self.system, self.trace, min(self.limit, len(self.trace) + evaluations))


def trust_region(walk: Walk, start: Floats, scaled: bool) -> Floats:
    """Least squares on the equations, each in units of its slope at the start if `scaled`."""
    from scipy.optimize import least_squares

    best = first = walk.at(start)
    rows = equilibrate(first.jacobian)[0] if scaled else np.ones(len(start))
    rows = rows / max(np.abs(rows * first.total).max(), 1e-300)

    def residual(x: Floats) -> Floats:
        nonlocal best
        point = walk.at(x)
        if not point.finite:
            return np.full(len(x), np.nan)  # from which scipy steps back
        best = min(best, point, key=lambda one: np.linalg.norm(rows * one.total))
        return rows * point.total

    def slope(x: Floats) -> Floats:
        return rows[:, None] * walk.system.at(x).jacobian

    with contextlib.suppress(Spent, ValueError, np.linalg.LinAlgError):
        scale = "jac" if scaled else 1.0
        least_squares(residual, start, slope, x_scale=scale, ftol=1e-10, xtol=1e-13, gtol=None, max_nfev=walk.limit)
    return best.x


def is_gradient(point: Point) -> bool:
    """Whether the equations look like the derivative of one function, as a likelihood's or least squares' are."""
    scale = np.sqrt(np.abs(point.jacobian).max(axis=1)).clip(1e-150)
    return bool(np.abs((point.jacobian - point.jacobian.T) / np.outer(scale, scale)).max() < 1e-8)


def is_saddle(point: Point) -> bool:
    """Whether the equations are a gradient that curves both ways."""
    if len(point.x) == 1 or not is_gradient(point):
        return False
    scale = equilibrate(point.jacobian)[0]
    values = np.linalg.eigvalsh(scale[:, None] * point.jacobian * scale)
    return bool(values[0] < -1e-8 and values[-1] > 1e-8)


def orientation(point: Point) -> float:
    """1 if a gradient seems to be that of a loss, and −1 if of a likelihood. The largest curvature decides."""
    scale = np.sqrt(point.spread).clip(1e-100)
    curvatures = np.diag(point.jacobian) / scale**2
    return 1.0 if np.sum(np.sign(curvatures)) + 0.5 * np.sign(curvatures.sum()) > 0 else -1.0


def downhill(walk: Walk, start: Floats, sign: float) -> Floats:
    """Levenberg and Marquardt's method on the loss whose gradient is `sign` times the equations.

    The squared equations also vanish at saddles and on plateaus, which this avoids. The loss itself is unknown, so
    its change along a step is integrated from the gradient and the curvature at both ends.
    """
    point, scale, damping = walk.at(start), np.full(len(start), 1e-150), None
    with contextlib.suppress(Spent, np.linalg.LinAlgError):
        while True:
            scale = np.maximum(0.9 * scale, np.sqrt(np.abs(np.diag(point.jacobian))))
            scale = np.where(scale > 1e-150, scale, scale.max())
            values, vectors = np.linalg.eigh(sign * point.jacobian / np.outer(scale, scale))
            pull = vectors.T @ (sign * point.total / scale)
            damping = 1.0 if damping is None else damping
            step = -vectors @ (pull / (np.abs(values) + damping)) / scale
            settled = values[0] > damping and np.all(np.abs(step) <= 1e-6 * np.abs(point.x))
            if settled or not np.any(np.abs(step) > 1e-14 * np.abs(point.x)):
                break
            trial = walk.at(point.x + step)
            quality = _gain_ratio(point, trial, sign) if trial.finite else 0.0
            damping *= 0.2 if quality > 0.75 else 1.0 if quality > 0.25 else 4.0
            point = trial if quality > 0.1 else point
    return point.x


def _gain_ratio(point: Point, trial: Point, sign: float) -> float:
    """How much of the predicted fall in the loss a step surely made."""
    step = trial.x - point.x
    slopes = [sign * one.total @ step for one in (point, trial)]
    bends = [float(sign * step @ one.jacobian @ step) for one in (point, trial)]
    predicted = slopes[0] + max(bends[0], 0.0) / 2
    change = (slopes[0] + slopes[1]) / 2 + (bends[0] - bends[1]) / 12
    doubt = abs(slopes[1] - slopes[0] - (bends[0] + bends[1]) / 2) / 4
    # A slope that has vanished along with its curvature is a plateau, and no minimum.
    faded = np.any(np.abs(np.diag(trial.jacobian)) < 1e-3 * np.abs(np.diag(point.jacobian)))
    return 0.0 if faded else float(np.nan_to_num((change + doubt) / predicted))
