"""The arms as randomised: their Kaplan-Meier curves, and what is read from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import AnyArray, Array, Flags, Floats, Shared, record
from ..data.arms import ByArm
from ..survival import layout
from ..survival.bands import as_probability, with_bands
from ..survival.curves import CurveData, median_of, plain_curve, product_limit
from ..survival.grid import slots_until
from ..survival.rows import Rows, thin
from ..survival.two_groups import log_hazard_ratio
from .follow_up import FollowUp
from .level import critical_value
from .milestone import Milestone, milestone
from .result import Estimate, Quantity

_BAND_TIMES = 128


@record
class ArmData:
    curve: CurveData
    Z: AnyArray
    readings: Shared[AnyArray]  # for each statistic, its weight on the curve after 0, 1, 2, ... event times


def read_curves(data: ArmData, w: Array) -> AnyArray:
    """By reading, and within it the control arm first."""
    curves = jax.vmap(lambda members: product_limit(data.curve, w * members)[:, 0])(jnp.stack([data.Z, 1 - data.Z]))
    return (data.readings @ curves.T).ravel()


def as_randomised(follow_up: FollowUp, time: float, level: float) -> Milestone:
    """The medians use all of the follow-up."""
    edges = np.concatenate([[0.0], follow_up.event_times, [np.inf]])
    holds = (edges[:-1] <= time) & (time < edges[1:])
    found = _read(follow_up, np.array([holds, np.diff(np.minimum(edges, time))]))
    curves = observed_survival(follow_up)
    medians = ByArm(*(median_of(curve.index.to_numpy(), curve.to_numpy()) for curve in curves))
    shown = ByArm(*found.params[:2].tolist())
    return milestone(found, shown=shown, medians=medians, follow_up=follow_up, time=time, level=level)


def policy_hazard_ratio(follow_up: FollowUp, level: float) -> Estimate:
    """Cox's, without covariates."""
    follow_up.require_one_process("A hazard ratio")
    log_hr, se = log_hazard_ratio(follow_up.time, follow_up.event, ~follow_up.control, follow_up.device)
    ratio, lower, upper = np.exp(log_hr + critical_value(level) * se * np.array([0, -1, 1])).tolist()
    return Estimate(Quantity.HAZARD_RATIO, ratio=ratio, ci=(lower, upper), p=float(2 * special.ndtr(-abs(log_hr) / se)))


def observed_survival(follow_up: FollowUp) -> ByArm[pd.Series]:
    """Each arm's curve at 0, at its event times, and at its end."""

    def curve(arm: Flags) -> pd.Series:
        rows = Rows(None, follow_up.time[arm], follow_up.event[arm], None, None)
        times = np.unique([0.0, *rows.event_times, rows.stop.max()])
        return pd.Series(plain_curve(rows, times), pd.Index(times, name="time"))

    return ByArm(*map(curve, follow_up.arms))


def observed_bands(follow_up: FollowUp, level: float) -> ByArm[pd.DataFrame]:
    """Each arm's curve with its `lower` and `upper`, at some of the event times."""
    times = thin(follow_up.event_times, len(follow_up.time), _BAND_TIMES)
    slots = slots_until(follow_up.event_times, times)
    found = _read(follow_up, slots[:, None] == np.arange(len(follow_up.event_times) + 1))
    bands = []
    for k, arm in enumerate(follow_up.arms):
        table = with_bands(found, k + 2 * np.arange(len(times)), times, "survival", level, 0)
        table = as_probability(table, follow_up.time[arm & follow_up.event], int(arm.sum()), level)
        bands.append(table[times <= follow_up.time[arm].max()])
    return ByArm(*bands)


def _read(follow_up: FollowUp, readings: Floats) -> eq.Estimates:
    follow_up.require_one_process("Kaplan and Meier's estimate")
    rows = Rows(None, follow_up.time, follow_up.event, None, None)
    sets = layout.sets_at_times(rows, follow_up.event_times, like=follow_up.slots)
    every = np.arange(len(sets.times) + 1)
    readings = layout.columns_by_slot(readings * 1.0, len(every))
    data = ArmData(curve=CurveData(sets, None, every), Z=follow_up.control * 1.0, readings=readings)
    return eq.statistic(read_curves, data, pad=True, **follow_up.sampling)
