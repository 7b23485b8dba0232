"""Pointwise and simultaneous bands around a curve."""

import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import HostArray
from .rows import Rows

_FEW_EVENTS = 10
_LARGEST_RELATIVE_SE = 1.1  # a single event gives 1


def with_bands(
    found: eq.Estimates, chosen: HostArray, times: HostArray, name: str, level: float, seed: int
) -> pd.DataFrame:
    """The chosen estimates as a curve, with Wald bands."""
    table = found.summary(level).iloc[chosen, :4].rename(columns={"estimate": name})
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
    curve, times = curve.copy(), curve.index.to_numpy()
    value, se = curve.iloc[:, 0].to_numpy(), curve["se"].to_numpy()
    events = np.searchsorted(np.sort(rows.stop[rows.event & rows.counted]), times, "right")
    share = value.clip(0, 1)
    informing = rows.at_risk(times) if informing is None else informing
    most = np.minimum(np.where(events > 0, np.inf, informing), min(rows.patients, units))
    # Near 1 the log-log scale blows up, so the hazard is taken to be at least about its own standard error.
    hazard, hazard_se = -np.log(share.clip(1e-300)), se / share.clip(1e-150)
    least = np.maximum(hazard, hazard_se / _LARGEST_RELATIVE_SE).clip(1e-300)
    size = np.where(se > 0, -share * np.expm1(-least) / se.clip(1e-100) ** 2, np.inf).clip(max=most).clip(min=1e-3)
    for prefix, fewest in (("", 1), ("band_", _FEW_EVENTS)):
        reach = curve[prefix + "upper"].to_numpy() - value
        spread = reach / share.clip(1e-150)
        lower = np.where(share > 0, np.exp(-least * np.exp(spread / least)), 0.0)
        upper = np.where(share > 0, np.exp(-hazard * np.exp(-spread / hazard.clip(1e-100))), reach.clip(0, 1))
        tail = special.ndtr(-np.max(reach[se > 0] / se[se > 0], initial=special.ndtri(0.5 + level / 2)))
        scarce = (events < fewest) & ((times > 0) | (events > 0))
        exact_lower = np.where(share > 0, special.betaincinv(size * share, size * (1 - share) + 1, tail), 0.0)
        exact_upper = np.where(share < 1, special.betaincinv(size * share + 1, size * (1 - share), 1 - tail), 1.0)
        curve[prefix + "lower"] = np.where(scarce, np.minimum(lower, exact_lower), lower)
        curve[prefix + "upper"] = np.where(scarce, np.maximum(upper, exact_upper), upper)
    return curve
