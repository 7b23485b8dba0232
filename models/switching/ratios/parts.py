"""What a hazard-ratio method finds."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Flags, Floats, HostArray, Ints
from ...survival.rows import Rows
from ..adjustment import Adjustment
from ..result import Interval
from .outcome import Inference
from .setting import Setting


class Acceleration(Protocol):
    """An estimate of ψ."""

    psi: float
    roots: list[float]

    def interval(self) -> Interval: ...

    def statistic(self, psi: Floats) -> Floats: ...


class PsiStatistic(enum.Enum):
    """What is 0 at the estimate, where a plot of it says something."""

    Z = "Z(ψ)"
    STEP = "The next ψ less this one"


class Adjusted(NamedTuple):
    """The rows that the outcome model saw. `treated` is what the curves are grouped by."""

    patient: Ints
    rows: Rows
    treated: Flags
    further: dict[str, HostArray]  # columns for the data set


class ChangingWeights(Protocol):
    def in_full(self) -> Adjusted:
        """With a new row wherever a weight changes."""

    def at(self, times: Floats, arm: str) -> Iterator[Floats]:
        """For each time, the weights of the arm's patients who are at risk."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """Each field after `model_se` is for some methods only, and brings its checks with it."""

    setting: Setting
    log_hr: float
    inference: Inference
    adjusted: Adjusted
    adjustment: Adjustment
    estimates: eq.Estimates
    model_se: float = np.nan
    checks: dict[str, float] = dataclasses.field(default_factory=dict)
    p: float | None = None  # where it is not that of the interval's own test
    accelerations: dict[str, Acceleration] = dataclasses.field(default_factory=dict)
    psi_statistic: PsiStatistic | None = None
    log_other_side: float | None = None
    recensored: bool | None = None
    untreated: Rows | None = None  # both arms' lifetimes without experimental treatment
    waits: dict[str, Floats] = dataclasses.field(default_factory=dict)  # by arm, from progression to the switch
    switch_models: pd.DataFrame | None = None
    weighted: tuple[eq.Equation, Any] | None = None  # the equation and data of a weighting method
    weighted_rows: ChangingWeights | None = None  # `adjusted` may then lack the weights
