"""The log-rank test that groups have one hazard: with strata, with weights, and inside an equation."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import AnyArray, Array, Devices, record
from ..data.sampling_weights import allows_gaps_at_zero_weight
from ..files.table import Table
from ..messages import listed, own_options, printed, warn
from .risk_sets import time_grid
from .risk_sets.sets import RiskSets
from .rows import RowOptions, Rows, SamplingWeights, read_groups, read_strata, warn_of_split_rows

_FEW_EXPECTED = 5
_NO_VARIANCE = 1e-12
# The groups' excess events sum to 0, so their covariance is singular. An eigenvalue counts if it is above this share
# of the largest. The largest has a floor, so that a covariance of mere rounding has rank 0.
_RANK_TOLERANCE = 1e-9
_LEAST_VARIANCE = 1e-3


@record
class LogRankData:
    """The groups that a log-rank test compares.

    Attributes:
        sets: The risk sets of all the groups together.
        member: 1 where a row is in a group, as (rows, groups).
    """

    sets: RiskSets
    member: AnyArray


class _Events(NamedTuple):
    """Each group's observed events, those expected under one hazard, and the covariance of their differences."""

    observed: AnyArray  # (groups,)
    expected: AnyArray  # (groups,)
    covariance: AnyArray  # (groups, groups)


def _hypergeometric(data: LogRankData, w: Array) -> _Events:
    """Return the events with their hypergeometric covariance, which takes the weights for frequencies."""
    sets = data.sets
    sums = sets.at_risk(jnp.column_stack([w, w[:, None] * data.member]))
    at_risk = sums[:, 0]
    deaths = sets.at_events(w)
    share = sets.ratio(sums[:, 1:], at_risk)
    spread = deaths * (at_risk - deaths) / jnp.maximum(at_risk - 1, 1.0)
    covariance = jnp.diag(spread @ share) - (spread * share.T) @ share
    return _Events(observed=(w * sets.event) @ data.member, expected=deaths @ share, covariance=covariance)


def _excess(data: LogRankData, w: Array) -> tuple[AnyArray, AnyArray]:
    """Return each group's events beyond their expectation, and its events."""
    events = _hypergeometric(data, w)
    return events.observed - events.expected, events.observed


def log_rank_z(sets: RiskSets, member: AnyArray, w: Array) -> Array:
    """Return Σ(O − E) / √ΣV of one group, or 0 if there is no variance. The weights are frequencies."""
    events = _hypergeometric(LogRankData(sets, member[:, None]), w)
    observed = events.observed.sum()
    expected = events.expected.sum()
    variance = events.covariance.sum()
    informative = variance > _NO_VARIANCE
    return jnp.where(informative, (observed - expected) / jnp.sqrt(jnp.where(informative, variance, 1.0)), 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class LogRank:
    """A log-rank test.

    Attributes:
        statistic: Chi-squared.
        df: Its degrees of freedom.
        p: The p-value.
        z: With two groups, the second one's Σ(O − E) / √ΣV; otherwise None.
        groups: Each group's `rows`, and its `observed` and `expected` events.
    """

    statistic: float
    df: int
    p: float
    z: float | None
    groups: pd.DataFrame

    def __repr__(self) -> str:
        return printed(f"{self.groups}\nLog-rank chi-squared {self.statistic:.4g} on {self.df} df, p = {self.p:.4g}")


@own_options
@allows_gaps_at_zero_weight
def log_rank(
    frame: pd.DataFrame,
    by: str,
    *,
    strata: str | list[str] | None = None,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    event_value: object = None,
    censored: str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    device: Devices = None,
    weights: SamplingWeights = None,
    id: str | None = None,
) -> LogRank:
    """Test that the groups of the column `by` have one hazard, within `strata`. The rest is as for `cox`.

    With `weights` that differ, such as those of an adjusted data set, the events are weighted and the variance is the
    sandwich's. Give `id` then, if a patient has several rows.
    """
    table = Table.of(frame)
    rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
    warn_of_split_rows(table, rows)
    group, labels = read_groups(table, by)
    sets = RiskSets(*time_grid.on_own_times(rows, read_strata(table, strata), exact=False))
    events = _events(LogRankData(sets=sets, member=np.eye(len(labels))[group]), rows, device)
    excess = events.observed - events.expected
    variances, directions = np.linalg.eigh(events.covariance)
    kept = variances > _RANK_TOLERANCE * max(variances.max(), _LEAST_VARIANCE)
    if not kept.any():
        raise eq.DataError(f"No two groups of {by!r} are at risk together at an event. Check it, and the strata.")
    statistic = float(np.sum((excess @ directions[:, kept]) ** 2 / variances[kept]))
    df = int(kept.sum())
    z = float(excess[1] / np.sqrt(events.covariance[1, 1])) if len(labels) == 2 else None
    counts = {"rows": np.bincount(group), "observed": events.observed, "expected": events.expected}
    groups = pd.DataFrame(counts, pd.Index(labels, name=by))
    _warn_of_thin_groups(groups, by)
    return LogRank(statistic=statistic, df=df, p=float(special.chdtrc(df, statistic)), z=z, groups=groups)


def _events(data: LogRankData, rows: Rows, device: Devices) -> _Events:
    """Return the events with the hypergeometric covariance if all rows count alike, and else with the sandwich."""
    is_estimated = isinstance(rows.engine_weights, eq.EstimatedWeights)
    if not is_estimated and (rows.weights is None or np.ptp(rows.weights) == 0):
        return eq.evaluate(_hypergeometric, data, pad=True, device=device)
    excess = eq.statistic(_excess, data, pad=True, has_aux=True, correction="centred", device=device, **rows.sampling)
    observed = excess.aux
    return _Events(observed=observed, expected=observed - excess.params, covariance=excess.cov)


def _warn_of_thin_groups(groups: pd.DataFrame, by: str) -> None:
    """Warn of groups that have too little in them for the chi-squared distribution.

    The variance is that under the null, so it holds for a group without events if enough were expected.
    """
    alone = groups["rows"] == 1
    eventless = ~alone & (groups["observed"] == 0) & (groups["expected"] < _FEW_EXPECTED)
    for thin, fault in ((alone, "only one patient"), (eventless, "no events, and few were expected")):
        if thin.any():
            warn(
                f"Group {listed(map(repr, groups.index[thin]))} of {by!r} has {fault}, so the chi-squared p-value is "
                "not to be trusted.",
                eq.InferenceWarning,
                subject=by,
                remedy="Merge it with another group, or leave its rows out.",
            )
