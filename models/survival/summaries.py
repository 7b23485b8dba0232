"""Medians and restricted means."""

from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, Shared, record
from ..data.weights import past_weightless
from ..files.table import Table
from ..offered import own_options
from . import grid
from .curves import CurveData, median_of, plain_curve, product_limit, read_by_group, survival_curve
from .padding import padded
from .risk_sets import RiskSets
from .rows import RowOptions, Rows


@record
class AreaData:
    curve: CurveData
    widths: Shared[AnyArray]


def restricted_mean(data: AreaData, w: Array) -> AnyArray:
    return data.widths @ product_limit(data.curve, w)[:, 0]


@own_options
@past_weightless
def survival_summary(
    frame: pd.DataFrame,
    by: str | None = None,
    *,
    horizon: float | None = None,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: Any = None,
    level: float = 0.95,
    event_value: object = None,
    censored: str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    device: Any = None,
) -> pd.DataFrame:
    """For each group of `by`: its events, and its Kaplan-Meier median and restricted mean, with their intervals.

    The median's interval is Brookmeyer and Crowley's on the log-log scale, and NaN is a time that is not reached.
    The mean is up to `horizon`, by default the last time to which every group is followed. The other arguments are
    those of `kaplan_meier`.
    """
    options = RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order)
    groups = read_by_group(Table.of(frame), options, by)
    ends = [float(rows.stop.max()) for rows in groups.values()]
    open_ends = [end for end, rows in zip(ends, groups.values(), strict=True) if plain_curve(rows, np.array(end)) > 0]
    horizon = min(ends) if horizon is None else horizon
    if not 0 < horizon <= min(open_ends, default=np.finfo(float).max):
        raise eq.DataError(
            f"The horizon must be above 0, and no later than {min(open_ends or ends):g}, where a curve ends."
        )
    found = [_medians(rows, level, device) | _means(rows, horizon, level, device) for rows in groups.values()]
    return pd.DataFrame(found, pd.Index(list(groups), name=by))


def _medians(rows: Rows, level: float, device: Any) -> dict[str, float]:
    times, ends = rows.event_times, [np.nan, np.nan]
    if len(times):
        # The band is needed only where the curve is within reach of one half.
        values, reach = plain_curve(rows, times), max(8 / np.sqrt(len(times)), 0.05)
        near = times[np.abs(values - 0.5) <= max(reach, np.abs(values - 0.5).min())]
        curve = survival_curve(rows, near, level, 0, device)
        known = curve["survival"].to_numpy() > 0
        ends = [median_of(near, curve["lower"].to_numpy()), median_of(near[known], curve["upper"].to_numpy()[known])]
    median = median_of(times, plain_curve(rows, times))
    return {"events": int(rows.event.sum()), "median": median, "median_lower": ends[0], "median_upper": ends[1]}


def _means(rows: Rows, horizon: float, level: float, device: Any) -> dict[str, float]:
    slots = np.union1d(rows.event_times, horizon)
    begins = np.append(0.0, slots[slots < horizon])
    curve = CurveData(RiskSets(*grid.at_times(rows, slots)), None, grid.slots_until(slots, begins))
    data = AreaData(curve, padded(np.diff(begins, append=horizon), 0.0))
    found = eq.statistic(restricted_mean, data, pad=True, device=device, **rows.curve_sampling).summary(level).iloc[0]
    names = {"restricted_mean": "estimate", "mean_se": "se", "mean_lower": "lower", "mean_upper": "upper"}
    return {"horizon": horizon} | {name: float(found[column]) for name, column in names.items()}
