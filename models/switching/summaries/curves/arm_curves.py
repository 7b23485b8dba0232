"""Reading any function of both arms' adjusted curves, with its standard error by the sandwich or the bootstrap.

`tails/uncertainty.py` makes the same choice for fitted distributions. The two share the adjustment's `covariance` and
`replicates`, and no more: this file takes each figure straight to the tally, and that one goes through parameters.
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array, Floats, Shared, one_device, record
from ....data.arms import ByArm
from ....survival.tally import Tally, padded_tally
from ...core.adjustment import Adjustment
from ...core.bootstrap import warn_of_failures
from .step_curves import ContinuedCurves, CurveFunction, StepCurves, area, height

CONTROL, EXPERIMENTAL, DIFFERENCE = range(3)  # the columns of a `WithErrors`
_CONTRASTS = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]])  # those three, from the two arms
_READINGS_AT_ONCE = 16  # the slopes' program takes this many, so that it has one shape


class WithErrors(NamedTuple):
    """Estimates and their standard errors, with a column for each arm and one for their difference."""

    estimate: Floats
    se: Floats


class ArmCurves(abc.ABC):
    """Both arms' curves, of which any function can be read.

    Attributes:
        times: 0, and the times of the deaths.
        steps: Each curve at those times. A corrected curve may rise a little.
    """

    def __init__(self, adjustment: Adjustment) -> None:
        self.adjustment = adjustment
        self.times = np.append(0.0, np.union1d(*(rows.event_times for rows in adjustment.followed)))
        whole = adjustment.tally()
        self._whole_length = len(whole.times)
        self._slots = np.searchsorted(whole.times, self.times[1:], "right") - 1
        self._tally = Tally(*(values[self._slots] for values in whole))
        self._curves = StepCurves(self._tally, np)
        self.steps: ByArm[Floats] = ByArm(*self._curves.heights.T)

    def read(self, functions: Sequence[CurveFunction], at: Floats) -> list[WithErrors]:
        """Return each function at these times, which have a column for each arm."""
        estimates = [np.asarray(function(self._curves, at)) @ _CONTRASTS.T for function in functions]
        return list(map(WithErrors, estimates, self._standard_errors(functions, at)))

    @property
    @abc.abstractmethod
    def df(self) -> float:
        """The degrees of freedom of the standard errors."""

    @abc.abstractmethod
    def _standard_errors(self, functions: Sequence[CurveFunction], at: Floats) -> list[Floats]: ...


def arm_curves(adjustment: Adjustment) -> ArmCurves:
    """Return the adjusted curves, with the kind of standard error that the adjustment has."""
    return SandwichCurves(adjustment) if adjustment.interval == "sandwich" else _BootstrapCurves(adjustment)


@record
class _Readings:
    """Reading r is `functions[which[r]]` at the times `at[r]`."""

    at: AnyArray
    which: AnyArray
    functions: Shared[tuple[CurveFunction, ...]]
    tally: Shared[Tally]


def _slopes_of_readings(data: _Readings, w: Array) -> Array:
    """Return the slopes in the deaths and in the numbers at risk, as (readings, 2, times, arms)."""

    def of_both_arms(sums: Array) -> Array:
        curves = StepCurves(Tally(data.tally.times, *sums), jnp)
        figures = data.functions[0](curves, data.at)
        for number, function in enumerate(data.functions[1:], 1):
            figures = jnp.where(data.which[:, None] == number, function(curves, data.at), figures)
        # An arm's figure moves with its own column of the tally alone, so one reverse pass serves both.
        return jnp.sum(figures, axis=1)

    slopes: Array = jax.jacrev(of_both_arms)(jnp.stack([data.tally.deaths, data.tally.at_risk]))
    return slopes


class SandwichCurves(ArmCurves):
    """Curves whose standard errors come from each patient's influence on the tally."""

    @property
    def df(self) -> float:
        return self.adjustment.df

    def slopes(self, functions: Sequence[CurveFunction], at: Floats) -> Floats:
        """Return the slopes of a few readings, of which each has its own function, for `Adjustment.influence`.

        They are in the order of the readings, and within each by arm.
        """
        # The usual two are always in the program, so that one program serves whichever of them are read.
        compiled = tuple(dict.fromkeys([height, area, *functions]))
        data = _Readings(
            at=np.resize(at, (_READINGS_AT_ONCE, 2)),
            which=np.resize([compiled.index(function) for function in functions], _READINGS_AT_ONCE),
            functions=compiled,
            tally=padded_tally(self._tally),
        )
        found = eq.evaluate(_slopes_of_readings, data, device=one_device(self.adjustment.follow_up.device))
        count = len(at)
        # The axes are the readings, the figure's arm, the deaths or numbers at risk, the times, and the tally's arm.
        slopes = np.zeros((count, 2, 2, self._whole_length, 2))
        for arm in (CONTROL, EXPERIMENTAL):
            in_own_arm = slopes[:, arm, :, :, arm]  # This is a view, so it fills `slopes`.
            in_own_arm[..., self._slots] = found[:count, :, : len(self._slots), arm]
        return slopes.reshape(2 * count, 2, self._whole_length, 2)

    def _standard_errors(self, functions: Sequence[CurveFunction], at: Floats) -> list[Floats]:
        # All the functions' readings share batches, since each batch may cost a pass through the method's program.
        by_reading = [function for function in functions for _ in at]
        times = np.tile(at, (len(functions), 1))
        variances = []
        for first in range(0, len(times), _READINGS_AT_ONCE):
            batch = slice(first, first + _READINGS_AT_ONCE)
            count = len(times[batch])
            covariance = self.adjustment.covariance(self.slopes(by_reading[batch], times[batch]))
            by_reading_and_arm = covariance.reshape(count, 2, count, 2)
            variances.append(np.einsum("ca,rarb,cb->rc", _CONTRASTS, by_reading_and_arm, _CONTRASTS))
        return np.split(np.sqrt(np.concatenate(variances).clip(0)), len(functions))


class _BootstrapCurves(ArmCurves):
    """Curves whose standard errors are the spread of the replicates. Without any, they are NaN."""

    def __init__(self, adjustment: Adjustment) -> None:
        super().__init__(adjustment)
        tallies = adjustment.replicates() if adjustment.draws else []
        self._replicates = [ContinuedCurves(tally) for tally in tallies if tally is not None]
        if tallies:
            warn_of_failures(len(tallies) - len(self._replicates), len(tallies), "survival curve")

    @property
    def df(self) -> float:
        return len(self._replicates) - 1 if self._replicates else np.inf

    def _standard_errors(self, functions: Sequence[CurveFunction], at: Floats) -> list[Floats]:
        return [self._spread_of(function, at) for function in functions]

    def _spread_of(self, function: CurveFunction, at: Floats) -> Floats:
        if not self._replicates:
            return np.full((len(at), len(_CONTRASTS)), np.nan)
        drawn = np.array([function(curves, at) for curves in self._replicates])
        return np.asarray(np.std(drawn @ _CONTRASTS.T, axis=0, ddof=1))
