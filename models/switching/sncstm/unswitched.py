"""The milestone figures had nobody switched, under a constant effect."""

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...data.arms import ARMS, ByArm
from ..milestone import Milestone, milestone
from .curves import at_milestone
from .statistics import Statistics, check_means, warn_of_rise


def without_switching(statistics: Statistics, beta: float, time: float) -> Milestone:
    """As `survival` and `restricted_mean` give them, from one small program. Medians are those reached by `time`."""
    follow_up = statistics.model.follow_up
    found = statistics.with_hazard(at_milestone, np.array([time]))
    check_means(found.params[2:].max(), time, "It is shown as that time.")
    starts = np.append(0.0, follow_up.event_times[follow_up.event_times <= time])
    steps = found.aux.shown[: len(starts)]
    slopes = ByArm(control=beta, experimental=0.0)
    shown = []
    for treatment, raw, slope in zip(ARMS, found.params[:2], slopes, strict=True):
        shown.append(float(min(raw, np.min(steps * np.exp(-slope * starts)))))
        warn_of_rise(treatment, raw - shown[-1])
    medians = ByArm(*(_median(starts, steps, slope, time) for slope in slopes))
    level = statistics.model.level
    return milestone(found, shown=ByArm(*shown), medians=medians, follow_up=follow_up, time=time, level=level)


def on_experimental(statistics: Statistics) -> pd.Series:
    """That curve at 0 and every event time, without inference."""
    times = np.append(0.0, statistics.model.follow_up.event_times)
    found = statistics.with_hazard(at_milestone, np.zeros(1))
    return pd.Series(np.minimum.accumulate(found.aux.shown[: len(times)]), times)


def _median(starts: Floats, steps: Floats, slope: float, end: float) -> float:
    """When a curve that is steps[j] · exp(−slope · t) from starts[j] on first reaches one half."""
    at_start = starts[steps * np.exp(-slope * starts) <= 0.5]
    between = np.empty(0)
    if slope > 0:
        crossing = np.log(2 * steps.clip(1e-300)) / slope
        between = crossing[(starts < crossing) & (crossing <= np.append(starts[1:], end))]
    reached = np.concatenate([at_start, between])
    return float(reached.min()) if len(reached) else np.nan
