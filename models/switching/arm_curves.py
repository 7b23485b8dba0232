"""Both arms' survival curves, in steps at the event times, and the figures that are read from them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ..arrays import AnyArray, Array, Flags, Floats, Shared, record
from ..data.arms import ByArm
from .follow_up import FollowUp

# Each reading needs an influence function. They are made a few or many at a time, so that two programs serve all.
FEW, _MANY = 2, 16
_MOST_FOR_MANY = 20_000  # patients


@record
class Readings:
    at: Shared[AnyArray]  # (readings, arms): a time for each arm, the control first
    is_area: Shared[AnyArray]  # whether a reading is the area up to that time, and not the curve's height there


def read_off(curves: Array, times: AnyArray, readings: Readings) -> Array:
    """`curves` has a row for 0 and for each of `times`, and a column for each arm. So has the result, by reading."""
    edges = jnp.concatenate([jnp.zeros(1), times, jnp.full(1, jnp.inf)])
    at = jnp.asarray(readings.at)[..., None]
    holds = (edges[:-1] <= at) & (at < edges[1:])
    shares = jnp.where(readings.is_area[:, None, None], jnp.diff(jnp.minimum(edges, at)), holds)
    return jnp.einsum("raj,ja->ra", shares, curves)


class Read(NamedTuple):
    """A row for each reading. The columns are the control arm, the experimental arm, and the second less the first."""

    estimate: Floats
    se: Floats


class ArmCurves:
    """`statistic(readings, correction)` is `read_off` with its influence functions, and with the curves as `aux`."""

    def __init__(self, follow_up: FollowUp, statistic: Callable[[Readings, str | None], eq.Estimates]) -> None:
        self.follow_up, self._statistic = follow_up, statistic
        self.times = np.append(0.0, follow_up.event_times)
        self.at_once = _MANY if len(follow_up.time) <= _MOST_FOR_MANY else FEW
        # Without clusters the variance and the interval are those of Kaplan and Meier's curve.
        self._is_clustered = follow_up.sampling["cluster"] is not None
        self._latest: eq.Estimates | None = None

    def read(self, at: Floats, is_area: Flags, at_once: int | None = None) -> Read:
        """`at` has a column for each arm."""
        size = at_once or self.at_once
        parts = [self._read_some(at[k : k + size], is_area[k : k + size], size) for k in range(0, len(at), size)]
        return Read(*map(np.concatenate, zip(*parts, strict=True)))

    @functools.cached_property
    def steps(self) -> ByArm[Floats]:
        """Each curve at `times`. It may rise a little."""
        return ByArm(*np.asarray(self._any_result().aux)[: len(self.times)].T)

    @property
    def df(self) -> float:
        return self._any_result().df if self._is_clustered else np.inf

    def _any_result(self) -> eq.Estimates:
        if self._latest is None:
            self._read_some(np.zeros((1, 2)), np.zeros(1, bool), FEW)
        assert self._latest
        return self._latest

    def _read_some(self, at: Floats, is_area: Flags, size: int) -> Read:
        readings = Readings(at=np.resize(at, (size, 2)), is_area=np.resize(is_area, size))
        self._latest = found = self._statistic(readings, "centred" if self._is_clustered else None)
        contrasts = eq.delta(np.kron(np.eye(len(at), size), [[1, 0], [0, 1], [-1, 1]]), found)
        return Read(contrasts.params.reshape(-1, 3), contrasts.se.reshape(-1, 3))
