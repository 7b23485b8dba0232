"""A warning of a root that is barely identified: far from it, the equation still cannot be told from 0.

This check is our own. The points that the search has evaluated say, at no cost, whether the standard error is unsteady.
Only then is the equation evaluated far from the root.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._errors import InferenceWarning, warn
from .._runtime.linear import decompose
from .._solvers.solver import Solved
from .._types import Floats
from .fit import Fit
from .score import FEWEST_UNITS, effective_units

# All distances are in standard errors. A point nearer than this is the root itself.
_AT_THE_ROOT = 1e-6
# A standard error is unsteady if it changes by more than this share over one standard error.
_UNSTEADY = 0.15
# Each parameter that is looked at costs two evaluations, so only the least steady are.
_MOST_LOOKED_AT = 2
# The first sign is a standard error that changes this many times within this distance, well inside Wald's interval.
_MANY_TIMES = 3.0
_NEAR = 1.5
# The second is a score that the 5% test accepts at this distance, which is three times as far as Wald's ends.
_FAR = 6.0
_CRITICAL = 1.96
# The score of a few units that have outgrown the rest is never far from 0. So it counts only if at least this share
# of the effective units at the root is left.
_LEAST_SHARE_OF_UNITS = 0.2


class _Sign(NamedTuple):
    """A sign that a parameter is barely identified."""

    position: int  # among the free parameters
    words: str  # the clause of the warning that describes it


def warn_if_barely_identified(fit: Fit) -> None:
    """Give an `InferenceWarning` at the first sign that a parameter is barely identified."""
    solved = fit.solution.solved
    with np.errstate(all="ignore"):
        sign = next(_signs(fit), None)
    if sign:
        name = solved.system.names[sign.position]
        warn(
            f"{name} is barely identified, so its standard error and Wald's interval mislead. The equation has a root "
            f"at {solved.x[sign.position]:.4g}, but {sign.words}.",
            InferenceWarning,
            subject=name,
            remedy="Report confidence_set(), or use fewer parameters.",
        )


def _signs(fit: Fit) -> Iterator[_Sign]:
    solved = fit.solution.solved
    free = fit.solution.source.free
    se = fit.record.layout.flatten(fit.se)[free]
    distances = {point: np.abs((point.x - solved.x) / se).max() for point in solved.system.evaluated}
    apart = [point for point, distance in distances.items() if _AT_THE_ROOT < distance < np.inf]
    if not apart:
        return
    # The point to compare with is the one whose distance is nearest to 1, as a ratio.
    other = min(apart, key=lambda point: abs(np.log(distances[point])))
    distance = distances[other]
    parts = decompose(other.jacobian)
    if solved.balance is not None or parts.rank < len(se):
        return  # the equations are nearly dependent, and their inverse is mostly rounding
    variance_ratio = (parts.inverse**2 @ other.spread) / (solved.inverse**2 @ solved.point.spread)
    change_in_log_se = np.nan_to_num(np.abs(np.log(variance_ratio)) / 2, posinf=0.0)
    for k in np.argsort(-change_in_log_se)[:_MOST_LOOKED_AT]:
        change = change_in_log_se[k]
        if not change > _UNSTEADY * distance:
            continue
        if distance < _NEAR and change > np.log(_MANY_TIMES):
            yield _Sign(k, f"the standard error changes {np.exp(change):.0f}-fold from there to {other.x[k]:.4g}")
        influence = fit.record.corrected[:, free]
        one_error = influence.T @ influence[:, k] / se[k]  # the others follow by their regression on this one
        for far in (solved.x - _FAR * one_error, solved.x + _FAR * one_error):
            if _is_accepted(solved, far, k, effective_units(influence[:, k])):
                yield _Sign(k, f"{far[k]:.4g}, which is {_FAR:g} standard errors away, all but solves it too")


def _is_accepted(solved: Solved, x: Floats, k: int, units_at_root: float) -> bool:
    """Say whether the k-th parameter's score at `x` rests on many units, and still cannot be told from 0."""
    sample = solved.system.sample
    point = solved.system.on(sample).at(x)  # on a copy, which leaves the system's remembered points alone
    if not point.finite:
        return False
    scores = sample.sampling.centre(sample.sampling.rows(point.scores @ solved.inverse[k][:, None]))
    has_many_units = effective_units(scores) >= max(FEWEST_UNITS, _LEAST_SHARE_OF_UNITS * units_at_root)
    return bool(has_many_units and abs(solved.inverse[k] @ point.total) < _CRITICAL * np.linalg.norm(scores))
