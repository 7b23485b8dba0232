"""What a hazard-ratio method finds."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Flags, Floats, HostArray, Ints
from ....survival.rows import Rows
from ...core.adjustment import Adjustment
from ...core.counted_rows import CountedRows
from ...core.result import Interval
from ...core.setting import Setting
from .outcome_model import Inference, OutcomeFit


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
class StretchingParts:
    """What a method that stretches lifetimes finds besides its hazard ratio.

    Attributes:
        accelerations: ψ by the arm that it adjusts, or under "both".
        log_other_side: The log hazard ratio just beyond the jump at which ψ lies.
        untreated: Both arms' lifetimes without experimental treatment, under a common effect.
        waits: By arm, the times from progression to the switch, in two-stage estimation.
    """

    accelerations: dict[str, Acceleration]
    log_other_side: float
    recensored: bool
    statistic: PsiStatistic | None = None
    untreated: Rows | None = None
    waits: dict[str, Floats] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class WeightingParts:
    """What a weighting method finds besides its hazard ratio.

    Attributes:
        rows: The follow-up with its weights, which `RatioParts.adjusted` may lack.
        equation: That of the log hazard ratio, with its `data`.
    """

    rows: ChangingWeights
    switch_models: pd.DataFrame
    equation: eq.Equation
    data: object


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class RatioParts:
    """What a hazard-ratio method finds.

    Attributes:
        adjusted: The rows of the outcome model.
        adjustment: The follow-up that curves and tails are made from.
        estimates: The engine's result for the outcome model.
        model_se: Cox's own standard error, which ignores the adjustment. NaN under weights.
    """

    setting: Setting
    log_hr: float
    inference: Inference
    adjusted: Adjusted
    adjustment: Adjustment
    estimates: eq.Estimates
    model_se: float = np.nan
    checks: dict[str, float] = dataclasses.field(default_factory=dict)
    stretching: StretchingParts | None = None
    weighting: WeightingParts | None = None

    @property
    def accelerations(self) -> dict[str, Acceleration]:
        return self.stretching.accelerations if self.stretching else {}

    def with_checks(self, checks: dict[str, float]) -> "RatioParts":
        """Return a copy with these further checks."""
        return dataclasses.replace(self, checks=self.checks | checks)

    def with_stretching(self, **found: Any) -> "RatioParts":
        """Return a copy with these further attributes of its `stretching`."""
        assert self.stretching
        return dataclasses.replace(self, stretching=dataclasses.replace(self.stretching, **found))


def cox_parts(setting: Setting, outcome: OutcomeFit, **further: HostArray) -> RatioParts:
    """Cox's model as it stands. `further` are columns for the adjusted data set."""
    return RatioParts(
        setting=setting,
        log_hr=outcome.log_hr,
        inference=Inference(se=outcome.model_se, kind="model"),
        adjusted=Adjusted(patient=outcome.patient, rows=outcome.rows, treated=outcome.treated, further=further),
        adjustment=CountedRows(setting.follow_up, outcome.rows, outcome.treated, setting.stratum),
        estimates=outcome.fit,
        model_se=outcome.model_se,
    )
