"""Which root counts under a relative gain. With a large gain the arms' contrast can reverse, and give several."""

import itertools

import numpy as np

import eqsolve as eq

from ....arrays import Floats, Solver
from ....messages import warn
from ....sentences import Sentence
from .curves import effect_curve
from .specification import Specification

# Logarithms of the survival ratio at the last event time. A root beyond the last of them is remote.
_DISTANCES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)
_NONE_NEAR = "With the relative gain there is no root near 0, and a remote one would mean nothing."


def nearest_root(model: Specification, solver: Solver | None) -> eq.Fit:
    """For a constant effect, the root nearest 0. For any other, the one that is found from its first guess."""
    last = model.follow_up.event_times[-1]
    if np.ndim(model.start):
        root = model.solve(model.start, solver)
        log_ratio = eq.evaluate(effect_curve, model.curve_data(last[None]), root.params, pad=True)[0]
        if not abs(log_ratio) < _DISTANCES[-1]:
            raise eq.NoRootError(_NONE_NEAR)
        return root
    root = _outwards(model.solve(0.0, eq.AtRoot(np.inf)), np.array(_DISTANCES) / last, solver or eq.Newton())
    if np.all(root.jacobian > 0):
        warn(
            "With the relative gain the switchers gain so much that the control arm has had more of the experimental "
            "treatment's effect than the other arm. So the estimate points against the comparison as randomised.",
            subject="relative gain",
            remedy=Sentence("Do not rely on it. An earlier {option.horizon} may help."),
            severity="serious",
        )
    return root


def _outwards(at_zero: eq.Fit, distances: Floats, solver: Solver) -> eq.Fit:
    """Step away from 0 on both sides until the score changes sign, and solve there."""
    scores = {0.0: _score(at_zero, 0.0)}
    for near, far in itertools.pairwise(distances):
        roots = []
        for inner, outer in ((near, far), (-near, -far)):
            scores[outer] = _score(at_zero, outer) if np.isfinite(scores[inner]) else np.nan
            if scores[inner] * scores[outer] <= 0:
                guess = inner + (outer - inner) * scores[inner] / (scores[inner] - scores[outer])
                roots.append(at_zero.refit(solver, guess))
        if roots:
            root = min(roots, key=lambda root: abs(root.params))
            if abs(root.params) <= far * (1 + 1e-6):
                return root
            break
    raise eq.NoRootError(_NONE_NEAR)


def _score(fit: eq.Fit, beta: float) -> float:
    try:
        return fit.score_test(beta, diagnose=False).statistic
    except (eq.NonFiniteError, eq.SingularJacobianError):
        return np.nan
