"""The table of every method: its figures as cells of text, and what its ratios and parameters mean."""

from typing import NamedTuple

import pandas as pd

from ...data.term_labels import term_label
from ...data.trial import Trial
from ...switching.core.method import ESTIMANDS
from ...switching.core.result import Estimate, Quantity
from ...switching.core.result_table import MethodRow, ResultTable
from . import rounding
from .trial_terms import Times, follow_up_of, treatments


class ParameterCells(NamedTuple):
    """A method's β or ψ as text. A cell is empty where the method has no such figure."""

    value: str = ""
    se: str = ""
    interval: str = ""


def grouped_rows(table: ResultTable) -> dict[str, list[MethodRow]]:
    """Return the rows by estimand, without the estimands that have none."""
    groups = {name: [row for row in table.rows.values() if row.about.estimand == name] for name in ESTIMANDS}
    return {name: rows for name, rows in groups.items() if rows}


def ratio_cells(estimate: Estimate) -> list[str]:
    """Return the ratio, its interval and its p-value."""
    return [*rounding.estimated_ratio(estimate), rounding.p_value(estimate.p)]


def beta_scale(table: ResultTable) -> float:
    """Return the factor by which every β of the table is multiplied for reading."""
    return _units_per_beta(table) * Times.of(table.trial).length


def _units_per_beta(table: ResultTable) -> int:
    """Return the power of ten such that β is read per so many of the units shown."""
    length = Times.of(table.trial).length
    estimates = table.estimates(Quantity.SURVIVAL_RATIO).values()
    return rounding.hazard_scale(length * one.parameter.se for one in estimates if one.parameter)


def parameter_cells(estimate: Estimate | None, scale: float) -> ParameterCells:
    """Return β times `scale`, or else ψ, which has no standard error."""
    if estimate is None or estimate.parameter is None:
        return ParameterCells()
    value, se, (lower, upper) = estimate.parameter
    if estimate.quantity is Quantity.TIME_RATIO:
        places = rounding.decimals_by_interval((lower, upper))
        return ParameterCells(value=rounding.fixed(value, places), interval=rounding.interval((lower, upper), places))
    places = rounding.decimals(se * scale)
    return ParameterCells(
        value=rounding.fixed(value * scale, places),
        se=rounding.fixed(se * scale, places),
        interval=rounding.interval((lower * scale, upper * scale), places),
    )


def ratio_meanings(table: ResultTable) -> list[str]:
    """Explain each kind of ratio that some method gave."""
    control, experimental = treatments(table.trial)
    sentences = []
    if table.estimates(Quantity.SURVIVAL_RATIO):
        sentences.append(
            f"A survival ratio is the chance of being alive (event-free) on {experimental}, divided by that on "
            f"{control}. Above 1 favours {experimental}. It is not a hazard ratio."
        )
    if table.estimates(Quantity.TIME_RATIO):
        sentences.append(f"RPSFTM's time ratio is the factor by which {experimental} stretches lifetime.")
    return sentences


def parameter_meanings(table: ResultTable, beta: str, psi: str) -> list[str]:
    """Explain each parameter that some method gave. `beta` and `psi` are how the output spells them."""
    scale = beta_scale(table)
    sentences = []
    if table.estimates(Quantity.SURVIVAL_RATIO):
        per = Times.of(table.trial).per(_units_per_beta(table))
        sentences.append(f"{beta} is the hazard that {treatments(table.trial).control} adds, {per}.")
    if (row := table.rows.get("sncstm")) and row.keys:
        places = rounding.decimals(row.keys["se"] * scale)

        def shown(value: float | None) -> str:
            return "none" if value is None else rounding.fixed(value * scale, places)

        root = shown(row.keys["root"])
        step = shown(row.keys["one_step"])
        sentences.append(f"The SNCSTM's root is {root}, and its one-step estimate {step}, from {follow_up_of(table)}.")
    if table.estimates(Quantity.TIME_RATIO):
        sentences.append(f"The time ratio is exp(-{psi}).")
    return sentences


def switch_model_table(switch_models: pd.DataFrame, trial: Trial) -> pd.DataFrame:
    """Return a weighting method's models for the switch, with a row for each term and a column for each model."""
    text = rounding.by_standard_error(switch_models)
    by_model: dict[str, dict[str, str]] = {}
    for (arm, part, term), coef, se in zip(text.index, text["coef"], text["se"], strict=True):
        by_model.setdefault(f"{arm}, {part}", {})[term] = f"{coef} ({se})" if se else coef
    terms = list(dict.fromkeys(term for _, _, term in text.index))
    columns = {model: [cells.get(term, "") for term in terms] for model, cells in by_model.items()}
    return pd.DataFrame(columns, [term_label(trial, term) for term in terms])
