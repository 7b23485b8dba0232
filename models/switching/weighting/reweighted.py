"""Adjusted follow-up of the weighting methods: the rows before the switch, with weights that have no numerator.

A curve adjusts for no covariates, so those in a numerator would stay confounders in it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array, Flags, Floats, Ints, Shared, record
from ...data.arms import ARMS, ByArm
from ...messages import collected
from ...survival import layout
from ...survival.rows import Rows
from ...survival.tally import Spans, Tally, by_span, laid_out, spans_of, tally_of
from ..adjustment import Adjustment, Summarising, Summary, summary_of_tally
from ..drawing import Drawing
from ..ratios.setting import Setting
from .log_weights import ByRow, Weights, weights_of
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
    in_arm, blocks = jnp.stack([~experimental, experimental], axis=1) * counts[:, None], data.placing.blocks()

    def of_block(unit: Array, real: Array) -> tuple[Array, Array]:
        weights = jnp.where(counts[unit, None] > 0, fitted.of_block(data, unit).without_numerator, 0.0)
        seen = jnp.sum(data.placing.rows_of(unit) >= 0, axis=1, keepdims=True)
        last = jnp.sum(weights * (jnp.arange(weights.shape[1]) == seen - 1), axis=1)
        return weights.T @ (real[:, None] * in_arm[unit]), jnp.where(seen[:, 0] > 0, last, 1.0)

    at_risk, last = blocks.summed_and_stacked(of_block)
    return jnp.concatenate([at_risk.ravel(), counts * last])


def _tally(data: ReweightedData, w: Array) -> Tally:
    return tally_of(data.spans, jnp.where(data.spans.last > 0, _summed_weights(data.weighted, w)[data.source], 0.0))


class Reweighted(Adjustment):
    """Each of the `rows` has the weight that stands at its `source` among `_summed_weights`."""

    replicate_runs_programs = True

    def __init__(self, setting: Setting, weighted: WeightedData, rows: Rows, experimental: Flags, source: Ints) -> None:
        whole = Rows(None, np.minimum(setting.time, setting.switch), setting.event & ~setting.switched, None, None)
        super().__init__(setting.follow_up, ByArm(*(whole.subset(setting.in_arm(arm)) for arm in ARMS)))
        spans = spans_of(rows, experimental)
        self._setting, self._times = setting, np.asarray(spans.times)
        self.cells = len(weighted.owner) * len(weighted.placing.times)
        # A small trial gets room for every row, so that its methods share compiled code.
        spans = laid_out(spans, len(weighted.patient) * layout.is_small(self.cells, 1), 0)
        self._data = ReweightedData(weighted=weighted, spans=spans, source=by_span(spans, source))
        self._tally = tally_of(spans, by_span(spans, np.asarray(rows.weights)), np)

    @classmethod
    def by_period(cls, setting: Setting, weighted: WeightedData, outcome: OutcomeRows, fitted: Weights) -> "Reweighted":
        assert isinstance(fitted.source, ByRow)
        periods, kept = outcome.periods, np.flatnonzero(~outcome.periods.after)
        weights = np.exp(fitted.source.log_weights.without_numerator[kept])
        rows = Rows(periods.start[kept], periods.stop[kept], outcome.dies[kept], None, weights)
        return cls(setting, weighted, rows, setting.experimental[periods.patient[kept]], kept)

    @classmethod
    def by_death(cls, setting: Setting, weighted: WeightedData, found: ByDeath) -> "Reweighted":
        """An arm's patients make one row from each death to the next. Each has a row of its own after its last."""
        edges, arm = np.append(-1.0, found.deaths), np.tile([False, True], len(found.deaths))
        rows = Rows(
            start=np.append(np.repeat(edges[:-1], 2), edges[found.seen]),
            stop=np.append(np.repeat(edges[1:], 2), found.end),
            event=np.append(np.zeros(len(arm), bool), found.brief.rows.event),
            cluster=None,
            weights=np.append(found.at_risk, found.last.without_numerator),
        )
        source = np.append(np.arange(len(arm)), 2 * len(weighted.placing.times) + np.arange(setting.n))
        return cls(setting, weighted, rows, np.append(arm, setting.experimental), source)

    @property
    def times(self) -> Floats:
        return self._times

    def tally(self) -> Tally:
        return self._tally

    def statistic(self, summary: Summary, arguments: Any) -> eq.Estimates:
        data = Summarising(own=self._data, tallied=_tally, summary=summary, arguments=arguments)
        return eq.statistic(summary_of_tally, data, pad=True, has_aux=True, **self.follow_up.sampling)

    def drawing(self) -> Drawing:
        return self._setting.drawing

    def replicate(self, number: int, counts: Ints) -> Tally | None:
        try:
            with collected([], show=False):
                tally: Tally = eq.evaluate(
                    _tally, self._data, weights=counts * 1.0, pad=True, device=self._setting.device
                )
        except eq.OutOfMemoryError:
            raise
        except eq.EqsolveError:
            return None
        return tally if np.isfinite(tally.at_risk).all() else None

    def why_it_ends(self, arm: str) -> str:
        is_early = getattr(self.ends, arm) < self._setting.time[self._setting.in_arm(arm)].max()
        return "Follow-up ends at the switch." if is_early else ""
