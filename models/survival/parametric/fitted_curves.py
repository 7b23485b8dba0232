"""What a fitted distribution gives at any time: survival, the hazard and the restricted mean.

The mean is the integral of survival. It is taken on the host by Lobatto's rule, on panels that are halved until the
curve is smooth within each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from ...arrays import Floats, HostArray, Ints
from .lifetime_likelihood import Lifetime

# An array with a column for each time, or a caller's record of such arrays, such as estimates with their errors.
_ByTime: TypeAlias = Any
# From the numbers of some curves and a row of times for each, their cumulative hazards at those times.
_CumulativeHazards = Callable[[Ints, Floats], HostArray]

# Lobatto's rule, on a panel from 0 to 1. Its nodes include both ends, so no fall of a curve can hide outside them.
_ORDER = 16
_LAST_POLYNOMIAL = legendre.Legendre.basis(_ORDER - 1)
_POINTS = np.concatenate([[-1.0], np.sort(_LAST_POLYNOMIAL.deriv().roots().real), [1.0]])
_NODES = (_POINTS + 1) / 2
_WEIGHTS = 1 / (_ORDER * (_ORDER - 1) * _LAST_POLYNOMIAL(_POINTS) ** 2)
# From a function's values at the nodes, times their weights, the last terms of its expansion in Legendre's polynomials.
_LAST_TERMS = legendre.legvander(_POINTS, _ORDER - 1)[:, -4:] * 2 * _ORDER
# A panel is halved while those terms exceed this share of the mean. The error of the rule is far smaller than they are.
_ROUGHEST = 3e-5
_MOST_HALVINGS = 40
_PANELS_AT_ONCE = 8192
_TINY = 1e-300  # This floor keeps a logarithm finite.
_NOBODY_LEFT = 700.0  # Past this cumulative hazard, survival is about to underflow.
_IMAGINARY_STEP = 1e-20  # Its square is lost in rounding, so the slope that it gives is exact.


class FittedFigures(NamedTuple):
    """What is reported of a fitted curve, each with a column for each time.

    The two logarithms are the scales on which the intervals are symmetric.

    Attributes:
        survival: The chance of living past the time.
        mean: The restricted mean up to the time.
        mean_past_end: The part of that mean which lies past the end of the fitted data.
        log_cumulative_hazard: The logarithm of −log survival.
        log_odds_of_mean: The logarithm of the time lived over the time lost.
    """

    survival: _ByTime
    mean: _ByTime
    mean_past_end: _ByTime
    log_cumulative_hazard: _ByTime
    log_odds_of_mean: _ByTime


class Curve(NamedTuple):
    """A fitted curve's survival, hazard and cumulative hazard, at one time or at each of several."""

    survival: Floats | float
    hazard: Floats | float
    cumulative_hazard: Floats | float


def curve_at(lifetime: Lifetime, theta: Floats, knots: Floats, times: Floats) -> Curve:
    """Return the curve of one set of parameters at times above 0. The hazard is NaN where it would be negative."""
    H = lifetime.cumulative_hazard(theta[None], times[None], knots)[0]
    log_density = lifetime.log_density(theta[None], times[None], knots)[0]
    reliable = np.where(H < _NOBODY_LEFT, H, np.nan)
    return Curve(survival=np.exp(-H), hazard=np.exp(log_density + reliable), cumulative_hazard=reliable)


