"""Shapes for the cumulative effect B(t; θ) of control treatment, and the checks that a trial identifies them."""

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from .....arrays import AnyArray, Array, Flags, Floats, record
from ....core.observed_follow_up import ObservedFollowUp
from ..exposure.exposure_table import ExposureTable, exposure_contrast

# B(t, theta), for one time.
EffectFunction: TypeAlias = Callable[[Array, Array], Array]
# The effect's parameters on the host: a number for a constant effect, and otherwise a vector.
Theta: TypeAlias = float | Floats
# A user's first guess at them, which may also give each by its name.
FirstGuess: TypeAlias = Any

AUTO = "auto"  # the penalty that the data choose
_MOST_KNOTS = 5  # of a spline that places its own
_DEATHS_PER_KNOT = 20
_LEAST_CONTRAST = 0.01  # between the arms' shares on control treatment, at some time within each piece
_LEAST_STEP = 1e-9  # as a share of the last event time


def constant(t: Array, beta: Array) -> Array:
    """Return B(t) = βt."""
    return beta * t


@dataclasses.dataclass(frozen=True, eq=False)
class Effect:
    """Your own effect.

    Attributes:
        function: `B(t, theta)` in JAX, for one time `t` and a vector `theta`, linear in it or not. B(0) is 0.
        start: A first guess at `theta`.
        names: Names for its entries.
    """

    function: EffectFunction
    start: FirstGuess
    names: Sequence[str] | None = None


@dataclasses.dataclass(frozen=True)
class _Knotted:
    """An effect whose shape changes at the `knots`, which are checked and kept as a tuple."""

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
    """A `Piecewise` whose knots are data, so that other knots need no new program."""

    knots: AnyArray

    def __call__(self, t: Array, slopes: Array) -> Array:
        edges = jnp.concatenate([jnp.zeros(1), self.knots, jnp.full(1, jnp.inf)])
        return jnp.clip(t - edges[:-1], 0.0, jnp.diff(edges)) @ slopes


@dataclasses.dataclass(frozen=True, init=False)
class Spline(_Knotted):
    """B(t) is a natural cubic spline with these inner `knots`, and outer ones at 0 and `end`.

    The first parameter is the slope at 0; the others, one for each inner knot, are 0 for a constant effect.
    `Spline()` chooses both its knots and a penalty on roughness from the data.

    Attributes:
        knots: By default up to five, at quantiles of the times of death.
        end: By default the horizon.
        penalty: Its size, which does not depend on the unit of time; or `"auto"`. By default that is `"auto"` without
            `knots`, and with them there is none.
    """

    knots: Sequence[float] = ()
    end: float | None = None
    penalty: float | str | None = None

    def __init__(
        self, knots: Sequence[float] | None = None, end: float | None = None, penalty: float | str | None = None
    ) -> None:
        penalty = AUTO if knots is None and penalty is None else penalty
        is_size = isinstance(penalty, numbers.Real) and not isinstance(penalty, bool) and 0 <= float(penalty) < np.inf
        if not (is_size or penalty is None or (isinstance(penalty, str) and penalty == AUTO)):
            raise eq.DataError(f'A spline\'s penalty must be a number of 0 or more, or "auto", and not {penalty!r}.')
        for name, value in {"knots": () if knots is None else knots, "end": end, "penalty": penalty}.items():
            object.__setattr__(self, name, value)
        self.__post_init__()

    def __call__(self, t: Array, theta: Array) -> Array:
        return _Cubics(np.array(self.knots), np.array(self.end, float))(t, theta)

    def roughness(self) -> Floats:
        """Return the matrix P for which θ'Pθ is ∫ B''(u)² du, where u is the time as a share of `end`."""
        assert self.end is not None
        knots = np.array([0.0, *self.knots]) / self.end
        edges = np.append(knots, 1.0)
        # Each cubic's second derivative is a ramp from its knot, and so is a straight line between any two.
        ramps = 6 * self.end * np.maximum(edges[:, None] - knots, 0.0) / (1 - knots)
        bends = np.column_stack([np.zeros(len(edges)), ramps[:, :-1] - ramps[:, -1:]])
        left = bends[:-1]
        right = bends[1:]
        widths = np.diff(edges)[:, None]
        # This is Simpson's rule, which is exact for the product of two lines.
        return np.asarray(sum(one.T @ (widths * one) for one in (left, left + right, right)) / 6)


@record
class _Cubics:
    """A `Spline` whose knots are data, so that other knots need no new program."""

    knots: AnyArray
    end: AnyArray

    def __call__(self, t: Array, theta: Array) -> Array:
        knots = jnp.concatenate([jnp.zeros(1), self.knots])
        cubes = (jnp.maximum(t - knots, 0.0) ** 3 - jnp.maximum(t - self.end, 0.0) ** 3) / (self.end - knots)
        return theta[0] * t + theta[1:] @ (cubes[:-1] - cubes[-1]) / self.end


# What `effect=` takes.
EffectOption: TypeAlias = Effect | EffectFunction | None


def effect_at(effect: EffectFunction, theta: Array, times: AnyArray) -> Array:
    """Return B(t; θ) at each time. B(0) is 0, also where the formula or its derivative is undefined there."""
    return jax.vmap(lambda t: effect_at_one(effect, theta, t, jnp.max(times)))(times)


