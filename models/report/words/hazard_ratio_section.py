"""The hazard ratios: their table, and for an assessor each one's assumptions, checks and adjusted curves."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.arms import ARMS
from ...data.term_labels import term_label
from ...data.trial import Trial
from ...dossier.review import Review
from ...options.level import percent
from ...switching.core.milestone import AS_SHOWN
from ...switching.core.result import Quantity
from ...switching.core.result_table import MethodRow, ResultTable
from . import rounding
from .answer_section import RowGroup
from .methods_section import ratio_cells
from .trial_terms import Times, follow_up_of, treatments

NOT_REACHED = "NR"
_SAME_PSI = 0.005  # ψ is shown to two places
CAPTIONS = {
    "proportionality": "Each arm's log cumulative hazard, adjusted. Under proportional hazards they are parallel.",
    "psi": "ψ is where this crosses 0. Any dotted lines give its interval. It should cross once.",
    "counterfactual": "Both arms' lifetimes without experimental treatment, at the estimate. They should agree.",
    "wait": "How soon patients switched, of those who had progressed. Simple two-stage estimation needs a short wait.",
    "recensoring": "The deaths that recensoring removes, by the time at which they were observed.",
    "weights": "The weights of those at risk, over time. None should be very large.",
}
ABOUT_BALANCE = (
    "Balance: those who never switched, less all who could have, in standard deviations. That is the whole arm for "
    "baseline terms, and those who progressed before any switch for the rest. The weights, here without a numerator, "
    "should bring each near 0."
)
ABOUT_FIRST_STAGE = {
    "two-stage": "The first stage: log ratios of the time lived after progression. That of switching is −ψ.",
    "two-stage-g": "The first stage: log odds ratios of switching, at each chance to do so from progression on.",
}
_CHECKS = {
    "deaths_lost": "Deaths lost to recensoring",
    "patients_left_out": "Patients left out",
    "counterfactual_hr": "Hazard ratio of the counterfactual times, which should be 1",
    "log_rank_z": "Log-rank statistic, as randomised",
    "cox_z": "Cox's statistic with the covariates, as randomised",
    "first_stage_aic": "AIC of the first stage",
    "median_wait": "Median wait from progression to the switch",
    "early_switches": "Switches before progression",
    "switched_back": "Patients who switched back",
    "mean_weight": "Mean weight",
    "largest_weight": "Largest weight",
    "effective_share": "Effective sample size, as a share",
    "weight_handed_on": "Share of the switchers' weight that is handed on",
    "log_hr_switched": "Log hazard ratio of having switched",
    "log_hr_switched_in_experimental": "Its change in the experimental arm",
}


def title(table: ResultTable) -> str:
    """Say which hazard ratio the table holds, and in whom."""
    control, experimental = treatments(table.trial)
    return (
        f"The hazard on {experimental} over that on {control}{model_in_words(table)}, in {table.trial.n:,} patients, "
        f"from {follow_up_of(table)}. Below 1 favours {experimental}."
    )


def model_in_words(table: ResultTable) -> str:
    """Return the clause that says what the outcome model holds besides the treatment."""
    adjusted = ", adjusted for the covariates" if table.is_adjusted else ""
    stratified = ", stratified" if table.options["strata"] else ""
    varied = [one.name for one in table.methods if one.differences(table.options).keys() & {"covariates", "strata"}]
    return adjusted + stratified + (f" (but as the plan says for {', '.join(varied)})" if varied else "")


def header(table: ResultTable) -> list[str]:
    """Return the headings of the columns that `cells` fills."""
    interval = f"{percent(table.level)} interval"
    return ["hazard ratio", interval, "p", "interval from", "deaths", "medians", "not recensored"]


def cells(row: MethodRow, table: ResultTable) -> list[str]:
    """Return the figures of a method that has an estimate."""
    assert row.estimate
    deaths = ", ".join(map(str, _by_arm(row, "events")))
    # This ratio has no interval, so it is rounded as the estimate is. It is empty if the method does not recensor.
    not_recensored, _ = rounding.ratio(row.cells["hr_without_recensoring"], row.estimate.ci)
    return [*ratio_cells(row.estimate), row.cells["interval"], deaths, medians(row, table), not_recensored]


def medians(row: MethodRow, table: ResultTable) -> str:
    """Return both arms' medians in one cell, control first."""
    times = Times.of(table.trial)
    return ", ".join(times.median(median) or NOT_REACHED for median in _by_arm(row, "median"))


