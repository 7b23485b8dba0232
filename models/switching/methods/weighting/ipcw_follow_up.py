"""Adjusted follow-up of IPCW on the additive scale: the rows before the switch, with weights that have no numerator."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import Array, Floats, Ints
from ....data.arms import ByArm
from ....messages import PositivityWarning, warn
from ....sentences import Sentence, Time
from ....survival.rows import Rows
from ....survival.tally import Tally
from ...core.adjustment import AlongSlopes, Differentiated, along_slopes, unless_it_fails, unpadded
from ...core.bootstrap import BootstrapScheme, bootstrap_scheme
from .ipcw_data import IpcwRows
from .ipcw_equation import IpcwData, Weighting, switch_weights
from .ipcw_weights import LARGE_WEIGHT, FittedWeights, log_limits


def _weighting(data: IpcwData, w: Array) -> Weighting:
    return switch_weights(data, w[data.patient], jnp.zeros(data.models.columns.shape))[1]


def _tally(data: IpcwData, w: Array) -> Tally:
    sets, w = dataclasses.replace(data.rows.sets, event=data.death), w[data.patient]
    W = switch_weights(data, w, jnp.zeros(data.models.columns.shape))[0]
    in_control = data.outcome[:, 1]
    by_arm = w[:, None] * jnp.stack([in_control, 1 - in_control], axis=1)
    return Tally(times=sets.times, deaths=sets.at_events(by_arm, W), at_risk=sets.at_risk(by_arm, W))


class IpcwFollowUp(Differentiated):
    """`arms` are those with switches. `truncate` applies to the quantiles of its own weights."""

    def __init__(self, rows: IpcwRows, data: IpcwData, root: eq.Root, arms: list[str], truncate: float | None) -> None:
        follow_up, switch = rows.follow_up, rows.follow_up.switches[:, 0]
        whole = Rows(None, np.minimum(follow_up.time, switch), follow_up.event & np.isinf(switch), None, None)
        super().__init__(follow_up, ByArm(*map(whole.subset, follow_up.arms)))
        models = data.models._replace(sign=np.maximum(data.models.sign, 0.0))
        self._fitted = dataclasses.replace(data, models=models._replace(known=root))
        weighting = eq.evaluate(_weighting, self._fitted, pad=True, device=follow_up.device)
        if truncate:
            self._fitted = dataclasses.replace(self._fitted, log_limits=log_limits(rows, arms, truncate, weighting))
        self._arms, self._weights = arms, FittedWeights(rows, weighting, self._fitted.log_limits)
        self._unfitted, self._times = dataclasses.replace(self._fitted, models=models), len(rows.grid)
        self._tally = self.linearised_tally(self._times)

    @property
    def slots(self) -> int:
        return len(self._fitted.rows.clock)

    def tally(self) -> Tally:
        return self._tally

    def linearised(self, slopes: Floats) -> eq.Estimates:
        data = AlongSlopes(own=self._fitted, tallied=_tally, slopes=slopes)
        return eq.statistic(along_slopes, data, pad=True, has_aux=True, **self.follow_up.sampling)

    def drawing(self) -> BootstrapScheme:
        return bootstrap_scheme(~self.follow_up.control, None)

    def replicate(self, number: int, counts: Ints) -> Tally | None:
        def refit() -> Tally:
            tally = eq.evaluate(_tally, self._unfitted, weights=counts * 1.0, pad=True, device=self.follow_up.device)
            return unpadded(tally, self._times)

        return unless_it_fails(refit)

    def warn_of_weights(self, time: float) -> None:
        for arm in self._arms:
            if (largest := self._weights.largest(arm, time)) > LARGE_WEIGHT:
                cause = Sentence(
                    "The weights of the {} arm's curve, which have no numerator, reach {:.3g} by {}. A few who did "
                    "not switch stand in for many who did.",
                    arm,
                    largest,
                    Time(min(time, getattr(self.ends, arm))),
                )
                remedy = Sentence("Show the curve beside one with {option.truncate}.")
                warn(cause, PositivityWarning, subject="survival curve", remedy=remedy)

    def why_it_ends(self, arm: str) -> str:
        is_early = getattr(self.ends, arm) < self.follow_up.time[getattr(self.follow_up.arms, arm)].max()
        return "Follow-up ends at the switch." if is_early else ""
