"""Adjusted follow-up of the methods that stretch lifetimes. It jumps with ψ, so its uncertainty is the bootstrap's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Flags, Floats, Ints
from ...data.arms import ARMS, ByArm
from ...survival.rows import Rows
from ...survival.tally import Tally, spans_of, tally_of
from ..adjustment import Adjustment, Draws
from ..drawing import Drawing
from ..ratios.outcome import Resampling
from ..ratios.setting import Setting


class Stretcher(NamedTuple):
    """How a method makes its counterfactual times, and finds its ψ again in a replicate."""

    times: Callable[[Floats], tuple[Floats, Flags]]  # from each ψ, the patients' times and events
    replicate: Callable[[Any, Array], Array]  # the log hazard ratio, and then each ψ
    data: Any
    cut_off: Floats  # infinite without recensoring


class Stretched(Adjustment):
    has_sandwich = False

    def __init__(self, setting: Setting, stretcher: Stretcher, time: Floats, event: Flags) -> None:
        self._setting, self._stretcher, self._rows = setting, stretcher, Rows(None, time, event, None, None)
        super().__init__(setting.follow_up, ByArm(*(self._rows.subset(setting.in_arm(arm)) for arm in ARMS)))
        self._resampled: dict[Draws, Floats] = {}

    def resampled(self, draws: Draws) -> Floats:
        """Each replicate's log hazard ratio and ψ. The hazard ratio's interval and every summary share them."""
        if draws not in self._resampled:
            stretcher = self._stretcher
            self._resampled[draws] = Resampling(*draws).draws(stretcher.replicate, stretcher.data, self._setting)
        return self._resampled[draws]

    def tally(self) -> Tally:
        return tally_of(spans_of(self._rows, self._setting.experimental), np.ones(self._setting.n), np)

    def drawing(self) -> Drawing:
        return self._setting.drawing

    def replicate(self, number: int, counts: Ints) -> Tally | None:
        assert self.draws
        found = self.resampled(self.draws)[number]
        if not np.isfinite(found).all():
            return None
        time, event = self._stretcher.times(found[1:])
        drawn = counts > 0
        spans = spans_of(Rows(None, time[drawn], event[drawn], None, None), self._setting.experimental[drawn])
        return tally_of(spans, counts[drawn] * 1.0, np)

    def why_it_ends(self, arm: str) -> str:
        if getattr(self.ends, arm) >= self._setting.time[self._setting.in_arm(arm)].max():
            return ""
        if np.isfinite(self._stretcher.cut_off).any():
            return f"Recensoring ends the {arm} arm's follow-up early."
        return f"Shrinking the switchers' times ends the {arm} arm's follow-up early."
