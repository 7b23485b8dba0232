"""Quantiles of a matrix of units × times that is never whole in memory. They have no derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...arrays import AnyArray, Array
from .matrix_blocks import Blocks
from .ranked_sets import counted_quantile

_BINS = 4096
_ROUNDING = 1e-12  # two passes need not agree in a value's last digits


class Cells(NamedTuple):
    """Of one block, with a row for each unit."""

    values: Array  # logarithms
    counts: Array  # how often each counts
    group: Array  # 0 or 1, in one column


class _Bins(NamedTuple):
    """By group and bin."""

    counts: Array
    least: Array
    minus_greatest: Array


def log_quantiles(blocks: Blocks, cells_of: Callable[[Array, Array], Cells], share: AnyArray) -> Array:
    """For each group, the logarithm of the interpolated quantile of exp(values). `cells_of` takes `(unit, real)`."""
    if len(blocks.unit) == 1:
        values, counts, group = cells_of(blocks.unit[0], blocks.real[0])
        own = [jnp.broadcast_to(counts * (group == k), values.shape).ravel() for k in (0, 1)]
        return jnp.log(jnp.stack([counted_quantile(jnp.exp(values).ravel(), one, share) for one in own]))
    everything = _binned(blocks, cells_of, jnp.full(2, -jnp.inf), jnp.full(2, jnp.inf), bins=1)
    position = (everything.counts[:, 0] - 1) * share
    low = _order_statistic(blocks, cells_of, everything, jnp.floor(position))
    above = _binned(blocks, cells_of, low + _ROUNDING, jnp.full(2, jnp.inf), bins=1)
    is_tied = jnp.ceil(position) < (everything.counts - above.counts)[:, 0]
    high = jnp.where(is_tied, low, above.least[:, 0])
    return jnp.log(jnp.exp(low) + (position - jnp.floor(position)) * (jnp.exp(high) - jnp.exp(low)))


def _order_statistic(
    blocks: Blocks, cells_of: Callable[[Array, Array], Cells], everything: _Bins, rank: Array
) -> Array:
    """Each pass cuts the range that holds it into bins, and keeps one, until a single value is left."""

    def narrowed(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        least, greatest, rank = state
        found = _binned(blocks, cells_of, least, greatest, _BINS)
        passed = jnp.cumsum(found.counts, axis=1)
        chosen = jnp.arange(2), jnp.sum(passed <= rank[:, None], axis=1)
        return found.least[chosen], -found.minus_greatest[chosen], rank - (passed - found.counts)[chosen]

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        least, greatest, _ = state
        return jnp.any((least + _ROUNDING < greatest) & jnp.isfinite(greatest - least))

    start = everything.least[:, 0] - _ROUNDING, _ROUNDING - everything.minus_greatest[:, 0], rank
    return jax.lax.while_loop(is_unfinished, narrowed, start)[0]


def _binned(
    blocks: Blocks, cells_of: Callable[[Array, Array], Cells], least: Array, greatest: Array, bins: int
) -> _Bins:
    """Of the values from `least` to `greatest`."""
    width = jnp.where(greatest > least, greatest - least, 1.0)

    def of_block(unit: Array, real: Array) -> _Bins:
        values, counts, group = jax.lax.stop_gradient(cells_of(unit, real))
        counts = jnp.broadcast_to(jnp.round(counts), values.shape)
        is_inside = (counts > 0) & (least[group] <= values) & (values <= greatest[group])
        within = ((values - least[group]) / width[group] * bins).clip(0, bins - 1).astype(int) if bins > 1 else 0
        place = jnp.where(is_inside, group * bins + within, 2 * bins).ravel()
        found = _Bins(
            counts=jax.ops.segment_sum(counts.ravel(), place, 2 * bins),
            least=jax.ops.segment_min(values.ravel(), place, 2 * bins),
            minus_greatest=jax.ops.segment_min(-values.ravel(), place, 2 * bins),
        )
        return _Bins(*(one.reshape(2, bins) for one in found))

    def joined(so_far: _Bins, block: tuple[Array, Array]) -> tuple[_Bins, None]:
        more = of_block(*block)
        lower = map(jnp.minimum, so_far[1:], more[1:])
        return _Bins(so_far.counts + more.counts, *lower), None

    nothing = jnp.full((2, bins), jnp.inf)
    return jax.lax.scan(joined, _Bins(jnp.zeros((2, bins)), nothing, nothing), (blocks.unit, blocks.real))[0]
