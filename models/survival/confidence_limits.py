"""Confidence limits for curves, for their restricted means and for differences.

They start as Wald's, pointwise and simultaneous. A probability's are then put on the log-log scale. Where a curve's
variance is 0, before its first event and once it has fallen to 0, the limits are Clopper and Pearson's for no events
among so many patients. Their use for means is our own addition.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import Flags, Floats, HostArray
from ..messages import listed, warn
from ..sentences import Sentence, Time
from .rows import Rows

# With fewer events than these, the pointwise limits and the simultaneous band also take in the exact interval.
# The keys are the prefixes of their columns.
_FEWEST_EVENTS = {"": 1, "band_": 10}
_LARGEST_RELATIVE_SE = 1.1  # It is that of a cumulative hazard, for which a single event gives 1.
_LEAST_PATIENTS = 1e-3  # An exact interval needs a sample size above 0.


def with_bands(
    found: eq.Estimates, chosen: HostArray, times: HostArray, name: str, level: float, seed: int
) -> pd.DataFrame:
    """Return the `chosen` estimates as a curve by time, in the column `name`, with Wald limits and bands."""
    table = found.summary(level).iloc[chosen][["estimate", "se", "lower", "upper"]].rename(columns={"estimate": name})
    table[["band_lower", "band_upper"]] = found.bands(list(chosen), level, seed=seed).to_numpy()
    return table.set_axis(pd.Index(times, name="time"))


def as_probability(
    curve: pd.DataFrame, rows: Rows, level: float, *, units: float = np.inf, informing: HostArray | None = None
) -> pd.DataFrame:
    """Put the bands of `with_bands` on the log-log scale, for a curve that rests on these rows and their events.

    With few events no transformation makes the estimate normal. The simultaneous band then also holds Clopper
    and Pearson's interval for the effective sample size, and so does the pointwise one before the first event.
    That size is at most the number of independent `units`. Before the first event it is those `informing` the curve at
    each time, who by default are those at risk.
    """
    curve = curve.copy()
    times = curve.index.to_numpy()
    value = curve.iloc[:, 0].to_numpy()
    se = curve["se"].to_numpy()
    share = value.clip(0, 1)
    events = np.searchsorted(np.sort(rows.stop[rows.event & rows.counted]), times, "right")

    # The tiny floors here and below only keep logarithms and quotients finite where a share or its error is 0.
    hazard = -np.log(share.clip(1e-300))
    hazard_se = se / share.clip(1e-150)
    # Near 1 the log-log scale blows up, so the hazard is taken to be at least about its own standard error.
    raised_hazard = np.maximum(hazard, hazard_se / _LARGEST_RELATIVE_SE).clip(1e-300)

    # The effective sample size is that of a binomial share with this variance.
    informing = rows.at_risk(times) if informing is None else informing
    largest_size = np.minimum(np.where(events > 0, np.inf, informing), min(rows.patients, units))
    size = np.where(se > 0, -share * np.expm1(-raised_hazard) / se.clip(1e-100) ** 2, np.inf)
    size = size.clip(max=largest_size).clip(min=_LEAST_PATIENTS)

    for prefix, fewest_events in _FEWEST_EVENTS.items():
        reach = curve[prefix + "upper"].to_numpy() - value
        hazard_reach = reach / share.clip(1e-150)
        lower = np.where(share > 0, np.exp(-raised_hazard * np.exp(hazard_reach / raised_hazard)), 0.0)
        upper = np.where(share > 0, np.exp(-hazard * np.exp(-hazard_reach / hazard.clip(1e-100))), reach.clip(0, 1))
        # The exact interval leaves the same chance in each tail as Wald's, whose critical value is reach / se.
        critical = np.max(reach[se > 0] / se[se > 0], initial=special.ndtri(0.5 + level / 2))
        exact_lower, exact_upper = _clopper_pearson(share, size, tail=special.ndtr(-critical))
        scarce = (events < fewest_events) & ((times > 0) | (events > 0))
        curve[prefix + "lower"] = np.where(scarce, np.minimum(lower, exact_lower), lower)
        curve[prefix + "upper"] = np.where(scarce, np.maximum(upper, exact_upper), upper)
    return curve


def _clopper_pearson(share: Floats, size: Floats, tail: float) -> tuple[Floats, Floats]:
    """Return the exact limits of a binomial share of `size` trials, with the chance `tail` beyond each."""
    successes = size * share
    failures = size * (1 - share)
    lower = np.where(share > 0, special.betaincinv(successes, failures + 1, tail), 0.0)
    upper = np.where(share < 1, special.betaincinv(successes + 1, failures, 1 - tail), 1.0)
    return lower, upper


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


def reach_of_difference(one: Floats | float, other: Floats | float, correlation: Floats | float) -> Any:
    """Return how far a difference's interval reaches on one side, from its two parts' reaches (Zou and Donner).

    The result is a number for numbers, and an array for arrays.
    """
    return np.sqrt(np.maximum(one**2 + other**2 - 2 * correlation * one * other, 0.0))


def correlation_of(first: Floats | float, second: Floats | float, of_difference: Floats | float) -> Floats:
    """Return the correlation of two estimates, from their standard errors and that of their difference."""
    product = 2 * first * second
    return np.clip((first**2 + second**2 - of_difference**2) / np.where(product == 0, np.inf, product), -1, 1)
