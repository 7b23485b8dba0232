"""The data of a weighted hazard ratio, and their preparation on the host.

The data have two parts: the rows of the outcome model, and one of three kinds of model for the switch. A *unit* of the
outcome model is a stretch of one patient's follow-up with fixed covariates. It is the whole patient, except that the
marginal structural model gives a switcher a second unit after the switch.
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from .....arrays import AnyArray, Flags, Floats, Ints, Shared, record
from .....data.arms import ARMS
from .....data.covariates.design import Covariates, independent_columns
from .....survival.risk_sets import layout, time_grid
from .....survival.risk_sets.weight_matrix import RowsByTime, on_event_times
from .....survival.rows import Rows
from ....core.method import CannotRun
from ....core.periods import Periods
from ....core.setting import Setting
from ..switch_models.cox_models import CoxSwitchData, CoxSwitchModels
from ..switch_models.cox_plan import SwitchRows, cox_switch_data, cox_switch_models, own_risk_sets, plan_models
from ..switch_models.logistic_models import SwitchDecisions
from ..switch_models.reset_models import ResetModels
from ..switch_models.switch_coefficients import (
    HIDDEN_TERM,
    PROGRESSION,
    TIME_SINCE,
    CoefficientLabels,
    SwitchModelLabel,
    SwitchTerm,
    confounder_terms,
    covariate_terms,
)


class WeightPair(NamedTuple):
    """Something of the weights, such as their values or logarithms, for each of their two uses.

    Attributes:
        as_asked: For the outcome model, whose weights have a numerator if they are stabilised.
        without_numerator: For the curves.
    """

    as_asked: AnyArray
    without_numerator: AnyArray


@record
class SwitchHazards:
    """The Cox models for the switch, on a grid of each stratum's switches.

    Attributes:
        rows: The follow-up that they are fitted to.
        models: The models.
        before: How many of their slots come before each time of death, as (strata, times of death).
        steep: Whether they are fitted in logarithms, by `fit_steep_model`.
    """

    rows: CoxSwitchData
    models: CoxSwitchModels
    before: AnyArray
    steep: bool = dataclasses.field(default=False, metadata={"static": True})


AnySwitchModels: TypeAlias = SwitchDecisions | SwitchHazards | ResetModels


@record
class RatioData:
    """The data of `weighted_equation`. The engine's units are the patients, and all else is shared.

    The rows and the outcome model's units are padded. A padded row is neither `pooled` nor `before_switch`, and a
    padded unit is never at risk.

    Attributes:
        experimental: Whether each patient is in the experimental arm.
        patient: Each row's patient.
        first_row: For each row, its patient's first.
        pooled: 1 for the rows that the outcome model has.
        before_switch: 1 for the rows that the curves have.
        switches: The models for the switch.
        rows_by_time: Which of each unit's rows is at risk at each time of death.
        owner: Each unit's patient.
        x: The outcome model's design, as (units, columns): the arm, the covariates, and any terms for having switched.
        start: A guess at its coefficients.
        efron: 1 for Efron's rule for ties, and 0 for Breslow's.
        hold_weights: Whether the variance treats the weights as known.
        truncate: The upper share of each arm's weights that is cut back, or None.
        switch_start: A guess at the coefficients of each Cox model for the switch, from which replicates search.
        caps: Each arm's largest log weight under `truncate`, once that has been found.
    """

    experimental: AnyArray
    patient: Shared[AnyArray]
    first_row: Shared[AnyArray]
    pooled: Shared[AnyArray]
    before_switch: Shared[AnyArray]
    switches: Shared[AnySwitchModels]
    rows_by_time: Shared[RowsByTime]
    owner: Shared[AnyArray]
    x: Shared[AnyArray]
    start: Shared[AnyArray]
    efron: Shared[AnyArray]
    hold_weights: Shared[AnyArray]
    truncate: Shared[AnyArray | None]
    switch_start: Shared[AnyArray | None] = None
    caps: Shared[WeightPair | None] = None


class AskedWeights(NamedTuple):
    """The weights that were asked for.

    Attributes:
        arms: The arms with switches.
        progression: The time of each patient's progression, or infinity.
        terms_of_progression: How many of progression and the time since it predict the switch.
        stabilised: Whether the weights have a numerator.
        truncate: The upper share of each arm's weights that is cut back, or None.
        hold_weights: Whether the variance treats the weights as known.
        confounders: The columns of the long table that predict the switch.
    """

    arms: list[str]
    progression: Floats
    terms_of_progression: int
    stabilised: bool
    truncate: float | None
    hold_weights: bool
    confounders: Covariates


class OutcomeRows(NamedTuple):
    """The periods as the outcome model has them.

    Attributes:
        periods: All the periods.
        kept: Whether the outcome model has each.
        dies: Whether each ends in a death that counts.
        owner: Each unit's patient.
        rows_by_time: Which of each unit's periods is at risk at each time of death.
    """

    periods: Periods
    kept: Flags
    dies: Flags
    owner: Ints
    rows_by_time: RowsByTime


def strata_of(setting: Setting) -> Ints:
    """Return each patient's stratum, which is 0 for all if there are no strata."""
    return np.zeros(setting.n, int) if setting.stratum is None else setting.stratum


