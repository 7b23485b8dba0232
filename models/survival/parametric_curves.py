"""What fitted distributions give at any time: survival, the hazard and the restricted mean."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ..arrays import AnyArray, Array, Ints, Shared, record
from ..devices import Devices
from .distributions import LIFETIMES, Distribution

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
# From a function's values at the nodes, times their weights, the last terms of its expansion in Legendre's polynomials.
_LAST_TERMS = np.polynomial.legendre.legvander(_NODES, len(_NODES) - 1)[:, -4:] * len(_NODES)
_PANELS = (1, 8, 64, 512)
_ROUGHEST = 3e-4  # those terms, as a share of the mean. The error of the rule is smaller than they are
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


class _Row(NamedTuple):
    """One row of `Points` for one distribution, and into how many panels to cut each part of a mean."""

    theta: Any
    knots: Any
    time: Any
    end: Any
    panels: Any


class _Areas(NamedTuple):
    lived: Array
    lived_past_end: Array
    lost: Array
    roughness: Array
    H: Array  # at the end


def _figures(distribution: Distribution, row: _Row) -> tuple[Figures, Array]:
    """Return the figures, and whether the curve is too rough for so few panels.

    The mean is by Gauss and Legendre's rule: up to the end of the data in ∛t, and past it in √log t.
    """
    split = jnp.minimum(row.time, row.end)
    span = jnp.log(row.time / split)

    def add_panel(number: Array, so_far: _Areas) -> _Areas:
        x, dx = (number + (_NODES + 1) / 2) / row.panels, _WEIGHTS / 2 / row.panels
        late = split * jnp.exp(span * x**2)
        widths = jnp.stack([3 * split * x**2 * dx, 2 * span * late * x * dx])
        H = distribution.cumulative_hazard(row.theta, jnp.concatenate([split * x**3, late, row.time[None]]), row.knots)
        at_nodes = H[:-1].reshape(widths.shape)
        lived = widths * jnp.exp(-at_nodes)
        return _Areas(
            lived=so_far.lived + lived.sum(),
            lived_past_end=so_far.lived_past_end + lived[1].sum(),
            lost=so_far.lost - jnp.sum(widths * jnp.expm1(-at_nodes)),
            roughness=so_far.roughness + jnp.abs(jax.lax.stop_gradient(lived) @ _LAST_TERMS).sum(),
            H=H[-1],
        )

    areas = jax.lax.fori_loop(0, row.panels, add_panel, _Areas(*jnp.zeros(len(_Areas._fields))))
    figures = Figures(
        survival=jnp.exp(-areas.H),
        mean=areas.lived,
        mean_past_end=areas.lived_past_end,
        log_cumulative_hazard=jnp.log(jnp.maximum(areas.H, _TINY)),
        log_odds_of_mean=jnp.log(jnp.maximum(areas.lived, _TINY)) - jnp.log(jnp.maximum(areas.lost, _TINY)),
    )
    return figures, areas.roughness > _ROUGHEST * areas.lived


def _slopes(distribution: Distribution, row: _Row) -> tuple[tuple[Figures, Figures], Array]:
    def twice(theta: Array) -> tuple[Figures, tuple[Figures, Array]]:
        figures, is_rough = _figures(distribution, row._replace(theta=theta))
        return figures, (figures, is_rough)

    slopes, (figures, is_rough) = jax.jacfwd(twice, has_aux=True)(row.theta)
    return (figures, slopes), is_rough


def _curve(distribution: Distribution, row: _Row) -> tuple[Curve, Array]:
    H = distribution.cumulative_hazard(row.theta, row.time, row.knots)
    is_reliable = H < _NOBODY_LEFT
    curve = Curve(
        survival=jnp.exp(-H),
        hazard=jnp.where(is_reliable, distribution.hazard(row.theta, row.time, row.knots), jnp.nan),
        cumulative_hazard=jnp.where(is_reliable, H, jnp.nan),
    )
    return curve, jnp.array(False)


@record
class _Batch:
    points: Points
    panels: dict[str, AnyArray]  # by distribution. A row with none costs a CPU nothing
    function: Shared[Callable[..., Any]]


def _at_each(batch: _Batch, w: Array) -> dict[str, Any]:
    """NaN leaves as infinity, since the engine would look for a failed root."""
    points = batch.points

    def of_distribution(name: str) -> Any:
        rows = _Row(points.theta[name], points.knots[name], points.time, points.end, batch.panels[name])
        values, is_rough = eq.each(functools.partial(batch.function, LIFETIMES[name]), rows)
        return jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), values), is_rough

    return {name: of_distribution(name) for name in points.theta}


def _in_batches(
    function: Callable[..., Any], points: Points, panels: dict[str, Ints], rows: int, device: Devices
) -> dict[str, Any]:
    """Evaluate in batches of one size, so that one program serves."""
    count = len(points.time)

    def batch(first: int) -> Any:
        places = first + np.arange(rows)
        some, own = jax.tree.map(lambda values: values[np.minimum(places, count - 1)], (points, panels))
        own = {name: np.where(places < count, one, 0) for name, one in own.items()}
        return eq.evaluate(_at_each, _Batch(points=some, panels=own, function=function), device=device)

    joined: dict[str, Any] = jax.tree.map(
        lambda *parts: np.concatenate(parts)[:count], *map(batch, range(0, count, rows))
    )
    return joined


def _refined(function: Callable[..., Any], points: Points, rows: int, device: Devices) -> dict[str, Any]:
    """Evaluate every row, and the rough ones again with ever more panels. A value that is not finite is NaN."""
    fewest = dict.fromkeys(points.theta, np.full(len(points.time), _PANELS[0]))
    first = _in_batches(function, points, fewest, rows, device)
    found = {name: values for name, (values, _) in first.items()}
    rough = {name: is_rough for name, (_, is_rough) in first.items()}
    for panels in _PANELS[1:]:
        again = np.any(list(rough.values()), axis=0)
        if not again.any():
            break
        some = jax.tree.map(operator.itemgetter(again), points)
        finer = _in_batches(function, some, {name: panels * own[again] for name, own in rough.items()}, rows, device)
        for name, (values, is_rough) in finer.items():
            asked = rough[name][again]
            for old, new in zip(jax.tree.leaves(found[name]), jax.tree.leaves(values), strict=True):
                old[rough[name]] = new[asked]
            rough[name][again] = asked & is_rough
    finite: dict[str, Any] = jax.tree.map(lambda x: np.where(np.isfinite(x), x, np.nan), found)
    return finite


def figures_at(points: Points, device: Devices) -> dict[str, Figures]:
    return _refined(_figures, points, _ROWS_FOR_FIGURES, device)


def figures_and_slopes_at(points: Points, device: Devices) -> dict[str, tuple[Figures, Figures]]:
    """The slopes have a column for each parameter."""
    return _refined(_slopes, points, _ROWS_FOR_SLOPES, device)


def curves_at(points: Points, device: Devices) -> dict[str, Curve]:
    return _refined(_curve, points, _ROWS_FOR_CURVES, device)
