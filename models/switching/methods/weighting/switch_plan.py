"""Which Cox models for the switch are fitted, on which rows and columns. Both scales' IPCW plan them here."""

import dataclasses

import numpy as np

from ....arrays import Flags, Floats, Ints
from ....data.arms import ARMS
from ....data.covariates.design import varying_within
from ....survival.risk_sets import layout
from ....survival.risk_sets.time_grid import RowsOnGrid
from .coefficients import Model
from .switch_models import Models, Part, SwitchData

PROGRESSION, SINCE = "progression", "time since progression"
# For each set of predictors, how many of those two terms it has.
TERMS_OF_PROGRESSION = {"baseline": 0, "progression": 1, "time-since-progression": 2}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SwitchRows:
    """Follow-up censored at the first switch, with a new row wherever a predictor changes."""

    placed: RowsOnGrid  # its event is the switch
    patient: Ints
    experimental: Flags
    stratum: Ints | None
    covariates: Floats  # the baseline ones first
    progressed: Flags
    progression: Floats  # its time
    ends_at_slot: Flags  # whether a row ends at the very time of its last slot
    end: float  # of the follow-up, by which the time since progression is scaled

    @property
    def x(self) -> Floats:
        """The covariates, then progression, and last the row's own part of the time since it."""
        since_origin = np.where(self.progressed, 0.5 - self.progression / self.end, 0.0)
        return np.column_stack([self.covariates, self.progressed, since_origin])


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelPlan(Model):
    """One Cox model for the switch."""

    sign: float  # in the log weight
    eligible: Flags


def plan_models(rows: SwitchRows, *, denominator: Flags, numerator: Flags, stabilised: bool) -> list[ModelPlan]:
    """Both parts' models, with the marked columns of `rows.x`, in each arm that has switches."""
    parts = [("denominator", denominator, 1.0), ("numerator", numerator, -1.0 if stabilised else 0.0)]
    placed, x = rows.placed, rows.x
    plans = []
    for arm, own in zip(ARMS, (~rows.experimental, rows.experimental), strict=True):
        switches = own & (placed.event > 0)
        if not switches.any():
            continue
        passed = np.cumsum(np.bincount(placed.last[switches], minlength=len(placed.times) + 1))
        sees_a_switch = own & (passed[placed.last] > passed[placed.first])
        # If nobody switches before progression its coefficient is infinite, and the model takes that limit.
        has_limit = rows.progressed[switches].all() and not rows.progressed[sees_a_switch].all()
        for part, wanted, sign in parts:
            only_progressed = bool(wanted[-2] and has_limit)
            eligible = sees_a_switch & rows.progressed if only_progressed else sees_a_switch
            stratum = None if rows.stratum is None else rows.stratum[eligible]
            columns = wanted.copy()
            columns[wanted] = varying_within(x[eligible][:, wanted], stratum)
            plans.append(
                ModelPlan(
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


def switch_data(rows: SwitchRows, every: layout.Selection, like: int = 0, varies: bool = False) -> SwitchData:
    """`every` selects all the rows. The last two arguments are for the slots, as in `layout`."""
    sets = layout.sets_of_selection(rows.placed, every, like, varies)
    is_final = np.diff(rows.patient, append=-1) != 0
    until = rows.placed.last - (is_final & rows.ends_at_slot)
    return SwitchData(
        sets=sets,
        x=rows.x[every.rows],
        progressed=rows.progressed[every.rows] * 1.0,
        clock=sets.times / rows.end - 0.5,
        patients_first_row=np.searchsorted(rows.patient, rows.patient)[every.rows],
        until=np.where(every.counted > 0, until[every.rows], 0),
    )


def models_of(plans: list[ModelPlan], every: layout.Selection) -> Models:
    return Models(
        eligible=np.array([plan.eligible[every.rows] * every.counted for plan in plans]),
        columns=np.array([plan.columns * 1.0 for plan in plans]),
        sign=np.array([plan.sign for plan in plans]),
    )


def parts_of(plans: list[ModelPlan], placed: RowsOnGrid, least_rows: int, least_slots: int) -> Part:
    rows = [np.flatnonzero(plan.eligible) for plan in plans]
    slots = [np.unique(placed.last[own][placed.event[own] > 0] - 1) for own in rows]

    def part(own_rows: Ints, own_slots: Ints) -> Part:
        row, is_row = layout.select(own_rows, like=max(map(len, rows)), varies=True, least=least_rows)
        slot, is_slot = layout.select(own_slots, like=max(map(len, slots)), varies=True, least=least_slots)
        first, last = (np.searchsorted(own_slots, edge[row]) for edge in (placed.first, placed.last))
        return Part(row=row, first=first, last=np.where(is_row, last, 0), slot=slot, is_slot=is_slot)

    return Part(*map(np.stack, zip(*map(part, rows, slots), strict=True)))