def until_the_switch(setting: Setting, periods: Periods, *, shares_code: bool) -> OutcomeRows:
    """Return the rows of IPCW, whose units are the patients. With `shares_code` they take the shape of the MSM's."""
    dies = periods.last & (setting.event & ~setting.switched)[periods.patient]
    owner = np.arange(setting.n)
    return _outcome_rows(setting, periods, ~periods.after, dies, periods.patient, owner, shares_code=shares_code)


def past_the_switch(setting: Setting, periods: Periods) -> OutcomeRows:
    """Return the rows of the MSM, whose units are the patients, and then the switchers again after their switch."""
    switchers = np.flatnonzero(setting.switched)
    unit = np.where(periods.after, setting.n + np.searchsorted(switchers, periods.patient), periods.patient)
    owner = np.append(np.arange(setting.n), switchers)
    dies = periods.last & setting.event[periods.patient]
    return _outcome_rows(setting, periods, np.ones(len(unit), bool), dies, unit, owner, shares_code=True)


def _outcome_rows(
    setting: Setting, periods: Periods, kept: Flags, dies: Flags, unit: Ints, owner: Ints, *, shares_code: bool
) -> OutcomeRows:
    """Put the kept periods on the times of death. `unit` is by period, and `owner` by unit."""
    if len(set(setting.experimental[periods.patient[dies]])) < len(ARMS):
        raise CannotRun("One arm has no deaths left once follow-up ends at the switch. Use another method.")
    least = setting.least_lengths
    if shares_code:  # The MSM has the most units and deaths.
        most_units = setting.n + int(setting.switched.sum())
        most_events = int(setting.event.sum())
        owner = layout.select(owner, like=most_units, varies=True, least=least.patients + least.arm).rows
    else:
        most_events = 0
        owner = layout.select(owner, least=least.patients).rows
    stratum = strata_of(setting)[owner]
    rows = Rows(start=periods.start, stop=periods.stop, event=dies & kept, cluster=None, weights=None)
    rows_by_time = on_event_times(np.where(kept, unit, -1), rows, stratum, most_events, least.patients)
    return OutcomeRows(periods=periods, kept=kept, dies=dies, owner=owner, rows_by_time=rows_by_time)


def ratio_data(
    setting: Setting, asked: AskedWeights, rows: OutcomeRows, switches: AnySwitchModels, further: list[Flags]
) -> RatioData:
    """Return the equation's data. `further` are terms of the outcome model, by unit, after the arm and covariates."""
    patient = rows.periods.patient
    every = _every_row(setting, rows.periods)
    centred_arm = setting.experimental[rows.owner] - 0.5
    x = np.column_stack([centred_arm, setting.x[rows.owner], *further])
    return RatioData(
        experimental=setting.experimental,
        patient=patient[every.rows],
        first_row=np.searchsorted(patient, patient)[every.rows],
        pooled=np.where(rows.kept[every.rows], every.counted, 0.0),
        before_switch=np.where(rows.periods.after[every.rows], 0.0, every.counted),
        switches=switches,
        rows_by_time=rows.rows_by_time,
        owner=rows.owner,
        x=x,
        start=np.zeros(x.shape[1]),
        efron=np.array(float(setting.efron)),
        hold_weights=np.array(asked.hold_weights),
        truncate=np.array(asked.truncate) if asked.truncate else None,
    )


def _every_row(setting: Setting, periods: Periods) -> layout.Selection:
    """Select all the periods, for an equation."""
    rows = len(periods.patient)
    return layout.select(np.arange(rows), varies=True, least=setting.least_lengths.split(rows))


