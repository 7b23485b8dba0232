"""What the adjusted follow-up of every weighting method has in common."""

import numpy as np

from ....data.arms import ByArm
from ....survival.rows import Rows
from ...core.adjustment import DifferentiatedAdjustment
from ...core.observed_follow_up import ObservedFollowUp


def censored_at_switch(follow_up: ObservedFollowUp) -> Rows:
    """Return a row for each patient, which ends at the first switch if there is one."""
    switch = follow_up.switches[:, 0]
    stop = np.minimum(follow_up.time, switch)
    return Rows(start=None, stop=stop, event=follow_up.event & np.isinf(switch), cluster=None, weights=None)


class EndsAtSwitch(DifferentiatedAdjustment):
    """Adjusted follow-up that ends at the switch, with weights that have no numerator.

    A curve adjusts for no covariates, so those in a numerator would stay confounders in it.
    """

    def __init__(self, follow_up: ObservedFollowUp) -> None:
        rows = censored_at_switch(follow_up)
        super().__init__(follow_up, ByArm(*map(rows.subset, follow_up.arms)))

    def why_it_ends(self, arm: str) -> str:
        last_observed = self.follow_up.time[getattr(self.follow_up.arms, arm)].max()
        return "Follow-up ends at the switch." if getattr(self.ends, arm) < last_observed else ""
