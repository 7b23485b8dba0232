"""What the equation of a weighted hazard ratio is given. Each switching arm has a denominator, and then a numerator."""

import dataclasses
from typing import Any, NamedTuple

import eqsolve as eq

from ....arrays import AnyArray, Shared, record
from ....survival.risk_sets.weight_matrix import RowsByTime
from .reset_models import ResetModels
from .switch_models import Models, SwitchData


class Both(NamedTuple):
    as_asked: Any
    without_numerator: Any


@record
class Decisions:
    """Each switching arm's decision rows, along the first axis."""

    row: AnyArray
    counted: AnyArray  # 0 for padding
    switch: AnyArray
    stop: AnyArray
    x: AnyArray
    in_numerator: AnyArray  # for each column
    stabilised: AnyArray
    known: eq.Root | None = None  # both models' coefficients, once they have been fitted


@record
class SwitchHazards:
    rows: SwitchData
    models: Models
    before: AnyArray  # (strata, times of death): how many slots of the switches come before each
    steep: bool = dataclasses.field(default=False, metadata={"static": True})


@record
class WeightedData:
    """The engine's units are the patients, and all else is shared."""

    experimental: AnyArray
    patient: Shared[AnyArray]  # of each row
    first_row: Shared[AnyArray]  # of each row's patient
    pooled: Shared[AnyArray]  # 1 for the rows that the outcome model has
    before_switch: Shared[AnyArray]  # and for those that the curves have
    switches: Shared[Decisions | SwitchHazards | ResetModels]
    rows_by_time: Shared[RowsByTime]
    owner: Shared[AnyArray]  # the patient of each of the outcome model's units
    x: Shared[AnyArray]
    start: Shared[AnyArray]
    efron: Shared[AnyArray]
    hold_weights: Shared[AnyArray]
    truncate: Shared[AnyArray | None]
    switch_start: Shared[AnyArray | None] = None  # a row for each Cox model of the switch, from which replicates search
    caps: Shared[Both | None] = None  # each arm's largest log weight, once that has been found
