"""Kaplan-Meier and Aalen-Johansen curves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, Flags, Floats, Shared, record
from ..data.outcomes import read_events
from ..files.table import Table
from ..messages import warn
from . import grid
from .bands import as_probability, with_bands
from .intervals import cumulate
from .risk_sets import RiskSets
from .rows import Rows


@record
class CurveData:
    sets: RiskSets
    causes: AnyArray | None
    at: Shared[AnyArray]


def product_limit(data: CurveData, w: Array) -> Array:
    """At the chosen slots: survival, or with `causes` the cumulative incidence of each."""
    sets = data.sets
    at_risk = sets.at_risk(w)
    hazard = sets.ratio(sets.at_events(w), at_risk)
    all_die = hazard > 1 - 1e-12
    survival = jnp.exp(cumulate(jnp.log1p(-jnp.where(all_die, 0.0, hazard)))) * (cumulate(all_die * 1.0) == 0)
    if data.causes is None:
        return survival[data.at, None]
    by_cause = sets.ratio(sets.at_events(w[:, None] * data.causes), at_risk)
    return cumulate(survival[:-1, None] * by_cause)[data.at]


def kaplan_meier(
    frame: pd.DataFrame,
    time: str = "time",
    event: str = "event",
    *,
    start: str | None = None,
    id: str | None = None,
    weights: Any = None,
    times: Any = None,
    level: float = 0.95,
    seed: int = 0,
    device: Any = None,
) -> pd.DataFrame:
    """The survival curve, indexed by time.

    The columns are `survival`, its robust `se` (Greenwood's, for plain censored data), the pointwise
    `lower` and `upper`, and the simultaneous `band_lower` and `band_upper`, all on the log-log scale.

    Args:
        frame: One row for each patient, or (start, stop] rows.
        time: The column with the end of each row.
        event: The column that says whether the row ends in the event.
        start: The column with the start of each row, for late entry or several rows a patient.
        id: The column of patient ids. A patient's rows must not overlap.
        weights: Sampling weights: a column's name, or an array.
        times: Where to evaluate. By default the event times, thinned to at most 1,000.
        level: The confidence level.
        seed: For the simultaneous band.
        device: As for `eq.solve`.
    """
    table = Table.of(frame)
    rows = Rows.of(table, time, read_events(table, event), start, id, weights)
    return _curves(rows, None, ["survival"], times, level, seed, device)[0]


def aalen_johansen(
    frame: pd.DataFrame,
    time: str = "time",
    cause: str = "event",
    *,
    censored: object = 0,
    start: str | None = None,
    id: str | None = None,
    weights: Any = None,
    times: Any = None,
    level: float = 0.95,
    seed: int = 0,
    device: Any = None,
) -> dict[str, pd.DataFrame]:
    """The cumulative incidence of each competing cause, by the cause's label as text.

    `cause` is the column of causes, in which the value `censored` marks a row without an event. The rest is
    as for `kaplan_meier`, with the column `incidence` in place of `survival`.
    """
    table = Table.of(frame)
    table.refuse(cause, table.missing(cause), "is missing", f"Give the cause, or {censored!r} for censoring.")
    event, (level_of, labels) = ~table.equals(cause, censored), table.labels(cause)
    if not event.any():
        raise eq.DataError(f"Column {cause!r} has no events: every row is {censored!r}. Check censored=.")
    if event.all() and not table.is_typed_number(cause):
        warn(
            f"No row of {cause!r} is {censored!r}, so each label counts as a cause.",
            subject=cause,
            remedy="Name the censored one with censored=.",
        )
    present = np.unique(level_of[event])
    rows, causes = Rows.of(table, time, event, start, id, weights), level_of[:, None] == present
    curves = _curves(rows, causes, ["incidence"] * len(present), times, level, seed, device)
    return {labels[k]: curve for k, curve in zip(present, curves, strict=True)}


def point_curves(time: Floats, event: Flags, times: Floats, members: Flags, causes: Flags | None = None) -> Floats:
    """Some `members`' Kaplan-Meier or Aalen-Johansen values at `times`, one column a curve, without inference.

    The others get weight 0, and every slot is computed, so that all subsets and times share compiled code.
    """
    rows = Rows(None, time, event, None, None)
    every = np.union1d(rows.event_times, 0.0)
    data = CurveData(RiskSets(*grid.at_times(rows, every)), causes, grid.slots_until(every, every))
    values = eq.evaluate(product_limit, data, weights=members * 1.0, pad=True)
    return values[np.searchsorted(every[1:], times, "right")]


def _curves(
    rows: Rows, causes: Flags | None, names: list[str], times: Any, level: float, seed: int, device: Any
) -> list[pd.DataFrame]:
    times = rows.report_times(times, len(names))
    sets = RiskSets(*grid.at_times(rows, rows.event_times))
    data = CurveData(sets, causes, grid.slots_until(rows.event_times, times))
    found = eq.statistic(product_limit, data, pad=True, device=device, **rows.sampling)
    curves = []
    for k, name in enumerate(names):
        curve = with_bands(found, k + len(names) * np.arange(len(times)), times, name, level, seed)
        counted = rows.event if causes is None else rows.event & causes[:, k]
        curve = as_probability(curve, rows.stop[counted], found.n, level)
        curve.loc[times > rows.stop.max()] = np.nan  # nobody is followed that long
        curves.append(curve)
    return curves
