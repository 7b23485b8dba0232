"""What the report says of each hazard ratio for an assessor: its assumptions, its checks and its curves."""

import math
from typing import NamedTuple

import pandas as pd

from ...dossier.review import Review
from ...options.level import percent
from ...switching.core.milestone import AS_SHOWN
from ...switching.core.result_table import ResultTable, Row
from . import rounding, wording

CAPTIONS = {
    "psi": "ψ is where this crosses 0. Any dotted lines give its interval. It should cross once.",
    "counterfactual": "Both arms' lifetimes without experimental treatment, at the estimate. They should agree.",
    "wait": "How soon patients switched, of those who had progressed. Simple two-stage estimation needs a short wait.",
    "recensoring": "The deaths that recensoring removes, by the time at which they were observed.",
    "weights": "The weights of those at risk, over time. None should be very large.",
}
_CHECKS = {
    "deaths_lost": "Deaths lost to recensoring",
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


class Assumption(NamedTuple):
    text: str
    anchor: str | None = None  # where it has been stated; `text` is then the method that it stands with


def assumptions(ratios: ResultTable, comparison: ResultTable) -> dict[str, list[Assumption]]:
    """By method. Each is stated once in the report, and after that referred to."""
    stated = {
        row.about.assumes: Assumption(f"{row.method} under Every method", f"method-{row.method}")
        for row in comparison.rows.values()
    }
    found: dict[str, list[Assumption]] = {}
    for row in ratios.rows.values():
        texts = [text for text in (row.about.wording.shared_assumption, row.about.assumes) if text]
        found[row.method] = [stated.get(text, Assumption(text)) for text in texts]
        stated = dict.fromkeys(texts, Assumption(row.method, f"ratio-{row.method}")) | stated
    return found


def facts(row: Row, table: ResultTable) -> list[tuple[str, str]]:
    """ψ and the method's checks, each with its title."""
    found = []
    for arm, psi in row.keys.get("psi", {}).items():
        ends = row.keys["psi_ci"][arm]
        places = rounding.decimals((ends[1] - ends[0]) / 4)
        where = "" if arm == "both" else f" in the {arm} arm"
        lower, upper = (rounding.fixed(end, places) if math.isfinite(end) else "beyond the search" for end in ends)
        figures = f"{rounding.fixed(psi, places)} ({lower} to {upper})"
        found.append((f"ψ{where}, with its {percent(table.level)} interval", figures))
    for key, value in row.keys["checks"].items():
        arm, _, rest = key.partition("_")
        title = f"{_CHECKS.get(rest, rest)}, {arm} arm" if arm in AS_SHOWN else _CHECKS.get(key, key)
        found.append((title, rounding.fixed(value, 1) if key.endswith("aic") else rounding.plain(value)))
    return found


def about_curves(review: Review) -> str:
    assert review.curves
    return " ".join(
        ["The adjusted curves, over those as randomised.", review.source, *dict.fromkeys(review.curves.endings)]
    )


def figures_table(review: Review, table: ResultTable) -> pd.DataFrame:
    """A row for each quantity and treatment."""
    assert review.figures is not None
    at, titles = wording.Times(table.trial.time_unit).at(review.time), wording.arm_titles(table.trial)
    names = {"survival": f"Survival at {at}, %", "restricted_mean": f"Mean to {at}", "median": "Median"}
    rows = {}
    for (quantity, treatment, time), figure in review.figures.iterrows():
        plain_name = quantity.replace("_", " ").capitalize()
        names.setdefault(quantity, plain_name if math.isnan(time) else f"{plain_name}, at {at}")
        scale, alike = 100 if quantity == "survival" else 1, review.figures.loc[quantity]
        spread = alike["se"].max() if alike["se"].max() > 0 else alike["estimate"].max() / 10
        cells = _cells(scale * figure, rounding.decimals(scale * spread))
        rows[names[quantity], getattr(titles, treatment, "Difference")] = cells
    columns = ["estimate", f"{percent(table.level)} interval"]
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows)), columns)


def _cells(figure: pd.Series, places: int) -> list[str]:
    """NR is not reached."""
    estimate, lower, upper = (rounding.fixed(figure[name], places) or "NR" for name in ("estimate", "lower", "upper"))
    return [estimate, "" if math.isnan(figure["lower"]) and math.isnan(figure["upper"]) else f"{lower} to {upper}"]
