"""Plan the Cox models for the switch on the host: which are fitted, and on which rows and columns."""

import dataclasses

import numpy as np

from .....arrays import Flags, Floats, Ints
from .....data.arms import ARMS
from .....data.covariates.design import varying_within
from .....survival.risk_sets import layout
from .....survival.risk_sets.time_grid import RowsOnGrid
from .cox_models import CoxSwitchData, CoxSwitchModels, OwnRiskSets
from .switch_coefficients import PROGRESSION_COLUMN, SwitchModelLabel

# A set of predictors has so many of these two terms: progression, and the time since it.
TERMS_OF_PROGRESSION = {"baseline": 0, "progression": 1, "time-since-progression": 2}
# The clock is the share of the follow-up that has passed, less this. Centred so, its factor of the risk stays smaller.
_CLOCK_CENTRE = 0.5


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SwitchRows:
    """Follow-up censored at the first switch, with a new row wherever a predictor changes.

    Attributes:
        on_grid: The rows on their slots. The event is the switch.
        patient: Each row's patient.
        experimental: Whether that patient is in the experimental arm.
        stratum: That patient's stratum, or None without strata.
        covariates: The baseline covariates and then any confounders, as (rows, columns).
        progressed: Whether the row lies after progression.
        progression: The time of that patient's progression.
        ends_at_slot: Whether the row ends at the very time of its last slot.
        end: The end of all follow-up, by which the time since progression is scaled.
    """

    on_grid: RowsOnGrid
    patient: Ints
    experimental: Flags
    stratum: Ints | None
    covariates: Floats
    progressed: Flags
    progression: Floats
    ends_at_slot: Flags
    end: float

    @property
    def x(self) -> Floats:
        """Return the covariates, then progression, and last the row's own part of the time since it."""
        own_part = np.where(self.progressed, _CLOCK_CENTRE - self.progression / self.end, 0.0)
        return np.column_stack([self.covariates, self.progressed, own_part])


@dataclasses.dataclass(frozen=True, kw_only=True)
class CoxModelPlan(SwitchModelLabel):
    """One Cox model for the switch.

    Attributes:
        sign: The sign of its hazard in the log weight, or 0 for a numerator that is not wanted.
        eligible: The rows that it sees.
    """

    sign: float
    eligible: Flags


def plan_models(rows: SwitchRows, *, denominator: Flags, numerator: Flags, stabilised: bool) -> list[CoxModelPlan]:
    """Plan a denominator and a numerator, with the marked columns of `rows.x`, in each arm that has switches."""
    parts = [("denominator", denominator, 1.0), ("numerator", numerator, -1.0 if stabilised else 0.0)]
    on_grid = rows.on_grid
    x = rows.x
    plans = []
    for arm, in_arm in zip(ARMS, (~rows.experimental, rows.experimental), strict=True):
        switches = in_arm & (on_grid.event > 0)
        if not switches.any():
            continue
        switches_before = np.cumsum(np.bincount(on_grid.last[switches], minlength=len(on_grid.times) + 1))
        sees_a_switch = in_arm & (switches_before[on_grid.last] > switches_before[on_grid.first])
        # If nobody switches before progression its coefficient is infinite, and the model takes that limit.
        has_limit = rows.progressed[switches].all() and not rows.progressed[sees_a_switch].all()
        for part, wanted, sign in parts:
            only_progressed = bool(wanted[PROGRESSION_COLUMN] and has_limit)
            eligible = sees_a_switch & rows.progressed if only_progressed else sees_a_switch
            stratum = None if rows.stratum is None else rows.stratum[eligible]
            columns = wanted.copy()
            columns[wanted] = varying_within(x[eligible][:, wanted], stratum)
            plans.append(
                CoxModelPlan(
                    arm=arm,
                    part=part,
                    sign=sign,
                    wanted=wanted,
                    columns=columns,
                    eligible=eligible,
                    only_progressed=only_progressed,
                )
            )
    return plans


def cox_switch_data(rows: SwitchRows, every: layout.Selection, *, like: int, varies: bool = False) -> CoxSwitchData:
    """Lay the rows out for an equation. `every` selects them all; `like` and `varies` go to `layout`, for the slots."""
    sets = layout.sets_of_selection(rows.on_grid, every, like, varies)
    is_final = np.diff(rows.patient, append=-1) != 0
    until = np.where(is_final & rows.ends_at_slot, rows.on_grid.last - 1, rows.on_grid.last)
    return CoxSwitchData(
        sets=sets,
        x=rows.x[every.rows],
        progressed=rows.progressed[every.rows].astype(float),
        clock=sets.times / rows.end - _CLOCK_CENTRE,
        patients_first_row=np.searchsorted(rows.patient, rows.patient)[every.rows],
        until=np.where(every.counted > 0, until[every.rows], 0),
    )


def cox_switch_models(
    plans: list[CoxModelPlan], every: layout.Selection, own_sets: OwnRiskSets | None
) -> CoxSwitchModels:
    """Lay the planned models out for an equation. `every` selects all the rows."""
    return CoxSwitchModels(
        eligible=np.array([np.where(plan.eligible[every.rows], every.counted, 0.0) for plan in plans]),
        columns=np.array([plan.columns for plan in plans], dtype=float),
        sign=np.array([plan.sign for plan in plans]),
        own_sets=own_sets,
    )


def own_risk_sets(plans: list[CoxModelPlan], on_grid: RowsOnGrid, least_rows: int, least_slots: int) -> OwnRiskSets:
    """Return each model's own rows and slots, along the first axis. The least lengths are as in `layout`."""
    rows = [np.flatnonzero(plan.eligible) for plan in plans]
    slots = [np.unique(on_grid.last[own][on_grid.event[own] > 0] - 1) for own in rows]

    def of_model(own_rows: Ints, own_slots: Ints) -> OwnRiskSets:
        row, is_row = layout.select(own_rows, like=max(map(len, rows)), varies=True, least=least_rows)
        slot, is_slot = layout.select(own_slots, like=max(map(len, slots)), varies=True, least=least_slots)
        first = np.searchsorted(own_slots, on_grid.first[row])
        last = np.searchsorted(own_slots, on_grid.last[row])
        return OwnRiskSets(row=row, first=first, last=np.where(is_row, last, 0), slot=slot, is_slot=is_slot)

    by_field = zip(*map(of_model, rows, slots), strict=True)
    return OwnRiskSets(*map(np.stack, by_field))