def switch_decisions(
    setting: Setting, asked: AskedWeights, periods: Periods
) -> tuple[SwitchDecisions, CoefficientLabels]:
    """Return the data of the logistic models, and their labels. Progression is as it stood at a period's start."""
    since = periods.start.clip(0) - asked.progression[periods.patient]
    of_progression = np.column_stack([since >= 0, since.clip(0) / setting.time.max()])
    baseline = np.column_stack([np.ones(setting.n), setting.x, setting.strata_effects("model for the switch")])
    x = np.column_stack(
        [baseline[periods.patient], periods.confounders, of_progression[:, : asked.terms_of_progression]]
    )
    is_baseline = np.arange(x.shape[1]) < baseline.shape[1]
    by_arm = [np.flatnonzero(periods.decisions & setting.in_arm(arm)[periods.patient]) for arm in asked.arms]
    least_rows = setting.least_lengths.doubled_until(len(periods.patient)) // len(ARMS)

    def of_arm(own: Ints) -> SwitchDecisions:
        row, counted = layout.select(own, like=max(map(len, by_arm)), varies=True, least=least_rows)
        columns = np.append(True, independent_columns(x[own, 1:]))  # The intercept always stays.
        return SwitchDecisions(
            row=row,
            counted=counted,
            switch=periods.switch[row].astype(float),
            stop=periods.stop[row],
            x=x[row] * columns,
            in_numerator=is_baseline.astype(float),
            stabilised=np.array(float(asked.stabilised)),
        )

    decisions: SwitchDecisions = jax.tree.map(lambda *arrays: np.stack(arrays), *map(of_arm, by_arm))
    # The table shows neither the intercept nor the strata.
    of_strata = [HIDDEN_TERM] * (baseline.shape[1] - 1 - len(setting.names))
    terms = [HIDDEN_TERM, *covariate_terms(setting), *of_strata, *_changing_terms(setting, asked)]
    wanted_by_part = {"denominator": np.ones(x.shape[1], bool), "numerator": is_baseline & asked.stabilised}
    models = [
        SwitchModelLabel(arm=arm, part=part, wanted=wanted, columns=np.count_nonzero(own_x, axis=0) > 0)
        for arm, own_x in zip(asked.arms, decisions.x, strict=True)
        for part, wanted in wanted_by_part.items()
    ]
    return decisions, CoefficientLabels(models=models, terms=terms[: x.shape[1]])


def switch_hazards(
    setting: Setting, asked: AskedWeights, outcome: OutcomeRows
) -> tuple[SwitchHazards, CoefficientLabels]:
    """Return the data of the Cox models, and their labels."""
    periods = outcome.periods
    patient = periods.patient
    stratum = strata_of(setting)
    to_switch = Rows(start=periods.start, stop=periods.stop, event=periods.switch, cluster=None, weights=None)
    on_grid = time_grid.on_own_times(to_switch, stratum[patient], exact=False)
    rows = SwitchRows(
        on_grid=on_grid,
        patient=patient,
        experimental=setting.experimental[patient],
        stratum=stratum[patient],
        covariates=np.column_stack([setting.x[patient], periods.confounders]),
        progressed=periods.stop >= asked.progression[patient],
        progression=asked.progression[patient],
        ends_at_slot=(on_grid.last > on_grid.first) & (on_grid.times[on_grid.last - 1] == periods.stop),
        end=setting.time.max(),
    )
    column = np.arange(rows.x.shape[1])
    plans = plan_models(
        rows,
        denominator=column < rows.covariates.shape[1] + asked.terms_of_progression,
        numerator=column < setting.x.shape[1],
        stabilised=asked.stabilised,
    )
    every = _every_row(setting, periods)
    least = setting.least_lengths
    hazards = SwitchHazards(
        rows=cox_switch_data(rows, every, like=least.arm, varies=True),
        models=cox_switch_models(plans, every, own_risk_sets(plans, on_grid, least.patients, least.switches)),
        before=_slots_before(on_grid, outcome.rows_by_time.times, strata=stratum.max() + 1),
    )
    # A numerator that has no part in the weights is not shown.
    shown = [dataclasses.replace(plan, wanted=plan.wanted & (plan.sign != 0)) for plan in plans]
    return hazards, CoefficientLabels(models=shown, terms=[*covariate_terms(setting), *_changing_terms(setting, asked)])


def _slots_before(on_grid: time_grid.RowsOnGrid, times: AnyArray, strata: int) -> Ints:
    """Return how many slots come before each time, as (strata, times). Those of earlier strata all count."""
    stratum_of_slot = on_grid.stratum[on_grid.stratum >= 0]
    before = []
    for stratum in range(strata):
        own_times = on_grid.times[on_grid.stratum == stratum]
        before.append(np.sum(stratum_of_slot < stratum) + np.searchsorted(own_times, times))
    return np.array(before)


def _changing_terms(setting: Setting, asked: AskedWeights) -> list[SwitchTerm]:
    """Return the terms of the predictors that change over time."""
    of_progression = [SwitchTerm(PROGRESSION), SwitchTerm(TIME_SINCE, scale=setting.time.max())]
    return confounder_terms(setting, asked.confounders) + of_progression
