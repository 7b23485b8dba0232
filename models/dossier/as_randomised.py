"""The arms as randomised: their Kaplan-Meier curves, and what is read from them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Flags
from ..data.arms import ByArm
from ..options.level import critical_value
from ..survival.partial_likelihood import log_hazard_ratio
from ..survival.rows import thin
from ..survival.tally import plain_curve
from ..switching.core.counted_rows import CountedRows
from ..switching.core.milestone import Milestone
from ..switching.core.observed_follow_up import ObservedFollowUp
from ..switching.core.result import Estimate, Quantity
from ..switching.summaries.curves.curve_summaries import CurveSummaries

_BAND_TIMES = 128


class AsRandomised(NamedTuple):
    """The treatment policy's figures, which need no covariate. One that could not be found is None."""

    patients: int
    milestone: Milestone | None
    hazard_ratio: Estimate | None  # Cox's


def as_randomised(follow_up: ObservedFollowUp, time: float, level: float) -> Milestone:
    """Return the arms' survival and restricted means at `time`, and their medians over all of the follow-up."""
    return CurveSummaries(CountedRows.as_randomised(follow_up), level).milestone(time)


def policy_hazard_ratio(follow_up: ObservedFollowUp, level: float) -> Estimate:
    """Return Cox's hazard ratio of the arms as randomised, without covariates."""
    follow_up.require_one_process("A hazard ratio")
    log_hr, se = log_hazard_ratio(follow_up.time, follow_up.event, ~follow_up.control, follow_up.device)
    ratio, lower, upper = np.exp(log_hr + critical_value(level) * se * np.array([0, -1, 1])).tolist()
    p = float(2 * special.ndtr(-abs(log_hr) / se))
    return Estimate(Quantity.HAZARD_RATIO, ratio=ratio, ci=(lower, upper), p=p)


def observed_survival(follow_up: ObservedFollowUp) -> ByArm[pd.Series]:
    """Return each arm's Kaplan-Meier curve at 0, at its event times, and at its end."""

    def curve(arm: Flags) -> pd.Series:
        rows = follow_up.rows_of(arm)
        times = np.unique([0.0, *rows.event_times, rows.stop.max()])
        return pd.Series(plain_curve(rows, times), pd.Index(times, name="time"))

    return ByArm(*map(curve, follow_up.arms))


def observed_bands(follow_up: ObservedFollowUp, level: float) -> ByArm[pd.DataFrame]:
    """Return each arm's curve with its `lower` and `upper`, at some of the event times up to that arm's end."""
    times = thin(follow_up.event_times, len(follow_up.time), _BAND_TIMES)
    bands = CurveSummaries(CountedRows.as_randomised(follow_up), level).survival(times)
    ends = [follow_up.time[members].max() for members in follow_up.arms]
    return ByArm(*(band[times <= end] for band, end in zip(bands, ends, strict=True)))
