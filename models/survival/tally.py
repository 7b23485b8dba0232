"""Follow-up summed by time, and the product-limit curves that are read from those sums.

A `Tally` holds two groups' weighted deaths and numbers at risk. Their curves and their parametric likelihoods need no
more than that. A function that takes `xp` works inside an equation with jax.numpy, and on the host with NumPy.
"""

from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, Flags, Floats, HostArray, record
from .risk_sets.padding import coarse_size, padded
from .rows import BEFORE_ZERO, Rows

# NumPy's arrays on the host, or JAX's inside an equation.
_Sums = TypeVar("_Sums", bound=AnyArray)

# A hazard above this is 1 but for the rounding of sums of weights, and so everyone at risk dies.
ALL_DIE = 1 - 1e-12
_GROUPS = 2
# A shorter tally is padded to this many times, so that all small trials share the programs that read it.
_SHARED_TIMES = 512


class Tally(NamedTuple, Generic[_Sums]):
    """Two groups' sums of weights at each time.

    Attributes:
        times: The times, which do not decrease.
        deaths: The weight of those who die at each time.
        at_risk: The weight of those at risk, from the previous time up to this one.
    """

    times: _Sums  # (times,)
    deaths: _Sums  # (times, 2)
    at_risk: _Sums  # (times, 2)


@record
class Spans:
    """Rows of follow-up on the times of a tally. Row r is at risk in the slots first[r] ≤ j < last[r].

    Attributes:
        times: The time at which each slot ends.
        first: Each row's first slot.
        last: The slot after each row's last.
        event: 1 if the row ends in the event, which then lies in its last slot.
        group: Each row's group, 0 or 1.
    """

    times: AnyArray
    first: AnyArray
    last: AnyArray
    event: AnyArray
    group: AnyArray


def spans_of(rows: Rows, group: Flags) -> Spans:
    """Put the rows on a grid with a slot for every time at which one starts or ends."""
    start = np.full(len(rows.stop), BEFORE_ZERO) if rows.start is None else rows.start
    times = np.union1d(start[start >= 0], rows.stop)
    return Spans(
        times=times,
        first=np.searchsorted(times, start, "right"),
        last=np.searchsorted(times, rows.stop, "right"),
        event=rows.event.astype(float),
        group=group.astype(int),
    )


def padded_spans(spans: Spans, rows: int, slots: int) -> Spans:
    """Pad the spans for compiled code, to at least so many `rows` and `slots`. The added rows are never at risk."""
    rows = coarse_size(max(rows, len(spans.first)))
    slots = coarse_size(max(slots, len(spans.times)))
    return Spans(
        times=padded(np.asarray(spans.times), least=slots),
        first=padded(np.asarray(spans.first), fill=0, least=rows),
        last=padded(np.asarray(spans.last), fill=0, least=rows),
        event=padded(np.asarray(spans.event), fill=0.0, least=rows),
        group=padded(np.asarray(spans.group), fill=0, least=rows),
    )


def by_span(spans: Spans, numbers: HostArray) -> HostArray:
    """Pad a number for each real row with zeros, to the rows of the padded `spans`."""
    return padded(numbers, fill=0, least=len(spans.first))


def padded_tally(tally: Tally[HostArray]) -> Tally[HostArray]:
    """Pad a tally for compiled code, to one length for all small trials. Nobody is at risk at the added times."""
    length = coarse_size(max(len(tally.times), _SHARED_TIMES))
    return Tally(
        times=padded(tally.times, least=length),
        deaths=padded(tally.deaths, fill=0.0, least=length),
        at_risk=padded(tally.at_risk, fill=0.0, least=length),
    )


def tally_of(spans: Spans, weights: AnyArray, xp: ModuleType = jnp) -> Tally:
    """Sum the rows' `weights` by time and group."""
    cells = _GROUPS * (len(spans.times) + 1)

    def by_edge(edge: AnyArray, values: AnyArray) -> AnyArray:
        """Sum the values by group, and by the slot that ends at each row's edge."""
        cell = _GROUPS * edge + spans.group
        sums = np.bincount(cell, values, cells) if xp is np else jax.ops.segment_sum(values, cell, cells)
        return sums.reshape(-1, _GROUPS)[1:]

    leaving = by_edge(spans.last, weights) - by_edge(spans.first, weights)
    at_risk = xp.cumsum(leaving[::-1], axis=0)[::-1]
    return Tally(times=spans.times, deaths=by_edge(spans.last, weights * spans.event), at_risk=at_risk)


def contributions(spans: Spans, coefficients: Floats) -> Floats:
    """Return what a row of weight 1 adds to each linear function of the tally, as (rows, functions).

    `coefficients` is (functions, 2, times, groups): those of the deaths, and then those of the numbers at risk.
    """
    # A row of zeros goes before the first time, so that `first` and `last` index the sums so far.
    of_deaths, of_at_risk = np.pad(np.moveaxis(coefficients, 0, -1), [(0, 0), (1, 0), (0, 0), (0, 0)])
    so_far = np.cumsum(of_at_risk, axis=0)
    while_at_risk = so_far[spans.last, spans.group] - so_far[spans.first, spans.group]
    return np.asarray(while_at_risk + spans.event[:, None] * of_deaths[spans.last, spans.group])


def product_limit(hazard: _Sums, xp: ModuleType = jnp) -> _Sums:
    """Return Π (1 − hazard) down the first axis, up to and including each row. From a hazard of 1 on, it is 0."""
    # The logarithm never sees a hazard of 1, at which its slope would be infinite.
    all_die = hazard > ALL_DIE
    log_survival = xp.cumsum(xp.log1p(-xp.where(all_die, 0.0, hazard)), axis=0)
    return xp.exp(log_survival) * (xp.cumsum(all_die, axis=0) == 0)


def curves_of(tally: Tally[_Sums], xp: ModuleType = jnp) -> _Sums:
    """Return each group's product-limit curve after 0, 1, 2, ... of the times, as (times + 1, 2)."""
    is_followed = tally.at_risk > 0
    hazard = xp.where(is_followed, tally.deaths / xp.where(is_followed, tally.at_risk, 1.0), 0.0)
    return product_limit(xp.concatenate([xp.zeros((1, _GROUPS)), hazard]), xp)


def plain_curve(rows: Rows, times: Floats) -> Floats:
    """Return Kaplan-Meier values on the host, for where no inference is wanted and compiling would take longest."""
    one_group = np.zeros(len(rows.stop), bool)
    tally = tally_of(spans_of(rows, one_group), rows.weights_or_ones, np)
    deaths = tally.deaths[:, 0]
    hazard = np.minimum(deaths / np.where(deaths > 0, tally.at_risk[:, 0], 1.0), 1.0)
    # No slope is taken here, so the factors are multiplied as they are, without the logarithms of `product_limit`.
    survival = np.cumprod(np.append(1.0, 1 - hazard))
    return survival[np.searchsorted(tally.times, times, "right")]