def effect_at_one(effect: EffectFunction, theta: Array, time: Array, positive: Array) -> Array:
    """Return B(t; θ) at one time. `positive` is any time after 0."""
    # The formula never sees a time of 0, since a NaN would reach the derivative even from the branch not taken.
    return jnp.where(time > 0, jnp.reshape(effect(jnp.where(time > 0, time, positive), theta), ()), 0.0)


def effect_index(effect: EffectFunction, theta: Array, times: AnyArray) -> Array:
    """Return (∂dB_j/∂θ) / Δ_j, which gives one equation for each parameter. It is 1 for a constant effect."""
    before = jnp.concatenate([jnp.zeros(1), times[:-1]])
    # Events at time 0 have no step before them, and so take the slope just after.
    after = jnp.where(times > before, times, times + _LEAST_STEP * times[-1])

    def slopes(theta: Array) -> Array:
        return (effect_at(effect, theta, after) - effect_at(effect, theta, before)) / (after - before)

    return jax.jacfwd(slopes)(theta)


def is_built_in(function: EffectFunction) -> bool:
    """Say whether an effect is one of ours, whose parameters have a known scale and are all 0 under no effect."""
    return function is constant or isinstance(function, Piecewise | _Pieces | Spline | _Cubics)


def for_compiling(function: EffectFunction) -> EffectFunction:
    """Return the effect in the form that compiled code takes."""
    if type(function) is Spline:
        return _Cubics(np.array(function.knots), np.array(function.end, float))
    return _Pieces(np.array(function.knots)) if type(function) is Piecewise else function


def bind_effect(effect: EffectOption, follow_up: ObservedFollowUp, exposure: ExposureTable | None = None) -> Effect:
    """Return the effect with its start and names, once the trial is seen to identify it."""
    contrast = _treatment_contrast(follow_up) if exposure is None else exposure_contrast(exposure, follow_up)
    if not contrast.any():
        raise eq.DataError(
            "The arms do not differ in treatment at any event time, so there is no contrast to estimate an effect "
            "from. Check the switch times."
        )
    if effect is None:
        return Effect(constant, start=0.0, names=["beta"])
    if isinstance(effect, Piecewise):
        return _bind_pieces(effect, follow_up, contrast)
    if isinstance(effect, Spline):
        return _bind_spline(effect, follow_up)
    if isinstance(effect, Effect):
        names = None if effect.names is None else np.atleast_1d(np.array(effect.names, object)).tolist()
        start = pd.Series(effect.start) if isinstance(effect.start, Mapping) else effect.start
        if isinstance(start, pd.Series) and set(start.index) == set(names or ()):
            start = start.loc[names]
        return Effect(effect.function, np.array(start, dtype=np.float64, ndmin=1), names)
    raise eq.DataError(
        f"effect={effect!r} is not an effect. Pass Piecewise(knots), Spline() or Effect(function, start)."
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
    end = effect.end or follow_up.horizon
    knots = effect.knots if effect.knots or effect.penalty is None else _usual_knots(follow_up, end)
    size = len(_intervals(knots, follow_up))
    if end <= max(knots, default=0.0):
        raise eq.DataError(f"The spline's end, {end:g}, must lie after its last knot.")
    names = ["slope at 0", *(f"bend {k}" for k in range(1, size))]
    return Effect(Spline(knots, end, effect.penalty), np.zeros(size), names)


def _usual_knots(follow_up: ObservedFollowUp, end: float) -> list[float]:
    """Return knots that divide the deaths up to `end` about equally."""
    deaths = follow_up.time[follow_up.event & (follow_up.time > 0) & (follow_up.time <= end)]
    count = min(len(deaths) // _DEATHS_PER_KNOT, _MOST_KNOTS)
    shares = np.arange(1, count + 1) / (count + 1)
    knots = np.unique(np.quantile(deaths, shares, method="lower")) if count else deaths[:0]
    knots = knots[knots < deaths.max(initial=0.0)]
    if not len(knots):
        raise eq.DataError(f"{len(deaths)} deaths are too few, or too tied, to shape a spline. Fit a constant effect.")
    return list(knots)


def _intervals(knots: Sequence[float], follow_up: ObservedFollowUp) -> list[tuple[str, Flags]]:
    """Return each interval's name, and which event times it holds. An empty one is an error."""
    times = follow_up.event_times
    edges = [0.0, *knots, max([follow_up.horizon, *knots])]
    intervals = []
    for start, stop in itertools.pairwise(edges):
        name = f"({start:g}, {stop:g}]"
        inside = (times > start) & (times <= stop)
        if not inside.any():
            raise eq.DataError(
                f"The interval {name} has no events up to the horizon {follow_up.horizon:g}, so its effect "
                "cannot be estimated. Remove or move a knot."
            )
        intervals.append((name, inside))
    return intervals


def _treatment_contrast(follow_up: ObservedFollowUp) -> Floats:
    """Return the arms' difference in the share on control treatment at each event time; 0 once one arm is empty."""
    times = follow_up.event_times
    in_control, in_experimental = (follow_up.at_risk(times, arm.astype(float)) for arm in follow_up.arms)
    control = follow_up.on_control(times, follow_up.control) / np.maximum(in_control, 1)
    experimental = follow_up.on_control(times, ~follow_up.control) / np.maximum(in_experimental, 1)
    return np.where(in_control * in_experimental > 0, control - experimental, 0.0)
