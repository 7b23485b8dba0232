"""The adjusted follow-up of IPCW on the additive scale, from which its curves are made."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import Array, Floats, Ints
from .....messages import PositivityWarning, warn
from .....sentences import Sentence, Time
from .....survival.tally import Tally
from ....core.adjustment import AlongSlopes, along_slopes, unless_it_fails, unpadded
from ....core.bootstrap import BootstrapScheme, bootstrap_scheme
from ..ends_at_switch import EndsAtSwitch
from ..weight_checks import LARGE_WEIGHT
from .ipcw_equation import IpcwData, IpcwWeighting, switch_weights
from .ipcw_rows import IpcwRows
from .ipcw_weights import IpcwWeights, truncation_limits


def _weighting(data: IpcwData, w: Array) -> IpcwWeighting:
    """Return the models for the switch, with their log weights."""
    _, weighting = switch_weights(data, w[data.patient], guesses=jnp.zeros(data.models.columns.shape))
    return weighting


def _tally(data: IpcwData, w: Array) -> Tally:
    """Return each arm's weighted deaths and numbers at risk."""
    sets = data.sets_of_deaths()
    w = w[data.patient]
    W, _ = switch_weights(data, w, guesses=jnp.zeros(data.models.columns.shape))
    in_control = data.outcome[:, 1]
    by_arm = w[:, None] * jnp.stack([in_control, 1 - in_control], axis=1)
    return Tally(times=sets.times, deaths=sets.at_events(by_arm, W), at_risk=sets.at_risk(by_arm, W))


class IpcwFollowUp(EndsAtSwitch):
    """The adjusted follow-up of IPCW on the additive scale.

    Args:
        rows: The follow-up, censored at the switch.
        data: The data of the fit.
        root: The fitted coefficients of the models for the switch.
        arms: The arms with switches.
        truncate: As for `ipcw`, but the quantiles are those of the weights without a numerator.
    """

    def __init__(self, rows: IpcwRows, data: IpcwData, root: eq.Root, arms: list[str], truncate: float | None) -> None:
        super().__init__(rows.follow_up)
        denominators = data.models._replace(sign=np.maximum(data.models.sign, 0.0))
        fitted = dataclasses.replace(data, models=denominators._replace(known=root))
        weighting = eq.evaluate(_weighting, fitted, pad=True, device=self.follow_up.device)
        if truncate:
            fitted = dataclasses.replace(fitted, log_limits=truncation_limits(rows, arms, truncate, weighting))
        self._fitted = fitted
        self._unfitted = dataclasses.replace(fitted, models=denominators)
        self._arms = arms
        self._weights = IpcwWeights(rows, weighting, fitted.log_limits)
        self._times = len(rows.grid)
        self._tally = self.linearised_tally(self._times)

    @property
    def slots(self) -> int:
        return len(self._fitted.rows.clock)

    def tally(self) -> Tally:
        return self._tally

    def linearised(self, slopes: Floats) -> eq.Estimates:
        data = AlongSlopes(own=self._fitted, tallied=_tally, slopes=slopes)
        return eq.statistic(along_slopes, data, pad=True, has_aux=True, **self.follow_up.sampling)

    def bootstrap_scheme(self) -> BootstrapScheme:
        return bootstrap_scheme(~self.follow_up.control, None)

    def replicate(self, number: int | None, counts: Ints) -> Tally | None:
        def refit() -> Tally:
            weights = counts.astype(float)
            tally = eq.evaluate(_tally, self._unfitted, weights=weights, pad=True, device=self.follow_up.device)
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
