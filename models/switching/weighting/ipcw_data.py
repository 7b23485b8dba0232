"""Rows of follow-up for IPCW, split wherever a predictor of the switch changes."""

import dataclasses

import numpy as np

import eqsolve as eq

from ...arrays import Flags, Ints
from ...data.clock import snap
from ...data.design import Covariates, independent_columns
from ...data.selection import time_varying
from ...files.limits import check_cells
from ...survival.grid import on_grid, with_padded_rows
from ...survival.padding import padded, widened
from ...survival.risk_sets import RiskSets
from ..follow_up import FollowUp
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
        trial, switch = follow_up.trial, follow_up.switches[:, 0]
        n, end, switched = trial.n, np.minimum(follow_up.time, switch), np.isfinite(switch)
        self.grid = grid = np.unique(end)
        check_cells(n, len(grid))
        exit_slot = np.searchsorted(grid, end, "right")
        progression = np.full(n, np.inf) if trial.progression is None else trial.progression
        progressed_from = np.searchsorted(grid, progression)
        # A row's key is its patient and its first slot in one number, so that sorting orders both.
        span = len(grid) + 1
        keys: list[Ints] = [np.arange(n) * span, np.arange(n) * span + progressed_from]
        if confounders:
            history = time_varying(trial, confounders)
            slot = np.where(history.start <= 0, 0, np.searchsorted(grid, snap(history.start, grid), "right"))
            keys.append(history.patient * span + slot)
        key = np.unique(np.concatenate(keys))
        key = key[key % span < exit_slot[key // span]]
        self.patient, self.first = patient, first = key // span, key % span
        final = np.diff(patient, append=-1) != 0
        self.last = np.where(final, exit_slot[patient], np.roll(first, -1))
        self.switch, self.death = final & switched[patient], final & (follow_up.event & ~switched)[patient]
        self.control, self.progressed = follow_up.control[patient], first >= progressed_from[patient]
        if not self.death.any():
            raise eq.DataError("No events are left once follow-up is censored at the switch. Use another method.")

        baseline, self.names = follow_up.covariates(covariates)
        self.baseline_columns, x = len(self.names), baseline[patient]
        if confounders:
            varying = history.design
            x = np.hstack([x, varying.matrix[np.searchsorted(keys[-1], key, "right") - 1]])
            self.names = self.names + varying.names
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
        sets = RiskSets(*with_padded_rows(on_grid(self.first, self.last, self.switch, self.grid)))
        clock, first_row = self.grid / self.grid[-1] - 0.5, np.searchsorted(self.patient, self.patient)
        rows = SwitchData(sets, *map(padded, (self.x, self.progressed * 1.0, clock, first_row)))
        models = Models(
            eligible=np.array([padded(plan.eligible * 1.0, 0.0) for plan in plans]),
            columns=np.array([plan.columns * 1.0 for plan in plans]),
            sign=np.array([1.0 if plan.part == "denominator" else -1.0 * stabilised for plan in plans]),
        )
        covariates = widened(self.x[:, : self.baseline_columns] * adjusted, self.spare)
        return IpcwData(
            patients=np.arange(self.patient[-1] + 1),
            patient=padded(self.patient),
            rows=rows,
            death=padded(self.death * 1.0, 0.0),
            outcome=padded(np.column_stack([np.ones(len(self.x)), self.control, covariates])),
            models=models,
            hold_weights=np.array(hold_weights),
            log_limits=np.array([-np.inf, np.inf]),
        )
