"""How a trial's times are spaced: the step in which they were recorded, and gaps that other programs keep."""

import numpy as np

from ...arrays import Floats

_MOST_STEPS = 20_000  # That is the number of days in 55 years.
_OFF_STEP = 1e-3  # A time may miss a step by this share of it, since months that were days may have few decimals.
# R's survival package merges times within 1.5e-8 of their mean, and single precision within 1.2e-7 of their size.
_LEAST_GAP = 5e-7


def recording_step(times: Floats) -> float:
    """Return the longest step of which all times are multiples, such as one day in any unit; 0 if there is none."""
    longest = times.max()
    # These are the numbers of steps that the longest time could have. Each other time rules some of them out.
    counts = np.arange(1, _MOST_STEPS + 1)
    for share in np.unique(times) / longest:
        steps = share * counts
        counts = counts[np.abs(steps - np.round(steps)) < _OFF_STEP]
        if not len(counts):
            return 0.0
    return float(longest / counts[0])


def kept_apart(start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """Move the earlier of two nearly equal times back a little, so that other programs do not take them for a tie."""
    times, position = np.unique(np.concatenate([start, stop]), return_inverse=True)
    gaps_so_far = np.cumsum(_LEAST_GAP * np.maximum(times, times.mean()))
    # All the gaps are wide enough if the times, less the least gaps before them, never fall.
    slack = times - gaps_so_far
    allowed = np.minimum.accumulate(slack[::-1])[::-1]
    moved = np.where(allowed < slack, allowed + gaps_so_far, times)
    return moved[position[: len(start)]], moved[position[len(start) :]]
