"""Curves under modifiers: each patient has an effect of their own, and the curves are means over `members`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ....arrays import Array
from ....survival.risk_sets.matrix_blocks import with_running_sum
from .cohort_data import CohortData, effect_at_one, own_parameters
from .curves import NODE_WEIGHTS, NODES, Details, curve_hazard, survival_of

# From the interval between two steps, and every patient's survival on experimental treatment during and after it.
Measure = Callable[[Array, Array, Array, Array], Array]


def survival_curves(theta: Array, data: CohortData, w: Array) -> tuple[Array, Details]:
    """Survival on control and, below it, on experimental treatment at the times `at`, in the first subgroup."""
    curves, asked, aliased = _survival(theta, data, w)
    shown = jnp.minimum(jax.lax.cummin(jax.lax.stop_gradient(curves[:, :, 0])), 1.0)
    return curves[asked, :, 0].T, Details(aliased, shown[asked].T)


def log_ratios(theta: Array, data: CohortData, w: Array) -> tuple[Array, Details]:
    """The log of the ratio of those curves, (times, subgroups)."""
    curves, asked, aliased = _survival(theta, data, w)
    return jnp.log(curves[asked, 1] / curves[asked, 0]), Details(aliased)


def log_ratios_at_one_time(theta: Array, data: CohortData, w: Array) -> tuple[Array, Details]:
    ratios, details = log_ratios(theta, data, w)
    return ratios[0], details


def restricted_means(theta: Array, data: CohortData, w: Array) -> tuple[Array, Details]:
    """The areas under both curves up to the first time of `at`, and their difference."""
    end = jnp.asarray(data.at)[0]

    def areas(start: Array, stop: Array, during: Array, after: Array) -> Array:
        length = jnp.minimum(stop, end) - jnp.minimum(start, end)
        discounts = jax.vmap(lambda time: _discount(theta, data, time))(start + length * (1 + NODES) / 2)
        return length * jnp.stack([during * (NODE_WEIGHTS / 2 @ discounts), during])

    by_step, _, aliased = _walk(theta, data, w, areas)
    control, experimental = by_step[:, :, 0].sum(axis=0)
    return jnp.stack([control, experimental, experimental - control]), Details(aliased)


def _survival(theta: Array, data: CohortData, w: Array) -> tuple[Array, Array, Array | bool]:
    return _walk(
        theta, data, w, lambda start, stop, during, after: jnp.stack([after * _discount(theta, data, stop), after])
    )


def _discount(theta: Array, data: CohortData, time: Array) -> Array:
    """Each patient's exp(−B(t))."""
    last = jnp.asarray(data.sets.times)[-1]
    return jnp.exp(-jax.vmap(lambda own: effect_at_one(data.effect, own, time, last))(own_parameters(theta, data)))


def _walk(theta: Array, data: CohortData, w: Array, measure: Measure) -> tuple[Array, Array, Array | bool]:
    """The subgroups' means of `measure`, in steps through the event times and `at`.

    Also the steps that end at `at`, and where the hazard model dropped aliased columns.
    """
    hazard, slots = curve_hazard(theta, data, w), len(data.sets.times)
    shares = w[:, None] * jnp.asarray(data.members)
    shares /= shares.sum(axis=0)
    times = jnp.concatenate([data.sets.times, jnp.asarray(data.at)])
    order = jnp.argsort(times, stable=True)

    def increment(step: tuple[Array, Array, Array]) -> Array:
        return jnp.where(step[0] < slots, hazard.step(None, jnp.minimum(step[0], slots - 1))[1], 0.0)

    def means(step: tuple[Array, Array, Array], before: Array, after: Array) -> Array:
        _, start, stop = step
        return measure(start, stop, survival_of(before), survival_of(after)) @ shares

    steps = order, jnp.concatenate([jnp.zeros(1), times[order][:-1]]), times[order]
    return with_running_sum(increment, means, steps, len(w)), jnp.argsort(order)[slots:], hazard.aliased
