"""Rows of follow-up for IPCW, split wherever a predictor of the switch changes."""

import dataclasses

import numpy as np

import eqsolve as eq

from ...arrays import Flags, Floats, HostArray
from ...data.design import Covariates, independent_columns
from ...files.limits import check_cells
from ...survival.grid import on_grid, with_padded_rows, with_room
from ...survival.padding import padded, widened
from ...survival.risk_sets import RiskSets
from ..follow_up import FollowUp
from ..split_rows import SplitRows, split_rows
from .ipcw_equation import IpcwData
from .switch_models import Models, SwitchData

PROGRESSION, SINCE = "progression", "time since progression"


@dataclasses.dataclass(frozen=True)
class ModelPlan:
    """One Cox model for the switch."""

    arm: str
    part: str  # "denominator" or "numerator"
    wanted: Flags  # the columns that the method asks for
    columns: Flags  # those of them that vary among the eligible rows
    eligible: Flags
    only_progressed: bool


class SwitchRows:
    """Follow-up censored at the first switch. All three methods get one shape, and so share compiled code."""

    def __init__(self, follow_up: FollowUp, covariates: Covariates, confounders: Covariates) -> None:
        trial, switched = follow_up.trial, np.isfinite(follow_up.switches[:, 0])
        progression = np.full(trial.n, np.inf) if trial.progression is None else trial.progression
        grid, rows = _until_switch(follow_up, progression, confounders)
        patient, first = rows.patient, rows.first
        self.grid, self.patient, self.first, self.last = grid, patient, first, rows.last
        self.switch, self.death = rows.final & switched[patient], rows.final & (follow_up.event & ~switched)[patient]
        self.control = follow_up.control[patient]
        self.progressed = first >= np.searchsorted(grid, progression)[patient]
        self._slots, self._rows = len(grid), len(patient)
        if follow_up.whole:
            whole_grid, whole_rows = _until_switch(follow_up.whole, progression, confounders)
            self._slots, self._rows = len(whole_grid), len(whole_rows.patient)
        if not self.death.any():
            raise eq.DataError("No events are left once follow-up is censored at the switch. Use another method.")

        baseline, names = follow_up.covariates(covariates)
        self.baseline_columns, self.names = len(names), names + rows.names
        x = np.hstack([baseline[patient], rows.confounders])
        spread = np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
        since_origin = np.where(self.progressed, 0.5 - progression[patient] / grid[-1], 0.0)
        self.spare = follow_up.spare_columns(self.baseline_columns)
        x = widened((x - x.mean(axis=0)) / spread, self.spare)
        self.x = np.column_stack([x, self.progressed, since_origin])
        self.names = [*self.names, *[""] * self.spare, PROGRESSION, SINCE]
        self.scale = np.r_[spread, np.ones(self.spare), 1.0, grid[-1]]
        self.has_progression = trial.progression is not None

    def plans(self, predictors: str) -> list[ModelPlan]:
        """The denominator's and the numerator's model, in each arm that has switches."""
        position = np.arange(len(self.names))
        baseline = position < self.baseline_columns
        denominator = baseline if predictors == "baseline" else np.array(self.names) != ""
        denominator[-2:] &= [self.has_progression, predictors == "time-since-progression"]
        parts = {"denominator": denominator, "numerator": baseline & (predictors != "baseline")}
        plans = []
        for arm, rows in (("control", self.control), ("experimental", ~self.control)):
            events = self.switch & rows
            passed = np.cumsum(np.bincount(self.last[events], minlength=len(self.grid) + 1))
            informative = rows & (passed[self.last] > passed[self.first])
            for part, wanted in parts.items() if events.any() else ():
                # If nobody switches before progression its coefficient is infinite, and this is the limit.
                limit = bool(wanted[-2] and self.progressed[events].all() and not self.progressed[informative].all())
                eligible = informative & self.progressed if limit else informative
                columns = wanted.copy()
                columns[wanted] = independent_columns(self.x[eligible][:, wanted])
                plans.append(ModelPlan(arm, part, wanted, columns, eligible, limit))
        return plans

    def data(self, plans: list[ModelPlan], stabilised: bool, adjusted: bool, hold_weights: bool) -> IpcwData:
        def by_row(values: HostArray, fill: float | None = None) -> HostArray:
            return padded(values, fill, self._rows)

        placed = with_room(on_grid(self.first, self.last, self.switch, self.grid), self._slots)
        sets = RiskSets(*with_padded_rows(placed, self._rows))
        clock = padded(self.grid / self.grid[-1] - 0.5, room=self._slots)
        first_row = np.searchsorted(self.patient, self.patient)
        is_final = np.diff(self.patient, append=-1) != 0
        rows = SwitchData(
            sets=sets,
            x=by_row(self.x),
            progressed=by_row(self.progressed * 1.0),
            clock=clock,
            patients_first_row=by_row(first_row),
            until=by_row(self.last - is_final, 0),
        )
        models = Models(
            eligible=np.array([by_row(plan.eligible * 1.0, 0.0) for plan in plans]),
            columns=np.array([plan.columns * 1.0 for plan in plans]),
            sign=np.array([1.0 if plan.part == "denominator" else -1.0 * stabilised for plan in plans]),
        )
        covariates = widened(self.x[:, : self.baseline_columns] * adjusted, self.spare)
        return IpcwData(
            patients=np.arange(self.patient[-1] + 1),
            patient=by_row(self.patient),
            rows=rows,
            death=by_row(self.death * 1.0, 0.0),
            outcome=by_row(np.column_stack([np.ones(len(self.x)), self.control, covariates])),
            models=models,
            hold_weights=np.array(hold_weights),
            log_limits=np.array([-np.inf, np.inf]),
        )


def _until_switch(follow_up: FollowUp, progression: Floats, confounders: Covariates) -> tuple[Floats, SplitRows]:
    end = np.minimum(follow_up.time, follow_up.switches[:, 0])
    grid = np.unique(end)
    check_cells(len(end), len(grid))
    exit, progressed_from = np.searchsorted(grid, end, "right"), np.searchsorted(grid, progression)
    return grid, split_rows(follow_up.trial, grid, exit, [progressed_from], confounders)
