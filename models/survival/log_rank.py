"""The log-rank test."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, record
from ..data.weights import past_weightless
from ..devices import Devices
from ..files.table import Table
from ..messages import listed, own_options, warn
from .risk_sets import time_grid
from .risk_sets.sets import RiskSets
from .rows import RowOptions, Rows, warn_of_split_rows

_FEW_EXPECTED = 5


@record
class Groups:
    sets: RiskSets
    member: AnyArray  # a column for each group


def _expected(data: Groups, w: Array) -> tuple[Array, Array, Array]:
    """Each group's events, their expectation, and the hypergeometric covariance."""
    sets = data.sets
    sums = sets.at_risk(jnp.column_stack([w, w[:, None] * data.member]))
    at_risk, deaths = sums[:, 0], sets.at_events(w)
    share = sets.ratio(sums[:, 1:], at_risk)
    spread = deaths * (at_risk - deaths) / jnp.maximum(at_risk - 1, 1.0)
    covariance = jnp.diag(spread @ share) - (spread * share.T) @ share
    return (w * sets.event) @ data.member, deaths @ share, covariance


def _excess(data: Groups, w: Array) -> tuple[Array, Array]:
    """Each group's events beyond their expectation; and its events."""
    observed, expected, _ = _expected(data, w)
    return observed - expected, observed


def log_rank_z(sets: RiskSets, member: AnyArray, w: Array) -> Array:
    """Σ(O − E) / √ΣV of one group, or 0 if there is no variance. The weights are frequencies."""
    observed, expected, variance = (one.sum() for one in _expected(Groups(sets, member[:, None]), w))
    informative = variance > 1e-12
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
        return f"{self.groups}\nLog-rank chi-squared {self.statistic:.4g} on {self.df} df, p = {self.p:.4g}"


@own_options
@past_weightless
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
    weights: Any = None,
    id: str | None = None,
) -> LogRank:
    """Test that the groups of the column `by` have one hazard, within `strata`. The rest is as for `cox`.

    With `weights` that differ, such as those of an adjusted data set, the events are weighted and the variance is the
    sandwich's. Give `id` then, if a patient has several rows.
    """
    table = Table.of(frame)
    rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
    warn_of_split_rows(table, rows)
    group, labels = time_grid.read_groups(table, by)
    member = np.eye(len(labels))[group]
    sets = RiskSets(*time_grid.placed(rows, time_grid.read_strata(table, strata), exact=False))
    observed, expected, covariance = _events(Groups(sets, member), rows, device)
    values, vectors = np.linalg.eigh(covariance)
    if not (kept := values > 1e-9 * max(values.max(), 1e-3)).any():
        raise eq.DataError(f"No two groups of {by!r} are at risk together at an event. Check it, and the strata.")
    statistic, df = float(np.sum(((observed - expected) @ vectors[:, kept]) ** 2 / values[kept])), int(kept.sum())
    z = float((observed - expected)[1] / np.sqrt(covariance[1, 1])) if len(labels) == 2 else None
    counts = {"rows": np.bincount(group), "observed": observed, "expected": expected}
    groups = pd.DataFrame(counts, pd.Index(labels, name=by))
    _warn_of_thin_groups(groups, by)
    return LogRank(statistic, df, float(special.chdtrc(df, statistic)), z, groups)


def _events(data: Groups, rows: Rows, device: Devices) -> tuple[Floats, Floats, Floats]:
    """As `_expected`. The hypergeometric variance holds only where all count alike."""
    is_estimated = isinstance(rows.engine_weights, eq.EstimatedWeights)
    if not is_estimated and (rows.weights is None or np.ptp(rows.weights) == 0):
        observed, expected, covariance = eq.evaluate(_expected, data, pad=True, device=device)
        return observed, expected, covariance
    found = eq.statistic(_excess, data, pad=True, has_aux=True, correction="centred", device=device, **rows.sampling)
    return found.aux, found.aux - found.params, found.cov


def _warn_of_thin_groups(groups: pd.DataFrame, by: str) -> None:
    """The variance is that under the null, so it holds for a group without events if enough were expected."""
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
