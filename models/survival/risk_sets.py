"""Sums over risk sets in O(n), through cumulative sums on a sorted grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..arrays import Array


class RiskSets(NamedTuple):
    """Rows on a grid of slots. Row r is at risk in the slots first[r] ≤ j < last[r], and its event is in the last."""

    first: Array
    last: Array
    event: Array
    widths: Array  # the length of time that each slot covers

    def at_risk(self, values: Array, from_start: Array | None = None) -> Array:
        """For each slot, the sum of the values of the rows at risk.

        It accumulates from the end, which is exact without late entry. Where later rows are far larger,
        `from_start` (a traced boolean) keeps them from swamping the earlier sums.
        """
        size = len(self.widths) + 1
        changes = jnp.zeros((size, *values.shape[1:])).at[self.last].add(values).at[self.first].add(-values)
        backward = jax.lax.cumsum(changes, reverse=True)[1:]
        return backward if from_start is None else jnp.where(from_start, -jnp.cumsum(changes, 0)[:-1], backward)

    def occupied(self, w: Array) -> Array:
        """Which slots have anyone at risk. Counted, since a sum of weights keeps rounding noise."""
        return self.at_risk(jnp.where(w > 0, 1.0, 0.0)) > 0.5

    def ratio(self, numerator: Array, denominator: Array, w: Array) -> Array:
        """A ratio of sums over each risk set, and 0 where that is empty."""
        occupied = self.occupied(w)
        factor = jnp.where(occupied, 1 / jnp.where(occupied, denominator, 1.0), 0.0)
        return numerator * factor.reshape(-1, *[1] * (numerator.ndim - 1))

    def at_events(self, values: Array) -> Array:
        """For each slot, the sum of the values of the rows whose event is there."""
        event = self.event.reshape(-1, *[1] * (values.ndim - 1))
        return jax.ops.segment_sum(event * values, self.last - 1, len(self.widths))

    def integral(self, increments: Array) -> Array:
        """For each row, the sum of the slots' increments while it is at risk."""
        cumulative = cumulate(increments)
        return cumulative[self.last] - cumulative[self.first]


def cumulate(increments: Array) -> Array:
    """The sums of the first 0, 1, 2, ... increments."""
    return jnp.concatenate([jnp.zeros_like(increments[:1]), jnp.cumsum(increments, axis=0)])
