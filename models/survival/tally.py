"""Two groups' follow-up, summed by time. Their curves and their parametric likelihoods need no more than this."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, Flags, Floats, HostArray, record
from .curves import ALL_DIE
from .risk_sets.padding import coarse_size, padded
from .rows import Rows

_SHARED_TIMES = 512


class Tally(NamedTuple):
    """Sums of weights, with a row for each time and a column for each group."""

    times: Any  # they do not decrease
    deaths: Any
    at_risk: Any  # from the previous time up to this one


@record
class Spans:
    """Rows of follow-up. Row r is at risk in the slots first[r] ≤ j < last[r], and its event is in the last."""

    times: AnyArray
    first: AnyArray
    last: AnyArray
    event: AnyArray
    group: AnyArray


def spans_of(rows: Rows, group: Flags) -> Spans:
    """With a slot for every time at which a row starts or ends."""
    start = np.full(len(rows.stop), -1.0) if rows.start is None else rows.start
    times = np.union1d(start[start >= 0], rows.stop)
    return Spans(
        times=times,
        first=np.searchsorted(times, start, "right"),
        last=np.searchsorted(times, rows.stop, "right"),
        event=rows.event * 1.0,
        group=group * 1,
    )


def laid_out(spans: Spans, rows: int, slots: int) -> Spans:
    """For compiled code, with room for at least so many `rows` and `slots`. The added rows are never at risk."""
    rows = coarse_size(max(rows, len(spans.first)))
    return Spans(
        times=padded(np.asarray(spans.times), None, coarse_size(max(slots, len(spans.times)))),
        first=padded(np.asarray(spans.first), 0, rows),
        last=padded(np.asarray(spans.last), 0, rows),
        event=padded(np.asarray(spans.event), 0.0, rows),
        group=padded(np.asarray(spans.group), 0, rows),
    )


def with_idle_times(tally: Tally) -> Tally:
    """Return it for compiled code, in one length for all small trials. Nobody is at risk at the added times."""
    size = coarse_size(max(len(tally.times), _SHARED_TIMES))
    deaths, at_risk = (padded(sums, 0.0, size) for sums in (tally.deaths, tally.at_risk))
    return Tally(times=padded(tally.times, None, size), deaths=deaths, at_risk=at_risk)


def by_span(spans: Spans, numbers: HostArray) -> HostArray:
    """From a number for each real row, one for each row that `laid_out` left."""
    return padded(numbers, 0, len(spans.first))


def tally_of(spans: Spans, weights: AnyArray, xp: ModuleType = jnp) -> Tally:
    """`weights` has one for each row. `xp` is NumPy on the host."""
    cells = 2 * (len(spans.times) + 1)

    def by_edge(edge: AnyArray, values: Any) -> Any:
        cell = 2 * edge + spans.group
        sums = np.bincount(cell, values, cells) if xp is np else jax.ops.segment_sum(values, cell, cells)
        return sums.reshape(-1, 2)[1:]

    leaving = by_edge(spans.last, weights) - by_edge(spans.first, weights)
    at_risk = xp.cumsum(leaving[::-1], axis=0)[::-1]
    return Tally(times=spans.times, deaths=by_edge(spans.last, weights * spans.event), at_risk=at_risk)


def contributions(spans: Spans, coefficients: Floats) -> Floats:
    """Return what a row of weight 1 adds to each linear function of the tally, as (rows, functions).

    `coefficients` is (functions, 2, times, groups): those of the deaths, and then those of the numbers at risk.
    """
    of_deaths, of_at_risk = np.pad(np.moveaxis(coefficients, 0, -1), [(0, 0), (1, 0), (0, 0), (0, 0)])
    so_far = np.cumsum(of_at_risk, axis=0)
    while_at_risk = so_far[spans.last, spans.group] - so_far[spans.first, spans.group]
    return np.asarray(while_at_risk + spans.event[:, None] * of_deaths[spans.last, spans.group])


def curves_of(tally: Tally, xp: ModuleType = jnp) -> Any:
    """Each group's product-limit curve, after 0, 1, 2, ... of the times. From a hazard of 1 or more on, it is 0."""
    is_followed = tally.at_risk > 0
    hazard = xp.where(is_followed, tally.deaths / xp.where(is_followed, tally.at_risk, 1.0), 0.0)
    hazard = xp.concatenate([xp.zeros((1, 2)), hazard])
    all_die = hazard > ALL_DIE
    log_survival = xp.cumsum(xp.log1p(-xp.where(all_die, 0.0, hazard)), axis=0)
    return xp.exp(log_survival) * (xp.cumsum(all_die, axis=0) == 0)
