"""How a trial's times are spaced: the step in which they were recorded, and gaps that other programs keep."""

import numpy as np

from ...arrays import Floats

_MOST_STEPS = 20_000  # days in 55 years
_OFF_STEP = 1e-3  # of a step: months that were days may be written with few decimals
# R's survival package merges times within 1.5e-8 of their mean, and single precision within 1.2e-7 of their size.
_LEAST_GAP = 5e-7


def recording_step(times: Floats) -> float:
    """The longest step of which all times are multiples, such as one day in any unit; 0 if they are continuous."""
    longest = times.max()
    counts = np.arange(1, _MOST_STEPS + 1)
    for share in np.unique(times) / longest:
        steps = share * counts
        counts = counts[np.abs(steps - np.round(steps)) < _OFF_STEP]
        if not len(counts):
            return 0.0
    return float(longest / counts[0])


def kept_apart(start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """The same rows in the same order of times, but of two nearly equal times the earlier is moved back a little."""
    times, position = np.unique(np.concatenate([start, stop]), return_inverse=True)
    passed = np.cumsum(_LEAST_GAP * np.maximum(times, times.mean()))
    slack = times - passed
    allowed = np.minimum.accumulate(slack[::-1])[::-1]
    moved = np.where(allowed < slack, allowed + passed, times)
    return moved[position[: len(start)]], moved[position[len(start) :]]
