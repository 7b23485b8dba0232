"""The follow-up of a weighting method, with its fitted weights, on the host."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import eqsolve as eq

from ....arrays import Flags, Floats, HostArray, Ints
from ....messages import Message
from ....sentences import Sentence
from ....survival.rows import Rows
from ...core.setting import Setting
from ...summaries.hazard_ratio.ratio_parts import Adjusted
from .log_weights import ByRow, Weights
from .ratio_data import OutcomeRows
from .weighted_data import Both, WeightedData

_CELLS_AT_ONCE = 500_000
_MOST_ROWS = 20_000_000
_BEFORE_ZERO = -1e-300  # follow-up holds the instant 0


class Moments(NamedTuple):
    """Of the weights of an arm's rows."""

    rows: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    def with_more(self, weights: Floats) -> "Moments":
        weights = weights[weights > 0]
        return Moments(
            rows=self.rows + len(weights),
            total=self.total + float(weights.sum()),
            squares=self.squares + float(weights @ weights),
            largest=max(self.largest, float(weights.max(initial=0.0))),
        )


class WeightedRows(abc.ABC):
    """`brief` has every death, and perhaps not every change of a weight."""

    brief: Adjusted

    @abc.abstractmethod
    def in_full(self) -> Adjusted:
        """With a new row wherever a weight changes."""

    @abc.abstractmethod
    def moments(self, arm: str) -> Moments:
        """Of those rows."""

    @abc.abstractmethod
    def at(self, times: Floats, arm: str) -> Iterator[Floats]:
        """For each time, the weights of the arm's patients who are at risk."""


class ByPeriod(WeightedRows):
    """The weights change from one period to the next."""

    def __init__(
        self, setting: Setting, outcome: OutcomeRows, kept: Flags, fitted: Weights, **further: HostArray
    ) -> None:
        assert isinstance(fitted.source, ByRow)
        periods, self._setting = outcome.periods, setting
        weights = np.exp(fitted.source.log_weights.as_asked[: len(kept)])
        rows = Rows(periods.start, periods.stop, outcome.dies, None, weights).subset(kept)
        patient = periods.patient[kept]
        self.brief = Adjusted(patient=patient, rows=rows, treated=setting.experimental[patient], further=further)

    def in_full(self) -> Adjusted:
        return self.brief

    def moments(self, arm: str) -> Moments:
        return Moments().with_more(np.asarray(self._of(arm).weights))

    def at(self, times: Floats, arm: str) -> Iterator[Floats]:
        rows = self._of(arm)
        assert rows.start is not None and rows.weights is not None
        return (rows.weights[(rows.start < time) & (time <= rows.stop)] for time in times)

    def _of(self, arm: str) -> Rows:
        return self.brief.rows.subset(self._setting.in_arm(arm)[self.brief.patient])


class ByDeath(WeightedRows):
    """The weights change at every death. From the last one that a patient sees, that weight holds to the end.

    Attributes:
        deaths: Their times.
        end: Each patient's, which a switch brings forward.
        seen: How many of the deaths each patient sees.
        last: Each patient's last weights, or 1.
        at_risk: For each death and arm, the sum of the weights without a numerator.
    """

    def __init__(self, setting: Setting, data: WeightedData, fitted: Weights) -> None:
        self._setting, self._data, self._fitted = setting, data, fitted
        self.deaths = np.asarray(data.rows_by_time.times)[np.isfinite(data.rows_by_time.times)]
        self.end = np.minimum(setting.time, setting.switch)
        self.seen = np.searchsorted(self.deaths, self.end, "right")
        self._goes_on = np.append(_BEFORE_ZERO, self.deaths)[self.seen] < self.end
        self.last, self.at_risk = Both(np.ones(setting.n), np.ones(setting.n)), np.zeros((len(self.deaths), 2))
        self._moments = [Moments(), Moments()]
        for patient, weights in self._blocks():
            self._note(patient, weights)
        rows = Rows(np.full(setting.n, _BEFORE_ZERO), self.end, setting.event & ~setting.switched, None, None)
        self.brief = Adjusted(patient=np.arange(setting.n), rows=rows, treated=setting.experimental, further={})

    def in_full(self) -> Adjusted:
        counts = self.seen + self._goes_on
        if counts.sum() > _MOST_ROWS:
            cause = f"The adjusted data set would have {counts.sum():,} rows, past the limit of {_MOST_ROWS:,}."
            raise eq.DataError(
                Message(cause, Sentence("It has one for each patient and time of death. Round the times."))
            )
        patient = np.repeat(np.arange(self._setting.n), counts)
        slot = np.arange(len(patient)) - np.repeat(np.cumsum(counts) - counts, counts)
        stop = np.minimum(np.append(self.deaths, np.inf)[slot], self.end[patient])
        dies = (stop == self.end[patient]) & self.brief.rows.event[patient]
        every = np.arange(len(self.deaths) + 1)
        weights = [self._until_the_end(own, both, every)[every < counts[own, None]] for own, both in self._blocks()]
        rows = Rows(np.append(_BEFORE_ZERO, self.deaths)[slot], stop, dies, None, np.concatenate(weights))
        return Adjusted(patient=patient, rows=rows, treated=self._setting.experimental[patient], further={})

    def moments(self, arm: str) -> Moments:
        return self._moments[arm == "experimental"].with_more(
            self.last.as_asked[self._goes_on & self._setting.in_arm(arm)]
        )

    def at(self, times: Floats, arm: str) -> Iterator[Floats]:
        slots, members = np.searchsorted(self.deaths, times), np.flatnonzero(self._setting.in_arm(arm))
        weights = np.concatenate([self._until_the_end(own, both, slots) for own, both in self._blocks(members)])
        return (column[time <= self.end[members]] for time, column in zip(times, weights.T, strict=True))

    def _blocks(self, patients: Any = None) -> Iterator[tuple[Ints, Both]]:
        patients = np.arange(self._setting.n) if patients is None else patients
        for patient in np.array_split(
            patients, -(-len(patients) * len(self._data.rows_by_time.times) // _CELLS_AT_ONCE)
        ):
            with np.errstate(all="ignore"):
                weights = self._fitted.of_block(self._data, patient, np)
            yield patient, Both(*(one[:, : len(self.deaths)] for one in weights))

    def _note(self, patient: Ints, weights: Both) -> None:
        seen, experimental = self.seen[patient], self._setting.experimental[patient]
        for last, own in zip(self.last, weights, strict=True):
            last[patient] = np.where(seen > 0, own[np.arange(len(patient)), seen - 1], 1.0)
        for k in range(2):
            self.at_risk[:, k] += weights.without_numerator[experimental == k].sum(axis=0)
            self._moments[k] = self._moments[k].with_more(weights.as_asked[experimental == k])

    def _until_the_end(self, patient: Ints, weights: Both, slots: Ints) -> Floats:
        """Those asked for, in the steps that end at these deaths."""
        within = weights.as_asked[:, slots.clip(max=len(self.deaths) - 1)]
        return np.where(slots < self.seen[patient, None], within, self.last.as_asked[patient, None])