def figures_at(lifetime: Lifetime, theta: Floats, knots: Floats, times: Floats, end: float) -> FittedFigures:
    """Return a row of figures for each row of `theta`. The times are above 0, and `end` is that of the fitted data."""

    def of_some(some: Floats) -> FittedFigures:
        return _figures(lambda rows, nodes: lifetime.cumulative_hazard(some[rows], nodes, knots), len(some), times, end)

    size = max(_PANELS_AT_ONCE // (len(times) + 1), 1)
    parts = [of_some(theta[first : first + size]) for first in range(0, len(theta), size)]
    return FittedFigures._make(_finite(np.concatenate(parts, axis=1)))


def figures_and_slopes_at(
    lifetime: Lifetime, theta: Floats, knots: Floats, times: Floats, end: float
) -> tuple[FittedFigures, FittedFigures]:
    """Return the figures of one set of parameters, and their slopes, which have a row for each parameter.

    The engine differentiates the cumulative hazard. As an imaginary part, its slope passes exactly through the sums.
    """

    def stepped(parameter: Ints, nodes: Floats) -> HostArray:
        same = np.tile(theta, (len(nodes), 1))
        slopes = lifetime.slopes_of_cumulative_hazard(same, nodes, knots)[np.arange(len(nodes)), parameter]
        H = lifetime.cumulative_hazard(same, nodes, knots).astype(complex)
        H.imag = _IMAGINARY_STEP * slopes
        return H

    slopes = np.imag(_figures(stepped, len(theta), times, end)) / _IMAGINARY_STEP
    values = np.array(figures_at(lifetime, theta[None], knots, times, end))[:, 0]
    return FittedFigures._make(values), FittedFigures._make(_finite(slopes))


def _finite(values: Floats) -> Floats:
    """Return the values with NaN in place of infinities."""
    return np.where(np.isfinite(values), values, np.nan)


def _figures(hazards_at: _CumulativeHazards, count: int, times: Floats, end: float) -> FittedFigures:
    """Return the figures of `count` curves, as (curves, times)."""
    stops = np.union1d(times, min(end, times.max()))
    H, lived, lost = _by_period(hazards_at, count, stops)
    asked = np.searchsorted(stops, times)
    H = H[:, asked]
    past_end = np.where(stops > end, lived, 0.0).cumsum(axis=1)[:, asked]
    lived = lived.cumsum(axis=1)[:, asked]
    lost = lost.cumsum(axis=1)[:, asked]
    return FittedFigures(
        survival=np.exp(-H),
        mean=lived,
        mean_past_end=past_end,
        log_cumulative_hazard=np.log(np.maximum(H, _TINY)),
        log_odds_of_mean=np.log(np.maximum(lived, _TINY)) - np.log(np.maximum(lost, _TINY)),
    )


def _by_period(hazards_at: _CumulativeHazards, count: int, stops: Floats) -> tuple[HostArray, ...]:
    """Return each curve's cumulative hazard at each stop, and the time lived and lost since the stop before.

    Each period starts as one panel, and a panel over which a curve is too rough is halved.
    """
    shape = (count, len(stops))
    # Each panel belongs to one curve and one period. It starts at `left`, as a share of that period.
    curve, period = np.indices(shape).reshape(2, -1)
    left = np.zeros(len(period))
    nodes, widths = _rule(stops, period=np.arange(len(stops)), left=np.zeros(len(stops)), share=1.0)
    widths = widths[period]
    H = hazards_at(curve, nodes[period])
    at_stops = H[:, -1].reshape(shape)
    lived = np.zeros(shape, H.dtype)
    lost = np.zeros(shape, H.dtype)
    for halvings in range(1, _MOST_HALVINGS + 1):
        areas = widths * np.exp(-H)
        own = areas.sum(axis=1)
        so_far = lived + _summed(own, curve, period, shape)
        mean = so_far.real.cumsum(axis=1)[curve, period]
        is_rough = np.abs(areas.real @ _LAST_TERMS).sum(axis=1) > _ROUGHEST * mean
        lived += _summed(np.where(is_rough, 0.0, own), curve, period, shape)
        # The time lost has a sum of its own, since a difference would lose its digits where survival is near 1.
        lost -= _summed(np.where(is_rough, 0.0, (widths * np.expm1(-H)).sum(axis=1)), curve, period, shape)
        if not is_rough.any():
            return at_stops, lived, lost
        share = 0.5**halvings
        curve = np.tile(curve[is_rough], 2)
        period = np.tile(period[is_rough], 2)
        left = np.append(left[is_rough], left[is_rough] + share)
        nodes, widths = _rule(stops, period, left, share)
        H = hazards_at(curve, nodes)
    lived[curve, period] = np.nan
    return at_stops, lived, lost


def _summed(values: HostArray, curve: Ints, period: Ints, shape: tuple[int, int]) -> HostArray:
    """Sum the panels' values by curve and period."""
    sums = np.zeros(shape, values.dtype)
    np.add.at(sums.reshape(-1), curve * shape[1] + period, values)
    return sums


def _rule(stops: Floats, period: Ints, left: Floats, share: float) -> tuple[Floats, Floats]:
    """Return the panels' times and weights. The first period is integrated in ∛t, and the others in log t."""
    x = left[:, None] + share * _NODES
    stop = stops[period, None]
    span = np.diff(np.log(stops), prepend=0.0)[period, None]
    is_first = period[:, None] == 0
    # A hazard is not defined at time 0, where the node has no weight.
    times = stop * np.where(is_first, np.where(x > 0, x * x * x, 1.0), np.exp(span * (x - 1)))
    return times, share * _WEIGHTS * np.where(is_first, 3 * stop * x * x, span * times)
