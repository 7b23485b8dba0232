"""The rows of a hazard ratio's outcome model with their fitted weights, on the host: for its checks and data set."""

import abc
from collections.abc import Iterator

import numpy as np

import eqsolve as eq

from .....arrays import Floats, HostArray, Ints
from .....data.arms import ARMS
from .....messages import Message
from .....sentences import Sentence
from .....survival.rows import Rows
from ....core.periods import BEFORE_ZERO
from ....core.setting import Setting
from ....summaries.hazard_ratio.ratio_parts import AdjustedRows
from ..weight_checks import WeightMoments
from .ratio_data import OutcomeRows, RatioData
from .ratio_weights import LogisticLogWeights, RatioWeights

_CELLS_AT_ONCE = 500_000
_MOST_ROWS = 20_000_000


class WeightedRows(abc.ABC):
    """The weighted follow-up that an outcome model saw.

    Attributes:
        brief: Rows that have every death, but perhaps not every change of a weight.
    """

    brief: AdjustedRows

    @abc.abstractmethod
    def in_full(self) -> AdjustedRows:
        """Return the follow-up with a new row wherever a weight changes."""

    @abc.abstractmethod
    def moments(self, arm: str) -> WeightMoments:
        """Return the moments of the weights of an arm's rows in `in_full`."""

    @abc.abstractmethod
    def at(self, times: Floats, arm: str) -> Iterator[Floats]:
        """Yield for each time the weights of the arm's patients who are at risk."""


class RowsByPeriod(WeightedRows):
    """Follow-up whose weights change from one period to the next. `further` are columns for the data set."""

    def __init__(self, setting: Setting, outcome: OutcomeRows, fitted: RatioWeights, **further: HostArray) -> None:
        assert isinstance(fitted.log_weights, LogisticLogWeights)
        self._setting = setting
        periods = outcome.periods
        weights = np.exp(fitted.log_weights.by_row.as_asked[: len(periods.patient)])
        rows = Rows(start=periods.start, stop=periods.stop, event=outcome.dies, cluster=None, weights=weights)
        patient = periods.patient[outcome.kept]
        self.brief = AdjustedRows(
            patient=patient, rows=rows.subset(outcome.kept), treated=setting.experimental[patient], further=further
        )

    def in_full(self) -> AdjustedRows:
        return self.brief

    def moments(self, arm: str) -> WeightMoments:
        return WeightMoments().with_more(np.asarray(self._of(arm).weights))

    def at(self, times: Floats, arm: str) -> Iterator[Floats]:
        rows = self._of(arm)
        assert rows.start is not None
        assert rows.weights is not None
        return (rows.weights[(rows.start < time) & (time <= rows.stop)] for time in times)

    def _of(self, arm: str) -> Rows:
        return self.brief.rows.subset(self._setting.in_arm(arm)[self.brief.patient])


