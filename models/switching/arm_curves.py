"""Both arms' survival curves from adjusted follow-up, and the figures that are read from them."""

import abc
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ..arrays import Array, Flags, Floats
from ..data.arms import ByArm
from ..survival.tally import Tally, curves_of
from .adjustment import Adjustment
from .drawing import warn_of_failures

_CONTRASTS = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]])
_LATE = 0.5  # of a replicate's follow-up, from which its last hazard is taken
_LEAST_HAZARD = 1e-100


class Readings(NamedTuple):
    at: Any  # (readings, arms): a time for each arm, the control first
    is_area: Any  # whether a reading is the area up to that time, and not the curve's height there


def read_off(curves: Any, times: Any, readings: Readings, xp: ModuleType = jnp) -> Any:
    """`curves` has a row for 0 and for each of `times`, and a column for each arm. So has the result, by reading."""
    edges, arm = xp.concatenate([xp.zeros(1), times]), xp.arange(2)
    areas = xp.cumsum(xp.diff(edges, prepend=0.0)[:, None] * xp.concatenate([curves[:1], curves[:-1]]), axis=0)
    step = (times <= readings.at[..., None]).sum(axis=2)
    height = curves[step, arm]
    return xp.where(readings.is_area[:, None], areas[step, arm] + height * (readings.at - edges[step]), height)


def read_curves(tally: Tally, readings: Readings) -> tuple[Array, Array]:
    curves = curves_of(tally)
    return read_off(curves, tally.times, readings), curves


class Read(NamedTuple):
    """A row for each reading. The columns are the control arm, the experimental arm, and the second less the first."""

    estimate: Floats
    se: Floats


class ArmCurves(abc.ABC):
    """`times` are 0 and those of the deaths, at which the curves step."""

    def __init__(self, adjustment: Adjustment) -> None:
        self.adjustment = adjustment
        self.times = np.append(0.0, np.union1d(*(rows.event_times for rows in adjustment.followed)))

    @abc.abstractmethod
    def read(self, at: Floats, is_area: Flags, at_once: int | None = None) -> Read:
        """`at` has a column for each arm."""

    @property
    @abc.abstractmethod
    def df(self) -> float: ...

    @abc.abstractmethod
    def _whole(self) -> Floats:
        """`curves_of` its tally."""

    @property
    def steps(self) -> ByArm[Floats]:
        """Each curve at `times`. It may rise a little."""
        slots = np.append(0, np.searchsorted(self.adjustment.times, self.times[1:], "right"))
        return ByArm(*self._whole()[slots].T)


def arm_curves(adjustment: Adjustment) -> ArmCurves:
    return _BySandwich(adjustment) if adjustment.interval == "sandwich" else _ByBootstrap(adjustment)


class _BySandwich(ArmCurves):
    _latest: eq.Estimates | None = None

    def read(self, at: Floats, is_area: Flags, at_once: int | None = None) -> Read:
        size = at_once or self.adjustment.at_once
        parts = [self._read_some(at[k : k + size], is_area[k : k + size], size) for k in range(0, len(at), size)]
        return Read(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def df(self) -> float:
        return degrees_of_freedom(self.adjustment, self._any_result())

    def _whole(self) -> Floats:
        return np.asarray(self._any_result().aux)

    def _any_result(self) -> eq.Estimates:
        if self._latest is None:
            self._read_some(np.zeros((1, 2)), np.zeros(1, bool), self.adjustment.at_once)
        assert self._latest
        return self._latest

    def _read_some(self, at: Floats, is_area: Flags, size: int) -> Read:
        readings = Readings(at=np.resize(at, (size, 2)), is_area=np.resize(is_area, size))
        self._latest = found = self.adjustment.statistic(read_curves, readings)
        contrasts = eq.delta(np.kron(np.eye(len(at), size), _CONTRASTS), found)
        return Read(contrasts.params.reshape(-1, 3), contrasts.se.reshape(-1, 3))


def degrees_of_freedom(adjustment: Adjustment, found: eq.Estimates) -> float:
    """Without clusters the interval is that of Kaplan and Meier's curve."""
    return np.inf if adjustment.follow_up.sampling["cluster"] is None else found.df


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
        self._tally = adjustment.tally()
        replicates = adjustment.replicates() if adjustment.draws else []
        self._replicates = [_Replicate.of(one) for one in replicates if one is not None]
        if replicates:
            warn_of_failures(len(replicates) - len(self._replicates), len(replicates), "survival curve")

    def read(self, at: Floats, is_area: Flags, at_once: int | None = None) -> Read:
        readings = Readings(at=at, is_area=is_area)
        estimate = read_off(self._whole(), self._tally.times, readings, np) @ _CONTRASTS.T
        if not self._replicates:
            return Read(estimate, np.full_like(estimate, np.nan))
        drawn = np.array([one.read(readings) for one in self._replicates])
        return Read(estimate, np.std(drawn @ _CONTRASTS.T, axis=0, ddof=1))

    @property
    def df(self) -> float:
        return len(self._replicates) - 1 if self._replicates else np.inf

    def _whole(self) -> Floats:
        curves: Floats = curves_of(self._tally, np)
        return curves
