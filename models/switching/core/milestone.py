"""Two treatments at one time, in clinical terms: survival, restricted means, their differences, and medians."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ...data.arms import ARMS, ByArm
from ...survival.bands import as_probability, with_bands
from ...survival.exact_limits import warn_of_no_width
from .observed_follow_up import ObservedFollowUp

AS_SHOWN = ("experimental", "control")
_DIFFERENCES = np.array([[-1.0, 1.0, 0.0, 0.0], [0.0, 0.0, -1.0, 1.0]])


class Figure(NamedTuple):
    """An estimate with its interval."""

    estimate: float
    se: float
    lower: float
    upper: float


class Contrast(NamedTuple):
    control: Figure
    experimental: Figure
    difference: Figure

    def as_shown(self) -> dict[str, Figure]:
        return {name: getattr(self, name) for name in (*AS_SHOWN, "difference")}


class Milestone(NamedTuple):
    survival: Contrast
    restricted_mean: Contrast
    medians: ByArm[float]  # NaN for one that is not reached

    def contrasts(self) -> dict[str, Contrast]:
        return {"survival": self.survival, "restricted_mean": self.restricted_mean}

    def table(self, time: float) -> pd.DataFrame:
        rows = {
            (quantity, name): {"time": time, **figure._asdict()}
            for quantity, contrast in self.contrasts().items()
            for name, figure in contrast.as_shown().items()
        }
        rows |= {("median", name): {"estimate": getattr(self.medians, name)} for name in AS_SHOWN}
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["quantity", "treatment"]))


def milestone(
    found: eq.Estimates,
    *,
    shown: ByArm[float],
    medians: ByArm[float],
    follow_up: ObservedFollowUp,
    time: float,
    level: float,
) -> Milestone:
    """`found` holds both survivals and then both means. `shown` are the survivals once the curves cannot rise."""
    survivals = []
    for k, arm in enumerate(follow_up.arms):
        table = with_bands(found, np.array([k]), np.array([time]), "survival", level, 0)
        row = as_probability(table, follow_up.rows_of(arm), level).iloc[0]
        survivals.append(_moved(Figure(*row.iloc[:4]), shown[k]))
    control_mean, experimental_mean = (_within(mean, 0, time) for mean in _figures(found, level)[2:])
    warn_of_certain_means(found.summary(level).iloc[2:], time)
    in_survival, in_mean = _figures(eq.delta(_DIFFERENCES, found), level)
    return Milestone(
        survival=Contrast(
            control=survivals[0],
            experimental=survivals[1],
            difference=_within(_moved(in_survival, shown.experimental - shown.control), -1, 1),
        ),
        restricted_mean=Contrast(
            control=control_mean,
            experimental=experimental_mean,
            difference=_moved(in_mean, experimental_mean.estimate - control_mean.estimate),
        ),
        medians=medians,
    )


def warn_of_certain_means(means: pd.DataFrame, time: float) -> None:
    """Say so if the paper's curves leave a mean without a variance. The control arm's row comes first."""
    for k, arm in enumerate(ARMS):
        warn_of_no_width(means.iloc[[k]].set_axis([time]), f"the restricted mean on {arm} treatment")


def _figures(found: eq.Estimates, level: float) -> list[Figure]:
    return [Figure(*row) for row in found.summary(level)[list(Figure._fields)].to_numpy().tolist()]


def _moved(figure: Figure, estimate: float) -> Figure:
    """With another estimate, which the interval takes in."""
    return figure._replace(estimate=estimate, lower=min(figure.lower, estimate), upper=max(figure.upper, estimate))


def _within(figure: Figure, least: float, most: float) -> Figure:
    estimate, lower, upper = np.clip([figure.estimate, figure.lower, figure.upper], least, most).tolist()
    return figure._replace(estimate=estimate, lower=lower, upper=upper)
