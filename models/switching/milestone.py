"""Two treatments at one time, in clinical terms: survival, restricted means, their differences, and medians."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..survival.bands import as_probability, with_bands
from .follow_up import FollowUp

TREATMENTS = ("experimental", "control")
_DIFFERENCES = np.array([[1.0, -1.0, 0.0, 0.0], [0.0, 0.0, 1.0, -1.0]])


class Figure(NamedTuple):
    """An estimate with its 95% interval."""

    estimate: float
    se: float
    lower: float
    upper: float


class Contrast(NamedTuple):
    experimental: Figure
    control: Figure
    difference: Figure


class Milestone(NamedTuple):
    survival: Contrast
    restricted_mean: Contrast
    medians: tuple[float, float]  # experimental first; NaN for one that is not reached

    def table(self, time: float) -> pd.DataFrame:
        contrasts = {"survival": self.survival, "restricted_mean": self.restricted_mean}
        rows = {
            (quantity, name): {"time": time, **figure._asdict()}
            for quantity, contrast in contrasts.items()
            for name, figure in contrast._asdict().items()
        }
        rows |= {("median", name): {"estimate": one} for name, one in zip(TREATMENTS, self.medians, strict=True)}
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["quantity", "treatment"]))


def milestone(
    found: eq.Estimates, shown: Sequence[float], medians: Sequence[float], follow_up: FollowUp, time: float
) -> Milestone:
    """`found` holds both survivals and then both means. `shown` are the survivals once the curves cannot rise."""
    wald = [*_figures(found), *_figures(eq.delta(_DIFFERENCES, found))]
    arms = ~follow_up.control, follow_up.control
    survivals = []
    for k, arm in enumerate(arms):
        table = with_bands(found, np.array([k]), np.array([time]), "survival", 0.95, 0)
        row = as_probability(table, follow_up.time[arm & follow_up.event], int(arm.sum()), 0.95).iloc[0]
        survivals.append(_moved(Figure(*row.iloc[:4]), shown[k]))
    difference = _within(_moved(wald[4], shown[0] - shown[1]), -1, 1)
    experimental, control = (_within(mean, 0, time) for mean in wald[2:4])
    means = Contrast(experimental, control, _moved(wald[5], experimental.estimate - control.estimate))
    return Milestone(Contrast(survivals[0], survivals[1], difference), means, (medians[0], medians[1]))


def _figures(found: eq.Estimates) -> list[Figure]:
    return [Figure(*row) for row in found.summary()[list(Figure._fields)].to_numpy().tolist()]


def _moved(figure: Figure, estimate: float) -> Figure:
    """With another estimate, which the interval takes in."""
    return Figure(estimate, figure.se, min(figure.lower, estimate), max(figure.upper, estimate))


def _within(figure: Figure, least: float, most: float) -> Figure:
    estimate, lower, upper = np.clip([figure.estimate, figure.lower, figure.upper], least, most).tolist()
    return Figure(estimate, figure.se, lower, upper)
