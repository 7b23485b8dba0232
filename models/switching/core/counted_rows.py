"""Adjusted follow-up that is just some of the trial's own rows: the arms as randomised, and the simple analyses."""

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...data.arms import ByArm
from ...data.times.ties import merge_close
from ...survival.rows import Rows
from ...survival.tally import Tally, contributions, spans_of, tally_of
from .adjustment import Adjustment
from .bootstrap import BootstrapScheme, bootstrap_scheme
from .observed_follow_up import ObservedFollowUp


def spells_of(
    follow_up: ObservedFollowUp, time: Floats, event: Flags, kept: Flags | None, changes: Floats | None
) -> tuple[Rows, Flags]:
    """Return a row for each spell that a patient could have, and whether it is on the experimental treatment.

    Treatment is as assigned, but for `changes`. The rows of those who are not `kept` have weight 0.
    """
    patients = len(time)
    spells = follow_up.switches.shape[1] + 1
    changes = np.full((patients, spells - 1), np.inf) if changes is None else changes
    time, changes = merge_close(time, changes)  # Stretched times may be equal but for rounding.
    # The new treatment holds from the instant of the switch.
    edges = np.minimum(np.nextafter(changes, -1), time[:, None])
    start = np.column_stack([np.full(patients, -1.0), edges]).ravel()
    stop = np.column_stack([edges, time]).ravel()
    patient = np.repeat(np.arange(patients), spells)
    spell = np.tile(np.arange(spells), patients)
    is_on_other_treatment = spell % 2 == 1
    treated = ~follow_up.control[patient] ^ is_on_other_treatment
    weights = np.ones(len(patient)) if kept is None else kept[patient].astype(float)
    dies = event[patient] & (stop == time[patient]) & (start < stop) & (weights > 0)
    return Rows(start, stop, dies, patient, weights), treated


class CountedRows(Adjustment):
    """An adjustment that fits nothing, and only counts some rows of follow-up.

    Each row has its patient's number as its `cluster`, and counts for the group that `treated` says.
    """

    def __init__(self, follow_up: ObservedFollowUp, rows: Rows, treated: Flags, stratum: Ints | None = None) -> None:
        assert rows.cluster is not None
        counted = rows.counted
        rows = rows.subset(counted)
        treated = treated[counted]
        super().__init__(follow_up, ByArm(rows.subset(~treated), rows.subset(treated)))
        self._spans = spans_of(rows, treated)
        self._patient = np.asarray(rows.cluster)
        self._stratum = stratum

    @classmethod
    def as_randomised(cls, follow_up: ObservedFollowUp) -> "CountedRows":
        """Return everyone's whole follow-up, in the arm that they were assigned to."""
        everyone = np.arange(len(follow_up.time))
        return cls(follow_up, Rows(None, follow_up.time, follow_up.event, everyone, None), ~follow_up.control)

    @property
    def exits(self) -> Floats:
        """The times at which a patient's last row ends.

        An earlier row ends just before its switch. Read there, a curve would lack the deaths at the time of the switch.
        """
        last = np.full(len(self.follow_up.time), -np.inf)
        np.maximum.at(last, self._patient, self._spans.times[self._spans.last - 1])
        return np.unique(last[self._patient])

    def tally(self) -> Tally:
        return self.replicate(number=None, counts=np.ones(len(self.follow_up.time), int))

    def bootstrap_scheme(self) -> BootstrapScheme:
        return bootstrap_scheme(~self.follow_up.control, self._stratum)

    def replicate(self, number: int | None, counts: Ints) -> Tally:
        return tally_of(self._spans, counts[self._patient].astype(float), np)

    def influence(self, slopes: Floats) -> Floats:
        """Nothing is fitted, so a patient's influence is that of their own rows."""
        self.follow_up.require_one_process("Kaplan and Meier's estimate")
        influence = np.zeros((len(self.follow_up.time), len(slopes)))
        np.add.at(influence, self._patient, contributions(self._spans, slopes))
        return influence
