"""Two minimisers that come near a root slowly but surely. Newton takes it from there, and judges the result.

`trust_region` minimises the squared equations. `levenberg_marquardt` minimises the loss whose gradient they are.
"""

import contextlib

import numpy as np

from .._runtime.linear import equilibrate
from .._types import Floats
from .evaluation_budget import BudgetSpent, EvaluationBudget
from .system import SystemPoint

# These floors keep a division finite. A scale's is higher, since two scales are multiplied.
_LEAST_RESIDUAL = 1e-300
_LEAST_SCALE = 1e-150
_LEAST_SCORE_SIZE = 1e-100
# In a scaled Jacobian, a smaller asymmetry or eigenvalue is put down to rounding.
_ROUNDING = 1e-8

# SciPy stops at these relative changes of the squared equations and of x. Its test of the gradient is switched off, as
# a plateau would pass it.
_LOSS_TOLERANCE = 1e-10
_X_TOLERANCE = 1e-13

# Each parameter's scale follows its largest curvature so far, and may fall only to this share of itself in one step.
_SCALE_MEMORY = 0.9
# As shares of the parameters, a step at which Newton can take over, and one that is lost in their rounding.
_SETTLED_STEP = 1e-6
_VANISHED_STEP = 1e-14
# As shares of the predicted fall in the loss: the least for which a step is kept, and those that change the damping.
_LEAST_GAIN = 0.1
_POOR_GAIN = 0.25
_GOOD_GAIN = 0.75
_MORE_DAMPING = 4.0
_LESS_DAMPING = 0.2
# A step that leaves less than this share of a parameter's curvature has reached a plateau.
_FADED_CURVATURE = 1e-3


def trust_region(budget: EvaluationBudget, start: Floats, scaled: bool) -> Floats:
    """Return the best point of least squares on the equations, each in units of its slope at the start if `scaled`."""
    from scipy.optimize import least_squares

    best = budget.at(start)
    rows = np.ones(len(start))
    if scaled:
        rows, _ = equilibrate(best.jacobian)
    rows = rows / max(np.abs(rows * best.total).max(), _LEAST_RESIDUAL)

    def residual(x: Floats) -> Floats:
        nonlocal best
        point = budget.at(x)
        if not point.finite:
            return np.full(len(x), np.nan)  # SciPy then steps back
        best = min(best, point, key=lambda one: np.linalg.norm(rows * one.total))
        return rows * point.total

    def slope(x: Floats) -> Floats:
        # The system remembers the point that `residual` has just evaluated, so this is not counted.
        return rows[:, None] * budget.system.at(x).jacobian

    with contextlib.suppress(BudgetSpent, ValueError, np.linalg.LinAlgError):
        least_squares(
            residual,
            start,
            slope,
            x_scale="jac" if scaled else 1.0,
            ftol=_LOSS_TOLERANCE,
            xtol=_X_TOLERANCE,
            gtol=None,
            max_nfev=budget.limit,
        )
    return best.x


def is_gradient(point: SystemPoint) -> bool:
    """Say whether the Jacobian is symmetric, as for the derivative of a likelihood or of a sum of squares."""
    scale = np.sqrt(np.abs(point.jacobian).max(axis=1)).clip(_LEAST_SCALE)
    asymmetry = (point.jacobian - point.jacobian.T) / np.outer(scale, scale)
    return bool(np.abs(asymmetry).max() < _ROUNDING)


def is_saddle(point: SystemPoint) -> bool:
    """Say whether the equations are the gradient of a function that curves both ways."""
    if len(point.x) == 1 or not is_gradient(point):
        return False
    scale, _ = equilibrate(point.jacobian)
    curvatures = np.linalg.eigvalsh(scale[:, None] * point.jacobian * scale)
    return bool(curvatures[0] < -_ROUNDING and curvatures[-1] > _ROUNDING)


def loss_sign(point: SystemPoint) -> float:
    """Return 1 if a gradient seems to be that of a loss, and −1 if of a likelihood.

    Each parameter votes with the sign of its curvature. Their sum has half a vote, which breaks a tie.
    """
    scale = np.sqrt(point.spread).clip(_LEAST_SCORE_SIZE)
    curvatures = np.diag(point.jacobian) / scale**2
    votes = np.sum(np.sign(curvatures)) + 0.5 * np.sign(curvatures.sum())
    return 1.0 if votes > 0 else -1.0


def levenberg_marquardt(budget: EvaluationBudget, start: Floats, sign: float) -> Floats:
    """Go downhill on the loss whose gradient is `sign` times the equations, and return the last point.

    The squared equations also vanish at saddles and on plateaus, which this avoids.
    """
    point = budget.at(start)
    scale = np.full(len(start), _LEAST_SCALE)
    damping = 1.0
    with contextlib.suppress(BudgetSpent, np.linalg.LinAlgError):
        while True:
            scale = np.maximum(_SCALE_MEMORY * scale, np.sqrt(np.abs(np.diag(point.jacobian))))
            # A parameter that has shown no curvature yet borrows the largest scale.
            scale = np.where(scale > _LEAST_SCALE, scale, scale.max())
            curvatures, axes = np.linalg.eigh(sign * point.jacobian / np.outer(scale, scale))
            slopes = axes.T @ (sign * point.total / scale)
            # With each curvature taken as positive, the step goes downhill along every axis, even at a saddle.
            step = -axes @ (slopes / (np.abs(curvatures) + damping)) / scale
            # A small step shows a minimum only if the damping is not what made it small.
            has_settled = curvatures[0] > damping and np.all(np.abs(step) <= _SETTLED_STEP * np.abs(point.x))
            if has_settled or not np.any(np.abs(step) > _VANISHED_STEP * np.abs(point.x)):
                break
            trial = budget.at(point.x + step)
            gain = _gain_ratio(point, trial, sign) if trial.finite else 0.0
            if gain > _GOOD_GAIN:
                damping *= _LESS_DAMPING
            elif gain <= _POOR_GAIN:
                damping *= _MORE_DAMPING
            if gain > _LEAST_GAIN:
                point = trial
    return point.x


def _gain_ratio(point: SystemPoint, trial: SystemPoint, sign: float) -> float:
    """Return how much of the predicted fall in the loss a step surely made.

    The loss itself is unknown, so its change is integrated from the slope and the curvature at both ends of the step.
    """
    # A slope that has vanished along with its curvature is a plateau, and no minimum.
    if np.any(np.abs(np.diag(trial.jacobian)) < _FADED_CURVATURE * np.abs(np.diag(point.jacobian))):
        return 0.0
    step = trial.x - point.x
    slope_before = sign * point.total @ step
    slope_after = sign * trial.total @ step
    curvature_before = float(sign * step @ point.jacobian @ step)
    curvature_after = float(sign * step @ trial.jacobian @ step)
    predicted = slope_before + max(curvature_before, 0.0) / 2
    # This is the trapezoid rule with its end correction, which is exact for a cubic slope.
    change = (slope_before + slope_after) / 2 + (curvature_before - curvature_after) / 12
    # The curvatures should account for the slope's change. What they miss counts against the step.
    doubt = abs(slope_after - slope_before - (curvature_before + curvature_after) / 2) / 4
    return float(np.nan_to_num((change + doubt) / predicted))
