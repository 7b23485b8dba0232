"""Two treatments at one time, in clinical terms: survival, restricted means, their differences, and medians."""

from typing import NamedTuple

import pandas as pd

from ...data.arms import ByArm

# Every table shows the treatments in this order.
AS_SHOWN = ("experimental", "control")
TREATMENTS = [*AS_SHOWN, "difference"]


class Figure(NamedTuple):
    """An estimate with its interval."""

    estimate: float
    se: float
    lower: float
    upper: float


class Contrast(NamedTuple):
    """A figure for each arm, and the experimental arm's less the control arm's."""

    control: Figure
    experimental: Figure
    difference: Figure

    def as_shown(self) -> dict[str, Figure]:
        return {name: getattr(self, name) for name in TREATMENTS}


class Milestone(NamedTuple):
    """Survival and the restricted mean at one time, and the medians, which are NaN if they are not reached."""

    survival: Contrast
    restricted_mean: Contrast
    medians: ByArm[float]

    def contrasts(self) -> dict[str, Contrast]:
        return {"survival": self.survival, "restricted_mean": self.restricted_mean}

    def table(self, time: float) -> pd.DataFrame:
        """Return a row for each quantity and treatment. A median has neither a time nor an interval."""
        rows = {}
        for quantity, contrast in self.contrasts().items():
            for name, figure in contrast.as_shown().items():
                rows[quantity, name] = {"time": time, **figure._asdict()}
        for name in AS_SHOWN:
            rows["median", name] = {"estimate": getattr(self.medians, name)}
        index = pd.MultiIndex.from_tuples(list(rows), names=["quantity", "treatment"])
        return pd.DataFrame(list(rows.values()), index)
