"""Shapes for the cumulative effect B(t; θ) of being on control treatment."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import AnyArray, Array, Flags, Floats, record
from ...core.observed_follow_up import ObservedFollowUp
from .exposure_table import ExposureTable, exposure_contrast

_LEAST_CONTRAST = 0.01


def constant(t: Array, beta: Array) -> Array:
    """B(t) = βt."""
    return beta * t


@dataclasses.dataclass(frozen=True, eq=False)
class Effect:
    """Your own effect.

    Attributes:
        function: `B(t, theta)` in JAX, for one time `t` and a vector `theta`, linear in it or not. B(0) is 0.
        start: A first guess at `theta`.
        names: Names for its entries.
    """

    function: Callable[[Array, Array], Array]
    start: Any
    names: Sequence[str] | None = None


@dataclasses.dataclass(frozen=True)
class _Knotted:
    knots: Sequence[float]

    def __post_init__(self) -> None:
        knots = np.atleast_1d(np.asarray(self.knots, dtype=np.float64))
        if not np.all(np.isfinite(knots) & (np.diff(knots, prepend=0.0) > 0)):
            raise eq.DataError(f"Knots must be positive and increasing, but are {knots.tolist()}.")
        object.__setattr__(self, "knots", tuple(knots.tolist()))


@dataclasses.dataclass(frozen=True)
class Piecewise(_Knotted):
    """B(t) is continuous, and linear between the `knots`. The parameters are its slopes."""

    def __call__(self, t: Array, slopes: Array) -> Array:
        return _Pieces(np.array(self.knots))(t, slopes)


@record
class _Pieces:
    """With the knots as data, so that other knots need no new program."""

    knots: AnyArray

    def __call__(self, t: Array, slopes: Array) -> Array:
        edges = jnp.concatenate([jnp.zeros(1), self.knots, jnp.full(1, jnp.inf)])
        return jnp.clip(t - edges[:-1], 0.0, jnp.diff(edges)) @ slopes


@dataclasses.dataclass(frozen=True)
class Spline(_Knotted):
    """B(t) is a natural cubic spline with these inner `knots`, and outer ones at 0 and `end`.

    `end` is by default the horizon. The first parameter is the slope at 0; the others, one for each inner knot,
    are 0 for a constant effect.
    """

    end: float | None = None

    def __call__(self, t: Array, theta: Array) -> Array:
        assert self.end is not None
        knots = np.array([0.0, *self.knots])
        cubes = (jnp.maximum(t - knots, 0.0) ** 3 - jnp.maximum(t - self.end, 0.0) ** 3) / (self.end - knots)
        return theta[0] * t + theta[1:] @ (cubes[:-1] - cubes[-1]) / self.end


def is_built_in(function: Any) -> bool:
    return function is constant or isinstance(function, Piecewise | _Pieces | Spline)


def for_compiling(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    return _Pieces(np.array(function.knots)) if type(function) is Piecewise else function


def bind_effect(effect: Any, follow_up: ObservedFollowUp, exposure: ExposureTable | None = None) -> Effect:
    """The effect with its start and names, once the trial is seen to identify it."""
    contrast = treatment_contrast(follow_up) if exposure is None else exposure_contrast(exposure, follow_up)
    if not contrast.any():
        raise eq.DataError(
            "The arms do not differ in treatment at any event time, so there is no contrast to estimate an effect "
            "from. Check the switch times."
        )
    if effect is None:
        return Effect(constant, 0.0, ["beta"])
    if isinstance(effect, Piecewise):
        return _bind_pieces(effect, follow_up, contrast)
    if isinstance(effect, Spline):
        return _bind_spline(effect, follow_up)
    if isinstance(effect, Effect):
        names = None if effect.names is None else list(effect.names)
        start = pd.Series(effect.start) if isinstance(effect.start, Mapping) else effect.start
        if isinstance(start, pd.Series) and set(start.index) == set(names or ()):
            start = start.loc[names]
        return Effect(effect.function, np.array(start, dtype=np.float64, ndmin=1), names)
    raise eq.DataError(
        f"effect={effect!r} is not an effect. Pass Piecewise(knots), Spline(knots) or Effect(function, start)."
    )


def _bind_pieces(effect: Piecewise, follow_up: ObservedFollowUp, contrast: Floats) -> Effect:
    intervals = _intervals(effect.knots, follow_up)
    for name, inside in intervals:
        if np.abs(contrast[inside]).max() < _LEAST_CONTRAST:
            raise eq.DataError(
                f"The arms do not differ in treatment during the interval {name}, so there is no contrast from "
                "which to estimate its effect. Remove the knot, or end the analysis earlier with a horizon."
            )
    return Effect(effect, np.zeros(len(intervals)), [f"slope {name}" for name, _ in intervals])


def _bind_spline(effect: Spline, follow_up: ObservedFollowUp) -> Effect:
    size, end = len(_intervals(effect.knots, follow_up)), effect.end or follow_up.horizon
    if end <= max(effect.knots, default=0.0):
        raise eq.DataError(f"The spline's end, {end:g}, must lie after its last knot.")
    names = ["slope at 0", *(f"bend {k}" for k in range(1, size))]
    return Effect(Spline(effect.knots, end), np.zeros(size), names)


def _intervals(knots: Sequence[float], follow_up: ObservedFollowUp) -> list[tuple[str, Flags]]:
    """Each interval's name, and which event times it holds. An empty one is an error."""
    times, found = follow_up.event_times, []
    for a, b in itertools.pairwise([0.0, *knots, max([follow_up.horizon, *knots])]):
        found.append((f"({a:g}, {b:g}]", (times > a) & (times <= b)))
        if not found[-1][1].any():
            raise eq.DataError(
                f"The interval {found[-1][0]} has no events up to the horizon {follow_up.horizon:g}, so its effect "
                "cannot be estimated. Remove or move a knot."
            )
    return found


def treatment_contrast(follow_up: ObservedFollowUp) -> Floats:
    """At each event time, the arms' difference in the share on control treatment; 0 once one arm is empty."""
    times, arms = follow_up.event_times, (follow_up.control, ~follow_up.control)
    counts = [follow_up.at_risk(times, arm * 1.0) for arm in arms]
    shares = [follow_up.on_control(times, arm) / np.maximum(count, 1) for arm, count in zip(arms, counts, strict=True)]
    return (shares[0] - shares[1]) * (counts[0] * counts[1] > 0)
