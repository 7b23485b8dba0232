"""Survival without switching as a table, with bands that stay within [0, 1]."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import AnyArray, Flags, Floats
from ....data.arms import ARMS
from ....survival.confidence_limits import as_probability, with_bands
from ...core.milestone import AS_SHOWN
from ...core.observed_follow_up import ObservedFollowUp
from .statistics import warn_of_rise


def survival_table(
    found: eq.Estimates,
    *,
    never_rising: AnyArray | None,
    times: Floats,
    follow_up: ObservedFollowUp,
    informing: Flags,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """`found` holds one raw curve and then the other. `informing` marks the patients on whom both rest."""
    parts = []
    for name in AS_SHOWN:
        k = ARMS.index(name)
        chosen = k * len(found.names) // 2 + np.arange(len(times))
        table = with_bands(found, chosen, times, name, level, seed)
        table = as_probability(table, follow_up.rows_of(informing), level)
        if never_rising is not None:
            table = _kept_from_rising(table, name, np.asarray(never_rising[k]), times)
        parts.append(table.rename(columns={column: f"{name}_{column}" for column in table if column != name}))
    return pd.concat(parts, axis=1)


def _kept_from_rising(table: pd.DataFrame, name: str, values: Floats, times: Floats) -> pd.DataFrame:
    order, shown = np.argsort(times), np.empty(len(times))
    shown[order] = np.minimum.accumulate(values[order])
    warn_of_rise(name, (table[name] - shown).max())
    lower_ends = {column: np.minimum(table[column], shown) for column in ("lower", "band_lower")}
    return table.assign(**lower_ends, **{name: shown})
