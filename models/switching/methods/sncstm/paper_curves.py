"""The paper's curves, in compiled code: B(t), survival on each treatment without switching, and restricted means.

Survival on experimental treatment, Ŝ₀(t), is the mean of exp(−Λ̂(t | L)). On control treatment it is Ŝ₀(t) exp(−B(t)).
Under modifiers each patient has a B(t) of their own, so the product is taken before the mean. Those curves are called
standardised, and fill the second half of this file.

The restricted means here are not those of `summaries/curves/`, which sum the rectangles under a step curve. Ŝ₀ has
steps, but exp(−B(t)) goes on changing between them. So the control curve's area takes a quadrature in each step.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ....arrays import AnyArray, Array, Shared, record
from ....survival.risk_sets.matrix_blocks import with_running_sum
from .terms.cohort import Cohort
from .terms.cohort_data import CohortData, own_parameters, typical_parameters
from .terms.effects import EffectFunction, effect_at, effect_at_one
from .terms.hazards import Hazard, fit_hazard

# Gauss and Legendre's rule on [−1, 1], for the area within one step.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)
# A tiny risk set can give other patients a wildly negative hazard, which must not overflow.
_LEAST_CUMULATIVE_HAZARD = -30.0


def effect_curve(theta: Array, data: CohortData, w: Array) -> Array:
    """Return B(t) at the times `at`, for a patient who has the mean of each modifier."""
    return effect_at(data.effect, typical_parameters(theta, data), jnp.asarray(data.at))


def _curve_hazard(theta: Array, data: CohortData, w: Array) -> Hazard:
    assert data.hazard is not None
    return fit_hazard(data.hazard, Cohort(theta, data, w))


def _survival_of(cumulative_hazard: Array) -> Array:
    return jnp.exp(-jnp.maximum(cumulative_hazard, _LEAST_CUMULATIVE_HAZARD))


def _on_experimental(theta: Array, data: CohortData, w: Array) -> tuple[Array, Array | bool]:
    """Return Ŝ₀ after 0, 1, 2, ... event times; and the event times at which aliased columns were dropped."""
    hazard = _curve_hazard(theta, data, w)

    def mean_survival(j: Array, before: Array, after: Array) -> Array:
        return w @ _survival_of(after) / w.sum()

    slots = jnp.arange(len(data.sets.times))
    survival = with_running_sum(hazard.increments, mean_survival, slots, len(w))
    return jnp.concatenate([jnp.ones(1), survival]), hazard.aliased


def _both_treatments(effect: EffectFunction, times: AnyArray, theta: Array, on_experimental: Array) -> Array:
    """Return survival on control treatment, and below it that on experimental treatment, which is given."""
    return jnp.stack([on_experimental * jnp.exp(-effect_at(effect, theta, times)), on_experimental])


def both_curves(theta: Array, on_experimental: Array, data: CohortData, w: Array) -> Array:
    """Return both curves at the times `at`, given Ŝ₀ at those times."""
    return _both_treatments(data.effect, jnp.asarray(data.at), theta, on_experimental)


class AskedFigures(NamedTuple):
    """Some figures of the two raw curves, which may rise. Each field has an entry for each figure.

    Attributes:
        time: The figure's time.
        is_area: Whether it is the area up to that time, and not the curve's height there.
        is_control: Whether its curve is that on control treatment.
    """

    time: AnyArray
    is_area: AnyArray
    is_control: AnyArray


class WholeCurves(NamedTuple):
    """What `figures` finds on its way, without inference.

    Attributes:
        aliased: For each event time, whether the hazard model dropped columns there.
        raw: Both treatments' curves, at 0 and at every event time.
    """

    aliased: Array | bool
    raw: Array


@record
class FiguresData:
    """The trial as `cohort`, and the figures that are `asked` of it."""

    cohort: CohortData
    asked: Shared[AskedFigures]


def figures(theta: Array, data: FiguresData, w: Array) -> tuple[Array, WholeCurves]:
    """Return the figures that are asked for. This one program serves every table and plot of these curves."""
    cohort = data.cohort
    survival, aliased = _on_experimental(theta, cohort, w)
    grid = jnp.concatenate([jnp.zeros(1), cohort.sets.times])

    def figure(asked: AskedFigures) -> Array:
        def discount(times: Array) -> Array:
            return jnp.where(asked.is_control, jnp.exp(-effect_at(cohort.effect, theta, times)), 1.0)

        # The area is that under Ŝ₀(t) exp(−B(t)), which is no step curve: the discount is integrated within each step.
        edges = jnp.minimum(jnp.append(grid, asked.time), asked.time)
        lengths = jnp.diff(edges)
        nodes = edges[:-1, None] + lengths[:, None] * (1 + _NODES) / 2
        # The last event time stands in for a time of 0, at which an effect's formula may be undefined.
        discounts = discount(jnp.append(nodes, jnp.stack([asked.time, grid[-1]])))
        at_nodes = discounts[:-2].reshape(nodes.shape)
        at_the_time = discounts[-2]
        area = survival @ (lengths * (at_nodes @ _NODE_WEIGHTS / 2))
        height = survival[jnp.sum(cohort.sets.times <= asked.time)] * at_the_time
        return jnp.where(asked.is_area, area, height)

    whole = WholeCurves(aliased=aliased, raw=_both_treatments(cohort.effect, grid, theta, survival))
    return jax.vmap(figure)(data.asked), whole


class StandardisedDetails(NamedTuple):
    """What a standardised statistic finds on its way, without inference.

    Attributes:
        aliased: For each event time, whether the hazard model dropped columns there.
        shown: For the survival curves, their values once they can neither rise nor pass 1.
    """

    aliased: Array | bool
    shown: Array | None = None


# measure(start, stop, during, after) gives a value for each treatment and patient. It is told the times at which a step
# starts and stops, and every patient's survival on experimental treatment during the step and after it.
_StepMeasure: TypeAlias = Callable[[Array, Array, Array, Array], Array]


class _CurveStep(NamedTuple):
    """A step of the standardised curves, from `start` to `stop`. A `slot` past the last marks a time without deaths."""

    slot: Array
    start: Array
    stop: Array


class _StepMeans(NamedTuple):
    """The subgroups' means of a measure, in steps through the event times and the times `at`.

    Attributes:
        means: They are (steps, treatments, subgroups), with control treatment first.
        asked: The steps that end at the times `at`.
        aliased: For each event time, whether the hazard model dropped columns there.
    """

    means: Array
    asked: Array
    aliased: Array | bool


def standardised_survival(theta: Array, data: CohortData, w: Array) -> tuple[Array, StandardisedDetails]:
    """Return survival on control and, below it, on experimental treatment at the times `at`, in the first subgroup."""
    curves, asked, aliased = _survival_by_step(theta, data, w)
    shown = jnp.minimum(jax.lax.cummin(jax.lax.stop_gradient(curves[:, :, 0])), 1.0)
    return curves[asked, :, 0].T, StandardisedDetails(aliased, shown[asked].T)


def log_ratios(theta: Array, data: CohortData, w: Array) -> tuple[Array, StandardisedDetails]:
    """Return the log of the ratio of those curves, as (times, subgroups)."""
    curves, asked, aliased = _survival_by_step(theta, data, w)
    experimental = curves[asked, 1]
    control = curves[asked, 0]
    return jnp.log(experimental / control), StandardisedDetails(aliased)


def log_ratios_at_one_time(theta: Array, data: CohortData, w: Array) -> tuple[Array, StandardisedDetails]:
    """Return each subgroup's log ratio at the first time of `at`."""
    ratios, details = log_ratios(theta, data, w)
    return ratios[0], details


