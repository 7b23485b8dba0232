"""Tie the times that differ only by floating-point noise, as 0.1 + 0.2 and 0.3 do."""

import numpy as np

from ...arrays import HostArray

# Two times are tied if they differ by no more than this share of their size.
NOISE = 1e-11


def merge_close(*arrays: HostArray) -> list[HostArray]:
    """Return the arrays, with each run of times that differ only by noise replaced by its first."""
    joined = np.concatenate([np.ravel(array) for array in arrays])
    values = np.unique(joined[np.isfinite(joined)])
    starts_run = np.diff(values, prepend=-np.inf) > NOISE * np.abs(values)
    if starts_run.all():
        return [np.asarray(array, dtype=np.float64) for array in arrays]
    firsts = values[starts_run]
    merged = []
    for array in arrays:
        run = np.maximum(np.searchsorted(firsts, array, "right") - 1, 0)
        merged.append(np.where(np.isfinite(array), firsts[run], array))
    return merged


def snap(times: HostArray | float, known: HostArray) -> HostArray:
    """Return `times`, each replaced by the one of the sorted `known` times that it equals but for noise."""
    times = np.asarray(times, dtype=np.float64)
    if not len(known):
        return times
    position = np.searchsorted(known, times - NOISE * np.abs(times))
    nearest = known[np.minimum(position, len(known) - 1)]
    return np.where(np.abs(nearest - times) <= NOISE * np.abs(nearest), nearest, times)
