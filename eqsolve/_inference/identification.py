"""A root that is barely identified: far from it, the equation still cannot be told from 0. This check is our own.

The points that the search has evaluated say, at no cost, whether to look.
"""

from collections.abc import Iterator

import numpy as np

from .._errors import InferenceWarning, warn
from .._runtime.linear import decompose
from .._solvers.newton import Solved
from .._types import Floats
from .fit import Fit
from .score import FEWEST_UNITS, effective_units

_UNSTEADY = 0.15  # how much a standard error changes, as a share, over one standard error
_NEAR, _MANY_TIMES = 1.5, 3.0
_FAR, _CRITICAL = 6.0, 1.96
_MOST_LOOKED_AT = 2
_LEAST_KEPT = 0.2  # the score of a few units that have outgrown the rest is never far from 0


def warn_if_barely_identified(fit: Fit) -> None:
    solved = fit.solution.solved
    with np.errstate(all="ignore"):
        found = next(_signs(fit), None)
    if found:
        k, sign = found
        name = solved.system.names[k]
        warn(
            f"{name} is barely identified, so its standard error and Wald's interval mislead. The equation has a root "
            f"at {solved.x[k]:.4g}, but {sign}.",
            InferenceWarning,
            subject=name,
            remedy="Report confidence_set(), or use fewer parameters.",
        )


def _signs(fit: Fit) -> Iterator[tuple[int, str]]:
    """Yield the position of a parameter that is barely identified, and what shows it."""
    solved, free = fit.solution.solved, fit.solution.source.free
    se = fit.record.layout.flatten(fit.se)[free]
    distances = {point: np.abs((point.x - solved.x) / se).max() for point in solved.system.evaluated}
    apart = [point for point, distance in distances.items() if 1e-6 < distance < np.inf]
    if not apart:
        return
    other = min(apart, key=lambda point: abs(np.log(distances[point])))
    parts = decompose(other.jacobian)
    if solved.balance is not None or parts.rank < len(se):
        return  # the equations are nearly dependent, and their inverse is mostly rounding
    ratio = (parts.inverse**2 @ other.spread) / (solved.inverse**2 @ solved.point.spread)
    change = np.nan_to_num(np.abs(np.log(ratio)) / 2, posinf=0.0)
    for k in [k for k in np.argsort(-change)[:_MOST_LOOKED_AT] if change[k] > _UNSTEADY * distances[other]]:
        if distances[other] < _NEAR and change[k] > np.log(_MANY_TIMES):
            yield k, f"the standard error changes {np.exp(change[k]):.0f}-fold from there to {other.x[k]:.4g}"
        influence = fit.record.corrected[:, free]
        one_error = influence.T @ influence[:, k] / se[k]  # the others follow by their regression on this one
        for far in (solved.x - _FAR * one_error, solved.x + _FAR * one_error):
            if _is_accepted(solved, far, k, effective_units(influence[:, k])):
                yield k, f"{far[k]:.4g}, which is {_FAR:g} standard errors away, all but solves it too"


def _is_accepted(solved: Solved, x: Floats, k: int, units_at_root: float) -> bool:
    sample = solved.system.sample
    point = solved.system.on(sample).at(x)
    if not point.finite:
        return False
    scores = sample.sampling.centre(sample.sampling.rows(point.scores @ solved.inverse[k][:, None]))
    has_many_units = effective_units(scores) >= max(FEWEST_UNITS, _LEAST_KEPT * units_at_root)
    return bool(has_many_units and abs(solved.inverse[k] @ point.total) < _CRITICAL * np.linalg.norm(scores))
