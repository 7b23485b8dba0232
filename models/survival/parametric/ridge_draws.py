"""Draws of the generalised gamma's parameters that keep to the ridge of its likelihood. The method is our own.

The data fix the curve within the follow-up well, and Q poorly. So μ, σ and Q trade off along a curved ridge. Normal
draws follow its tangent, and far out on that their curves miss the data. Here a draw keeps its Q, and takes the μ and σ
at which its cumulative hazard at two times is what the tangent promises.
"""

import numpy as np
from scipy import special

from ...arrays import Floats
from .lifetime_likelihood import Lifetime

_LARGEST_Q = 10.0  # Further out the curve hardly changes, and its quantiles underflow.
_NEARLY_NORMAL = 1e-4  # At a smaller Q the distribution is the log-normal.


def on_the_ridge(lifetime: Lifetime, theta: Floats, drawn: Floats, times: Floats, shared_shape: bool) -> Floats:
    """Bend normal draws of (draws, arms, parameters) around the estimate `theta`. `times` has two for each arm."""
    no_knots = np.zeros(1)
    # The hazards up to the first time and between the two are drawn on the log scale, so that both stay positive.
    hazard = np.diff(lifetime.cumulative_hazard(theta, times, no_knots), prepend=0.0)
    slopes = np.diff(lifetime.slopes_of_cumulative_hazard(theta, times, no_knots), prepend=0.0)
    drawn_hazard = hazard * np.exp(np.einsum("dap,apt->dat", drawn - theta, slopes) / hazard)
    q = drawn[..., 2].clip(-_LARGEST_Q, _LARGEST_Q)
    standard = _standard_log_time(np.exp(-drawn_hazard.cumsum(axis=2)), q[..., None])
    log_sigma = np.log(np.diff(np.log(times)) / np.diff(standard))[..., 0]
    if shared_shape:
        log_sigma[:] = log_sigma.mean(axis=1, keepdims=True)
    mu = np.mean(np.log(times) - np.exp(log_sigma)[..., None] * standard, axis=2)
    return np.stack([mu, log_sigma, q], axis=2)


def _standard_log_time(survival: Floats, q: Floats) -> Floats:
    """Return the (log t − μ) / σ at which so many survive."""
    is_normal = abs(q) < _NEARLY_NORMAL
    q = np.where(is_normal, 1.0, q)
    shape = q**-2
    gamma = np.where(q > 0, special.gammainccinv(shape, survival), special.gammaincinv(shape, survival))
    return np.where(is_normal, -special.ndtri(survival), np.log(gamma / shape) / q)
