"""The data of a weighted hazard ratio: the models for the switch, and the rows of the outcome model."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ....arrays import Flags, Floats, Ints
from ....data.covariates.design import Covariates, independent_columns
from ....survival.risk_sets import layout, time_grid
from ....survival.risk_sets.weight_matrix import RowsByTime, on_event_times
from ....survival.rows import Rows
from ...core.method import CannotRun
from ...core.periods import Periods
from ...core.setting import Setting
from .coefficients import Described, Model, Term, confounder_terms, covariate_terms
from .reset_models import ResetModels
from .switch_plan import PROGRESSION, SINCE, SwitchRows, models_of, parts_of, plan_models, switch_data
from .weighted_data import Decisions, SwitchHazards, WeightedData


class AskedWeights(NamedTuple):
    """The weights that were asked for."""

    arms: list[str]  # those with switches
    progression: Floats
    terms_of_progression: int
    stabilised: bool
    truncate: float | None
    hold_weights: bool
    confounders: Covariates


class OutcomeRows(NamedTuple):
    """What the outcome model has of the periods."""

    periods: Periods
    kept: Flags
    dies: Flags
    owner: Ints  # the patient of each of its units
    rows_by_time: RowsByTime


def strata_of(setting: Setting) -> Ints:
    return np.zeros(setting.n, int) if setting.stratum is None else setting.stratum


def until_the_switch(setting: Setting, periods: Periods, shares_code: bool) -> OutcomeRows:
    """The units are the patients. With `shares_code` they take the shape of `past_the_switch`."""
    dies = periods.last & (setting.event & ~setting.switched)[periods.patient]
    return _outcome_rows(setting, periods, ~periods.after, dies, periods.patient, np.arange(setting.n), shares_code)


def past_the_switch(setting: Setting, periods: Periods) -> OutcomeRows:
    """The units are the patients, and then the switchers again, after their switch."""
    switchers = np.flatnonzero(setting.switched)
    unit = np.where(periods.after, setting.n + np.searchsorted(switchers, periods.patient), periods.patient)
    owner = np.append(np.arange(setting.n), switchers)
    dies = periods.last & setting.event[periods.patient]
    return _outcome_rows(setting, periods, np.ones(len(unit), bool), dies, unit, owner, shares_code=True)


def _outcome_rows(
    setting: Setting, periods: Periods, kept: Flags, dies: Flags, unit: Ints, owner: Ints, shares_code: bool
) -> OutcomeRows:
    if len(set(setting.experimental[periods.patient[dies]])) < 2:
        raise CannotRun("One arm has no deaths left once follow-up ends at the switch. Use another method.")
    most_units = setting.n + int(setting.switched.sum()) if shares_code else 0
    most_events = int(setting.event.sum()) if shares_code else 0
    room = setting.least_lengths
    owner = layout.select(owner, like=most_units, varies=shares_code, least=room.patients + shares_code * room.arm).rows
    stratum = strata_of(setting)[owner]
    rows = Rows(periods.start, periods.stop, dies & kept, None, None)
    rows_by_time = on_event_times(np.where(kept, unit, -1), rows, stratum, most_events, room.patients)
    return OutcomeRows(periods=periods, kept=kept, dies=dies, owner=owner, rows_by_time=rows_by_time)


def weighted_data(
    setting: Setting,
    weighting: AskedWeights,
    rows: OutcomeRows,
    switches: Decisions | SwitchHazards | ResetModels,
    further: list[Flags],
) -> WeightedData:
    """`further` are terms of the outcome model, by unit, after the arm and the covariates."""
    patient, every = rows.periods.patient, _every_row(setting, rows.periods)
    x = np.column_stack([setting.experimental[rows.owner] - 0.5, setting.x[rows.owner], *further])
    return WeightedData(
        experimental=setting.experimental,
        patient=patient[every.rows],
        first_row=np.searchsorted(patient, patient)[every.rows],
        pooled=rows.kept[every.rows] * every.counted,
        before_switch=~rows.periods.after[every.rows] * every.counted,
        switches=switches,
        rows_by_time=rows.rows_by_time,
        owner=rows.owner,
        x=x,
        start=np.zeros(x.shape[1]),
        efron=np.array(float(setting.efron)),
        hold_weights=np.array(weighting.hold_weights),
        truncate=np.array(weighting.truncate) if weighting.truncate else None,
    )


def _every_row(setting: Setting, periods: Periods) -> layout.Selection:
    rows = len(periods.patient)
    return layout.select(np.arange(rows), varies=True, least=setting.least_lengths.split(rows))


def decisions(setting: Setting, weighting: AskedWeights, periods: Periods) -> tuple[Decisions, Described]:
    """For the logistic models. Progression is as it stood at a row's start."""
    since = periods.start.clip(0) - weighting.progression[periods.patient]
    changing = np.column_stack([since >= 0, since.clip(0) / setting.time.max()])[:, : weighting.terms_of_progression]
    baseline = np.column_stack([np.ones(setting.n), setting.x, setting.strata_effects("model for the switch")])
    x = np.column_stack([baseline[periods.patient], periods.confounders, changing])
    by_arm = [np.flatnonzero(periods.decisions & setting.in_arm(arm)[periods.patient]) for arm in weighting.arms]

    least_rows = setting.least_lengths.doubled_until(len(periods.patient)) // 2

    def of_arm(own: Ints) -> Decisions:
        row, counted = layout.select(own, like=max(map(len, by_arm)), varies=True, least=least_rows)
        columns = np.append(True, independent_columns(x[own, 1:]))
        return Decisions(
            row=row,
            counted=counted,
            switch=periods.switch[row] * 1.0,
            stop=periods.stop[row],
            x=x[row] * columns,
            in_numerator=1.0 * (np.arange(x.shape[1]) < baseline.shape[1]),
            stabilised=np.array(weighting.stabilised * 1.0),
        )

    together: Decisions = jax.tree.map(lambda *arrays: np.stack(arrays), *map(of_arm, by_arm))
    of_strata = [Term("")] * (baseline.shape[1] - 1 - len(setting.names))
    terms = [Term(""), *covariate_terms(setting), *of_strata, *_changing_terms(setting, weighting)][: x.shape[1]]
    parts = {
        "denominator": np.ones(x.shape[1], bool),
        "numerator": (together.in_numerator[0] > 0) & weighting.stabilised,
    }
    models = [
        Model(arm=arm, part=part, wanted=np.asarray(wanted), columns=np.count_nonzero(own, axis=0) > 0)
        for arm, own in zip(weighting.arms, together.x, strict=True)
        for part, wanted in parts.items()
    ]
    return together, Described(models, terms)


