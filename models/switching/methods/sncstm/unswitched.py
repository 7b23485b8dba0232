"""What is read from the paper's curves, where the effect is the same for everyone."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Floats
from ....data.arms import ARMS, ByArm
from ....survival.confidence_limits import as_probability, warn_of_no_width, with_bands
from ....survival.risk_sets import layout
from ...core.milestone import Milestone
from ...core.observed_follow_up import ObservedFollowUp
from ...summaries.curves.limits import COLUMNS, ByTreatment, moved, within
from .curves import Asked, both_curves
from .hazards import HazardModel
from .statistics import Statistics, check_means, warn_of_rise

# Experimental less control, of the two survivals and of the two means.
_DIFFERENCES = np.array([[-1.0, 1.0, 0.0, 0.0], [0.0, 0.0, -1.0, 1.0]])


def survival_curves(statistics: Statistics, times: Floats, hazard: HazardModel) -> tuple[eq.Estimates, Floats]:
    """Return one raw curve at these times and then the other; and both as shown, which never rise."""
    model = statistics.model
    neither = np.zeros(len(times), bool)
    on_experimental, whole = statistics.figures(Asked(time=times, is_area=neither, is_control=neither), hazard)
    data = model.curve_data(times)
    # The control curve follows from the other and B(t), at far less cost than figures of its own.
    filled = np.eye(len(times))[layout.padded_points(np.arange(len(times)))]
    found = statistics.of(both_curves, data, eq.delta(filled, on_experimental))
    lowest = np.minimum.accumulate(whole, axis=1)[:, np.searchsorted(model.follow_up.event_times, times, "right")]
    return found, np.minimum(lowest, found.params[:, : len(times)])


def restricted_means(statistics: Statistics, time: float, hazard: HazardModel, names: list[str]) -> eq.Estimates:
    """Return the areas under both raw curves, and their difference."""
    asked = Asked(time=np.full(2, time), is_area=np.ones(2, bool), is_control=np.array([True, False]))
    return eq.delta(np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]]), statistics.figures(asked, hazard)[0], names=names)


def at_milestone(statistics: Statistics, time: float) -> tuple[eq.Estimates, Floats]:
    """Return both survivals at that time and then both means, as `Statistics.figures` does."""
    asked = Asked(time=np.full(4, time), is_area=np.repeat([False, True], 2), is_control=np.tile([True, False], 2))
    return statistics.figures(asked)


def without_switching(statistics: Statistics, beta: float, time: float) -> Milestone:
    """As `survival` and `restricted_mean` give them. Medians are those reached by `time`."""
    follow_up = statistics.model.follow_up
    found, (_, on_experimental) = at_milestone(statistics, time)
    check_means(found.params[2:].max(), time, "It is shown as that time.")
    starts = np.append(0.0, follow_up.event_times[follow_up.event_times <= time])
    steps = on_experimental[: len(starts)]
    slopes = ByArm(control=beta, experimental=0.0)
    shown = []
    for treatment, raw, slope in zip(ARMS, found.params[:2], slopes, strict=True):
        shown.append(float(min(raw, np.min(steps * np.exp(-slope * starts)))))
        warn_of_rise(treatment, raw - shown[-1])
    medians = ByArm(*(_median(starts, steps, slope, time) for slope in slopes))
    survival, means = _with_limits(found, ByArm(*shown), follow_up, time, statistics.model.level)
    return Milestone(survival=survival.at_one_time(), restricted_mean=means.at_one_time(), medians=medians)


def _with_limits(
    found: eq.Estimates, shown: ByArm[float], follow_up: ObservedFollowUp, time: float, level: float
) -> tuple[ByTreatment, ByTreatment]:
    """`found` holds both survivals and then both means. `shown` are the survivals once the curves cannot rise."""
    survivals = []
    for number, members in enumerate(follow_up.arms):
        table = with_bands(found, np.array([number]), np.array([time]), "estimate", level, seed=0)
        survivals.append(moved(as_probability(table, follow_up.rows_of(members), level)[COLUMNS], shown[number]))
    means = within(found.summary(level)[COLUMNS].iloc[2:], least=0, most=time)
    warn_of_certain_means(found.summary(level).iloc[2:], time)
    differences = eq.delta(_DIFFERENCES, found).summary(level)[COLUMNS]
    in_survival = within(moved(differences.iloc[[0]], shown.experimental - shown.control), least=-1, most=1)
    in_mean = moved(differences.iloc[[1]], means["estimate"].iloc[1] - means["estimate"].iloc[0])
    control, experimental = survivals
    return ByTreatment(control, experimental, in_survival), ByTreatment(means.iloc[[0]], means.iloc[[1]], in_mean)


def warn_of_certain_means(means: pd.DataFrame, time: float) -> None:
    """Say so if the paper's curves leave a mean without a variance. The control arm's row comes first."""
    for k, arm in enumerate(ARMS):
        warn_of_no_width(means.iloc[[k]].set_axis([time]), f"the restricted mean on {arm} treatment")


def on_experimental(statistics: Statistics) -> pd.Series:
    """That curve at 0 and every event time, without inference."""
    times = np.append(0.0, statistics.model.follow_up.event_times)
    _, survival = at_milestone(statistics, 0.0)[1]
    return pd.Series(np.minimum.accumulate(survival), times)


def _median(starts: Floats, steps: Floats, slope: float, end: float) -> float:
    """When a curve that is steps[j] · exp(−slope · t) from starts[j] on first reaches one half."""
    at_start = starts[steps * np.exp(-slope * starts) <= 0.5]
    between = np.empty(0)
    if slope > 0:
        crossing = np.log(2 * steps.clip(1e-300)) / slope
        between = crossing[(starts < crossing) & (crossing <= np.append(starts[1:], end))]
    reached = np.concatenate([at_start, between])
    return float(reached.min()) if len(reached) else np.nan
