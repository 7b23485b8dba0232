"""Clopper and Pearson's limits, for where a curve's variance is 0."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats
from ..messages import listed, warn
from ..sentences import Sentence, Time
from .bands import _LEAST_PATIENTS
from .medians import reach_of_difference
from .rows import Rows

_ROUNDING = 1e-10  # A standard error below this share of its estimate is 0.


def unseen_share(patients: Floats | float, level: float) -> Floats:
    """Return the highest risk that is compatible with no event among so many patients."""
    tail = 0.5 - level / 2
    return 1 - tail ** (1 / np.maximum(patients, _LEAST_PATIENTS))


def has_no_variance(table: pd.DataFrame) -> Flags:
    """Mark the rows after time 0 whose `se` is 0. The table is indexed by time, and starts with the estimate."""
    return np.asarray((table["se"] <= _ROUNDING * table.iloc[:, 0].abs()) & (table.index > 0))


def opened_means(means: pd.DataFrame, rows: Rows, level: float) -> pd.DataFrame:
    """Give a width to the restricted means that have none, as when nobody has died yet.

    A patient unlike all those who were seen could live for no time, or for all of it.
    """
    times = means.index.to_numpy()
    estimate = means["estimate"]
    at_risk = rows.at_risk(np.minimum(times, rows.end))
    share = np.where(has_no_variance(means), unseen_share(at_risk, level), 0.0)
    lower = np.minimum(means["lower"], estimate * (1 - share))
    upper = np.maximum(means["upper"], estimate + (times - estimate) * share)
    return means.assign(lower=lower, upper=upper)


def opened_difference(
    difference: pd.DataFrame, first: pd.DataFrame, second: pd.DataFrame, where: Flags
) -> pd.DataFrame:
    """Let the interval of `second` less `first` take in their own intervals (Newcombe), in the marked rows."""
    down = reach_of_difference(
        second["estimate"] - second["lower"], first["upper"] - first["estimate"], correlation=0.0
    )
    up = reach_of_difference(second["upper"] - second["estimate"], first["estimate"] - first["lower"], correlation=0.0)
    lower = np.minimum(difference["lower"], difference["estimate"] - down)
    upper = np.maximum(difference["upper"], difference["estimate"] + up)
    return difference.assign(
        lower=np.where(where, lower, difference["lower"]), upper=np.where(where, upper, difference["upper"])
    )


def warn_of_no_width(table: pd.DataFrame, what: str) -> None:
    """Say where an estimate that has no exact limits has a standard error of 0."""
    if len(times := table.index[has_no_variance(table)]):
        warn(
            f"The interval of {what} has no width at time {listed(f'{time:g}' for time in times)}, since no event has "
            "informed it by then. That does not make it certain.",
            eq.InferenceWarning,
            subject="survival curve",
            remedy="Report the counts there, or a later time.",
        )


def warn_of_tied_median(lower: float, upper: float, who: str) -> None:
    """Warn if the limits of a median coincide."""
    if lower == upper:
        warn(
            Sentence(
                "The median of {} has an interval of no width, since many events are tied at {}.", who, Time(lower)
            ),
            eq.InferenceWarning,
            subject="survival curve",
            remedy="It is known only as finely as the times were recorded.",
        )
