"""Adjusted follow-up of the weighting methods: the rows before the switch, with weights that have no numerator.

A curve adjusts for no covariates, so those in a numerator would stay confounders in it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import AnyArray, Array, Floats, Ints, Shared, record
from ...data.arms import ARMS, ByArm
from ...messages import collected
from ...survival import layout
from ...survival.rows import Rows
from ...survival.tally import Spans, Tally, by_span, laid_out, spans_of, tally_of
from ..adjustment import Adjustment, Summarising, Summary, summary_of_tally
from ..drawing import Drawing
from ..ratios.setting import Setting
from .ratio_data import OutcomeRows
from .weighted_cox import WeightedData, weights_of

_UNWEIGHTED = -1


class Cells(NamedTuple):
    """Rows within which a weight stays the same."""

    patient: Ints
    rows: Rows
    cell: Ints  # each one's place among the flattened log weights, or −1 for a weight of 1

    def weights(self, log_weights: AnyArray) -> Floats:
        return np.exp(np.append(log_weights, 0.0))[self.cell]

    def subset(self, keep: Any) -> "Cells":
        return Cells(self.patient[keep], self.rows.subset(keep), self.cell[keep])


def by_period(outcome: OutcomeRows) -> Cells:
    periods = outcome.periods
    rows = Rows(periods.start, periods.stop, outcome.dies, None, None)
    return Cells(patient=periods.patient, rows=rows, cell=np.arange(len(periods.patient)))


def cut_at_deaths(setting: Setting, outcome: OutcomeRows) -> Cells:
    """A row for each time of death that a patient sees, and one from the last of them to the patient's own end."""
    times, end = np.asarray(outcome.exposed.times), np.minimum(setting.time, setting.switch)
    seen = np.searchsorted(times, end, "right")
    counts = seen + ((seen == 0) | (times[seen - 1] < end))
    patient = np.repeat(np.arange(setting.n), counts)
    slot = np.arange(len(patient)) - np.repeat(np.cumsum(counts) - counts, counts)
    start = np.append(-1e-300, times)[slot]
    stop = np.minimum(np.append(times, np.inf)[slot], end[patient])
    dies = (stop == end[patient]) & (setting.event & ~setting.switched)[patient]
    cell = np.where(seen[patient] > 0, patient * len(times) + np.minimum(slot, seen[patient] - 1), _UNWEIGHTED)
    return Cells(patient=patient, rows=Rows(start, stop, dies, None, None), cell=cell)


@record
class ReweightedData:
    weighted: WeightedData
    spans: Shared[Spans]
    patient: Shared[AnyArray]  # of each span
    cell: Shared[AnyArray]


def _tally(data: ReweightedData, w: Array) -> Tally:
    log_weights = jnp.append(weights_of(data.weighted, w).without_numerator, 0.0)[data.cell]
    counts = w[data.patient] * (data.spans.last > 0)
    # The weight of a patient who does not count is not bounded by the fit.
    return tally_of(data.spans, counts * jnp.exp(jnp.where(counts > 0, log_weights, 0.0)))


class Reweighted(Adjustment):
    """`cells` end at the switch, and `log_weights` are those without a numerator."""

    def __init__(self, setting: Setting, weighted: WeightedData, cells: Cells, log_weights: AnyArray) -> None:
        dies = np.bincount(cells.patient, cells.rows.event, setting.n) > 0
        rows = Rows(None, np.minimum(setting.time, setting.switch), dies, None, None)
        super().__init__(setting.follow_up, ByArm(*(rows.subset(setting.in_arm(arm)) for arm in ARMS)))
        spans = spans_of(cells.rows, setting.experimental[cells.patient])
        self._setting, self._times, self.cells = setting, np.asarray(spans.times), log_weights.size
        # A small trial gets room for a row in every cell, so that similar trials share compiled code.
        room = log_weights.size + setting.n * (log_weights.ndim - 1) if layout.is_small(log_weights.size, 1) else 0
        spans = laid_out(spans, room, 0)
        patient, cell = by_span(spans, cells.patient), by_span(spans, cells.cell)
        self._data = ReweightedData(weighted=weighted, spans=spans, patient=patient, cell=cell)
        self._tally = tally_of(spans, np.exp(np.append(log_weights, 0.0))[cell], np)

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
        except eq.EqsolveError:
            return None
        return tally if np.isfinite(tally.at_risk).all() else None

    def why_it_ends(self, arm: str) -> str:
        is_early = getattr(self.ends, arm) < self._setting.time[self._setting.in_arm(arm)].max()
        return "Follow-up ends at the switch." if is_early else ""