def meanings(table: ResultTable, comparison: ResultTable) -> str:
    """Explain what the table shows, and nothing that it does not."""
    return " ".join(filter(None, [about_medians(table, "Deaths and medians"), _other_psi(table, comparison)]))


def about_medians(table: ResultTable, subject: str = "Medians") -> str:
    rows = [row for row in table.rows.values() if row.estimate]
    if not rows:
        return ""
    unit = Times.of(table.trial).unit
    in_unit = f" (in {unit})" if unit else ""
    is_unreached = any(math.isnan(median) for row in rows for median in _by_arm(row, "median"))
    not_reached = f" {NOT_REACHED} is not reached." if is_unreached else ""
    return f"{subject}{in_unit} are those of the adjusted data, control first.{not_reached}"


def _other_psi(ratios: ResultTable, comparison: ResultTable) -> str:
    """Say why a method's ψ differs from that of its namesake among the additive methods, if it does."""
    for name, time_ratio in comparison.estimates(Quantity.TIME_RATIO).items():
        row = ratios.rows.get(name)
        if (
            row
            and row.estimate
            and time_ratio.parameter
            and abs(row.cells["psi"] - time_ratio.parameter.value) > _SAME_PSI
        ):
            reason = "takes the root nearest to 0, and that the middle one"
            if row.about.keywords(ratios.options).get("test") == "cox":
                reason = "is found by Cox's test, and that by the log-rank test"
            elif ratios.options["strata"]:
                reason = "is found within the strata, and that without them"
            return f"{row.about.title}'s ψ here is not that of its time ratio above: this {reason}."
    return ""


def _by_arm(row: MethodRow, column: str) -> list[float]:
    return [row.cells[f"{arm}_{column}"] for arm in ARMS]


class StatedAssumption(NamedTuple):
    """An assumption in full, or a link to where the report has stated it."""

    text: str  # the assumption; or, with an anchor, the method that it stands with
    anchor: str | None = None


def assumptions(ratios: ResultTable, comparison: ResultTable) -> dict[str, list[StatedAssumption]]:
    """Return each method's assumptions. Each is stated once in the report, and after that referred to."""
    links = {
        row.about.assumes: StatedAssumption(f"{row.method} under Every method", anchor=f"method-{row.method}")
        for row in comparison.rows.values()
    }
    by_method: dict[str, list[StatedAssumption]] = {}
    for row in ratios.rows.values():
        texts = [text for text in (row.about.wording.shared_assumption, row.about.assumes) if text]
        by_method[row.method] = [links.get(text, StatedAssumption(text)) for text in texts]
        for text in texts:
            links.setdefault(text, StatedAssumption(row.method, anchor=f"ratio-{row.method}"))
    return by_method


def assumptions_in_order(rows: list[tuple[MethodRow, ResultTable]]) -> dict[str, list[StatedAssumption]]:
    """Return the same for a report with a primary method, which has the methods of both scales in this order."""
    links: dict[str, StatedAssumption] = {}
    by_method = {}
    for row, table in rows:
        texts = [text for text in (row.about.wording.shared_assumption, row.about.assumptions(table.options)) if text]
        by_method[row.method] = list(dict.fromkeys(links.get(text, StatedAssumption(text)) for text in texts))
        for text in texts:
            links.setdefault(text, StatedAssumption(row.method, anchor=f"method-{row.method}"))
    return by_method


