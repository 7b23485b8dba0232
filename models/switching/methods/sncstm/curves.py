"""Curves that follow from a fitted effect: B(t), survival without switching, and restricted means."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ....arrays import AnyArray, Array, Floats, Shared, record
from ....survival.confidence_limits import warn_of_no_width, with_bands
from ....survival.risk_sets.matrix_blocks import with_running_sum
from ....survival.rows import checked_times, thin
from ...core.observed_follow_up import ObservedFollowUp
from .cohort import Cohort
from .cohort_data import CohortData, EffectFunction, effect_at, typical_parameters
from .hazards import Hazard, fit_hazard

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)


class Details(NamedTuple):
    aliased: Array | bool  # the event times at which the hazard model dropped columns
    shown: Array | None = None


def requested_times(
    follow_up: ObservedFollowUp, times: ArrayLike | None, most: int, may_pass_horizon: bool = False
) -> Floats:
    """The user's times, or some of the event times and the horizon."""
    grid = np.union1d(follow_up.event_times, min(follow_up.horizon, follow_up.time.max()))
    if times is None:
        return thin(grid, len(follow_up.time), most)
    times = checked_times(times, grid)
    if times.max() > grid[-1] and not may_pass_horizon:
        raise eq.DataError(
            f"Time {times.max():g} is past the end of the follow-up analysed, {grid[-1]:g}. Ask for earlier times."
        )
    return times


def effect_table(found: eq.Estimates, times: Floats, level: float, seed: int) -> pd.DataFrame:
    """B(t) with its bands, and the same as survival ratios."""
    table = with_bands(found, np.arange(len(times)), times, "B", level, seed)
    warn_of_no_width(table, "B(t)")
    with np.errstate(over="ignore"):
        ratios = np.exp(table.drop(columns="se")).add_prefix("ratio_").rename(columns={"ratio_B": "ratio"})
    return pd.concat([table, ratios], axis=1)


def effect_curve(theta: Array, data: CohortData, w: Array) -> Array:
    return effect_at(data.effect, typical_parameters(theta, data), jnp.asarray(data.at))


def curve_hazard(theta: Array, data: CohortData, w: Array) -> Hazard:
    return fit_hazard(data.hazard, Cohort(theta, data, w))


def survival_of(cumulative_hazard: Array) -> Array:
    # A tiny risk set can give others a wildly negative hazard, which must not overflow.
    return jnp.exp(-jnp.maximum(cumulative_hazard, -30.0))


def _on_experimental(theta: Array, data: CohortData, w: Array) -> tuple[Array, Array | bool]:
    """Ŝ₀ = the mean of exp(−Λ̂(t | L)) after 0, 1, 2, ... event times; and where aliased columns were dropped."""
    hazard = curve_hazard(theta, data, w)

    def mean_survival(j: Array, before: Array, after: Array) -> Array:
        return w @ survival_of(after) / w.sum()

    slots = jnp.arange(len(data.sets.times))
    survival = with_running_sum(lambda j: hazard.step(None, j)[1], mean_survival, slots, len(w))
    return jnp.concatenate([jnp.ones(1), survival]), hazard.aliased


def both_treatments(effect: EffectFunction, times: AnyArray, theta: Array, on_experimental: Array) -> Array:
    """Survival on control treatment, which is exp(−B(t)) times that on experimental treatment; and below it that."""
    return jnp.stack([on_experimental * jnp.exp(-effect_at(effect, theta, times)), on_experimental])


def both_curves(theta: Array, on_experimental: Array, data: CohortData, w: Array) -> Array:
    return both_treatments(data.effect, jnp.asarray(data.at), theta, on_experimental)


class Asked(NamedTuple):
    """Some figures of the two raw curves."""

    time: AnyArray
    is_area: AnyArray  # up to that time, and not the curve's height there
    is_control: AnyArray


class WholeCurves(NamedTuple):
    aliased: Array | bool  # as in `Details`
    raw: Array  # both treatments' curves, at 0 and at every event time


@record
class FiguresData:
    cohort: CohortData
    asked: Shared[Asked]


def figures(theta: Array, data: FiguresData, w: Array) -> tuple[Array, WholeCurves]:
    """Return the figures that are asked for. This one program serves every table and plot of these curves."""
    cohort = data.cohort
    survival, aliased = _on_experimental(theta, cohort, w)
    grid = jnp.concatenate([jnp.zeros(1), cohort.sets.times])

    def figure(asked: Asked) -> Array:
        def discount(times: Array) -> Array:
            return jnp.where(asked.is_control, jnp.exp(-effect_at(cohort.effect, theta, times)), 1.0)

        edges = jnp.minimum(jnp.append(grid, asked.time), asked.time)
        lengths = jnp.diff(edges)
        nodes = edges[:-1, None] + lengths[:, None] * (1 + NODES) / 2
        # The last event time stands in for a time of 0, at which an effect's formula may be undefined.
        discounts = discount(jnp.append(nodes, jnp.stack([asked.time, grid[-1]])))
        at_nodes, at_the_time = discounts[:-2].reshape(nodes.shape), discounts[-2]
        area = survival @ (lengths * (at_nodes @ NODE_WEIGHTS / 2))
        height = survival[jnp.sum(cohort.sets.times <= asked.time)] * at_the_time
        return jnp.where(asked.is_area, area, height)

    whole = WholeCurves(aliased=aliased, raw=both_treatments(cohort.effect, grid, theta, survival))
    return jax.vmap(figure)(data.asked), whole
