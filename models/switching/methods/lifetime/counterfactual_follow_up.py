"""The adjusted follow-up of the methods that stretch lifetimes, from which curves and tails are made.

It jumps with ψ, and so has no sandwich. Its uncertainty is the bootstrap's, in which each replicate finds ψ again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import Array, Flags, Floats, Ints
from ....data.arms import ByArm
from ....data.times.ties import merge_close
from ....messages import collected
from ....survival.tally import Tally, spans_of, tally_of
from ...core.adjustment import Adjustment
from ...core.bootstrap import BootstrapScheme, Draws, resampled
from ...core.observed_follow_up import ObservedFollowUp
from .recensoring import as_rows

# Traced functions of a method's own record of data, whose type differs by method, and of a replicate's counts.
_OfReplicate: TypeAlias = Callable[[Any, Array], Array]
_OfPsisAndReplicate: TypeAlias = Callable[[Array, Any, Array], Array]


class Stretcher(NamedTuple):
    """How a method makes its counterfactual times, and repeats its steps in a replicate.

    Its ψ come as a vector, with one entry for a common effect, and otherwise one for each arm with switches.

    Attributes:
        times: `times(psis)` gives the patients' counterfactual times and events, on the host.
        find_psis: `find_psis(data, w)` gives the ψ of a replicate that draws each patient w times.
        data: The method's own record, for `find_psis` and `log_hazard_ratio`.
        cut_off: Each patient's cut-off; infinite without recensoring.
        log_hazard_ratio: `log_hazard_ratio(psis, data, w)` gives a replicate's estimate. None for the time ratio.
    """

    times: Callable[[Floats], tuple[Floats, Flags]]
    find_psis: _OfReplicate
    data: object
    cut_off: Floats
    log_hazard_ratio: _OfPsisAndReplicate | None = None

    @property
    def recensors(self) -> bool:
        """Whether any patient has a cut-off to be recensored at."""
        return bool(np.isfinite(self.cut_off).any())


class CounterfactualFollowUp(Adjustment):
    """Each patient's counterfactual `time` and `event` at the estimated ψ, with the means to make a replicate's."""

    has_sandwich = False

    def __init__(
        self, follow_up: ObservedFollowUp, scheme: BootstrapScheme, stretcher: Stretcher, time: Floats, event: Flags
    ) -> None:
        self._scheme = scheme
        self._stretcher = stretcher
        (time,) = merge_close(time)  # Stretched times may be equal but for rounding.
        self._rows = as_rows(time, event)
        super().__init__(follow_up, ByArm(*map(self._rows.subset, follow_up.arms)))
        self._psis: dict[Draws, Floats] = {}  # Its copies share this, so that no summary searches again.

    def psis(self, draws: Draws) -> Floats:
        """Return each replicate's ψ, as (replicates, ψ), with NaN for one that failed."""
        if draws not in self._psis:
            self._psis[draws] = self._resampled(self._stretcher.find_psis, draws)
        return self._psis[draws]

    def log_hazard_ratios(self, draws: Draws) -> Floats:
        """Return each replicate's log hazard ratio, and keep the ψ that are found on the way."""
        assert self._stretcher.log_hazard_ratio
        analysis = functools.partial(_outcome_and_psis, self._stretcher.find_psis, self._stretcher.log_hazard_ratio)
        found = self._resampled(analysis, draws)
        log_hrs = found[:, 0]
        psis = found[:, 1:]
        # A replicate without a hazard ratio counts in no other summary either.
        self._psis[draws] = np.where(np.isfinite(log_hrs)[:, None], psis, np.nan)
        return log_hrs

    def _resampled(self, analysis: _OfReplicate, draws: Draws) -> Floats:
        """Return the analysis of each replicate."""
        return resampled(analysis, self._stretcher.data, self._scheme, *draws, self.follow_up.device)

    def tally(self) -> Tally:
        return tally_of(spans_of(self._rows, ~self.follow_up.control), np.ones(len(self._rows.stop)), np)

    def bootstrap_scheme(self) -> BootstrapScheme:
        return self._scheme

    def replicate(self, number: int | None, counts: Ints) -> Tally | None:
        psis = self.psis(self.draws)[number] if self.draws and number is not None else self._psis_of(counts)
        if not np.isfinite(psis).all():
            return None
        time, event = self._stretcher.times(psis)
        drawn = counts > 0
        spans = spans_of(as_rows(time[drawn], event[drawn]), ~self.follow_up.control[drawn])
        tally = tally_of(spans, counts[drawn].astype(float), np)
        # An arm without deaths has no hazard ratio either, so the same replicates count with and without one.
        return tally if tally.deaths.any(axis=0).all() else None

    def _psis_of(self, counts: Ints) -> Floats:
        """Return the ψ of one replicate that another analysis drew, with NaN if it fails."""
        find_psis = self._stretcher.find_psis
        options: dict[str, Any] = {"weights": counts.astype(float), "pad": True, "device": self.follow_up.device}
        try:
            with collected([], show=False):
                return np.asarray(eq.evaluate(find_psis, self._stretcher.data, **options))
        except eq.OutOfMemoryError:
            raise
        except eq.EqsolveError:
            return np.array([np.nan])

    def why_it_ends(self, arm: str) -> str:
        observed_end = self.follow_up.time[getattr(self.follow_up.arms, arm)].max()
        if getattr(self.ends, arm) >= observed_end:
            return ""
        if self._stretcher.recensors:
            return f"Recensoring ends the {arm} arm's follow-up early."
        return f"Shrinking the switchers' times ends the {arm} arm's follow-up early."


def _outcome_and_psis(find_psis: _OfReplicate, log_hazard_ratio: _OfPsisAndReplicate, data: object, w: Array) -> Array:
    """Return a replicate's log hazard ratio, followed by its ψ."""
    psis = find_psis(data, w)
    return jnp.append(log_hazard_ratio(psis, data, w), psis)
