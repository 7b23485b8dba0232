"""Kaplan-Meier and Aalen-Johansen curves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Array, Data, padded
from ..data.outcomes import read_events
from ..files.table import Table
from ..messages import warn
from .bands import as_probability, with_bands
from .risk_sets import cumulate
from .rows import Rows, risk_sets


def product_limit(data: Data, w: Array) -> Array:
    """At the chosen slots: survival, or with `causes` the cumulative incidence of each."""
    sets = risk_sets(data)
    at_risk = sets.at_risk(w)
    hazard = sets.ratio(sets.at_events(w), at_risk, w)
    all_die = hazard > 1 - 1e-12
    survival = jnp.exp(cumulate(jnp.log1p(-jnp.where(all_die, 0.0, hazard)))) * (cumulate(all_die * 1.0) == 0)
    if "causes" not in data:
        return survival[data["at"], None]
    by_cause = sets.ratio(sets.at_events(w[:, None] * data["causes"]), at_risk, w)
    return cumulate(survival[:-1, None] * by_cause)[data["at"]]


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
    return _curves(rows, {}, ["survival"], times, level, seed, device)[0]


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
            f"No row of {cause!r} is {censored!r}, so each label counts as a cause. Name the censored one with "
            "censored=."
        )
    present = np.unique(level_of[event])
    rows, causes = (
        Rows.of(table, time, event, start, id, weights),
        {"causes": (level_of[:, None] == present) * 1.0},
    )
    curves = _curves(rows, causes, ["incidence"] * len(present), times, level, seed, device)
    return {labels[k]: curve for k, curve in zip(present, curves, strict=True)}


def point_curves(time: Array, event: Array, times: Array, causes: Array | None = None) -> Array:
    """The Kaplan-Meier or Aalen-Johansen values at `times`, one column a curve, without inference."""
    data = _data(Rows(None, time, event, None, None), {} if causes is None else {"causes": causes * 1.0}, times)
    return eq.evaluate(product_limit, data, pad=True)[: len(times)]


def _data(rows: Rows, extra: Data, times: Array) -> Data:
    grid = np.unique(rows.stop[rows.event]) if rows.event.any() else np.zeros(1)
    return rows.on(grid) | extra | {"at": eq.Shared(padded(np.searchsorted(grid, times, "right")))}


def _curves(
    rows: Rows, extra: Data, names: list[str], times: Any, level: float, seed: int, device: Any
) -> list[pd.DataFrame]:
    times = rows.report_times(times, len(names))
    found = eq.statistic(product_limit, _data(rows, extra, times), pad=True, device=device, **rows.sampling)
    curves = []
    for k, name in enumerate(names):
        curve = with_bands(found, k + len(names) * np.arange(len(times)), times, name, level, seed)
        counted = rows.event & (extra["causes"][:, k] > 0) if extra else rows.event
        curve = as_probability(curve, rows.stop[counted], found.n, level)
        curve.loc[times > rows.stop.max()] = np.nan  # nobody is followed that long
        curves.append(curve)
    return curves