class RowsByDeath(WeightedRows):
    """Follow-up whose weights change at every death. The last weight that a patient gets holds to the end.

    Attributes:
        deaths: The times of death.
        end: When each patient's follow-up ends, which is at the switch if there is one.
        seen: At how many of the times of death each patient is at risk.
        last_without_numerator: Each patient's weight for the curves at the last of them, or 1.
        at_risk: The sums of the weights for the curves, as (times of death, arms).
    """

    def __init__(self, setting: Setting, data: RatioData, fitted: RatioWeights) -> None:
        self._setting = setting
        self._data = data
        self._fitted = fitted
        times = np.asarray(data.rows_by_time.times)
        self.deaths = times[np.isfinite(times)]
        self.end = np.minimum(setting.time, setting.switch)
        self.seen = np.searchsorted(self.deaths, self.end, "right")
        self._starts = np.append(BEFORE_ZERO, self.deaths)
        self._outlasts_last_death = self._starts[self.seen] < self.end

        self._last_as_asked = np.ones(setting.n)
        self.last_without_numerator = np.ones(setting.n)
        self.at_risk = np.zeros((len(self.deaths), len(ARMS)))
        self._moments = dict.fromkeys(ARMS, WeightMoments())
        for patient, as_asked, without_numerator in self._blocks(np.arange(setting.n)):
            self._add_block(patient, as_asked, without_numerator)

        dies = setting.event & ~setting.switched
        rows = Rows(start=np.full(setting.n, BEFORE_ZERO), stop=self.end, event=dies, cluster=None, weights=None)
        self.brief = AdjustedRows(patient=np.arange(setting.n), rows=rows, treated=setting.experimental, further={})

    def in_full(self) -> AdjustedRows:
        counts = np.where(self._outlasts_last_death, self.seen + 1, self.seen)
        if counts.sum() > _MOST_ROWS:
            cause = f"The adjusted data set would have {counts.sum():,} rows, past the limit of {_MOST_ROWS:,}."
            raise eq.DataError(
                Message(cause, Sentence("It has one for each patient and time of death. Round the times."))
            )
        everyone = np.arange(self._setting.n)
        patient = np.repeat(everyone, counts)
        slot = np.arange(len(patient)) - np.repeat(np.cumsum(counts) - counts, counts)
        stop = np.minimum(np.append(self.deaths, np.inf)[slot], self.end[patient])
        dies = (stop == self.end[patient]) & self.brief.rows.event[patient]
        every_slot = np.arange(len(self.deaths) + 1)
        weights = []
        for block, as_asked, _ in self._blocks(everyone):
            has_row = every_slot < counts[block, None]
            weights.append(self._in_slots(block, as_asked, every_slot)[has_row])
        rows = Rows(start=self._starts[slot], stop=stop, event=dies, cluster=None, weights=np.concatenate(weights))
        return AdjustedRows(patient=patient, rows=rows, treated=self._setting.experimental[patient], further={})

    def moments(self, arm: str) -> WeightMoments:
        has_further_row = self._outlasts_last_death & self._setting.in_arm(arm)
        return self._moments[arm].with_more(self._last_as_asked[has_further_row])

    def at(self, times: Floats, arm: str) -> Iterator[Floats]:
        slots = np.searchsorted(self.deaths, times)
        members = np.flatnonzero(self._setting.in_arm(arm))
        weights = np.concatenate(
            [self._in_slots(block, as_asked, slots) for block, as_asked, _ in self._blocks(members)]
        )
        return (column[time <= self.end[members]] for time, column in zip(times, weights.T, strict=True))

    def _blocks(self, patients: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield the patients in blocks, with their weights at each death: as asked for, and without a numerator."""
        cells = len(patients) * len(self._data.rows_by_time.times)
        deaths = len(self.deaths)
        for block in np.array_split(patients, -(-cells // _CELLS_AT_ONCE)):
            # Cells that are not at risk are worked out too before they become 0, and may not be finite.
            with np.errstate(all="ignore"):
                as_asked, without_numerator = self._fitted.of_block(self._data, block, np)
            yield block, np.asarray(as_asked[:, :deaths]), np.asarray(without_numerator[:, :deaths])

    def _add_block(self, patient: Ints, as_asked: Floats, without_numerator: Floats) -> None:
        """Keep these patients' last weights, and add their weights to their arms' sums."""
        seen = self.seen[patient]
        last_cell = (np.arange(len(patient)), seen - 1)
        self._last_as_asked[patient] = np.where(seen > 0, as_asked[last_cell], 1.0)
        self.last_without_numerator[patient] = np.where(seen > 0, without_numerator[last_cell], 1.0)
        for number, arm in enumerate(ARMS):
            in_arm = self._setting.experimental[patient] == number
            self.at_risk[:, number] += without_numerator[in_arm].sum(axis=0)
            self._moments[arm] = self._moments[arm].with_more(as_asked[in_arm])

    def _in_slots(self, patient: Ints, as_asked: Floats, slots: Ints) -> Floats:
        """Return these patients' weights in some slots, each of which ends at a death or follows the last."""
        at_death = as_asked[:, slots.clip(max=len(self.deaths) - 1)]
        return np.where(slots < self.seen[patient, None], at_death, self._last_as_asked[patient, None])
