"""The records in which a method hands over what it has found, to be made into a `HazardRatio`."""

import dataclasses
import enum
from collections.abc import Callable, Iterator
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


class PsiEstimate(Protocol):
    """An estimate of ψ, the logarithm of the factor by which a method shrinks the time on a treatment.

    Attributes:
        psi: The estimate.
        roots: Every root of its equation, in increasing order.
    """

    psi: float
    roots: list[float]

    def interval(self) -> Interval:
        """Return its confidence interval."""

    def statistic(self, psi: Floats) -> Floats:
        """Return, at each `psi`, the statistic that is 0 at the estimate."""


class PsiStatistic(enum.Enum):
    """The kinds of statistic that are 0 at the estimate of ψ and worth a plot. Each value is the axis's label."""

    Z = "Z(ψ)"
    STEP = "The next ψ less this one"


class AdjustedRows(NamedTuple):
    """The rows that the outcome model saw.

    Attributes:
        patient: The number of each row's patient.
        rows: The (start, stop] rows, with their events and weights.
        treated: Whether each row counts for the experimental treatment. The curves are grouped by it.
        further: Further columns for the adjusted data set, by name.
    """

    patient: Ints
    rows: Rows
    treated: Flags
    further: dict[str, HostArray]


class ChangingWeights(Protocol):
    """A weighting method's follow-up, whose weights change over time."""

    def in_full(self) -> AdjustedRows:
        """Return the follow-up with a new row wherever a weight changes."""

    def at(self, times: Floats, arm: str) -> Iterator[Floats]:
        """Yield, for each time, the weights of the arm's patients who are at risk."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StretchingParts:
    """What a method that stretches lifetimes finds besides its hazard ratio.

    Attributes:
        psi_estimates: ψ by the arm that it adjusts, or under "both".
        log_other_side: The log hazard ratio just beyond the jump at which ψ lies.
        recensored: Whether the times were recensored.
        statistic: The kind of statistic to plot against ψ; None if such a plot would say nothing.
        untreated: Both arms' lifetimes without experimental treatment, under a common effect.
        waits: By arm, the times from progression to the switch, in two-stage estimation.
        first_stage: In two-stage estimation, what makes the table of the first stage's coefficients.
    """

    psi_estimates: dict[str, PsiEstimate]
    log_other_side: float
    recensored: bool
    statistic: PsiStatistic | None = None
    untreated: Rows | None = None
    waits: dict[str, Floats] = dataclasses.field(default_factory=dict)
    first_stage: Callable[[], pd.DataFrame] | None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class WeightingParts:
    """What a weighting method finds besides its hazard ratio.

    Attributes:
        rows: The follow-up with its weights, which `RatioParts.adjusted` may lack.
        switch_models: The coefficients of the models for the switch.
        equation: The estimating equation of the log hazard ratio.
        data: That equation's data.
        balance: What makes the table of balance under the weights.
    """

    rows: ChangingWeights
    switch_models: pd.DataFrame
    equation: eq.Equation
    data: object
    balance: Callable[[], pd.DataFrame]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class RatioParts:
    """What a hazard-ratio method finds.

    Attributes:
        setting: The trial and the options that it was run with.
        log_hr: The logarithm of the hazard ratio.
        inference: What its interval and p-value rest on.
        adjusted: The rows of the outcome model.
        adjustment: The follow-up that curves and tails are made from.
        estimates: The engine's result for the outcome model.
        model_se: Cox's own standard error, which ignores the adjustment. NaN under weights.
        checks: The figures of the method's checks, by name.
        stretching: What a method that stretches lifetimes adds; otherwise None.
        weighting: What a weighting method adds; otherwise None.
    """

    setting: Setting
    log_hr: float
    inference: Inference
    adjusted: AdjustedRows
    adjustment: Adjustment
    estimates: eq.Estimates
    model_se: float = np.nan
    checks: dict[str, float] = dataclasses.field(default_factory=dict)
    stretching: StretchingParts | None = None
    weighting: WeightingParts | None = None

    @property
    def psi_estimates(self) -> dict[str, PsiEstimate]:
        """ψ by the arm that it adjusts; empty for a method that has none."""
        return self.stretching.psi_estimates if self.stretching else {}

    def with_checks(self, checks: dict[str, float]) -> "RatioParts":
        """Return a copy with these further checks."""
        return dataclasses.replace(self, checks=self.checks | checks)

    def with_stretching(self, **found: Any) -> "RatioParts":
        """Return a copy with these further attributes of its `stretching`."""
        assert self.stretching
        return dataclasses.replace(self, stretching=dataclasses.replace(self.stretching, **found))


def cox_parts(setting: Setting, outcome: OutcomeFit, **further: HostArray) -> RatioParts:
    """Return the parts of Cox's model with its own interval. `further` are columns for the adjusted data set."""
    return RatioParts(
        setting=setting,
        log_hr=outcome.log_hr,
        inference=Inference(se=outcome.model_se, kind="model"),
        adjusted=AdjustedRows(patient=outcome.patient, rows=outcome.rows, treated=outcome.treated, further=further),
        adjustment=CountedRows(setting.follow_up, outcome.rows, outcome.treated, setting.stratum),
        estimates=outcome.fit,
        model_se=outcome.model_se,
    )
