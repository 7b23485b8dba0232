"""A median, its interval, and that of the difference of two."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats, Ints
from .rows import thin


def median_of(times: Floats, survival: Floats) -> float:
    """The first time below one half; for a curve that stays at exactly one half, the middle of that stretch."""
    reached, below = times[survival <= 0.5 + 1e-9], times[survival < 0.5 - 1e-9]
    return np.nan if not len(reached) else float((reached[0] + below[0]) / 2 if len(below) else reached[0])


def median_interval(
    times: Floats, survival: Floats, units: int, most: int, band_at: Callable[[Floats], pd.DataFrame]
) -> tuple[float, float]:
    """Brookmeyer and Crowley's: where the `lower` and the `upper` of `band_at(times)` first fall to one half.

    Each time needs an influence function, so a curve is read at `most` times at once: first coarsely, and then
    closer before each crossing.
    """
    band, read = np.full((2, len(times)), np.nan), np.zeros(len(times), bool)
    wanted = np.union1d(thin(np.arange(len(times)), units, most), _around_steep_steps(survival, min(most // 2, 32)))
    while len(wanted):
        chosen = thin(wanted, units, most)
        band[:, chosen] = band_at(times[chosen])[["lower", "upper"]].to_numpy().T
        read[chosen] = True
        if not len(wanted := wanted[~read[wanted]]):
            wanted = np.union1d(*(_unread_before_crossing(limit, read) for limit in band))
    return median_of(times, band[0]), median_of(times, band[1])


def _around_steep_steps(survival: Floats, steps: int) -> Ints:
    """Where few are at risk a step widens the band at once, so that it can cross one half and come back."""
    before = np.append(1.0, survival)[:-1]
    steepest = np.argsort(np.divide(survival, before, out=np.ones(len(before)), where=before > 0))[:steps]
    return np.union1d(steepest, np.maximum(steepest - 1, 0))


def _unread_before_crossing(limit: Floats, read: Flags) -> Ints:
    crossings = np.flatnonzero(limit <= 0.5)
    end = crossings[0] if len(crossings) else 0
    return np.arange(np.flatnonzero(read[:end]).max(initial=-1) + 1, end)


def reach_of_difference(one: Any, other: Any, correlation: Any) -> Any:
    """How far a difference's interval reaches on one side, from its two parts' reaches (Zou and Donner)."""
    return np.sqrt(np.maximum(one**2 + other**2 - 2 * correlation * one * other, 0.0))


def correlation_of(first: Any, second: Any, of_difference: Any) -> Any:
    """From the standard errors of two estimates, and of their difference."""
    product = 2 * first * second
    return np.clip((first**2 + second**2 - of_difference**2) / np.where(product == 0, np.inf, product), -1, 1)
