"""Prepare IPCW on the additive scale, on the host. Its grid has every time at which a patient's follow-up ends."""

import numpy as np

import eqsolve as eq

from .....arrays import Floats
from .....data.covariates.design import Covariates
from .....files.limits import check_cells
from .....survival.risk_sets import layout
from .....survival.risk_sets.time_grid import on_grid
from ....core.observed_follow_up import ObservedFollowUp
from ....core.setting import spread_of, standardised
from ....core.split_rows import SplitRows, split_rows
from ..switch_models.cox_models import OwnRiskSets
from ..switch_models.cox_plan import (
    TERMS_OF_PROGRESSION,
    CoxModelPlan,
    SwitchRows,
    cox_switch_data,
    cox_switch_models,
    own_risk_sets,
    plan_models,
)
from ..switch_models.switch_coefficients import HIDDEN_TERM, PROGRESSION, PROGRESSION_COLUMN, TIME_SINCE, SwitchTerm
from .ipcw_equation import IpcwData


class IpcwRows:
    """Follow-up censored at the first switch, with a new row at progression and wherever a confounder changes.

    All three sets of predictors get data of one shape, and so share compiled code.

    Attributes:
        follow_up: The patients analysed.
        grid: The times at which the slots end.
        patient: Each row's patient.
        first: Each row's first slot.
        last: The slot after each row's last.
        control: Whether each row is of the control arm.
        terms: The columns of the models for the switch. Those that pad the design have no name.
    """

    def __init__(self, follow_up: ObservedFollowUp, covariates: Covariates, confounders: Covariates) -> None:
        trial = follow_up.trial
        switched = np.isfinite(follow_up.switches[:, 0])
        progression = np.full(trial.n, np.inf) if trial.progression is None else trial.progression
        grid, rows = _split_until_switch(follow_up, progression, confounders)
        self.follow_up = follow_up
        self.grid = grid
        self.patient = rows.patient
        self.first = rows.first
        self.last = rows.last
        self.control = follow_up.control[rows.patient]
        self._death = rows.final & (follow_up.event & ~switched)[rows.patient]
        if not self._death.any():
            raise eq.DataError("No events are left once follow-up is censored at the switch. Use another method.")
        # The shapes are those of the whole follow-up, so that every horizon shares compiled code.
        self._whole_grid = grid
        self._whole_rows = rows
        if follow_up.without_horizon:
            self._whole_grid, self._whole_rows = _split_until_switch(
                follow_up.without_horizon, progression, confounders
            )

        baseline, names = follow_up.covariates(covariates)
        self._baseline_columns = len(names)
        x = np.hstack([baseline[rows.patient], rows.confounders])
        design = follow_up.padded_design(standardised(x), len(names))
        self.terms = list(map(SwitchTerm, [*names, *rows.names], spread_of(x)))
        self.terms += [HIDDEN_TERM] * (design.shape[1] - x.shape[1])
        self.terms += [SwitchTerm(PROGRESSION), SwitchTerm(TIME_SINCE, scale=grid[-1])]
        self._rows = SwitchRows(
            on_grid=on_grid(rows.first, rows.last, rows.final & switched[rows.patient], grid),
            patient=rows.patient,
            experimental=~self.control,
            stratum=None,
            covariates=design,
            progressed=rows.first >= np.searchsorted(grid, progression)[rows.patient],
            progression=progression[rows.patient],
            ends_at_slot=np.ones(len(design), bool),
            end=grid[-1],
        )

    def plans(self, predictors: str) -> list[CoxModelPlan]:
        """Plan the models for the switch. With the baseline covariates alone, the weights have no numerator."""
        baseline = np.arange(len(self.terms)) < self._baseline_columns
        if predictors == "baseline":
            return plan_models(self._rows, denominator=baseline, numerator=np.zeros_like(baseline), stabilised=False)
        of_progression = 0 if self.follow_up.trial.progression is None else TERMS_OF_PROGRESSION[predictors]
        denominator = np.array([term.name != "" for term in self.terms])
        denominator[PROGRESSION_COLUMN:] = [of_progression >= 1, of_progression >= 2]
        return plan_models(self._rows, denominator=denominator, numerator=baseline, stabilised=True)

    def data(self, plans: list[CoxModelPlan], *, adjusted: bool, hold_weights: bool) -> IpcwData:
        """Return the equation's data. Unless the outcome model is `adjusted`, its covariates are zeros."""
        least = self.follow_up.least_lengths
        whole_rows = len(self._whole_rows.patient)
        every = layout.select(np.arange(len(self.patient)), like=whole_rows, least=least.split(whole_rows))
        baseline = self._rows.covariates[:, : self._baseline_columns]
        covariates = self.follow_up.padded_design(
            baseline if adjusted else np.zeros_like(baseline), self._baseline_columns
        )
        outcome = np.column_stack([np.ones(len(baseline)), self.control, covariates])
        return IpcwData(
            patients=np.arange(self.patient[-1] + 1),
            patient=self.patient[every.rows],
            rows=cox_switch_data(self._rows, every, like=max(len(self._whole_grid), least.patients)),
            death=np.where(self._death[every.rows], every.counted, 0.0),
            outcome=outcome[every.rows],
            models=cox_switch_models(plans, every, self._own_sets(plans)),
            hold_weights=np.array(hold_weights),
            log_limits=np.array([-np.inf, np.inf]),
        )

    def _own_sets(self, plans: list[CoxModelPlan]) -> OwnRiskSets | None:
        """Return the models' own risk sets, in one shape for every method and horizon.

        They pay only where they fit in a matrix and the whole trial's risk sets do not. Otherwise return None.
        """
        whole = self.follow_up.without_horizon or self.follow_up
        if whole.least_lengths.patients:
            return None
        switch = whole.switches[:, 0]
        arms = [in_arm for in_arm in whole.arms if np.isfinite(switch[in_arm]).any()]
        rows = max(int(in_arm[self._whole_rows.patient].sum()) for in_arm in arms)
        times = max(len(np.unique(switch[in_arm & np.isfinite(switch)])) for in_arm in arms)
        shape = layout.matrix_shape(rows, times)
        return own_risk_sets(plans, self._rows.on_grid, *shape) if shape else None


def _split_until_switch(
    follow_up: ObservedFollowUp, progression: Floats, confounders: Covariates
) -> tuple[Floats, SplitRows]:
    """Return the grid, and the rows on it up to each patient's first switch."""
    end = np.minimum(follow_up.time, follow_up.switches[:, 0])
    grid = np.unique(end)
    check_cells(len(end), len(grid))
    exit = np.searchsorted(grid, end, "right")
    progressed_from = np.searchsorted(grid, progression)
    return grid, split_rows(follow_up.trial, grid, exit, [progressed_from], confounders)
