"""The arms as randomised: their Kaplan-Meier curves, and what is read from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import AnyArray, Array, Flags, Floats, Shared, record
from ..survival import grid
from ..survival.bands import as_probability, with_bands
from ..survival.curves import CurveData, median_of, plain_curve, product_limit
from ..survival.padding import padded
from ..survival.risk_sets import RiskSets
from ..survival.rows import Rows, thin
from ..survival.two_groups import log_hazard_ratio
from .analysis import RatioResult
from .follow_up import FollowUp
from .milestone import TREATMENTS, Milestone, milestone

_BAND_TIMES = 128


@record
class ArmData:
    curve: CurveData
    Z: AnyArray
    readings: Shared[AnyArray]  # for each statistic, its weight on the curve after 0, 1, 2, ... event times


def read_curves(data: ArmData, w: Array) -> AnyArray:
    """By reading, and within it the experimental arm first."""
    curves = jax.vmap(lambda members: product_limit(data.curve, w * members)[:, 0])(jnp.stack([1 - data.Z, data.Z]))
    return (data.readings @ curves.T).ravel()


def as_randomised(follow_up: FollowUp, time: float) -> Milestone:
    """The medians use all of the follow-up."""
    edges = np.concatenate([[0.0], follow_up.event_times, [np.inf]])
    holds = (edges[:-1] <= time) & (time < edges[1:])
    found = _read(follow_up, np.array([holds, np.diff(np.minimum(edges, time))]))
    curves = observed_survival(follow_up)
    medians = [median_of(curves[arm].index.to_numpy(), curves[arm].to_numpy()) for arm in TREATMENTS]
    return milestone(found, found.params[:2].tolist(), medians, follow_up, time)


def policy_hazard_ratio(follow_up: FollowUp) -> RatioResult:
    """Cox's, without covariates."""
    follow_up.require_one_process("A hazard ratio")
    log_hr, se = log_hazard_ratio(follow_up.time, follow_up.event, ~follow_up.control, follow_up.device)
    ratio, lower, upper = np.exp(log_hr + special.ndtri(0.975) * se * np.array([0, -1, 1])).tolist()
    return RatioResult(ratio, (lower, upper), float(2 * special.ndtr(-abs(log_hr) / se)))


def observed_survival(follow_up: FollowUp) -> dict[str, pd.Series]:
    """Each arm's curve at 0, at its event times, and at its end."""
    curves = {}
    for name, arm in _arms(follow_up).items():
        rows = Rows(None, follow_up.time[arm], follow_up.event[arm], None, None)
        times = np.unique([0.0, *rows.event_times, rows.stop.max()])
        curves[name] = pd.Series(plain_curve(rows, times), pd.Index(times, name="time"))
    return curves


def observed_bands(follow_up: FollowUp) -> dict[str, pd.DataFrame]:
    """Each arm's curve with its `lower` and `upper`, at some of the event times."""
    times = thin(follow_up.event_times, len(follow_up.time), _BAND_TIMES)
    slots = padded(np.searchsorted(follow_up.event_times, times, "right"))
    found = _read(follow_up, slots[:, None] == np.arange(len(follow_up.event_times) + 1))
    bands = {}
    for k, (name, arm) in enumerate(_arms(follow_up).items()):
        table = with_bands(found, k + 2 * np.arange(len(times)), times, "survival", 0.95, 0)
        table = as_probability(table, follow_up.time[arm & follow_up.event], int(arm.sum()), 0.95)
        bands[name] = table[times <= follow_up.time[arm].max()]
    return bands


def followed_until(follow_up: FollowUp, arm: Flags) -> float:
    """The last time at which an arm's curve is known. Once all have died, it always is."""
    last = follow_up.time[arm].max()
    return np.inf if follow_up.event[arm & (follow_up.time == last)].all() else float(last)


def _arms(follow_up: FollowUp) -> dict[str, Flags]:
    return dict(zip(TREATMENTS, (~follow_up.control, follow_up.control), strict=True))


def _read(follow_up: FollowUp, readings: Floats) -> eq.Estimates:
    follow_up.require_one_process("Kaplan and Meier's estimate")
    rows = Rows(None, follow_up.time, follow_up.event, None, None)
    sets = RiskSets(*grid.with_room(grid.at_times(rows, follow_up.event_times), follow_up.slots))
    every = np.arange(len(sets.times) + 1)
    readings = np.pad(readings * 1.0, [(0, 0), (0, len(every) - readings.shape[1])])
    data = ArmData(CurveData(sets, None, every), follow_up.control * 1.0, readings)
    return eq.statistic(read_curves, data, pad=True, **follow_up.sampling)
