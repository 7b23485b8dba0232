"""Adjusted follow-up of the methods that stretch lifetimes. It jumps with ψ, so its uncertainty is the bootstrap's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ....arrays import Array, Flags, Floats, Ints
from ....data.arms import ByArm
from ....data.times.ties import merge_close
from ....survival.rows import Rows
from ....survival.tally import Tally, spans_of, tally_of
from ...core.adjustment import Adjustment
from ...core.bootstrap import BootstrapScheme, Draws, resampled
from ...core.observed_follow_up import ObservedFollowUp


class Stretcher(NamedTuple):
    """How a method makes its counterfactual times, and finds its ψ again in a replicate."""

    times: Callable[[Floats], tuple[Floats, Flags]]  # from each ψ, the patients' times and events
    find_psis: Callable[[Any, Array], Array]  # from `data` and a replicate's counts
    data: Any
    cut_off: Floats  # infinite without recensoring
    log_hazard_ratio: Callable[[Array, Any, Array], Array] | None = None  # from each ψ, and those two


class Stretched(Adjustment):
    has_sandwich = False

    def __init__(
        self, follow_up: ObservedFollowUp, way: BootstrapScheme, stretcher: Stretcher, time: Floats, event: Flags
    ) -> None:
        self._way, self._stretcher = way, stretcher
        self._rows = Rows(None, merge_close(time)[0], event, None, None)
        super().__init__(follow_up, ByArm(*map(self._rows.subset, follow_up.arms)))
        self._psis: dict[Draws, Floats] = {}  # its copies share this

    def psis(self, draws: Draws) -> Floats:
        """Return each replicate's, as (replicates, ψ). Every summary shares them."""
        if draws not in self._psis:
            self._psis[draws] = self._resampled(self._stretcher.find_psis, draws)
        return self._psis[draws]

    def log_hazard_ratios(self, draws: Draws) -> Floats:
        """Return each replicate's, and keep the ψ that are found on the way. One without it counts in no summary."""
        assert self._stretcher.log_hazard_ratio
        analysis = functools.partial(_with_outcome, self._stretcher.find_psis, self._stretcher.log_hazard_ratio)
        found = self._resampled(analysis, draws)
        self._psis[draws] = np.where(np.isfinite(found[:, :1]), found[:, 1:], np.nan)
        return found[:, 0]

    def _resampled(self, analysis: Callable[[Any, Array], Array], draws: Draws) -> Floats:
        return resampled(analysis, self._stretcher.data, self._way, *draws, self.follow_up.device)

    def tally(self) -> Tally:
        return tally_of(spans_of(self._rows, ~self.follow_up.control), np.ones(len(self._rows.stop)), np)

    def drawing(self) -> BootstrapScheme:
        return self._way

    def replicate(self, number: int, counts: Ints) -> Tally | None:
        assert self.draws
        psis = self.psis(self.draws)[number]
        if not np.isfinite(psis).all():
            return None
        time, event = self._stretcher.times(psis)
        drawn = counts > 0
        spans = spans_of(Rows(None, time[drawn], event[drawn], None, None), ~self.follow_up.control[drawn])
        tally = tally_of(spans, counts[drawn] * 1.0, np)
        # An arm without deaths has no hazard ratio either, so the same replicates count with and without one.
        return tally if tally.deaths.any(axis=0).all() else None

    def why_it_ends(self, arm: str) -> str:
        if getattr(self.ends, arm) >= self.follow_up.time[getattr(self.follow_up.arms, arm)].max():
            return ""
        if np.isfinite(self._stretcher.cut_off).any():
            return f"Recensoring ends the {arm} arm's follow-up early."
        return f"Shrinking the switchers' times ends the {arm} arm's follow-up early."


def _with_outcome(
    find_psis: Callable[..., Array], log_hazard_ratio: Callable[..., Array], data: Any, w: Array
) -> Array:
    psis = find_psis(data, w)
    return jnp.append(log_hazard_ratio(psis, data, w), psis)
