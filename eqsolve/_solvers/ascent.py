"""Many independent searches for a maximum: Newton's steps within a trust region (Levenberg and Marquardt).

A search for a root of the slope can end at a saddle, or leave the region where the function is defined. These keep
only steps that go uphill. Every array has a row for each search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.linear import RANK_TOLERANCE
from .._types import Flags, Floats, Ints

# What may be added to the unit diagonal of the curvature. The first gives Newton's own step.
_LEAST_RIDGE = 1e-8
_LARGEST_RIDGE = 1e12
_RIDGES = np.append(0.0, np.geomspace(_LEAST_RIDGE, _LARGEST_RIDGE, num=41))  # two to each power of ten
# A step that is this small beside the parameter is within the reach of Newton's quadratic convergence. One more is then
# taken, so that the curvature is that at the maximum.
_SMALL_STEP = 1e-6
_LAST_STEP = 1e-10  # a step this small needs no other after it
# Near the top a step gains less than the function's rounding error, so it may lose this share of the value.
_NOISE = 1e-11
# These are shares of the gain that the quadratic model foresaw.
_POOR_GAIN = 0.25
_GOOD_GAIN = 0.6
# After such a gain, the trust region's radius is this multiple of the step.
_SHRINK = 0.3
_GROW = 3.0
_NO_CURVATURE = 1e-290  # a smaller one counts as 0, and gives its parameter no scale


class AscentPoints(NamedTuple):
    """A point for each of s searches in q parameters, with the function and its derivatives there."""

    x: Floats  # (s, q)
    value: Floats  # (s,)
    slope: Floats  # (s, q)
    curvature: Floats  # (s, q, q): minus the second derivatives

    def of(self, searches: Ints | Flags) -> "AscentPoints":
        """Return a copy of these searches' rows."""
        return AscentPoints(*(field[searches] for field in self))

    def put(self, searches: Ints | Flags, other: "AscentPoints") -> None:
        """Overwrite these searches' rows in place."""
        for field, values in zip(self, other, strict=True):
            field[searches] = values

    @property
    def is_finite(self) -> Flags:
        is_finite: Flags = np.isfinite(self.value + self.slope.sum(axis=1) + self.curvature.sum(axis=(1, 2)))
        return is_finite


def ascend(evaluate: Callable[[Ints, Floats], AscentPoints], starts: Floats, max_steps: int) -> AscentPoints:
    """Return the maximum that each start leads to, or NaN. `evaluate(searches, x)` gets those that still climb."""
    searches = np.arange(len(starts))
    best = evaluate(searches, starts)
    tops = AscentPoints(*(np.full_like(field, np.nan) for field in best))
    searches = searches[best.is_finite]
    best = best.of(searches)
    scale = _scale(best.curvature)  # by parameter, the distance over which the function bends at the start
    radius = np.full(len(searches), np.inf)  # of the trust region, in which the curvature has a unit diagonal
    has_come_near = np.zeros(len(searches), bool)
    for steps in range(1, max_steps + 1):
        step, is_newtons = _step(best, radius)
        size = np.max(np.abs(step) / (np.abs(best.x) + scale), axis=1)
        is_near = is_newtons & (size < _SMALL_STEP)
        has_arrived = is_near & ((size < _LAST_STEP) | has_come_near)
        tops.put(searches[has_arrived], best._replace(x=best.x + step).of(has_arrived))
        goes_on = ~has_arrived & (size >= _LAST_STEP)  # the others have stalled at a saddle, an edge or a plateau
        if steps == max_steps or not goes_on.any():
            break
        searches = searches[goes_on]
        scale = scale[goes_on]
        step = step[goes_on]
        best = best.of(goes_on)
        tried = evaluate(searches, best.x + step)
        is_kept, radius = _judge(best, tried, step, radius[goes_on])
        best.put(is_kept, tried.of(is_kept))
        has_come_near = is_near[goes_on] & is_kept
    return tops


def _judge(last: AscentPoints, tried: AscentPoints, step: Floats, radius: Floats) -> tuple[Flags, Floats]:
    """Return whether the point that was tried is higher, and the next radius."""
    gain = tried.value - last.value + _NOISE * np.abs(tried.value)
    is_kept = tried.is_finite & (gain >= 0)
    foreseen = np.einsum("si,si->s", step, last.slope) - np.einsum("si,sij,sj->s", step, last.curvature, step) / 2
    length = np.linalg.norm(step / _scale(last.curvature), axis=1)
    radius = np.where(gain > _GOOD_GAIN * foreseen, np.maximum(radius, _GROW * length), radius)
    radius = np.where(is_kept & (gain >= _POOR_GAIN * foreseen), radius, _SHRINK * length)
    return is_kept, radius


def _scale(curvature: Floats) -> Floats:
    """Return the factors that give each curvature a unit diagonal."""
    size = np.abs(np.einsum("sii->si", curvature))
    return np.where(size > _NO_CURVATURE, size, 1.0) ** -0.5


def _step(point: AscentPoints, radius: Floats) -> tuple[Floats, Flags]:
    """Return the longest step uphill within the radius, and whether it is Newton's."""
    scale = _scale(point.curvature)
    slope = scale * point.slope
    # A ridge adds to every eigenvalue and leaves the axes, so one decomposition serves them all.
    eigenvalues, axes = np.linalg.eigh(np.nan_to_num(scale[:, :, None] * point.curvature * scale[:, None]))
    # These are the steps, by search, axis and ridge.
    along_axes = np.einsum("sij,si->sj", axes, slope)[:, :, None] / (eigenvalues[:, :, None] + _RIDGES)
    is_definite = eigenvalues[:, :1] + _RIDGES > RANK_TOLERANCE["raise"]
    # Where the function is not concave, the least ridge that makes it so would give a step without bound.
    radius = np.where(is_definite[:, 0], radius, np.minimum(radius, _GROW * np.linalg.norm(slope, axis=1) + 1))
    fits = is_definite & (np.linalg.norm(along_axes, axis=1) <= radius[:, None])
    chosen = np.where(fits.any(axis=1), np.argmax(fits, axis=1), len(_RIDGES) - 1)
    step = np.einsum("sij,sj->si", axes, along_axes[np.arange(len(chosen)), :, chosen])
    return scale * step, chosen == 0
