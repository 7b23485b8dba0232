"""The adjusted follow-up of a weighted hazard ratio, from which its curves are made."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import AnyArray, Array, Flags, Floats, Ints, Shared, record
from .....data.arms import ARMS
from .....survival.risk_sets import layout
from .....survival.rows import Rows
from .....survival.tally import Spans, Tally, by_span, contributions, padded_spans, spans_of, tally_of
from ....core.adjustment import AlongSlopes, along_slopes, unless_it_fails, unpadded
from ....core.bootstrap import BootstrapScheme
from ....core.setting import Setting
from ..ends_at_switch import EndsAtSwitch
from .by_death_influence import ByDeathInfluence
from .ratio_data import OutcomeRows, RatioData
from .ratio_weights import LogisticLogWeights, RatioWeights, fit_weights, with_fitted_models
from .weighted_rows import RowsByDeath


@record
class RatioTallyData:
    """The data from which an equation makes the tally.

    Attributes:
        weighted: The data of the hazard ratio.
        spans: The adjusted rows on the tally's times, padded with spans whose `last` is 0.
        source: The position of each span's weight among `_summed_weights`.
    """

    weighted: RatioData
    spans: Shared[Spans]
    source: Shared[AnyArray]


def _summed_weights(data: RatioData, w: Array) -> Array:
    """Return the weights of the spans, times the case weights.

    Under the logistic models there is one for each period. Otherwise there is each arm's sum at each death, and then
    each patient's last weight.
    """
    fitted = fit_weights(data, w)
    if isinstance(fitted.log_weights, LogisticLogWeights):
        counts = w[data.patient] * data.before_switch
        # The weight of a patient who does not count is not bounded by the fit.
        return counts * jnp.exp(jnp.where(counts > 0, fitted.log_weights.by_row.without_numerator, 0.0))
    counts = w[data.owner]
    experimental = data.experimental[data.owner]
    counts_by_arm = jnp.stack([~experimental, experimental], axis=1) * counts[:, None]

    def of_block(unit: Array, counted: Array) -> tuple[Array, Array]:
        weights = jnp.where(counts[unit, None] > 0, fitted.of_block(data, unit).without_numerator, 0.0)
        seen = jnp.sum(data.rows_by_time.rows_of(unit) >= 0, axis=1, keepdims=True)
        last = jnp.sum(weights * (jnp.arange(weights.shape[1]) == seen - 1), axis=1)
        return weights.T @ (counted[:, None] * counts_by_arm[unit]), jnp.where(seen[:, 0] > 0, last, 1.0)

    at_risk, last = data.rows_by_time.blocks().summed_and_stacked(of_block)
    return jnp.concatenate([at_risk.ravel(), counts * last])


def _tally(data: RatioTallyData, w: Array) -> Tally:
    """Return each arm's weighted deaths and numbers at risk."""
    return tally_of(data.spans, jnp.where(data.spans.last > 0, _summed_weights(data.weighted, w)[data.source], 0.0))


class RatioFollowUp(EndsAtSwitch):
    """The adjusted follow-up of a weighted hazard ratio. Make it with `by_period` or `by_death`.

    Args:
        setting: The patients analysed.
        data: The data of the hazard ratio.
        fitted: Its fitted weights.
        rows: The adjusted rows, with their weights.
        experimental: Whether each of those is of the experimental arm.
        source: The position of each one's weight among `_summed_weights`.
    """

    _kept_influence: ByDeathInfluence | None = None

    def __init__(
        self, setting: Setting, data: RatioData, fitted: RatioWeights, rows: Rows, experimental: Flags, source: Ints
    ) -> None:
        super().__init__(setting.follow_up)
        self._setting = setting
        self._spans = spans_of(rows, experimental)
        self._tally = tally_of(self._spans, np.asarray(rows.weights), np)
        # Each patient has a last span, and may have a death that starts one in each arm.
        patients = setting.least_lengths.patients
        least_spans = (1 + len(ARMS)) * patients
        if layout.is_small(len(data.owner), len(data.rows_by_time.times)):
            # With a span for every row, a small trial's methods share compiled code.
            least_spans = max(len(data.patient), least_spans)
        spans = padded_spans(self._spans, rows=least_spans, slots=2 * patients)
        self._unfitted = RatioTallyData(weighted=data, spans=spans, source=by_span(spans, source))
        self._fitted = dataclasses.replace(self._unfitted, weighted=with_fitted_models(data, fitted))

    @classmethod
    def by_period(
        cls, setting: Setting, data: RatioData, fitted: RatioWeights, outcome: OutcomeRows
    ) -> "RatioFollowUp":
        """Return the periods before the switch, each with its own weight."""
        assert isinstance(fitted.log_weights, LogisticLogWeights)
        periods = outcome.periods
        kept = np.flatnonzero(~periods.after)
        rows = Rows(
            start=periods.start[kept],
            stop=periods.stop[kept],
            event=outcome.dies[kept],
            cluster=None,
            weights=np.exp(fitted.log_weights.by_row.without_numerator[kept]),
        )
        return cls(setting, data, fitted, rows, setting.experimental[periods.patient[kept]], source=kept)

    @classmethod
    def by_death(
        cls, setting: Setting, data: RatioData, fitted: RatioWeights, weighted: RowsByDeath
    ) -> "RatioFollowUp":
        """Return one row for each arm from each death to the next, and one for each patient after the last seen."""
        edges = np.append(-1.0, weighted.deaths)  # The first rows start before 0, so as to hold that instant.
        experimental = np.tile([False, True], len(weighted.deaths))
        rows = Rows(
            start=np.append(np.repeat(edges[:-1], len(ARMS)), edges[weighted.seen]),
            stop=np.append(np.repeat(edges[1:], len(ARMS)), weighted.end),
            event=np.append(np.zeros(len(experimental), bool), weighted.brief.rows.event),
            cluster=None,
            weights=np.append(weighted.at_risk, weighted.last_without_numerator),
        )
        first_of_patients = len(ARMS) * len(data.rows_by_time.times)
        source = np.append(np.arange(len(experimental)), first_of_patients + np.arange(setting.n))
        adjustment = cls(setting, data, fitted, rows, np.append(experimental, setting.experimental), source)
        influence = ByDeathInfluence(setting, with_fitted_models(data, fitted), weighted)
        if influence.can_be_kept:
            adjustment._kept_influence = influence
        return adjustment

    def tally(self) -> Tally:
        return self._tally

    def influence(self, slopes: Floats) -> Floats:
        kept = self._kept_influence
        if kept is None:
            return super().influence(slopes)
        return kept.along(contributions(self._spans, slopes)[kept.span])

    @property
    def slots(self) -> int:
        return len(self._unfitted.spans.times)

    def linearised(self, slopes: Floats) -> eq.Estimates:
        data = AlongSlopes(own=self._fitted, tallied=_tally, slopes=slopes)
        return eq.statistic(along_slopes, data, pad=True, has_aux=True, **self.follow_up.sampling)

    def bootstrap_scheme(self) -> BootstrapScheme:
        return self._setting.bootstrap_scheme

    def replicate(self, number: int | None, counts: Ints) -> Tally | None:
        def refit() -> Tally:
            weights = counts.astype(float)
            tally = eq.evaluate(_tally, self._unfitted, weights=weights, pad=True, device=self._setting.device)
            return unpadded(tally, len(self._tally.times))

        return unless_it_fails(refit)
