"""Two treatments at one time, in clinical terms: survival, restricted means, their differences, and medians."""

from typing import NamedTuple

import pandas as pd

from ...data.arms import ByArm

AS_SHOWN = ("experimental", "control")
TREATMENTS = [*AS_SHOWN, "difference"]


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
        return {name: getattr(self, name) for name in TREATMENTS}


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