def _changing_terms(setting: Setting, weighting: AskedWeights) -> list[Term]:
    return [*confounder_terms(setting, weighting.confounders), Term(PROGRESSION), Term(SINCE, setting.time.max())]


def switch_hazards(setting: Setting, weighting: AskedWeights, outcome: OutcomeRows) -> tuple[SwitchHazards, Described]:
    """For the Cox models, on a grid of each stratum's switches."""
    periods, stratum = outcome.periods, strata_of(setting)
    patient = periods.patient
    placed = time_grid.on_own_times(
        Rows(periods.start, periods.stop, periods.switch, None, None), stratum[patient], exact=False
    )
    rows = SwitchRows(
        placed=placed,
        patient=patient,
        experimental=setting.experimental[patient],
        stratum=stratum[patient],
        covariates=np.column_stack([setting.x[patient], periods.confounders]),
        progressed=periods.stop >= weighting.progression[patient],
        progression=weighting.progression[patient],
        ends_at_slot=(placed.last > placed.first) & (placed.times[placed.last - 1] == periods.stop),
        end=setting.time.max(),
    )
    column = np.arange(rows.x.shape[1])
    plans = plan_models(
        rows,
        denominator=column < rows.covariates.shape[1] + weighting.terms_of_progression,
        numerator=column < setting.x.shape[1],
        stabilised=weighting.stabilised,
    )
    slots = placed.stratum[placed.stratum >= 0]
    before = [
        np.sum(slots < number) + np.searchsorted(placed.times[placed.stratum == number], outcome.rows_by_time.times)
        for number in range(stratum.max() + 1)
    ]
    every = _every_row(setting, periods)
    hazards = SwitchHazards(
        rows=switch_data(rows, every, setting.least_lengths.arm, varies=True),
        models=models_of(plans, every)._replace(
            part=parts_of(plans, placed, setting.least_lengths.patients, setting.least_lengths.switches)
        ),
        before=np.array(before),
    )
    shown = [dataclasses.replace(plan, wanted=plan.wanted & (plan.sign != 0)) for plan in plans]
    return hazards, Described(shown, [*covariate_terms(setting), *_changing_terms(setting, weighting)])
