"""From fitted hazards to the time in each state: waning, cure and the population's hazard, and then the areas.

Time is cut into cells, and the hazard is taken as constant within each, at its exact mean there. An array of hazards
is (sets of parameters, arms, times).
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ....arrays import Floats
from ....data.life_table import ExpectedSurvival
from ..curves.arm_curves import CONTROL, EXPERIMENTAL

# The cells grow with the square of their number, since curves bend most at first.
_GRADING = 3
_NOBODY_LEFT = 700.0  # Past this much hazard in one cell, survival is about to underflow.
_FLAT = 1e-8  # A curve that falls by a smaller share within a cell is taken as flat, to save the area's digits.


@dataclasses.dataclass(frozen=True, kw_only=True)
class HazardSteps:
    """What a scenario does to the fitted hazards. Times are in the trial's unit.

    Attributes:
        waning: When the effect starts to wane, and when it has gone.
        cure: The time after which the hazard of death is the population's.
        population: The patients' expected survival, whose hazard is the least that they can have.
    """

    waning: tuple[float, float] | None = None
    cure: float | None = None
    population: ExpectedSurvival | None = None

    @property
    def breaks(self) -> list[float]:
        """The times at which a hazard may jump or bend."""
        return [*(self.waning or ()), *([] if self.cure is None else [self.cure])]

    def waned(self, hazard: Floats, times: Floats) -> Floats:
        """Move the experimental arm's hazard to the control arm's, in a line."""
        if self.waning is None:
            return hazard
        start, end = self.waning
        share = np.clip((times - start) / (end - start), 0, 1) if end > start else 1.0 * (times >= end)
        control = hazard[:, CONTROL]
        experimental = hazard[:, EXPERIMENTAL]
        # A hazard without any share may be unknown, where its own arm has died out.
        mixed = np.where(share < 1, (1 - share) * experimental, 0.0) + np.where(share > 0, share * control, 0.0)
        return np.stack([control, mixed], axis=1)

    def of_death(self, hazard: Floats, times: Floats, of_population: Floats | None) -> Floats:
        """Apply the waning, the cure and the population's hazard, in turn."""
        hazard = self.waned(hazard, times)
        if of_population is None:
            return hazard
        if self.cure is not None:
            hazard = np.where(times >= self.cure, of_population, hazard)
        return np.maximum(hazard, of_population)


class Cells:
    """The cells from 0 to a horizon. Each of the `breaks` is the edge of one.

    Attributes:
        edges: The times at which they start, and the horizon.
    """

    def __init__(self, horizon: float, count: int, breaks: Iterable[float]) -> None:
        graded = horizon * np.linspace(0, 1, count + 1) ** _GRADING
        self.edges = np.union1d(graded, [time for time in breaks if time < horizon])
        self._widths = np.diff(self.edges)
        self._middles = self.edges[:-1] + self._widths / 2

    def alive(self, fitted: Floats, steps: HazardSteps) -> Floats:
        """Return the cumulative hazard of death at the edges, from the `fitted` one at all but the first."""
        of_population = None
        if steps.population:
            of_population = np.diff(steps.population.cumulative_hazard(self.edges)) / self._widths
        return self._cumulative(steps.of_death(self._hazard(fitted), self._middles, of_population))

    def progression_free(self, fitted: Floats, steps: HazardSteps) -> Floats:
        """Return the same for progression or death, before it is held to that of death."""
        return self._cumulative(steps.waned(self._hazard(fitted), self._middles))

    def areas(self, cumulative_hazard: Floats, discount_rate: float = 0.0) -> Floats:
        """Return the time spent in each cell. Discounting acts like a further hazard."""
        total = cumulative_hazard + discount_rate * self.edges
        height = np.exp(-total)
        fall = np.diff(total)
        mean_height = np.divide(-np.diff(height), fall, out=height[..., :-1].copy(), where=fall > _FLAT)
        return np.asarray(mean_height * self._widths)

    def _hazard(self, cumulative: Floats) -> Floats:
        """Return the mean hazard in each cell. That of a drawn spline can be negative, and is then 0."""
        with np.errstate(invalid="ignore"):
            within = np.diff(cumulative, prepend=0.0)
        return np.fmin(np.maximum(within, 0.0), _NOBODY_LEFT) / self._widths

    def _cumulative(self, hazard: Floats) -> Floats:
        cumulative = np.zeros((*hazard.shape[:-1], len(self.edges)))
        np.cumsum(hazard * self._widths, axis=-1, out=cumulative[..., 1:])
        return cumulative
