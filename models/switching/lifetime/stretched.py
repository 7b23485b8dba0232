"""Adjusted follow-up of the methods that stretch lifetimes. It jumps with ψ, so its uncertainty is the bootstrap's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Flags, Floats, Ints
from ...data.arms import ByArm
from ...data.clock import merge_close
from ...survival.rows import Rows
from ...survival.tally import Tally, spans_of, tally_of
from ..adjustment import Adjustment, Draws
from ..drawing import Drawing, resampled
from ..follow_up import FollowUp


class Stretcher(NamedTuple):
    """How a method makes its counterfactual times, and finds its ψ again in a replicate."""

    times: Callable[[Floats], tuple[Floats, Flags]]  # from each ψ, the patients' times and events
    replicate: Callable[[Any, Array], Array]  # any log hazard ratio, and then each ψ
    data: Any
    cut_off: Floats  # infinite without recensoring
    psis: int = 1


class Stretched(Adjustment):
    has_sandwich = False

    def __init__(self, follow_up: FollowUp, way: Drawing, stretcher: Stretcher, time: Floats, event: Flags) -> None:
        self._way, self._stretcher = way, stretcher
        self._rows = Rows(None, merge_close(time)[0], event, None, None)
        super().__init__(follow_up, ByArm(*map(self._rows.subset, follow_up.arms)))
        self._resampled: dict[Draws, Floats] = {}

    def resampled(self, draws: Draws) -> Floats:
        """Return what each replicate finds. The hazard ratio's interval and every summary share them."""
        if draws not in self._resampled:
            replicate, data = self._stretcher.replicate, self._stretcher.data
            self._resampled[draws] = resampled(replicate, data, self._way, *draws, self.follow_up.device)
        return self._resampled[draws]

    def tally(self) -> Tally:
        return tally_of(spans_of(self._rows, ~self.follow_up.control), np.ones(len(self._rows.stop)), np)

    def drawing(self) -> Drawing:
        return self._way

    def replicate(self, number: int, counts: Ints) -> Tally | None:
        assert self.draws
        found = self.resampled(self.draws)[number]
        if not np.isfinite(found).all():
            return None
        time, event = self._stretcher.times(found[-self._stretcher.psis :])
        drawn = counts > 0
        spans = spans_of(Rows(None, time[drawn], event[drawn], None, None), ~self.follow_up.control[drawn])
        return tally_of(spans, counts[drawn] * 1.0, np)

    def why_it_ends(self, arm: str) -> str:
        if getattr(self.ends, arm) >= self.follow_up.time[getattr(self.follow_up.arms, arm)].max():
            return ""
        if np.isfinite(self._stretcher.cut_off).any():
            return f"Recensoring ends the {arm} arm's follow-up early."
        return f"Shrinking the switchers' times ends the {arm} arm's follow-up early."
