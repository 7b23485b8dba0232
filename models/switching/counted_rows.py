"""Adjusted follow-up that is just some of the trial's own rows: the arms as randomised, and the simple analyses."""

from typing import Any

import numpy as np

import eqsolve as eq

from ..arrays import AnyArray, Array, Flags, Floats, Ints, Shared, record
from ..data.arms import ByArm
from ..survival.rows import Rows
from ..survival.tally import Spans, Tally, by_span, laid_out, spans_of, tally_of
from .adjustment import Adjustment, Summarising, Summary, summary_of_tally
from .drawing import Drawing, drawing
from .follow_up import FollowUp


@record
class RowData:
    control: AnyArray  # by patient, since they are the engine's units
    spans: Shared[Spans]
    patient: Shared[AnyArray]  # of each row


def _tally(data: RowData, w: Array) -> Tally:
    return tally_of(data.spans, w[data.patient])


class CountedRows(Adjustment):
    """Each row has its patient's number as its `cluster`, and counts for the group that `treated` says."""

    def __init__(self, follow_up: FollowUp, rows: Rows, treated: Flags, stratum: Ints | None = None) -> None:
        assert rows.cluster is not None
        counted = rows.counted
        rows, treated = rows.subset(counted), treated[counted]
        super().__init__(follow_up, ByArm(rows.subset(~treated), rows.subset(treated)))
        self._rows, self._treated, self._stratum = rows, treated, stratum
        self._row_data: RowData | None = None

    @classmethod
    def as_randomised(cls, follow_up: FollowUp) -> "CountedRows":
        everyone = np.arange(len(follow_up.time))
        return cls(follow_up, Rows(None, follow_up.time, follow_up.event, everyone, None), ~follow_up.control)

    @property
    def times(self) -> Floats:
        return np.asarray(spans_of(self._rows, self._treated).times)

    def tally(self) -> Tally:
        return self.replicate(0, np.ones(len(self.follow_up.time), int))

    def drawing(self) -> Drawing:
        return drawing(~self.follow_up.control, self._stratum)

    def replicate(self, number: int, counts: Ints) -> Tally:
        data = self._data()
        return tally_of(data.spans, counts[data.patient] * 1.0, np)

    def statistic(self, summary: Summary, arguments: Any) -> eq.Estimates:
        self.follow_up.require_one_process("Kaplan and Meier's estimate")
        data = Summarising(own=self._data(), tallied=_tally, summary=summary, arguments=arguments)
        return eq.statistic(summary_of_tally, data, pad=True, has_aux=True, **self.follow_up.sampling)

    def _data(self) -> RowData:
        """A trial's simple analyses get one shape, and so share compiled code."""
        if self._row_data is None:
            trial = self.follow_up.trial
            switches = trial.switches[np.isfinite(trial.switches)]
            slots = len(np.unique(trial.time)) + 2 * len(np.unique(switches)) + 1
            spans = laid_out(spans_of(self._rows, self._treated), trial.n + len(switches), slots)
            patient = by_span(spans, np.asarray(self._rows.cluster))
            self._row_data = RowData(control=self.follow_up.control, spans=spans, patient=patient)
        return self._row_data
