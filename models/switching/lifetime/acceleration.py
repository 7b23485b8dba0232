"""What the methods that stretch lifetimes share: the search for ψ, and the outcome on either side of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import eqsolve as eq

from ...arrays import Flags, Floats
from ...devices import Devices
from ...messages import listed, warn
from ...sentences import Sentence
from ..analysis import Interval
from ..ratios.outcome import NORMAL, Inference, fit_outcome
from ..ratios.result import Acceleration, Adjusted, Parts
from ..ratios.setting import ARMS, Setting
from .stretching import CLOSE_ROOTS, where_defined

Times = Callable[[dict[str, float]], tuple[Floats, Flags]]
_ASIDE = 1e-8
_NOTABLE_JUMP = 1e-3


def search_grid(search: Interval, step: float) -> Floats:
    if not -20 <= search[0] < 0 < search[1] <= 20:
        raise eq.DataError(
            Sentence("{option.search} must be a pair within ±20, on either side of 0, and not {!r}.", search)
        )
    return np.linspace(*search, int(np.ceil((search[1] - search[0]) / step)) + 1)


@dataclasses.dataclass(eq=False)
class Searched:
    """ψ as the sign change of an equation that is nearest to 0.

    `standardised` has the same signs on the scale of a normal deviate. Without `half_width` it gives the interval.
    """

    psi: float
    roots: list[float]
    standardised: eq.Equation
    data: Any
    search: Interval
    device: Devices
    half_width: float | None = None
    refine: int = 200  # the grid for the interval's ends, in parts of a step
    _ends: Interval | None = None

    def statistic(self, psi: Floats) -> Floats:
        return eq.tabulate(self.standardised, self.data, psi, device=self.device)

    def interval(self) -> Interval:
        if self.half_width is not None:
            return self.psi - self.half_width, self.psi + self.half_width
        if self._ends is None:
            self._ends = self._outermost_crossings()
        return self._ends

    def _outermost_crossings(self) -> Interval:
        grid = where_defined(self.standardised, self.data, search_grid(self.search, 0.04), self.psi, device=self.device)
        try:
            found = eq.bracket(
                self.standardised, self.data, grid, [NORMAL, -NORMAL], device=self.device, refine=self.refine
            )
        except (eq.NonFiniteError, eq.DataError):
            return -np.inf, np.inf
        ends = np.concatenate(found)
        return float(min(ends[ends < self.psi], default=-np.inf)), float(max(ends[ends > self.psi], default=np.inf))


def roots_of(equation: eq.Equation, data: Any, grid: Floats, refine: int, what: str, device: Devices) -> list[float]:
    """Nearest to 0 first. Several, or none, are named."""
    known = where_defined(equation, data, grid, 0.0, device=device)
    roots: Any = eq.bracket(equation, data, known, device=device, refine=refine)[0] if len(known) > 1 else []
    if not len(roots):
        raise eq.NoRootError(
            f"No root was found for {what} between {grid[0]:g} and {grid[-1]:g}. Those who switch may differ too "
            "little from the others in treatment, or recensoring may leave too few deaths."
        )
    if len(roots) > 1:
        warn(
            f"There are {len(roots)} roots for {what}: {listed(np.round(roots, 3), 9)}. The one nearest 0 is used.",
            subject="psi",
            severity="note" if np.ptp(roots) < CLOSE_ROOTS else "serious",
        )
    return sorted(map(float, roots), key=abs)


def adjusted_parts(
    setting: Setting, times: Times, found: dict[str, Acceleration], efron: bool, cut_off: Floats, stepped: bool
) -> Parts:
    """The outcome model, with Cox's own interval. If the equation is `stepped`, it is taken just short of the root."""

    def at(shift: float) -> tuple[Floats, Flags]:
        return times({arm: one.psi + np.sign(one.psi) * shift * stepped for arm, one in found.items()})

    time, event = at(-_ASIDE)
    outcome = fit_outcome(setting, time, event, efron)
    other = fit_outcome(setting, *at(_ASIDE), efron).log_hr if stepped else outcome.log_hr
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
    further = {"observed_time": setting.time[outcome.patient], "observed_event": setting.event[outcome.patient] * 1}
    return Parts(
        setting,
        outcome.log_hr,
        Inference(outcome.model_se, "too narrow"),
        Adjusted(outcome.patient, outcome.rows, outcome.treated, further),
        outcome.fit,
        outcome.model_se,
        found,
        checks,
        other,
        recensored=bool(np.isfinite(cut_off).any()),
    )
