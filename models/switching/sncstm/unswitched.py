"""The milestone figures had nobody switched, under a constant effect."""

import numpy as np
import pandas as pd

from ...arrays import Floats
from ..milestone import TREATMENTS, Milestone, milestone
from .curves import at_milestone
from .fit import SncstmFit
from .statistics import check_means, warn_of_rise


def without_switching(fit: SncstmFit, time: float) -> Milestone:
    """As `survival` and `restricted_mean` give them, from one small program. Medians are those reached by `time`."""
    follow_up = fit.record.follow_up
    found = fit.record.statistics.with_hazard(at_milestone, np.array([time]))
    check_means(found.params[2:].max(), time, "It is shown as that time.")
    starts = np.append(0.0, follow_up.event_times[follow_up.event_times <= time])
    steps, shown, medians = found.aux.shown[: len(starts)], [], []
    for treatment, raw, slope in zip(TREATMENTS, found.params[:2], (0.0, fit.beta), strict=True):
        shown.append(float(min(raw, np.min(steps * np.exp(-slope * starts)))))
        warn_of_rise(treatment, raw - shown[-1])
        medians.append(_median(starts, steps, slope, time))
    return milestone(found, shown, medians, follow_up, time)


def on_experimental(fit: SncstmFit) -> pd.Series:
    """That curve at 0 and every event time, without inference."""
    times = np.append(0.0, fit.record.follow_up.event_times)
    found = fit.record.statistics.with_hazard(at_milestone, np.zeros(1))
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
