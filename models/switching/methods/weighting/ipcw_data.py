"""Rows of follow-up for IPCW on the additive scale, whose grid has every time at which follow-up ends."""

import numpy as np

import eqsolve as eq

from ....arrays import Floats
from ....data.covariates.design import Covariates
from ....files.limits import check_cells
from ....survival.risk_sets import layout
from ....survival.risk_sets.time_grid import on_grid
from ...core.observed_follow_up import ObservedFollowUp
from ...core.split_rows import SplitRows, split_rows
from .ipcw_equation import IpcwData
from .switch_models import Part
from .switch_plan import (
    PROGRESSION,
    SINCE,
    TERMS_OF_PROGRESSION,
    ModelPlan,
    SwitchRows,
    models_of,
    parts_of,
    plan_models,
    switch_data,
)


class IpcwRows:
    """Follow-up censored at the first switch. All three methods get one shape, and so share compiled code.

    Attributes:
        names: Those of the switch models' columns; empty for an idle one.
        scale: What each column was divided by.
    """

    def __init__(self, follow_up: ObservedFollowUp, covariates: Covariates, confounders: Covariates) -> None:
        trial, switched = follow_up.trial, np.isfinite(follow_up.switches[:, 0])
        progression = np.full(trial.n, np.inf) if trial.progression is None else trial.progression
        grid, rows = _until_switch(follow_up, progression, confounders)
        self.follow_up, self.grid = follow_up, grid
        self.patient, self.first, self.last = rows.patient, rows.first, rows.last
        self.control = follow_up.control[rows.patient]
        self._death = rows.final & (follow_up.event & ~switched)[rows.patient]
        if not self._death.any():
            raise eq.DataError("No events are left once follow-up is censored at the switch. Use another method.")
        self._like = _until_switch(follow_up.whole, progression, confounders) if follow_up.whole else (grid, rows)

        baseline, names = follow_up.covariates(covariates)
        self._baseline_columns = len(names)
        x = np.hstack([baseline[rows.patient], rows.confounders])
        spread = np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
        design = follow_up.design((x - x.mean(axis=0)) / spread, len(names))
        idle = design.shape[1] - x.shape[1]
        self.names = [*names, *rows.names, *[""] * idle, PROGRESSION, SINCE]
        self.scale = np.r_[spread, np.ones(idle), 1.0, grid[-1]]
        self._rows = SwitchRows(
            placed=on_grid(rows.first, rows.last, rows.final & switched[rows.patient], grid),
            patient=rows.patient,
            experimental=~self.control,
            stratum=None,
            covariates=design,
            progressed=rows.first >= np.searchsorted(grid, progression)[rows.patient],
            progression=progression[rows.patient],
            ends_at_slot=np.ones(len(design), bool),
            end=grid[-1],
        )

    def plans(self, predictors: str) -> list[ModelPlan]:
        """With the baseline covariates alone, the weights have no numerator."""
        baseline = np.arange(len(self.names)) < self._baseline_columns
        if predictors == "baseline":
            return plan_models(self._rows, denominator=baseline, numerator=np.zeros_like(baseline), stabilised=False)
        terms = 0 if self.follow_up.trial.progression is None else TERMS_OF_PROGRESSION[predictors]
        denominator = np.array(self.names) != ""
        denominator[-2:] = np.arange(2) < terms
        return plan_models(self._rows, denominator=denominator, numerator=baseline, stabilised=True)

    def data(self, plans: list[ModelPlan], adjusted: bool, hold_weights: bool) -> IpcwData:
        like_grid, like_rows = self._like
        room, rows = self.follow_up.least_lengths, len(like_rows.patient)
        every = layout.select(np.arange(len(self.patient)), like=rows, least=room.split(rows))
        baseline = self._rows.covariates[:, : self._baseline_columns]
        covariates = self.follow_up.design(baseline * adjusted, self._baseline_columns)
        outcome = np.column_stack([np.ones(len(baseline)), self.control, covariates])
        return IpcwData(
            patients=np.arange(self.patient[-1] + 1),
            patient=self.patient[every.rows],
            rows=switch_data(self._rows, every, like=max(len(like_grid), room.patients)),
            death=self._death[every.rows] * every.counted,
            outcome=outcome[every.rows],
            models=models_of(plans, every)._replace(part=self._parts(plans)),
            hold_weights=np.array(hold_weights),
            log_limits=np.array([-np.inf, np.inf]),
        )

    def _parts(self, plans: list[ModelPlan]) -> Part | None:
        """Return them in one shape for every method and horizon.

        They pay only where their risk sets fit in a matrix and the whole trial's do not.
        """
        whole = self.follow_up.whole or self.follow_up
        if whole.least_lengths.patients:
            return None
        switch = whole.switches[:, 0]
        arms = [members for members in whole.arms if np.isfinite(switch[members]).any()]
        rows = max(int(members[self._like[1].patient].sum()) for members in arms)
        times = max(len(np.unique(switch[members & np.isfinite(switch)])) for members in arms)
        shape = layout.matrix_shape(rows, times)
        return parts_of(plans, self._rows.placed, *shape) if shape else None


def _until_switch(
    follow_up: ObservedFollowUp, progression: Floats, confounders: Covariates
) -> tuple[Floats, SplitRows]:
    end = np.minimum(follow_up.time, follow_up.switches[:, 0])
    grid = np.unique(end)
    check_cells(len(end), len(grid))
    exit, progressed_from = np.searchsorted(grid, end, "right"), np.searchsorted(grid, progression)
    return grid, split_rows(follow_up.trial, grid, exit, [progressed_from], confounders)