def check_rows(row: MethodRow, table: ResultTable, review: Review) -> list[tuple[str, str]]:
    """Return ψ and the method's checks, each after its title."""
    rows = []
    for arm, psi in row.keys.get("psi", {}).items():
        ends = row.keys["psi_ci"][arm]
        places = rounding.decimals_by_interval(ends)
        where = "" if arm == "both" else f" in the {arm} arm"
        lower, upper = (rounding.fixed(end, places) if math.isfinite(end) else "beyond the search" for end in ends)
        figures = f"{rounding.fixed(psi, places)} ({lower} to {upper})"
        rows.append((f"ψ{where}, with its {percent(table.level)} interval", figures))
    for key, value in row.keys["checks"].items():
        arm, _, rest = key.partition("_")
        name = f"{_CHECKS.get(rest, rest)}, {arm} arm" if arm in AS_SHOWN else _CHECKS.get(key, key)
        if rest == "median_wait":
            rows.append((name, Times.of(table.trial).span(value)))
        elif rest != "deaths_lost" or row.keys["recensored"]:
            rows.append((name, rounding.fixed(value, places=1) if key.endswith("aic") else rounding.plain(value)))
    if (p := review.assessment.proportionality_p) is not None:
        rows.append(("Test of proportional hazards in the adjusted data", rounding.p_equals(p)))
    return rows


def first_stage_table(first_stage: pd.DataFrame, trial: Trial) -> pd.DataFrame:
    """Return the first stage's coefficients under their labels, and those of times per unit as it is shown."""
    times = Times.of(trial)
    factors = np.where(first_stage["per_time"], times.length, 1.0)
    terms = [
        (arm, f"{term}, {times.per(1)}" if is_per_time else term_label(trial, term))
        for (arm, term), is_per_time in first_stage["per_time"].items()
    ]
    return first_stage[["coef", "se"]].mul(factors, axis=0).set_axis(pd.MultiIndex.from_tuples(terms))


def curves_caption(review: Review) -> str:
    """Say what the adjusted curves are, and why any ends early."""
    assert review.curves
    endings = dict.fromkeys(review.curves.endings)
    return " ".join(["The adjusted curves, over those as randomised.", *endings])


def survival_figures(review: Review, table: ResultTable) -> RowGroup:
    """Return the summaries of the adjusted curves, under the source of their intervals."""
    assert review.figures is not None
    return RowGroup(f"From the adjusted curves. {review.source}", figure_rows(review.figures, Times.of(table.trial)))


def figure_rows(figures: pd.DataFrame, times: Times) -> list[list[str]]:
    """Return a table of `adjusted_survival` as the rows of a `RowGroup`: one for each quantity and time."""
    rows = []
    for (quantity, time), alike in figures.groupby(level=["quantity", "time"], sort=False, dropna=False):
        scale = 100 if quantity == "survival" else 1 / times.length
        places = rounding.decimals(scale * _largest_error(alike))
        cells = [_figure_cell(scale * figure, places) for _, figure in alike.iterrows()]
        rows.append([_figure_name(quantity, time, times), *cells])
    return rows


def _figure_name(quantity: str, time: float, times: Times) -> str:
    name = quantity.replace("_", " ").capitalize()
    if math.isnan(time):
        return f"{name}, {times.unit}" if times.unit else name
    at = times.at(time)
    return {"survival": f"Survival at {at}, %", "restricted_mean": f"Mean to {at}"}.get(quantity, f"{name}, at {at}")


def _largest_error(figures: pd.DataFrame) -> float:
    """Return the standard error by which all of one quantity's figures are rounded."""
    largest: float = figures["se"].max()
    return largest if largest > 0 else rounding.stand_in_error(figures["estimate"])


def _figure_cell(figure: pd.Series, places: int) -> str:
    """Return an estimate and its interval, if it has one."""

    def cell(column: str) -> str:
        return rounding.fixed(figure[column], places) or NOT_REACHED

    has_interval = not (math.isnan(figure["lower"]) and math.isnan(figure["upper"]))
    return f"{cell('estimate')} ({cell('lower')} to {cell('upper')})" if has_interval else cell("estimate")
