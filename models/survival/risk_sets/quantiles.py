"""Quantiles of values with frequencies, inside an equation. They have no derivative.

Values that fit in memory are sorted. A matrix of units × times that is never whole in memory is instead passed over
several times, and each pass narrows the range that holds the quantile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...arrays import AnyArray, Array
from .matrix_blocks import Blocks

_BINS = 4096
_GROUPS = 2
_ROUNDING = 1e-12  # Two passes need not agree in a value's last digits.


class Cells(NamedTuple):
    """One block of a matrix, with a row for each of its units.

    Attributes:
        values: The logarithms of the values.
        counts: How often each counts.
        group: Each unit's group, 0 or 1, in one column.
    """

    values: Array
    counts: Array
    group: Array


class _Bins(NamedTuple):
    """How many values lie in each bin, with the least of them and minus the greatest. Each is (groups, bins)."""

    counts: Array
    least: Array
    minus_greatest: Array


class _Bracket(NamedTuple):
    """A range for each group that holds the wanted value, and its rank among the values in that range."""

    least: Array
    greatest: Array
    rank: Array


def log_quantiles(blocks: Blocks, cells_of: Callable[[Array, Array], Cells], share: AnyArray) -> Array:
    """Return the logarithm of each group's interpolated quantile of exp(values). `cells_of` takes `(unit, real)`."""
    if len(blocks.unit) == 1:
        values, counts, group = cells_of(blocks.unit[0], blocks.real[0])
        own = [jnp.broadcast_to(counts * (group == k), values.shape).ravel() for k in range(_GROUPS)]
        return jnp.log(jnp.stack([counted_quantile(jnp.exp(values).ravel(), one, share) for one in own]))
    everything = _binned(blocks, cells_of, jnp.full(_GROUPS, -jnp.inf), jnp.full(_GROUPS, jnp.inf), bins=1)
    position = (everything.counts[:, 0] - 1) * share
    low = _order_statistic(blocks, cells_of, everything, jnp.floor(position))
    above = _binned(blocks, cells_of, low + _ROUNDING, jnp.full(_GROUPS, jnp.inf), bins=1)
    is_tied = jnp.ceil(position) < (everything.counts - above.counts)[:, 0]
    high = jnp.where(is_tied, low, above.least[:, 0])
    return jnp.log(jnp.exp(low) + (position - jnp.floor(position)) * (jnp.exp(high) - jnp.exp(low)))


def _order_statistic(
    blocks: Blocks, cells_of: Callable[[Array, Array], Cells], everything: _Bins, rank: Array
) -> Array:
    """Return each group's value of this `rank`.

    Each pass cuts the range that holds it into bins, and keeps one, until a single value is left.
    """

    def narrowed(bracket: _Bracket) -> _Bracket:
        found = _binned(blocks, cells_of, bracket.least, bracket.greatest, _BINS)
        passed = jnp.cumsum(found.counts, axis=1)
        chosen = (jnp.arange(_GROUPS), jnp.sum(passed <= bracket.rank[:, None], axis=1))
        return _Bracket(
            least=found.least[chosen],
            greatest=-found.minus_greatest[chosen],
            rank=bracket.rank - (passed - found.counts)[chosen],
        )

    def is_unfinished(bracket: _Bracket) -> Array:
        least, greatest, _ = bracket
        return jnp.any((least + _ROUNDING < greatest) & jnp.isfinite(greatest - least))

    start = _Bracket(
        least=everything.least[:, 0] - _ROUNDING, greatest=_ROUNDING - everything.minus_greatest[:, 0], rank=rank
    )
    return jax.lax.while_loop(is_unfinished, narrowed, start).least


def _binned(
    blocks: Blocks, cells_of: Callable[[Array, Array], Cells], least: Array, greatest: Array, bins: int
) -> _Bins:
    """Count each group's values from `least` to `greatest` in so many bins of equal width."""
    width = jnp.where(greatest > least, greatest - least, 1.0)

    def of_block(unit: Array, real: Array) -> _Bins:
        values, counts, group = jax.lax.stop_gradient(cells_of(unit, real))
        counts = jnp.broadcast_to(jnp.round(counts), values.shape)
        is_inside = (counts > 0) & (least[group] <= values) & (values <= greatest[group])
        within = ((values - least[group]) / width[group] * bins).clip(0, bins - 1).astype(int) if bins > 1 else 0
        place = jnp.where(is_inside, group * bins + within, _GROUPS * bins).ravel()
        found = _Bins(
            counts=jax.ops.segment_sum(counts.ravel(), place, _GROUPS * bins),
            least=jax.ops.segment_min(values.ravel(), place, _GROUPS * bins),
            minus_greatest=jax.ops.segment_min(-values.ravel(), place, _GROUPS * bins),
        )
        return _Bins(*(one.reshape(_GROUPS, bins) for one in found))

    def joined(so_far: _Bins, block: tuple[Array, Array]) -> tuple[_Bins, None]:
        more = of_block(*block)
        both = _Bins(
            counts=so_far.counts + more.counts,
            least=jnp.minimum(so_far.least, more.least),
            minus_greatest=jnp.minimum(so_far.minus_greatest, more.minus_greatest),
        )
        return both, None

    nothing = jnp.full((_GROUPS, bins), jnp.inf)
    empty = _Bins(counts=jnp.zeros((_GROUPS, bins)), least=nothing, minus_greatest=nothing)
    found, _ = jax.lax.scan(joined, empty, (blocks.unit, blocks.real))
    return found


def counted_quantile(values: AnyArray, counts: Array, share: AnyArray | float) -> Array:
    """Return the interpolated quantile of `values`, each repeated `counts` times. It has no derivative."""
    values, counts = jax.lax.stop_gradient((jnp.asarray(values), jnp.round(counts)))
    order = jnp.argsort(jnp.where(counts > 0, values, jnp.inf))
    passed = jnp.cumsum(counts[order])
    position = (counts.sum() - 1) * jnp.asarray(share)
    ranks = (jnp.floor(position), jnp.ceil(position))
    low, high = (values[order][(passed <= rank[..., None]).sum(axis=-1)] for rank in ranks)
    return low + (position - jnp.floor(position)) * (high - low)
