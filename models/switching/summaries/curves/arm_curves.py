"""Both arms' survival curves from adjusted follow-up, and the figures that are read from them."""

import abc
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import Array, Flags, Floats, Shared, record
from ....data.arms import ByArm
from ....devices import one_of
from ....survival.tally import Tally, curves_of, with_idle_times
from ...core.adjustment import Adjustment
from ...core.bootstrap import warn_of_failures

_CONTRASTS = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]])
_LATE = 0.5  # of a replicate's follow-up, from which its last hazard is taken
_LEAST_HAZARD = 1e-100
_AT_ONCE = 16  # readings, in a call of their slopes' program


class Readings(NamedTuple):
    at: Any  # (readings, arms): a time for each arm, the control first
    is_area: Any  # whether a reading is the area up to that time, and not the curve's height there


def read_off(curves: Any, times: Any, readings: Readings, xp: ModuleType = jnp) -> Any:
    """`curves` has a row for 0 and for each of `times`, and a column for each arm. So has the result, by reading."""
    edges, arm = xp.concatenate([xp.zeros(1), times]), xp.arange(2)
    areas = xp.cumsum(xp.diff(edges, prepend=0.0)[:, None] * xp.concatenate([curves[:1], curves[:-1]]), axis=0)
    step = np.searchsorted(times, readings.at, "right") if xp is np else (times <= readings.at[..., None]).sum(axis=2)
    height = curves[step, arm]
    return xp.where(readings.is_area[:, None], areas[step, arm] + height * (readings.at - edges[step]), height)


@record
class _Reading:
    readings: Readings
    tally: Shared[Tally]


def _slopes_of_readings(data: _Reading, w: Array) -> Array:
    """Return them as (readings, 2, times, arms). An arm's reading moves with its own column of the tally alone."""
    times = data.tally.times

    def of_both_arms(sums: Array) -> Array:
        return jnp.sum(read_off(curves_of(Tally(times, *sums)), times, data.readings), axis=1)

    slopes: Array = jax.jacrev(of_both_arms)(jnp.stack([data.tally.deaths, data.tally.at_risk]))
    return slopes


class Read(NamedTuple):
    """A row for each reading. The columns are the control arm, the experimental arm, and the second less the first."""

    estimate: Floats
    se: Floats


class ArmCurves(abc.ABC):
    """Both arms' curves. They step at `times`, which are 0 and those of the deaths.

    Attributes:
        steps: Each curve at those times. It may rise a little.
    """

    def __init__(self, adjustment: Adjustment) -> None:
        self.adjustment = adjustment
        self.times = np.append(0.0, np.union1d(*(rows.event_times for rows in adjustment.followed)))
        whole = adjustment.tally()
        self._slots = np.searchsorted(whole.times, self.times[1:], "right") - 1
        self._tally = Tally(*(values[self._slots] for values in whole))
        self._curves, self._length = curves_of(self._tally, np), len(whole.times)
        self.steps: ByArm[Floats] = ByArm(*self._curves.T)

    def read(self, at: Floats, is_area: Flags) -> Read:
        """`at` has a column for each arm."""
        readings = Readings(at=at, is_area=is_area)
        estimate = read_off(self._curves, self._tally.times, readings, np) @ _CONTRASTS.T
        return Read(estimate, self._standard_errors(readings))

    @property
    @abc.abstractmethod
    def df(self) -> float: ...

    @abc.abstractmethod
    def _standard_errors(self, readings: Readings) -> Floats: ...


def arm_curves(adjustment: Adjustment) -> ArmCurves:
    return BySandwich(adjustment) if adjustment.interval == "sandwich" else _ByBootstrap(adjustment)


class BySandwich(ArmCurves):
    @property
    def df(self) -> float:
        return self.adjustment.df

    def slopes(self, readings: Readings) -> Floats:
        """Return a few readings' slopes in the tally, for `Adjustment.influence`: by reading, and then by arm."""
        count, steps = len(readings.at), len(self._slots)
        filled = Readings(at=np.resize(readings.at, (_AT_ONCE, 2)), is_area=np.resize(readings.is_area, _AT_ONCE))
        data = _Reading(readings=filled, tally=with_idle_times(self._tally))
        found = eq.evaluate(_slopes_of_readings, data, device=one_of(self.adjustment.follow_up.device))
        slopes = np.zeros((count, 2, 2, self._length, 2))
        for arm in range(2):
            slopes[:, arm, :, :, arm][..., self._slots] = found[:count, :, :steps, arm]
        return slopes.reshape(2 * count, 2, self._length, 2)

    def _standard_errors(self, readings: Readings) -> Floats:
        variances = []
        for first in range(0, len(readings.at), _AT_ONCE):
            some = Readings(*(values[first : first + _AT_ONCE] for values in readings))
            covariance = self.adjustment.covariance(self.slopes(some)).reshape(len(some.at), 2, len(some.at), 2)
            variances.append(np.einsum("ca,rarb,cb->rc", _CONTRASTS, covariance, _CONTRASTS))
        return np.sqrt(np.concatenate(variances).clip(0))


class _Replicate(NamedTuple):
    """Past its own end, each curve goes on at its late hazard. Held level, it would make intervals too narrow."""

    times: Floats
    curves: Floats
    ends: Floats  # by arm
    hazards: Floats

    @classmethod
    def of(cls, tally: Tally) -> "_Replicate":
        times = tally.times[:, None]
        ends = np.max(times * (tally.at_risk > 0), axis=0)
        late = np.diff(np.maximum(times, _LATE * ends), axis=0, prepend=_LATE * ends[None])
        deaths, exposure = np.sum(tally.deaths * (late > 0), axis=0), np.sum(tally.at_risk * late, axis=0)
        hazards = np.maximum(deaths / np.where(exposure > 0, exposure, np.inf), _LEAST_HAZARD)
        return cls(times=tally.times, curves=curves_of(tally, np), ends=ends, hazards=hazards)

    def read(self, readings: Readings) -> Floats:
        within = readings._replace(at=np.minimum(readings.at, self.ends))
        figures = read_off(self.curves, self.times, within, np)
        lost = -self.curves[-1] * np.expm1(-self.hazards * (readings.at - within.at))
        found: Floats = figures + np.where(readings.is_area[:, None], lost / self.hazards, -lost)
        return found


class _ByBootstrap(ArmCurves):
    """Without replicates the standard errors are NaN."""

    def __init__(self, adjustment: Adjustment) -> None:
        super().__init__(adjustment)
        replicates = adjustment.replicates() if adjustment.draws else []
        self._replicates = [_Replicate.of(one) for one in replicates if one is not None]
        if replicates:
            warn_of_failures(len(replicates) - len(self._replicates), len(replicates), "survival curve")

    @property
    def df(self) -> float:
        return len(self._replicates) - 1 if self._replicates else np.inf

    def _standard_errors(self, readings: Readings) -> Floats:
        if not self._replicates:
            return np.full((len(readings.at), len(_CONTRASTS)), np.nan)
        drawn = np.array([one.read(readings) for one in self._replicates])
        return np.asarray(np.std(drawn @ _CONTRASTS.T, axis=0, ddof=1))
