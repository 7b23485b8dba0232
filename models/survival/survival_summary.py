"""The table of each group's median and restricted mean."""

from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, Devices, Floats, Ints, Shared, record
from ..data.sampling_weights import allows_gaps_at_zero_weight
from ..files.table import Table
from ..messages import collected, own_options
from .confidence_limits import has_no_variance, opened_difference, opened_means, unseen_share, warn_of_tied_median
from .kaplan_meier import CurveData, curve_values, read_by_group, survival_curve, where_emptied
from .medians import median_interval, median_of
from .risk_sets import time_grid
from .risk_sets.padding import padded
from .risk_sets.sets import RiskSets
from .rows import RowOptions, Rows, SamplingWeights, read_groups
from .tally import plain_curve

_MOST_TIMES_AT_ONCE = 256
_MEAN_COLUMNS = {"estimate": "restricted_mean", "se": "mean_se", "lower": "mean_lower", "upper": "mean_upper"}
_DIFFERENCE_COLUMNS = {
    "estimate": "mean_difference",
    "se": "difference_se",
    "lower": "difference_lower",
    "upper": "difference_upper",
    "p": "difference_p",
}


@record
class AreaData:
    """The data of a restricted mean.

    Attributes:
        curve: The survival curve, which is wanted at the start of each of its steps before the horizon.
        widths: The length of each of those steps; 0 for padding.
    """

    curve: CurveData
    widths: Shared[AnyArray]


def restricted_mean(data: AreaData, w: Array) -> AnyArray:
    """Return the area under the Kaplan-Meier curve, up to the horizon."""
    return data.widths @ curve_values(data.curve, w)[:, 0]


@own_options
@allows_gaps_at_zero_weight
def survival_summary(
    frame: pd.DataFrame,
    by: str | None = None,
    *,
    horizon: float | None = None,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: SamplingWeights = None,
    level: float = 0.95,
    event_value: object = None,
    censored: str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    device: Devices = None,
) -> pd.DataFrame:
    """Return for each group of `by` its events, and its Kaplan-Meier median and restricted mean, with intervals.

    The median's interval is Brookmeyer and Crowley's: the first event times at which `kaplan_meier`'s `lower` and
    `upper` fall to one half. NaN is a time that is not reached. The mean is up to `horizon`, by default the last time
    to which every group is followed. With several groups, `mean_difference` is each one's mean less the first one's,
    with its `difference_se`, `difference_lower`, `difference_upper` and `difference_p`. That p-value is NaN
    where a mean has exact limits, as before a group's first event. The other arguments are those of `kaplan_meier`.
    """
    options = RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order)
    table = Table.of(frame)
    groups = read_by_group(table, options, by)
    horizon = _checked_horizon(horizon, list(groups.values()))
    means = [_mean_with_limits(rows, horizon, level, device) for rows in groups.values()]
    lines = []
    for (name, rows), mean in zip(groups.items(), means, strict=True):
        of_mean = mean.iloc[0][list(_MEAN_COLUMNS)].rename(_MEAN_COLUMNS).to_dict()
        lines.append(_events_and_median(rows, name, level, device) | {"horizon": horizon} | of_mean)
    summary = pd.DataFrame(lines, pd.Index(list(groups), name=by))
    if by is None or len(groups) < 2:
        return summary
    # The first reading of the table has already given its warnings.
    with collected([], show=False):
        whole = Rows.read(table, options, allow_no_events=True)
        group, _ = read_groups(table, by)
    return summary.join(_differences(whole, group, means, level, device).set_axis(summary.index[1:]))


def _checked_horizon(horizon: float | None, groups: list[Rows]) -> float:
    """Return the horizon, which every curve must reach. One that has fallen to 0 is known for ever."""
    ends = [rows.end for rows in groups]
    open_ends = [rows.end for rows in groups if plain_curve(rows, np.array(rows.end)) > 0]
    horizon = min(ends) if horizon is None else horizon
    if not 0 < horizon <= min(open_ends, default=np.finfo(float).max):
        raise eq.DataError(
            f"The horizon must be above 0, and no later than {min(open_ends or ends):g}, where a curve ends."
        )
    return horizon


def _events_and_median(rows: Rows, name: str, level: float, device: Devices) -> dict[str, float]:
    """Return a group's number of events and its median with its limits, by their columns in the summary."""
    events = rows.event & rows.counted
    times = np.unique(rows.stop[events])
    survival = plain_curve(rows, times)

    def band_at(chosen: Floats) -> pd.DataFrame:
        return survival_curve(rows, chosen, level, seed=0, device=device)

    lower, upper = median_interval(times, survival, len(rows.stop), _MOST_TIMES_AT_ONCE, band_at)
    warn_of_tied_median(lower, upper, repr(name))
    median = median_of(times, survival)
    return {"events": int(events.sum()), "median": median, "median_lower": lower, "median_upper": upper}


def _estimate_mean(rows: Rows, horizon: float, device: Devices, sampling: dict[str, Any]) -> eq.Estimates:
    """Return the restricted mean with its influence. `sampling` holds the engine's keywords for the rows."""
    slots = np.union1d(rows.event_times, horizon)
    begins = np.append(0.0, slots[slots < horizon])
    sets = RiskSets(*time_grid.at_times(rows, slots))
    curve = CurveData(sets=sets, causes=None, at=time_grid.slots_until(slots, begins))
    data = AreaData(curve=curve, widths=padded(np.diff(begins, append=horizon), fill=0.0))
    return eq.statistic(restricted_mean, data, pad=True, device=device, **sampling)


def _mean_with_limits(rows: Rows, horizon: float, level: float, device: Devices) -> pd.DataFrame:
    """Return a row for the horizon. Where `is_opened`, its interval is wider than its standard error says."""
    mean = _estimate_mean(rows, horizon, device, rows.curve_sampling).summary(level).set_axis([horizon])
    mean = opened_means(mean, rows, level).assign(is_opened=has_no_variance(mean))
    emptied = where_emptied(rows)
    if emptied and emptied.latecomers and emptied.time < horizon:
        # From then on the curve could be as high as its own upper limit.
        unseen = unseen_share(emptied.size, level) * (horizon - emptied.time)
        return mean.assign(upper=np.minimum(mean["upper"] + unseen, horizon), is_opened=True)
    return mean


def _differences(whole: Rows, group: Ints, means: list[pd.DataFrame], level: float, device: Devices) -> pd.DataFrame:
    """Return each later group's mean less the first one's, with its inference."""
    count = len(means)
    horizon = float(means[0].index[0])
    # The means are estimated again on all the rows, since groups can share patients or the model of their weights.
    joint = [_estimate_mean(whole.with_only(group == k), horizon, device, whole.curve_sampling) for k in range(count)]
    contrasts = np.eye(count)[1:] - np.eye(count)[0]
    found = eq.delta(contrasts, *joint).summary(level).reset_index(drop=True)
    first = pd.concat([means[0]] * (count - 1), ignore_index=True)
    others = pd.concat(means[1:], ignore_index=True)
    is_opened = (first["is_opened"] | others["is_opened"]).to_numpy()
    found = opened_difference(found, first, others, is_opened)
    # Wald's p-value would contradict the wider interval.
    found.loc[is_opened, "p"] = np.nan
    return found[list(_DIFFERENCE_COLUMNS)].rename(columns=_DIFFERENCE_COLUMNS)
