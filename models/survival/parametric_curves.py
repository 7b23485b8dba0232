"""What fitted distributions give at any time: survival, the hazard and the restricted mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ..arrays import AnyArray, Array, record
from ..devices import Devices
from .distributions import LIFETIMES, Distribution

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_TINY, _NOBODY_LEFT = 1e-300, 700.0  # the second is a cumulative hazard
_ROWS_FOR_SLOPES, _ROWS_FOR_FIGURES, _ROWS_FOR_CURVES = 16, 208, 512


@record
class Points:
    """A row for each time and set of parameters. The dictionaries have an entry for each distribution."""

    theta: dict[str, AnyArray]
    knots: dict[str, AnyArray]
    time: AnyArray  # above 0
    end: AnyArray  # of the data that were fitted


class Figures(NamedTuple):
    """At one time. The two logarithms are the scales on which the intervals are symmetric."""

    survival: Any
    mean: Any
    mean_past_end: Any
    log_cumulative_hazard: Any
    log_odds_of_mean: Any  # the time lived, over the time lost


class Curve(NamedTuple):
    survival: Any
    hazard: Any
    cumulative_hazard: Any


def _figures(distribution: Distribution, theta: Array, knots: Array, time: Array, end: Array) -> Figures:
    """The mean is by Gauss and Legendre's rule: up to the end of the data in ∛t, and past it in √log t."""
    x, dx = (_NODES + 1) / 2, _WEIGHTS / 2
    split = jnp.minimum(time, end)
    span = jnp.log(time / split)
    late = split * jnp.exp(span * x**2)
    nodes = jnp.concatenate([split * x**3, late, time[None]])
    widths = jnp.concatenate([3 * split * x**2 * dx, 2 * span * late * x * dx, jnp.zeros(1)])
    H = distribution.cumulative_hazard(theta, nodes, knots)
    lived, lost = widths * jnp.exp(-H), -widths * jnp.expm1(-H)
    return Figures(
        survival=jnp.exp(-H[-1]),
        mean=lived.sum(),
        mean_past_end=lived[len(x) :].sum(),
        log_cumulative_hazard=jnp.log(jnp.maximum(H[-1], _TINY)),
        log_odds_of_mean=jnp.log(jnp.maximum(lived.sum(), _TINY)) - jnp.log(jnp.maximum(lost.sum(), _TINY)),
    )


def _slopes(distribution: Distribution, theta: Array, knots: Array, time: Array, end: Array) -> tuple[Figures, Figures]:
    def twice(theta: Array) -> tuple[Figures, Figures]:
        return (_figures(distribution, theta, knots, time, end),) * 2

    slopes, figures = jax.jacfwd(twice, has_aux=True)(theta)
    return figures, slopes


def _curve(distribution: Distribution, theta: Array, knots: Array, time: Array, end: Array) -> Curve:
    H = distribution.cumulative_hazard(theta, time, knots)
    is_reliable = H < _NOBODY_LEFT
    return Curve(
        survival=jnp.exp(-H),
        hazard=jnp.where(is_reliable, distribution.hazard(theta, time, knots), jnp.nan),
        cumulative_hazard=jnp.where(is_reliable, H, jnp.nan),
    )


def _at_each(given: tuple[Points, Callable[..., Any]], w: Array) -> dict[str, Any]:
    """NaN leaves as infinity, since the engine would look for a failed root."""
    points, function = given

    def of_distribution(name: str) -> Any:
        rows = points.theta[name], points.knots[name], points.time, points.end
        return jax.vmap(lambda *row: function(LIFETIMES[name], *row))(*rows)

    found = {name: of_distribution(name) for name in points.theta}
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), found)


def _in_batches(function: Callable[..., Any], points: Points, rows: int, device: Devices) -> dict[str, Any]:
    """Of one size, so that one program serves. A value that is not finite is NaN."""
    count = len(points.time)

    def batch(first: int) -> Any:
        chosen = np.minimum(first + np.arange(rows), count - 1)
        some = jax.tree.map(lambda values: values[chosen], points)
        return eq.evaluate(_at_each, (some, eq.Shared(function)), device=device)

    joined = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *map(batch, range(0, count, rows)))
    found: dict[str, Any] = jax.tree.map(lambda x: np.where(np.isfinite(x), x, np.nan), joined)
    return found


def figures_at(points: Points, device: Devices) -> dict[str, Figures]:
    return _in_batches(_figures, points, _ROWS_FOR_FIGURES, device)


def figures_and_slopes_at(points: Points, device: Devices) -> dict[str, tuple[Figures, Figures]]:
    """The slopes have a column for each parameter."""
    return _in_batches(_slopes, points, _ROWS_FOR_SLOPES, device)


def curves_at(points: Points, device: Devices) -> dict[str, Curve]:
    return _in_batches(_curve, points, _ROWS_FOR_CURVES, device)