def standardised_means(theta: Array, data: CohortData, w: Array) -> tuple[Array, StandardisedDetails]:
    """Return the areas under the first subgroup's curves up to the first time of `at`, and their difference."""
    end = jnp.asarray(data.at)[0]

    def areas(start: Array, stop: Array, during: Array, after: Array) -> Array:
        # As in `figures`, the control curve is no step curve, and its discount is integrated within the step.
        length = jnp.minimum(stop, end) - jnp.minimum(start, end)
        discounts = jax.vmap(lambda time: _own_discounts(theta, data, time))(start + length * (1 + _NODES) / 2)
        return length * jnp.stack([during * (_NODE_WEIGHTS / 2 @ discounts), during])

    by_step = _step_means(theta, data, w, areas)
    control, experimental = by_step.means[:, :, 0].sum(axis=0)
    return jnp.stack([control, experimental, experimental - control]), StandardisedDetails(by_step.aliased)


def _survival_by_step(theta: Array, data: CohortData, w: Array) -> _StepMeans:
    def survival(start: Array, stop: Array, during: Array, after: Array) -> Array:
        return jnp.stack([after * _own_discounts(theta, data, stop), after])

    return _step_means(theta, data, w, survival)


def _own_discounts(theta: Array, data: CohortData, time: Array) -> Array:
    """Return each patient's exp(−B(t))."""
    last = jnp.asarray(data.sets.times)[-1]
    return jnp.exp(-jax.vmap(lambda own: effect_at_one(data.effect, own, time, last))(own_parameters(theta, data)))


def _step_means(theta: Array, data: CohortData, w: Array, measure: _StepMeasure) -> _StepMeans:
    """Average `measure` over each subgroup's patients, step by step, without an array of patients × times."""
    hazard = _curve_hazard(theta, data, w)
    slots = len(data.sets.times)
    shares = w[:, None] * jnp.asarray(data.members)
    shares /= shares.sum(axis=0)
    times = jnp.concatenate([data.sets.times, jnp.asarray(data.at)])
    # The sort is stable, so that a time that is asked for comes after the deaths at that time.
    order = jnp.argsort(times, stable=True)

    def increment(step: _CurveStep) -> Array:
        return jnp.where(step.slot < slots, hazard.increments(jnp.minimum(step.slot, slots - 1)), 0.0)

    def means(step: _CurveStep, before: Array, after: Array) -> Array:
        return measure(step.start, step.stop, _survival_of(before), _survival_of(after)) @ shares

    steps = _CurveStep(slot=order, start=jnp.concatenate([jnp.zeros(1), times[order][:-1]]), stop=times[order])
    return _StepMeans(
        means=with_running_sum(increment, means, steps, len(w)),
        asked=jnp.argsort(order)[slots:],
        aliased=hazard.aliased,
    )
