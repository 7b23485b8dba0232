"""What the methods that stretch lifetimes share: the search for ψ, and the outcome on either side of it."""

import dataclasses
from typing import Any

import numpy as np

import eqsolve as eq

from ....arrays import Devices, Flags, Floats
from ....data.arms import ARMS
from ....messages import warn
from ....options.declared import check
from ....options.level import critical_value
from ....sentences import Sentence
from ...core.bootstrap import Draws, Resampling
from ...core.result import Interval
from ...core.setting import Setting
from ...summaries.hazard_ratio.outcome_model import Inference, bootstrap_inference, fit_outcome
from ...summaries.hazard_ratio.ratio_parts import Acceleration, RatioParts, StretchingParts, cox_parts
from .stretched import Stretched, Stretcher
from .stretching import ASIDE, search_grid, where_defined

_NOTABLE_JUMP = 1e-3


def reach_of(search: Interval) -> float:
    """How far a replicate searches, outwards from 0."""
    check(search=search)
    if not search[0] < 0 < search[1]:
        raise eq.DataError(Sentence("For a hazard ratio {option.search} must lie around 0, and {!r} does not.", search))
    return float(np.abs(search).max())


@dataclasses.dataclass(eq=False, kw_only=True)
class Searched:
    """ψ as a sign change of an equation.

    Unless it has a `half_width`, the interval comes from `equation`, which is then on the scale of a normal deviate.
    """

    psi: float
    roots: list[float]
    equation: eq.Equation
    data: Any
    search: Interval
    setting: Setting
    half_width: float | None = None
    refine: int = 200  # the grid for the interval's ends, in parts of a step
    _ends: Interval | None = None

    def statistic(self, psi: Floats) -> Floats:
        return eq.tabulate(self.equation, self.data, psi, device=self.setting.device)

    def interval(self) -> Interval:
        if self.half_width is not None:
            return self.psi - self.half_width, self.psi + self.half_width
        if self._ends is None:
            self._ends = self._outermost_crossings()
        return self._ends

    def _outermost_crossings(self) -> Interval:
        device, critical = self.setting.device, critical_value(self.setting.level)
        grid = where_defined(self.equation, self.data, search_grid(self.search, 0.04), self.psi, device=device)
        try:
            found = eq.bracket(self.equation, self.data, grid, [critical, -critical], device=device, refine=self.refine)
        except (eq.NonFiniteError, eq.DataError):
            return -np.inf, np.inf
        ends = np.concatenate(found)
        return float(min(ends[ends < self.psi], default=-np.inf)), float(max(ends[ends > self.psi], default=np.inf))


def roots_of(equation: eq.Equation, data: Any, grid: Floats, refine: int, what: str, device: Devices) -> list[float]:
    """In increasing order. None at all is an error."""
    known = where_defined(equation, data, grid, 0.0, device=device)
    roots = eq.bracket(equation, data, known, device=device, refine=refine)[0].tolist() if len(known) > 1 else []
    if not roots:
        raise eq.NoRootError(
            f"No root was found for {what} between {grid[0]:g} and {grid[-1]:g}. Those who switch may differ too "
            "little from the others in treatment, or recensoring may leave too few deaths."
        )
    return sorted(roots)


def adjusted_parts(setting: Setting, stretcher: Stretcher, found: dict[str, Acceleration], stepped: bool) -> RatioParts:
    """The outcome model, with Cox's own interval. If the equation is `stepped`, it is taken just short of the root."""
    psi = np.array([one.psi for one in found.values()])

    def at(shift: float) -> tuple[Floats, Flags]:
        return stretcher.times(psi + np.sign(psi) * shift * stepped)

    time, event = at(-ASIDE)
    outcome = fit_outcome(setting, time, event)
    other = fit_outcome(setting, *at(ASIDE)).log_hr if stepped else outcome.log_hr
    if abs(other - outcome.log_hr) > _NOTABLE_JUMP:
        warn(
            f"ψ lies at a jump of its equation, just beyond which the hazard ratio is {np.exp(other):.3f} and not "
            f"{np.exp(outcome.log_hr):.3f}.",
            subject="psi",
            severity="note",
        )
    checks = {f"{arm}_deaths_lost": float(np.sum((setting.event & ~event)[setting.in_arm(arm)])) for arm in ARMS}
    for arm in ARMS:
        if (lost := checks[f"{arm}_deaths_lost"]) > (deaths := setting.event[setting.in_arm(arm)].sum()) / 2:
            warn(
                f"Recensoring removes {lost:.0f} of the {arm} arm's {deaths} deaths, so the result rests on early "
                "follow-up alone.",
                subject="recensoring",
                remedy="Show it beside the result without recensoring.",
            )
    observed = {"observed_time": setting.time[outcome.patient], "observed_event": setting.event[outcome.patient] * 1}
    return dataclasses.replace(
        cox_parts(setting, outcome, **observed),
        inference=Inference(se=outcome.model_se, kind="too narrow"),
        adjustment=Stretched(setting.follow_up, setting.drawing, stretcher, time, event),
        checks=checks,
        stretching=StretchingParts(
            accelerations=found, log_other_side=other, recensored=bool(np.isfinite(stretcher.cut_off).any())
        ),
    )


def resampled_parts(parts: RatioParts, resampling: Resampling) -> tuple[RatioParts, Floats]:
    """With the bootstrap's interval; and each ψ of the replicates that have an estimate."""
    assert isinstance(parts.adjustment, Stretched)
    draws = Draws(resampling.replicates, resampling.seed)
    log_hrs = parts.adjustment.log_hazard_ratios(draws)
    psis = parts.adjustment.psis(draws)[np.isfinite(log_hrs)]
    return dataclasses.replace(parts, inference=bootstrap_inference(log_hrs)), psis
