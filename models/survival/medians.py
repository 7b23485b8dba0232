"""The median of a survival curve, or another quantile, and Brookmeyer and Crowley's interval for it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats, Ints
from .rows import thin

_ROUNDING = 1e-9  # A curve this near to a share is at it, but for the rounding of its product.
_MOST_STEEP_STEPS = 32


def median_of(times: Floats, survival: Floats, surviving: float = 0.5) -> float:
    """Return the first time below one half; for a curve that stays at exactly one half, the middle of that stretch.

    Another share `surviving` gives another quantile.
    """
    reached = times[survival <= surviving + _ROUNDING]
    below = times[survival < surviving - _ROUNDING]
    if not len(reached):
        return np.nan
    if not len(below):
        return float(reached[0])
    return float((reached[0] + below[0]) / 2)


def median_interval(
    times: Floats,
    survival: Floats,
    units: int,
    most: int,
    band_at: Callable[[Floats], pd.DataFrame],
    surviving: float = 0.5,
) -> tuple[float, float]:
    """Return Brookmeyer and Crowley's limits: where the `lower` and `upper` of `band_at(times)` first fall to one half.

    Each time needs an influence function, so a curve is read at `most` times at once: first coarsely, and then
    closer before each crossing.
    """
    lower = np.full(len(times), np.nan)
    upper = np.full(len(times), np.nan)
    is_read = np.zeros(len(times), bool)
    coarse = thin(np.arange(len(times)), units, most)
    wanted = np.union1d(coarse, _around_steep_steps(survival, steps=min(most // 2, _MOST_STEEP_STEPS)))
    while len(wanted):
        chosen = thin(wanted, units, most)
        band = band_at(times[chosen])
        lower[chosen] = band["lower"].to_numpy()
        upper[chosen] = band["upper"].to_numpy()
        is_read[chosen] = True
        wanted = wanted[~is_read[wanted]]
        if not len(wanted):
            wanted = np.union1d(*(_unread_before_crossing(limit, is_read, surviving) for limit in (lower, upper)))
    return median_of(times, lower, surviving), median_of(times, upper, surviving)


def _around_steep_steps(survival: Floats, steps: int) -> Ints:
    """Return the positions of the curve's steepest steps, and those just before them.

    Where few are at risk a step widens the band at once, so that it can cross one half and come back.
    """
    before = np.append(1.0, survival)[:-1]
    kept = np.divide(survival, before, out=np.ones(len(before)), where=before > 0)
    steepest = np.argsort(kept)[:steps]
    return np.union1d(steepest, np.maximum(steepest - 1, 0))


def _unread_before_crossing(limit: Floats, is_read: Flags, surviving: float) -> Ints:
    """Return the positions between a limit's first known crossing of one half and the reading before it."""
    crossings = np.flatnonzero(limit <= surviving)
    crossing = crossings[0] if len(crossings) else 0
    last_read = np.flatnonzero(is_read[:crossing]).max(initial=-1)
    return np.arange(last_read + 1, crossing)
