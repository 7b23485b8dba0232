"""Kaplan and Meier's survival curve, and Aalen and Johansen's cumulative incidence of competing causes."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ..arrays import AnyArray, Array, Devices, Flags, Floats, Shared, record
from ..data.sampling_weights import allows_gaps_at_zero_weight
from ..files.cells import tidy
from ..files.table import Table
from ..messages import DataWarning, own_options, warn
from ..options.counts import whole_counts
from ..sentences import Sentence, Time
from .confidence_limits import as_probability, unseen_share, with_bands
from .risk_sets import layout, time_grid
from .risk_sets.range_sums import cumulate
from .risk_sets.sets import RiskSets
from .rows import RowOptions, Rows, SamplingWeights, read_groups, warn_of_split_rows
from .tally import ALL_DIE, plain_curve, product_limit

_NOBODY_LEFT = 1e-12  # A survival below this is 0 but for rounding.
# With late entry, a step on a risk set this small is warned of if a later risk set is so many times as large.
_TINY_RISK_SET = 5
_FAR_MORE = 5
_START_LATER = "Start everyone's follow-up no earlier than a time at which enough are at risk."


@record
class CurveData:
    """The data of a Kaplan-Meier or Aalen-Johansen curve.

    Attributes:
        sets: The risk sets.
        causes: Whether each row's event is of each cause, as (rows, causes); None for a survival curve.
        at: For each time at which the curve is wanted, how many slots have ended by then.
    """

    sets: RiskSets
    causes: AnyArray | None
    at: Shared[AnyArray]


def curve_values(data: CurveData, w: Array) -> Array:
    """Return survival, or with `causes` the cumulative incidence of each, as (wanted times, curves)."""
    sets = data.sets
    at_risk = sets.at_risk(w)
    hazard = sets.ratio(sets.at_events(w), at_risk)
    survival = jnp.concatenate([jnp.ones(1), product_limit(hazard)])
    if data.causes is None:
        return survival[data.at, None]
    by_cause = sets.ratio(sets.at_events(w[:, None] * data.causes), at_risk)
    return cumulate(survival[:-1, None] * by_cause)[data.at]


@whole_counts
@own_options
@allows_gaps_at_zero_weight
def kaplan_meier(
    frame: pd.DataFrame,
    time: str = "time",
    event: str = "event",
    *,
    start: str | None = None,
    id: str | None = None,
    weights: SamplingWeights = None,
    times: ArrayLike | None = None,
    level: float = 0.95,
    seed: int = 0,
    event_value: object = None,
    censored: str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    by: str | None = None,
    device: Devices = None,
) -> pd.DataFrame:
    """Return Kaplan and Meier's (1958) curve by time; or with `by`, each group's, indexed by its label and time.

    The columns are `survival`, its robust `se` (Greenwood's, for plain censored data), the pointwise
    `lower` and `upper`, and the simultaneous `band_lower` and `band_upper`, all on the log-log scale.

    Args:
        frame: One row for each patient, or (start, stop] rows.
        time: The column with the end of each row; by default `time` or ADaM's `AVAL`.
        event: The column that says whether the row ends in the event; by default `event`, or else ADaM's `CNSR`.
        start: The column with the start of each row, for late entry or several rows a patient.
        id: The column of patient ids. A patient's rows must not overlap.
        weights: Sampling weights: a column's name, an array, or `eq.EstimatedWeights`.
        times: Where to evaluate. By default the event times, thinned to at most 1,000.
        level: The confidence level.
        seed: For the simultaneous band.
        event_value: The value that marks an event, for other codings than 0/1 and Yes/No: 2 for R's 1/2.
        censored: In place of `event`: a column with 0 for the event and any positive value for censoring.
        origin: The column of the dates that count as day 1, where times are dates.
        date_order: `"dmy"` or `"mdy"`, for dates such as 01/02/2024.
        by: A column of groups.
        device: As for `eq.solve`.

    Examples:
        >>> frame = models.simulate().frame
        >>> print(models.kaplan_meier(frame, by="arm", times=[600])[["survival", "lower", "upper"]].round(2))
                            survival  lower  upper
        arm          time
        control      600.0       0.7   0.64   0.75
        experimental 600.0       0.8   0.74   0.84
    """
    options = RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order)
    groups = read_by_group(Table.of(frame), options, by)
    curves = {name: survival_curve(rows, times, level, seed, device) for name, rows in groups.items()}
    return curves["all"] if by is None else pd.concat(curves, names=[by])


def read_by_group(table: Table, options: RowOptions, by: str | None) -> dict[str, Rows]:
    """Return the rows of each group by its label, or without `by` as the group "all". Warn of thin groups."""
    rows = Rows.read(table, options, allow_no_events=True)
    warn_of_split_rows(table, rows)
    if by is None:
        _warn_if_thin(rows, "The table", options.event, "Report the counts instead.")
        return {"all": rows}
    group, labels = read_groups(table, by)
    groups = {label: rows.subset(group == k) for k, label in enumerate(labels)}
    for k, (label, own) in enumerate(groups.items()):
        who = f"Group {label!r} of {by!r}, in {table.where(group == k)},"
        _warn_if_thin(own, who, by, "Report its counts instead, or merge it with another group.")
    return groups


def _warn_if_thin(rows: Rows, who: str, subject: str, remedy: str) -> None:
    """Warn of a curve that rests on one patient, on no events, or on the few who entered early."""
    warn_if_emptied_early(rows, f"{who} has a curve that", subject)
    if rows.patients == 1 or not (rows.event & rows.counted).any():
        fault = "only one patient" if rows.patients == 1 else "no events"
        cause = f"{who} has {fault}, so its standard error of 0 is not to be trusted."
        warn(cause, eq.InferenceWarning, subject=subject, remedy=remedy)


def survival_curve(rows: Rows, times: ArrayLike | None, level: float, seed: int, device: Devices) -> pd.DataFrame:
    """Return the Kaplan-Meier curve of these rows, with its limits and bands."""
    (curve,) = _curves(rows, None, times, level, seed, device)
    return curve


@whole_counts
@own_options
@allows_gaps_at_zero_weight
def aalen_johansen(
    frame: pd.DataFrame,
    time: str = "time",
    cause: str = "event",
    *,
    censored: object = 0,
    start: str | None = None,
    id: str | None = None,
    weights: SamplingWeights = None,
    times: ArrayLike | None = None,
    level: float = 0.95,
    seed: int = 0,
    origin: str | None = None,
    date_order: str | None = None,
    device: Devices = None,
) -> dict[str, pd.DataFrame]:
    """Return Aalen and Johansen's (1978) cumulative incidence of each competing cause, by its label as text.

    `cause` is the column of causes, in which the value `censored` marks a row without an event. The rest is
    as for `kaplan_meier`, with the column `incidence` in place of `survival`.
    """
    table = Table.of(frame)
    table.require(cause, f"Give the cause, or {censored!r} for censoring.")
    event = ~table.equals(cause, censored)
    level_of, labels = table.labels(cause)
    rows = Rows.of(table, event, RowOptions(time, cause, start, id, weights, origin=origin, date_order=date_order))
    if not event.any():
        return _without_events(table, cause, rows, times, level, seed, device)
    if event.all() and (len(labels) > 1 or censored != 0 or not table.column(cause).is_numeric):
        warn(
            f"No row of {cause!r} is {censored!r}, so each label counts as a cause.",
            subject=cause,
            remedy=Sentence("If one of them marks censoring, name it with {option.censored}."),
        )
    _warn_if_thin(rows, "The table", cause, "Report the counts instead.")
    present = np.unique(level_of[event])
    causes = level_of[:, None] == present
    curves = _curves(rows, causes, times, level, seed, device)
    return {labels[k]: curve for k, curve in zip(present, curves, strict=True)}


def _without_events(
    table: Table, cause: str, rows: Rows, times: ArrayLike | None, level: float, seed: int, device: Devices
) -> dict[str, pd.DataFrame]:
    """Return a curve at 0 for each cause, which only a Categorical can name."""
    column = table.column(cause)
    declared = map(tidy, column.cells.cat.categories) if column.is_factor else ()
    labels = [label for label in declared if label not in table.texts(cause)]
    if not labels:
        warn(
            f"Every row of {cause!r} is censored, so there is no cause to give a curve for.",
            DataWarning,
            subject=cause,
            remedy="Check censored=. For curves at 0, make the column a Categorical with the causes.",
        )
        return {}
    causes = np.zeros((len(table), len(labels)), bool)
    return dict(zip(labels, _curves(rows, causes, times, level, seed, device), strict=True))


def point_curves(
    time: Floats, event: Flags, times: Floats, members: Flags, causes: Flags | None, device: Devices
) -> Floats:
    """Return some `members`' Kaplan-Meier or Aalen-Johansen values, as (times, curves), without inference.

    The others get weight 0, and every slot is computed, so that all subsets and times share compiled code.
    """
    rows = Rows(start=None, stop=time, event=event, cluster=None, weights=None)
    every = np.union1d(rows.event_times, 0.0)
    sets = layout.sets_at_times(rows, every, like=layout.LeastLengths.of(len(time)).patients)
    data = CurveData(sets, causes, layout.by_slot(sets, np.searchsorted(every, every, "right")))
    values = eq.evaluate(curve_values, data, weights=members.astype(float), pad=True, device=device)
    return values[np.searchsorted(every[1:], times, "right")]


def _curves(
    rows: Rows, causes: Flags | None, times: ArrayLike | None, level: float, seed: int, device: Devices
) -> list[pd.DataFrame]:
    """Return the survival curve, or with `causes` the incidence of each, with limits and bands."""
    count = 1 if causes is None else causes.shape[1]
    times = rows.report_times(times, per_time=count)
    slots = rows.curve_times
    data = CurveData(RiskSets(*time_grid.at_times(rows, slots)), causes, time_grid.slots_until(slots, times))
    found = eq.statistic(curve_values, data, pad=True, device=device, **rows.curve_sampling)
    # Past the last time nobody is followed, and the curve is known only if nobody was left.
    final = (rows.stop == rows.end) & rows.counted
    all_died = final.any() and rows.event[final].all()
    curves = []
    for k in range(count):
        own = k + count * np.arange(len(times))
        if causes is None:
            curve = with_bands(found, own, times, "survival", level, seed)
            curve = as_probability(curve, rows, level, units=found.n)
        else:
            curve = with_bands(found, own, times, "incidence", level, seed)
            of_cause = dataclasses.replace(rows, event=rows.event & causes[:, k])
            curve = as_probability(curve, of_cause, level, units=found.n, informing=_effective_size(rows, times))
        curve.loc[(times > rows.end) & (not all_died)] = np.nan
        curves.append(open_where_nobody_is_left(curve, rows, level))
    return curves


def _effective_size(rows: Rows, times: Floats) -> Floats:
    """Return those at risk, with those who had an event but would otherwise still be followed."""
    until = np.minimum(times, rows.end)
    survivors = plain_curve(rows, np.nextafter(until, -1))
    return rows.at_risk(until) / np.where(survivors > 0, survivors, np.inf)


class Emptied(NamedTuple):
    """The point at which a curve falls to 0.

    Attributes:
        time: When it does.
        at_risk: How many are then at risk.
        size: The effective sample size: those at risk over the survival just before, up to all who have entered.
        latecomers: The patients who enter only afterwards, and of whom the curve takes no notice.
    """

    time: float
    at_risk: int
    size: float
    latecomers: int


def where_emptied(rows: Rows) -> Emptied | None:
    """Return where the Kaplan-Meier curve falls to 0, or None if it never does."""
    times = rows.event_times
    survival = plain_curve(rows, times)
    empty = np.flatnonzero(survival < _NOBODY_LEFT)
    if not empty.size:
        return None
    time = float(times[empty[0]])
    just_before = np.append(1.0, survival)[empty[0]]
    at_risk = int(rows.at_risk(np.array(time)))
    entered = rows.patients if rows.start is None else rows.with_only(rows.start < time).patients
    size = min(at_risk / just_before, entered)
    return Emptied(time=time, at_risk=at_risk, size=size, latecomers=rows.patients - entered)


def warn_if_emptied_early(rows: Rows, whose: str, subject: str) -> None:
    """Warn if late entry lets the curve fall to 0, or take a large step, before most patients have entered."""
    if rows.start is None:
        return
    if (emptied := where_emptied(rows)) and emptied.latecomers:
        warn(
            Sentence(
                "{} falls to 0 at {}, on a risk set of {}, before {} of its {} patients have entered. It takes no "
                "notice of those, and nor do its mean and median.",
                whose,
                Time(emptied.time),
                emptied.at_risk,
                emptied.latecomers,
                rows.patients,
            ),
            eq.InferenceWarning,
            subject=subject,
            remedy=_START_LATER,
            severity="serious",
        )
        return
    times = rows.event_times
    at_risk = rows.at_risk(times)
    most_to_come = np.maximum.accumulate(at_risk[::-1])[::-1]
    tiny = np.flatnonzero((most_to_come >= _FAR_MORE * at_risk) & (at_risk <= _TINY_RISK_SET))
    if tiny.size:
        template = "{} takes a large step at {}, on a risk set of {}, before most of its patients have entered."
        cause = Sentence(template, whose, Time(float(times[tiny[0]])), int(at_risk[tiny[0]]))
        warn(cause, eq.InferenceWarning, subject=subject, remedy=_START_LATER)


def open_where_nobody_is_left(curve: pd.DataFrame, rows: Rows, level: float) -> pd.DataFrame:
    """Give the limits a width where survival is 0, or an incidence is 1.

    There the variance is 0, however few were at risk. The limit is Clopper and Pearson's for the effective size.
    """
    if (emptied := where_emptied(rows)) is None:
        return curve
    reach = float(unseen_share(emptied.size, level))
    if "survival" in curve:
        gone = curve["survival"] == 0
        limits = ["upper", "band_upper"]
        curve.loc[gone, limits] = curve.loc[gone, limits].clip(lower=reach)
    else:
        gone = curve["incidence"] > ALL_DIE
        limits = ["lower", "band_lower"]
        curve.loc[gone, limits] = curve.loc[gone, limits].clip(upper=1 - reach)
    return curve
