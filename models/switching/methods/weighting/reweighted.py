"""Adjusted follow-up of the weighting methods: the rows before the switch, with weights that have no numerator.

A curve adjusts for no covariates, so those in a numerator would stay confounders in it.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array, Flags, Floats, Ints, Shared, record
from ....data.arms import ARMS, ByArm
from ....survival.risk_sets import layout
from ....survival.rows import Rows
from ....survival.tally import Spans, Tally, by_span, contributions, padded_spans, spans_of, tally_of
from ...core.adjustment import AlongSlopes, Differentiated, along_slopes, unless_it_fails, unpadded
from ...core.bootstrap import BootstrapScheme
from ...core.setting import Setting
from .by_death_influence import ByDeathInfluence
from .log_weights import ByRow, Weights, weights_of, with_fitted_models
from .ratio_data import OutcomeRows
from .weighted_data import WeightedData
from .weighted_rows import ByDeath


@record
class ReweightedData:
    weighted: WeightedData
    spans: Shared[Spans]
    source: Shared[AnyArray]  # each span's place among `_summed_weights`


def _summed_weights(data: WeightedData, w: Array) -> Array:
    """Times the case weights: those of the periods; or each arm's sum at each death, and then each patient's last."""
    fitted = weights_of(data, w)
    if isinstance(fitted.source, ByRow):
        counts = w[data.patient] * data.before_switch
        # The weight of a patient who does not count is not bounded by the fit.
        return counts * jnp.exp(jnp.where(counts > 0, fitted.source.log_weights.without_numerator, 0.0))
    counts, experimental = w[data.owner], data.experimental[data.owner]
    in_arm, blocks = jnp.stack([~experimental, experimental], axis=1) * counts[:, None], data.rows_by_time.blocks()

    def of_block(unit: Array, real: Array) -> tuple[Array, Array]:
        weights = jnp.where(counts[unit, None] > 0, fitted.of_block(data, unit).without_numerator, 0.0)
        seen = jnp.sum(data.rows_by_time.rows_of(unit) >= 0, axis=1, keepdims=True)
        last = jnp.sum(weights * (jnp.arange(weights.shape[1]) == seen - 1), axis=1)
        return weights.T @ (real[:, None] * in_arm[unit]), jnp.where(seen[:, 0] > 0, last, 1.0)

    at_risk, last = blocks.summed_and_stacked(of_block)
    return jnp.concatenate([at_risk.ravel(), counts * last])


def _tally(data: ReweightedData, w: Array) -> Tally:
    return tally_of(data.spans, jnp.where(data.spans.last > 0, _summed_weights(data.weighted, w)[data.source], 0.0))


class Reweighted(Differentiated):
    """Each of the `rows` has the weight that stands at its `source` among `_summed_weights`."""

    _kept: ByDeathInfluence | None = None

    def __init__(
        self, setting: Setting, weighted: WeightedData, fitted: Weights, rows: Rows, experimental: Flags, source: Ints
    ) -> None:
        whole = Rows(None, np.minimum(setting.time, setting.switch), setting.event & ~setting.switched, None, None)
        super().__init__(setting.follow_up, ByArm(*(whole.subset(setting.in_arm(arm)) for arm in ARMS)))
        self._setting, self._spans = setting, spans_of(rows, experimental)
        self._tally = tally_of(self._spans, np.asarray(rows.weights), np)
        # A small trial gets room for every row, so that its methods share compiled code.
        is_small = layout.is_small(len(weighted.owner), len(weighted.rows_by_time.times))
        patients = setting.least_lengths.patients  # each has a last row, and a death that starts one for each arm
        spans = padded_spans(self._spans, max(len(weighted.patient) * is_small, 3 * patients), 2 * patients)
        self._data = ReweightedData(weighted=weighted, spans=spans, source=by_span(spans, source))
        self._fitted = dataclasses.replace(self._data, weighted=with_fitted_models(weighted, fitted))

    @classmethod
    def by_period(cls, setting: Setting, weighted: WeightedData, outcome: OutcomeRows, fitted: Weights) -> "Reweighted":
        assert isinstance(fitted.source, ByRow)
        periods, kept = outcome.periods, np.flatnonzero(~outcome.periods.after)
        weights = np.exp(fitted.source.log_weights.without_numerator[kept])
        rows = Rows(periods.start[kept], periods.stop[kept], outcome.dies[kept], None, weights)
        return cls(setting, weighted, fitted, rows, setting.experimental[periods.patient[kept]], kept)

    @classmethod
    def by_death(cls, setting: Setting, weighted: WeightedData, fitted: Weights, found: ByDeath) -> "Reweighted":
        """An arm's patients make one row from each death to the next. Each has a row of its own after its last."""
        edges, arm = np.append(-1.0, found.deaths), np.tile([False, True], len(found.deaths))
        rows = Rows(
            start=np.append(np.repeat(edges[:-1], 2), edges[found.seen]),
            stop=np.append(np.repeat(edges[1:], 2), found.end),
            event=np.append(np.zeros(len(arm), bool), found.brief.rows.event),
            cluster=None,
            weights=np.append(found.at_risk, found.last.without_numerator),
        )
        source = np.append(np.arange(len(arm)), 2 * len(weighted.rows_by_time.times) + np.arange(setting.n))
        adjustment = cls(setting, weighted, fitted, rows, np.append(arm, setting.experimental), source)
        kept = ByDeathInfluence(setting, with_fitted_models(weighted, fitted), found)
        adjustment._kept = kept if kept.can_be_kept else None
        return adjustment

    def tally(self) -> Tally:
        return self._tally

    def influence(self, slopes: Floats) -> Floats:
        if self._kept is None:
            return super().influence(slopes)
        return self._kept.along(contributions(self._spans, slopes)[self._kept.span])

    @property
    def slots(self) -> int:
        return len(self._data.spans.times)

    def linearised(self, slopes: Floats) -> eq.Estimates:
        data = AlongSlopes(own=self._fitted, tallied=_tally, slopes=slopes)
        return eq.statistic(along_slopes, data, pad=True, has_aux=True, **self.follow_up.sampling)

    def drawing(self) -> BootstrapScheme:
        return self._setting.drawing

    def replicate(self, number: int, counts: Ints) -> Tally | None:
        def refit() -> Tally:
            tally = eq.evaluate(_tally, self._data, weights=counts * 1.0, pad=True, device=self._setting.device)
            return unpadded(tally, len(self._tally.times))

        return unless_it_fails(refit)

    def why_it_ends(self, arm: str) -> str:
        is_early = getattr(self.ends, arm) < self._setting.time[self._setting.in_arm(arm)].max()
        return "Follow-up ends at the switch." if is_early else ""
